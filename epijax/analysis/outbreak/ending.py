"""Running an epidemic to its end, however long that takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree

from epijax.analysis.existence import Why, first_reason
from epijax.analysis.roles import Roles, reachable, roles_of
from epijax.core.flows import add_up, net_change
from epijax.core.model import Model
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import is_traced
from epijax.solve.engine import tight_tolerance
from epijax.solve.steppers.adaptive import UnrolledTsit5, solve_adaptive
from epijax.solve.steppers.grid import breaks_of
from epijax.solve.steppers.jumps import find_jumps, with_jumps

_MOST_STEPS = 2**15
_SEARCHED_FOR_JUMPS = 1000.0
_NEVER = 1e12


class Ending(NamedTuple):
    """The people who have moved along each flow by the end, when that is, and any reason that there is none."""

    moved: dict[str, Any]
    time: Any
    why: Any


def incidence_flows(model: Model, roles: Roles) -> list[str]:
    """The flows by which people, and not vectors, become infected."""
    return [
        name
        for name, flow in structure_of(model).flows.items()
        if flow.target in roles.carriers and flow.target not in model.reservoirs and flow.source not in roles.carriers
    ]


def renewing_flows(model: Model, roles: Roles) -> list[str]:
    """The flows that bring new people to be infected, or let the same ones be infected again."""
    flows = structure_of(model).flows
    people = {name: flow for name, flow in flows.items() if flow.target and flow.target not in model.reservoirs}
    edges = [(flow.source, flow.target) for flow in people.values()]
    sources = reachable([None, *roles.carriers], [(a, b) for a, b in edges if b not in roles.susceptible])
    return [
        name
        for name, flow in people.items()
        if (flow.target in roles.susceptible and flow.source in sources)
        or (flow.target in roles.carriers and flow.source is None)
    ]


def is_renewed(model: Model, roles: Roles, t: Any) -> Any:
    """Whether any renewing flow can act at time `t`."""
    people = add_up(model.start().values()) / len(model.compartments)
    flows = model.flows_at(t, dict.fromkeys(model.compartments, people))
    return jnp.any(jnp.array([jnp.any(flows[name].rate > 0) for name in renewing_flows(model, roles)]))


def with_known_jumps(model: Model, until: float = _SEARCHED_FOR_JUMPS) -> Model:
    """The model with the jumps in its functions of t among its breaks."""
    return with_jumps(model, find_jumps(model, until))


@eqx.filter_jit
def _run_to_end(model: Model, values: Mapping[str, Any], stiff: bool) -> Ending:
    """From `values` at t = 0, past the last break, until what still moves is negligible beside the epidemic."""
    roles, shape, flows = roles_of(model), model.shape, structure_of(model).flows
    solver: Any = diffrax.Kvaerno5() if stiff else UnrolledTsit5()
    tolerance = tight_tolerance() * (100 if stiff else 1)
    state = {name: jnp.broadcast_to(jnp.asarray(values[name], float), shape) for name in model.compartments}
    moved = {name: jnp.zeros(flow.shape) for name, flow in flows.items()}
    seeds = add_up(state[name].sum() for name in roles.carriers)
    people = jax.lax.stop_gradient(add_up(size.sum() for size in state.values()))
    begin = jnp.zeros(())
    if np.size(breaks := breaks_of(model)):
        begin = jnp.maximum(jnp.max(breaks), 0.0) * (1 + 1e-9) + 1e-9
        run = solve_adaptive(model, jnp.stack([0 * begin, begin]), solver, tolerance, start=state)
        state, moved = {name: run.states[name][-1] for name in state}, {name: run.flows[name][0] for name in moved}
    first, unravel = ravel_pytree((state, moved))
    incidence = incidence_flows(model, roles)
    watched = [
        name for name, flow in flows.items() if name in incidence or flow.source in (*roles.carriers, *roles.after)
    ]
    watched = [name for name in watched if flows[name].source != flows[name].target]

    def field(t: Any, y: Any, model: Model) -> Any:
        named = model.flows_at(t, unravel(y)[0])
        rates = {name: jnp.broadcast_to(flow.rate, flows[name].shape) for name, flow in named.items()}
        return ravel_pytree((net_change(named.values(), model.compartments, shape), rates))[0]

    def ever_infected(moved: Mapping[str, Any]) -> Any:
        return seeds + add_up(moved[name].sum() for name in incidence)

    def is_over(t: Any, y: Any, args: Model, **_: Any) -> Any:
        state, moved = unravel(y)
        named = args.flows_at(t, state)
        activity = add_up(jnp.abs(named[name].rate).sum() for name in watched)
        quiet = activity * (t - begin) <= tolerance * ever_infected(moved)
        # The few cases left by a lockdown are quiet too, but they are rising.
        rising = add_up(change.sum() for change in net_change(named.values(), roles.carriers, shape).values()) > 0
        nobody_left = add_up(state[name].sum() for name in roles.susceptible) <= tolerance * people
        return (t > begin) & quiet & (~rising | nobody_left)

    renewed = is_renewed(model, roles, 0.0) | is_renewed(model, roles, begin)
    smallest = jax.lax.stop_gradient(jnp.where(seeds > 0, jnp.minimum(seeds, people), people))
    left = jax.lax.stop_gradient(add_up(jnp.abs(state[name]).sum() for name in roles.carriers))
    smallest = smallest if stiff else jnp.clip(left, 1e-12 * smallest, smallest)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        t0=begin,
        t1=jnp.where(renewed, begin, _NEVER),
        dt0=1e-3,
        y0=first,
        args=model,
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance, atol=tolerance * smallest * (1e-2 if stiff else 1e-5), norm=optx.max_norm
        ),
        event=diffrax.Event(is_over),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    # The zero ties the result to the parameters even if no step was taken, so that a NaN reaches their gradients.
    moved = unravel(solution.ys[-1] + 0 * field(begin, first, model))[1]
    renewed |= jnp.any(jnp.array([jnp.any(moved[name] > 0) for name in renewing_flows(model, roles)]))
    why = first_reason(
        (renewed, Why.REPLENISHED),
        (solution.result == diffrax.RESULTS.successful, Why.NO_END),
        ((solution.result != diffrax.RESULTS.event_occurred) | ~jnp.all(jnp.isfinite(solution.ys)), Why.UNSOLVED),
        (ever_infected(moved) == 0, Why.NO_SEED),
    )
    return Ending(moved, solution.ts[-1], why)


def ending_of(model: Model, values: Mapping[str, Any]) -> Ending:
    """`_run_to_end`, tried again with a stiff solver if it is known to have failed."""
    ending = _run_to_end(model, values, False)
    if not is_traced(ending.why) and int(ending.why) == Why.UNSOLVED:
        return _run_to_end(model, values, True)
    return ending
