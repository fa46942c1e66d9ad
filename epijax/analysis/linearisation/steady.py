"""Steady states by pseudo-transient continuation (Kelley and Keyes 1998), and the disease-free one.

For y' = f(y) with Jacobian J, a step of length h solves (I / h - J) dy = f(y). As h grows this becomes Newton's
method, but it keeps whatever the flows conserve. So the singular Jacobian of a closed population needs no special
care, and each population keeps its own people.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.analysis.existence import Flag, Reason, Why, first_reason
from epijax.analysis.linearisation.matrices import Matrix, Vector, epsilon, ratio, solve_dominant
from epijax.analysis.roles import Roles, net_vector, pack, unpack
from epijax.core.flows import Flow, add_up
from epijax.core.model import Model
from epijax.core.transforms.shapes import Sizes
from epijax.runtime.arrays import Array, Scalar, without_gradients

Solver = Callable[[Matrix, Matrix], Matrix]
Field = Callable[[Vector], tuple[Vector, Vector]]
"""From a state vector to its rate of change, and to the turnover in and out that this is the balance of."""


def balance(flows: Sequence[Flow], names: Sequence[str], shape: tuple[int, ...]) -> tuple[Vector, Vector]:
    """What a `Field` returns, for these flows."""
    turnover = {
        name: add_up(
            [jnp.zeros(shape)]
            + [jnp.abs(flow.arriving()) for flow in flows if flow.target == name]
            + [jnp.abs(flow.leaving()) for flow in flows if flow.source == name]
        )
        for name in names
    }
    return net_vector(flows, names, shape), pack(turnover, names)


def jacobian_of(field: Field, y: Vector) -> tuple[Matrix, Vector, Vector, Scalar]:
    """The field's Jacobian, change and turnover at `y`, and the fastest rate per head."""
    jacobian, (change, turnover) = jax.jacfwd(lambda y: ((out := field(y))[0], out), has_aux=True)(y)
    fastest = jnp.maximum(jnp.max(jnp.abs(jnp.diag(jacobian))), ratio(turnover.sum(), y.sum()))
    return jacobian, change, turnover, jnp.where(fastest > 0, fastest, 1.0)


def settle(
    field: Field, start: Vector, *, solve: Solver = solve_dominant, first_step: Scalar = 0.5, most_steps: Scalar = 300
) -> tuple[Vector, Flag]:
    """The non-negative steady state that `start` leads to, and whether it was found. Not differentiable.

    `first_step` is in units of the fastest time scale.
    """
    identity = jnp.eye(len(start))
    negligible = epsilon() * 1e-3 * start.sum()

    def step(carry: PyTree) -> PyTree:
        count, y, length, _ = carry
        jacobian, change, turnover, fastest = jacobian_of(field, y)
        found = jnp.all(jnp.abs(change) <= 200 * epsilon() * turnover + negligible * fastest)
        moved = y + solve(identity * fastest / length - jacobian, change[:, None])[:, 0]
        allowed = jnp.all(moved >= -negligible)
        y = jnp.where(allowed & ~found, jnp.maximum(moved, 0.0), y)
        # Longer steps than these would let rounding errors move the conserved totals.
        return count + 1, y, jnp.where(allowed, jnp.minimum(3 * length, epsilon() ** -0.5), length / 4), found

    carry = (0, start, jnp.asarray(first_step, start.dtype), False)
    _, y, _, found = jax.lax.while_loop(lambda carry: (carry[0] < most_steps) & ~carry[3], step, carry)
    return y, found


def with_implicit_derivative(field: Field, steady: Vector, start: Vector, *, solve: Solver = solve_dominant) -> Vector:
    """`steady`, with the derivatives of the implicit function theorem; `start` sets the conserved totals.

    They are those of a few very long implicit steps from the solution, which leave its value as it is.
    """
    jacobian, _, _, fastest = jax.lax.stop_gradient(jacobian_of(field, steady))
    identity = jnp.eye(len(steady))
    inverse = solve(identity * fastest * epsilon() ** 0.5 - jacobian, identity)

    def step(_: Scalar, y: Vector) -> PyTree:
        return y + inverse @ only_derivative(field(y)[0])

    return value_of(steady, jax.lax.fori_loop(0, 4, step, steady + only_derivative(start)))


def only_derivative(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


@jax.custom_jvp
def value_of(value: Array, derivative: Array) -> Array:
    """`value` with the derivative of `derivative`, which is then computed only when it is asked for."""
    return value


@value_of.defjvp
def _value_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return value_of(*primals), tangents[1]


def before_infection(model: Model, roles: Roles) -> dict[str, Any]:
    """The state at t = 0 with the infected and the recovered back among their population's susceptibles."""
    return made_susceptible(model, roles, model.start(), (*roles.carriers, *roles.after))


def made_susceptible(model: Model, roles: Roles, values: Sizes, names: Sequence[str]) -> dict[str, Any]:
    """`values` with the named compartments emptied into their population's susceptibles."""
    values = dict(values)
    for name in names:
        if name in roles.home:
            values[roles.home[name]] = values[roles.home[name]] + values[name]
        values[name] = jnp.zeros(model.shape)
    return values


def healthy_field(model: Model, roles: Roles, t: Scalar, values: Sizes) -> Field:
    """How the healthy compartments change with no disease. Imported infections are left out."""

    def field(y: Vector) -> tuple[Vector, Vector]:
        flows = model.flows_at(t, {**values, **unpack(y, roles.healthy, model.shape)}).values()
        acting = [flow for flow in flows if flow.source not in roles.carriers and flow.target not in roles.carriers]
        return balance(acting, roles.healthy, model.shape)

    return field


def disease_free(
    model: Model, roles: Roles, t: Scalar | tuple[Array, ...] = 0.0, field_of: Callable[..., Field] = healthy_field
) -> tuple[dict[str, Any], Flag, Reason]:
    """The disease-free state with schedules frozen at `t`; whether it drifts; and any reason that there is none.

    A population that grows or shrinks exponentially drifts: it has steady proportions, given at its first size.
    """
    values = before_infection(model, roles)
    if not roles.moves_without_disease:
        return values, False, 0
    start = pack(values, roles.healthy)
    fixed = jax.lax.stop_gradient(start)
    searched = field_of(without_gradients(model), roles, without_gradients(t), without_gradients(values))
    mixed = fixed + fixed.mean()
    changes, turnover = jax.vmap(searched)(jnp.stack([fixed, mixed, 2 * mixed]))
    noise = 1e3 * epsilon() * turnover.sum(axis=1)
    proportional = jnp.abs(changes[2] - 2 * changes[1]).sum() <= noise[2]
    drifts = proportional & jnp.any(jnp.abs(changes.sum(axis=1)) > noise)

    def at_fixed_size(field: Field) -> Field:
        def diluted(y: Vector) -> tuple[Vector, Vector]:
            change, turnover = field(y)
            dilution = jnp.where(drifts, ratio(change.sum(), y.sum()), 0.0) * y
            return change - dilution, turnover + jnp.abs(dilution)

        return diluted

    steady, found = jax.lax.stop_gradient(settle(at_fixed_size(searched), fixed))
    steady = with_implicit_derivative(at_fixed_size(field_of(model, roles, t, values)), steady, start)
    settled = values | unpack(steady, roles.healthy, model.shape)
    return (
        settled,
        drifts,
        first_reason((died_out(roles, values, settled), Why.DIES_OUT), (jnp.logical_not(found), Why.UNSETTLED)),
    )


def died_out(roles: Roles, before: Sizes, after: Sizes) -> jax.Array:
    """Whether any of the model's populations has all but vanished."""
    homes = dict.fromkeys(roles.home.values())
    return jnp.any(jnp.array([_people(after, roles, home) < 1e-9 * _people(before, roles, home) for home in homes]))


def _people(values: Sizes, roles: Roles, home: str) -> Scalar:
    return add_up(jnp.sum(values[name]) for name in values if roles.home.get(name) == home)
