"""The spectral radius of the next-generation operator, for each family that is not a system of ODEs."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.existence import UndefinedError, Why, first_reason, passed_on
from epijax.analysis.linear import at_disease_free, linearise
from epijax.analysis.matrices import epsilon, spectral_radius
from epijax.analysis.operators import age_radius, diffusion_radius
from epijax.analysis.roles import roles_of
from epijax.analysis.steady import disease_free
from epijax.core.families.ageing import Aged
from epijax.core.families.base import Family, Instant
from epijax.core.families.delay import DelayModel, Past
from epijax.core.families.diffusion import Diffused
from epijax.core.families.gridded import Gridded
from epijax.core.flows import Infection, State, net_change
from epijax.core.model import Model
from epijax.core.transforms.rewiring import changed
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import is_traced
from epijax.runtime.errors import SolveError
from epijax.solve.families.dispatch import coarse_grid_message


def has_family_radius(model: Family) -> bool:
    """Whether the model says enough about infection for `family_radius` not to raise."""
    try:
        _check_defined(model)
    except UndefinedError:
        return False
    return True


def _check_defined(model: Family) -> None:
    roles_of(model.base if isinstance(model, Gridded) else model)
    if isinstance(model, DelayModel) and not model.rests_where_flows_balance:
        flows = structure_of(model).flows
        for name in model.sources():
            if name in flows and not {flows[name].source, flows[name].target} & set(model.infected):
                raise UndefinedError(f"The flow {name!r} is delayed even with no disease, so R0 has no steady state.")


def family_radius(model: Family, t: Any, values: Mapping[str, Any] | None) -> tuple[Any, Any]:
    """R0 for `values` None, and otherwise Rt; with any reason that it does not exist."""
    _check_defined(model)
    if isinstance(model, Aged):
        return age_radius(model.tabulated().at(t), t, values)
    if isinstance(model, Diffused):
        return diffusion_radius(model.tabulated().at(t), t, values)
    plain = Instant((model,))
    if model.rests_where_flows_balance:  # in discrete time I - T is the V of the flows; a delay keeps its mass
        linear = (
            at_disease_free(plain, t) if values is None else linearise(plain, roles_of(plain), t, values, present=True)
        )
        matrix, why = linear.next_generation()
        return spectral_radius(matrix), why
    assert isinstance(model, DelayModel)
    return _delay_radius(model, t, values)


def check_grid(model: Model, radius: Any) -> None:
    """On a grid, refuse an R0 that differs too much from that on half as many cells."""
    if isinstance(model, Gridded) and np.isfinite(model.grid_tolerance) and not is_traced(radius):
        error = abs(float(_compiled_radius(model.coarser())) - float(radius)) / 3
        if error > model.grid_tolerance * float(radius):
            raise SolveError(coarse_grid_message(model.cells, model.grid_tolerance, error / float(radius), "R0"))


_compiled_radius = eqx.filter_jit(lambda model: family_radius(model, 0.0, None)[0])


class Response(NamedTuple):
    """A delay model about a steady state: `respond(point)` is the rates of change, and then the pasts' signals.

    `point` is the chosen compartments and then the pasts. The response comes as new infections, and the rest.
    """

    respond: Callable[[Any], tuple[Any, Any]]
    point: Any
    pasts: tuple[Past, ...]


def response_of(model: DelayModel, t: Any, values: Mapping[str, Any], names: tuple[str, ...]) -> Response:
    """The model's response to the compartments `names` and to its past, with all else as in `values`."""
    frozen, shape = model.at(t), model.shape
    y, pasts = frozen.state(values), frozen.past()
    everyone = set(names) >= set(model.compartments) - set(model.dead)

    def respond(vector: Any) -> tuple[Any, Any]:
        moved = dict(y) | dict(zip([*names, *pasts], vector.reshape(-1, *shape), strict=True))
        flows = frozen.flows(t, frozen.state(moved) if everyone else State(moved, y.total))

        def part(infections: bool) -> Any:
            own = {
                name: flow if isinstance(flow, Infection) == infections else changed(flow, rate=0 * flow.rate)
                for name, flow in flows.items()
            }
            sizes = {name: 0.0 if infections else moved[name] for name in model.compartments}
            signals = [past.signal(sizes, own, shape) for past in pasts.values()]
            return jnp.stack([*net_change(own.values(), names, shape).values(), *signals]).ravel()

        return part(True), part(False)

    point = jnp.stack([jnp.broadcast_to(jnp.asarray(y[name], float), shape) for name in [*names, *pasts]]).ravel()
    return Response(respond, point, tuple(pasts.values()))


def _delay_radius(model: DelayModel, t: Any, values: Mapping[str, Any] | None) -> tuple[Any, Any]:
    plain = Instant((model,))
    roles, why = roles_of(plain), 0
    if values is None:
        values, _, why = disease_free(plain, roles, t)
    response = response_of(model, t, values, roles.carriers)
    new, rest = jax.jacfwd(response.respond)(response.point)
    groups, count = math.prod(model.shape), len(roles.carriers)

    def generation(rate: Any) -> Any:
        transfer = jnp.repeat(jnp.array([1.0] * count + [past.transform(rate) for past in response.pasts]), groups)
        clock = jnp.repeat(jnp.array([rate] * count + [1.0] * len(response.pasts)), groups)
        return new @ jnp.linalg.solve(jnp.diag(clock) - transfer[:, None] * rest, jnp.diag(transfer))

    # A compartment that is drained by a delayed flow gives 0 / 0 in the Laplace transform at 0, so that is a limit.
    longest = jnp.max(jnp.array([jnp.dot(*past.atoms()) for past in response.pasts]))
    small = epsilon() ** 0.42 / jax.lax.stop_gradient(1 + longest)
    near, far = jax.vmap(lambda rate: _radius(generation(rate)))(small * np.array([1.0, 2.0]))
    return 2 * near - far, first_reason(passed_on(why), (near > 1.5 * far, Why.ENDLESS))


def _radius(matrix: Any) -> Any:
    """The Perron root of an operator that is positive on true infections, but may have negative entries.

    The bookkeeping of a drained compartment causes those. Powers of the matrix are rid of them.
    """
    scale = jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=0).max()) + np.finfo(matrix.dtype).tiny ** 0.25
    power = jax.lax.stop_gradient(matrix) / scale + 1e-3 * jnp.eye(len(matrix))
    power = jax.lax.fori_loop(0, 30, lambda _, p: (square := p @ p) / jnp.abs(square).max(), power)
    return jnp.trace(matrix @ power) / jnp.trace(power)
