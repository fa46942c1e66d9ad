"""Likely mistakes in flows that do run. They are found from the trace, so values play no part."""

import equinox as eqx
import numpy as np

from epijax.core.degrees import Degrees, degrees_of
from epijax.core.events.pulse import pulses_in
from epijax.core.model import Model, Transform
from epijax.runtime.arrays import float_spec, is_traced
from epijax.runtime.errors import InputError


def _degrees(model: Model) -> Degrees:
    return degrees_of(eqx.filter_eval_shape(lambda model, t: model.at(t), model, float_spec()), model.shape)


def _as_written(model: Model) -> Model | None:
    """The outermost layer that is the user's own, before transforms rewire its flows."""
    if not type(model).__module__.startswith("epijax."):
        return model
    return _as_written(model.base) if isinstance(model, Transform) else None


def flow_warnings(model: Model) -> tuple[str, ...]:
    """Warnings about a model's flows. One that would make R0 wrong for certain is refused."""
    if not model.__is_ode__ or (own := _as_written(model)) is None:  # a delayed flow need not read its source
        return ()
    try:
        model, degrees = own, _degrees(own)
    except (TypeError, ValueError, IndexError):  # it holds values by group, and can run only a group at a time
        degrees = _degrees(model)
    flows, found = dict(zip(degrees.flows, degrees.ends, strict=True)), []
    reads_state, in_people = degrees.depends_on(model.compartments), degrees.in_people(())
    sources = {flow.source for flow in flows.values() if flow.is_infection}
    susceptible = sources - set(model.infected)
    for name, flow in flows.items():
        if flow.source is None:
            continue
        others = [other for other in model.compartments if other != flow.source]
        if not degrees.depends_on([flow.source])[name]:
            # A constant number may well leave the susceptibles, as doses or imported cases do.
            may_be_a_count = not reads_state[name] and flow.source in {model.compartments[0], *susceptible}
            if in_people[name] == 0 and not may_be_a_count:
                found.append(
                    f"The flow {name!r} does not depend on {flow.source}, which it drains, so it seems to be a rate "
                    f"per head. A rate is people per unit time: multiply it by y[{flow.source!r}]."
                )
        elif flow.is_infection and flow.source in model.infected:
            is_per_head = degrees.of([flow.source])[name] == 1
            if is_per_head and not degrees.depends_on(others)[name]:
                raise InputError(
                    f"The flow {name!r} moves people on from {flow.source}, who are infected already, so it must be "
                    "an ej.Flow. As an ej.Infection it would count them as new cases again."
                )
    if sources and not susceptible:
        found.append(
            f"Every ej.Infection leaves a compartment that is listed as infected, {sorted(map(str, sources))}. "
            "Its source comes first, and is those who catch the infection."
        )
    return tuple(found)


def cannot_start(model: Model) -> bool:
    """Whether nobody is infected at t = 0, and nobody can be later: every way in needs someone infected."""
    if not model.__is_ode__ or not model.infected or is_traced(model):
        return False
    if any(target in model.infected for pulse in pulses_in(model) for _, (_, target) in pulse.routes):
        return False
    start = model.start()
    if is_traced(start) or any(np.any(np.asarray(start[name]) != 0) for name in model.infected):
        return False
    degrees = _degrees(model)
    flows = zip(degrees.ends, degrees.of(model.infected).values(), strict=True)
    return all((degree or 0) >= 1 for flow, degree in flows if flow.target in model.infected)
