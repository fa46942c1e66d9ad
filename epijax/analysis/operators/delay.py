"""The next-generation operator of a model whose flows are delayed.

Linearised, the infected x and the pasts p follow x' = J (x, p), and each past is a signal convolved with its kernel.
The Laplace transform at rate 0 turns each convolution into its kernel's mass, which leaves a matrix F V^-1.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.analysis.existence import Reason, UndefinedError, Why, first_reason
from epijax.analysis.linearisation.linear import is_nonlinear, saturation
from epijax.analysis.linearisation.matrices import Matrix, Vector, epsilon, ratio
from epijax.analysis.linearisation.steady import disease_free
from epijax.analysis.roles import roles_of
from epijax.core.families.base import Instant
from epijax.core.families.delay import DelayModel
from epijax.core.flows import Infection, State, net_change
from epijax.core.transforms.shapes import Sizes
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Scalar
from epijax.runtime.trees import changed


def refuse_delay_without_disease(model: DelayModel) -> None:
    """Raise `UndefinedError` if the model names no infection, or delays a flow that runs without it."""
    roles_of(model)
    flows = structure_of(model).flows
    for name in () if model.rests_where_flows_balance else model.sources():
        if name in flows and not {flows[name].source, flows[name].target} & set(model.infected):
            raise UndefinedError(f"The flow {name!r} is delayed even with no disease, so R0 has no steady state.")


def response_of(
    model: DelayModel, t: Scalar, values: Sizes, names: tuple[str, ...]
) -> Callable[[Vector], tuple[Vector, Vector]]:
    """From the compartments `names` and then the pasts, to their rates of change and then the pasts' signals.

    The response comes in two parts: new infections, and the rest. All else is as in `values`.
    """
    frozen, shape = model.at(t), model.shape
    y, pasts = frozen.state(values), frozen.past()
    everyone = set(names) >= set(model.compartments) - set(model.dead)

    def respond(vector: Vector) -> tuple[Vector, Vector]:
        moved = dict(y) | dict(zip([*names, *pasts], vector.reshape(-1, *shape), strict=True))
        flows = frozen.flows(t, frozen.state(moved) if everyone else State(moved, y.total))

        def part(infections: bool) -> Vector:
            own = {
                name: flow if isinstance(flow, Infection) == infections else changed(flow, rate=0 * flow.rate)
                for name, flow in flows.items()
            }
            sizes = {name: 0.0 if infections else moved[name] for name in model.compartments}
            signals = [past.signal(sizes, own, shape) for past in pasts.values()]
            return jnp.stack([*net_change(own.values(), names, shape).values(), *signals]).ravel()

        return part(True), part(False)

    return respond


def _steady_past(model: DelayModel, t: Scalar, values: Sizes) -> dict[str, Any]:
    """`values` with the pasts that they would have if they had long stayed as they are.

    Past infections are those that keep up the compartment that they enter: by Little's law, its size over the delay.
    """
    frozen, flows = model.at(t), structure_of(model).flows
    y = dict(frozen.state(values))
    of_flows = {name: past for name, past in frozen.past().items() if past.source in flows}
    infections = {name: past for name, past in of_flows.items() if flows[past.source].is_infection}
    for name, past in infections.items():
        y[name] = y[str(flows[past.source].target)] * ratio(past.transform(0.0) ** 2, jnp.dot(*past.atoms()))
    now = frozen.flows(t, frozen.state(y))
    others = {name: past for name, past in of_flows.items() if name not in infections}
    return y | {name: past.transform(0.0) * past.signal(y, now, model.shape) for name, past in others.items()}


def delay_radius(model: DelayModel, t: Scalar, values: Sizes | None) -> tuple[jax.Array, Reason]:
    """R0 for `values` None, and otherwise Rt; with any reason that it does not exist."""
    plain, frozen = Instant((model,)), model.at(t)
    roles, is_rt = roles_of(plain), values is not None
    why: Reason = 0
    if values is None:
        values, _, why = disease_free(plain, roles, t)
    respond, pasts = response_of(model, t, values, roles.carriers), frozen.past()

    def point(y: Sizes) -> Vector:
        return jnp.stack(
            [jnp.broadcast_to(y[name], model.shape) for name in (*roles.carriers, *pasts)], dtype=float
        ).ravel()

    cleared = point(frozen.state({**values, **dict.fromkeys(roles.carriers, np.zeros(model.shape))}))
    new, rest = jax.jacfwd(respond)(cleared)
    if is_rt:
        present = point(_steady_past(model, t, values))
        imported, expected = respond(cleared)[0], new @ (present - cleared)
        caused = respond(present)[0] - imported
        why = first_reason((is_nonlinear(new, caused), Why.NONLINEAR))
        new = new * saturation(caused, expected, imported)[:, None]
    groups, count = math.prod(model.shape), len(roles.carriers)

    def generation(rate: Scalar) -> Matrix:
        transfer = jnp.repeat(jnp.array([1.0] * count + [past.transform(rate) for past in pasts.values()]), groups)
        clock = jnp.repeat(jnp.array([rate] * count + [1.0] * len(pasts)), groups)
        return new @ jnp.linalg.solve(jnp.diag(clock) - transfer[:, None] * rest, jnp.diag(transfer))

    # A compartment that is drained by a delayed flow gives 0 / 0 in the Laplace transform at 0, so that is a limit.
    longest = jnp.max(jnp.array([jnp.dot(*past.atoms()) for past in pasts.values()]))
    small = epsilon() ** 0.42 / jax.lax.stop_gradient(1 + longest)
    near, far = jax.vmap(lambda rate: _radius(generation(rate)))(small * np.array([1.0, 2.0]))
    return 2 * near - far, first_reason(why, (near > 1.5 * far, Why.ENDLESS))


def _radius(matrix: Matrix) -> Float[jax.Array, ""]:
    """The Perron root of an operator that is positive on true infections, but may have negative entries.

    The bookkeeping of a drained compartment causes those. Powers of the matrix are rid of them.
    """
    scale = jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=0).max()) + np.finfo(matrix.dtype).tiny ** 0.25
    power = jax.lax.stop_gradient(matrix) / scale + 1e-3 * jnp.eye(len(matrix))
    power = jax.lax.fori_loop(0, 30, lambda _, p: (square := p @ p) / jnp.abs(square).max(), power)
    return jnp.trace(matrix @ power) / jnp.trace(power)
