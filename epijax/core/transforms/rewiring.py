"""Small steps that the transforms share: changing a state or a flow, and flows per head."""

import copy
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np

from epijax.core.degrees import degrees_of
from epijax.core.flows import Flow, State
from epijax.core.model import Model, Transform
from epijax.core.transforms.shapes import PerGroup, Sizes
from epijax.core.validation.values import require_model
from epijax.runtime.arrays import Scalar, float_type
from epijax.runtime.errors import InputError
from epijax.runtime.trees import changed


def with_sizes(y: State, sizes: Sizes) -> State:
    """`y` with these compartments replaced or added, and the same `total`."""
    twin = copy.copy(y)
    State.__init__(twin, {**y, **sizes}, y.total)
    return twin


def layers(model: Model) -> list[Model]:
    """The model and every model inside it, from the outermost transform to the original."""
    return [model, *layers(model.base)] if isinstance(model, Transform) else [model]


def with_original(model: Model, original: Model) -> Model:
    """The same transforms around another innermost model."""
    return changed(model, base=with_original(model.base, original)) if isinstance(model, Transform) else original


def living(model: Model) -> tuple[str, ...]:
    """The compartments that count towards `y.total`."""
    return tuple(name for name in model.compartments if name not in (*model.dead, *model.reservoirs))


def require_ode(model: Model, verb: str) -> None:
    """Refuse a model with a solver of its own, which would be solved as an ODE once it is wrapped."""
    require_model(model, verb)
    if not model.__is_ode__:
        raise InputError(
            f"{verb} takes a model of ordinary differential equations; got {type(model).__name__}. "
            "To add a delay, apply ej.with_delay last."
        )


def require_new(model: Model, names: Iterable[str], verb: str) -> None:
    """Refuse to add a compartment that the model has already."""
    require_ode(model, verb)
    for name in names:
        if any(known == name or known.startswith(f"{name}.") for known in model.compartments):
            raise InputError(f"{verb} adds the compartment {name!r}, which the model has already; pass another name=.")


def merged(flows: Mapping[str, Flow], added: Mapping[str, Flow]) -> dict[str, Flow]:
    """Both sets of flows, where one replacing another would lose it silently."""
    for name in flows.keys() & added.keys():
        raise InputError(f"A transform adds the flow {name!r}, which the model has already. Apply it only once.")
    return {**flows, **added}


def moves_between_groups(flow: Flow) -> bool:
    """Whether the flow's rate is by route, and not by group."""
    return type(flow).leaving is not Flow.leaving or type(flow).arriving is not Flow.arriving


def next_to_nobody(total: PerGroup) -> PerGroup:
    """Too few people to change a result, but enough to keep 0 / 0 and its derivatives finite."""
    return total * (1e-18 if float_type() == np.float64 else 1e-10)


class Exits:
    """The flows out of one compartment, as they act on a part of it or on people who share its fate."""

    def __init__(self, model: Model, t: Scalar, y: State, source: str) -> None:
        self._evaluate = lambda size: model.flows(t, with_sizes(y, {source: size}))
        self._degrees = degrees_of(model, np.shape(y.total)).of([source])
        self._size = y[source] + next_to_nobody(y.total)
        self._evaluated: dict[bool, Mapping[str, Flow]] = {}

    def per_head(self, name: str) -> PerGroup:
        """A flow's rate for each person in the source, which stays finite when the source is empty."""
        linear = self._degrees[name] == 1
        if linear not in self._evaluated:
            self._evaluated[linear] = self._evaluate(jnp.ones_like(self._size) if linear else self._size)
        rate = self._evaluated[linear][name].rate
        return rate if linear else rate / self._size

    def confined(self, name: str, flow: Flow, part: str, people: PerGroup) -> Flow:
        """The flow out of the compartment `part`, which holds `people`. A traveller stays in that compartment."""
        if not moves_between_groups(flow):
            return changed(flow, source=part, rate=self.per_head(name) * people)
        target = part if flow.target == flow.source else flow.target
        return changed(flow, source=part, target=target, rate=self._evaluate(people)[name].rate)
