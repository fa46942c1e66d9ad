"""The infected compartments linearised, x' = (F - V) x, as in van den Driessche and Watmough (2002)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from epijax.analysis.existence import Flag, Reason, Why, first_reason
from epijax.analysis.linearisation.matrices import Matrix, Vector, epsilon, ratio, solve_dominant, spread
from epijax.analysis.linearisation.steady import disease_free
from epijax.analysis.roles import Roles, net_vector, pack, positions, roles_of, unpack
from epijax.core.flows import Infection, State
from epijax.core.model import Model
from epijax.core.transforms.shapes import Sizes
from epijax.runtime.arrays import Array, Scalar


class Linear(NamedTuple):
    """`new` is the rows of F that are not zero, `entries` their positions, and `transitions` is V."""

    new: Matrix
    transitions: Matrix
    entries: np.ndarray
    why: Reason

    @property
    def arrivals(self) -> np.ndarray:
        """The matrix that puts a vector of new infections in its place among the infected."""
        return (np.arange(len(self.transitions))[:, None] == self.entries[None, :]).astype(float)

    @property
    def jacobian(self) -> Matrix:
        """F - V."""
        return self.arrivals @ self.new - self.transitions

    @property
    def transmitting(self) -> Bool[jax.Array, " _"]:
        """Which infected states infect others, or lead to one that does."""
        return spread(self.transitions.T, jnp.any(self.new != 0, axis=0))

    def stays(self, columns: Matrix) -> tuple[Matrix, Reason]:
        """V^-1 columns, the time that they spend in each infected state; and any reason that it does not exist."""
        # A compartment that nobody leaves and that infects nobody cannot matter: it is given a way out.
        idle = jnp.all(self.transitions == 0, axis=0) & jnp.all(self.new == 0, axis=0)
        rates = self.transitions + jnp.diag(jnp.where(idle, jnp.max(self.transitions), 0.0))
        times = solve_dominant(rates, jnp.column_stack([columns, np.ones(len(rates))]))
        # V is a non-singular M-matrix exactly if V^-1 1 is positive; the bound catches one singular but for rounding.
        ends = jnp.all((times[:, -1] > 0) & (times[:, -1] * jnp.diag(rates) < 0.01 / epsilon()))
        return times[:, :-1], first_reason(self.why, (~ends, Why.ENDLESS))

    def next_generation(self) -> tuple[Matrix, Reason]:
        """F V^-1 on the entries, and any reason that it does not exist."""
        times, why = self.stays(self.arrivals)
        return self.new @ times, why


def linearise(model: Model, roles: Roles, t: Scalar, values: Sizes, *, present: bool = False) -> Linear:
    """F and V at time `t`, with the carriers at zero and all else, the living total included, as in `values`.

    With `present`, F is scaled to give the infections that the carriers in `values` do cause. That changes
    nothing for beta S I / N, but counts saturation, and a denominator that the flows add up for themselves.
    """
    frozen, shape = model.at(t), model.shape
    total = frozen.state(values).total

    def rates(x: Vector) -> tuple[Vector, Vector]:
        flows = frozen.flows(t, State({**values, **unpack(x, roles.carriers, shape)}, total)).values()
        infections = [flow for flow in flows if isinstance(flow, Infection)]
        gains = [Infection(None, flow.target, flow.arriving()) for flow in infections]
        others = [flow for flow in flows if not isinstance(flow, Infection)]
        others += [Infection(flow.source, None, flow.leaving()) for flow in infections if flow.source in roles.carriers]
        new = net_vector(gains, roles.entries, shape)
        return new, -net_vector(others, roles.carriers, shape)

    carried = pack(values, roles.carriers).astype(float)
    (new, transitions), imported = jax.jacfwd(lambda x: ((out := rates(x)), out[0]), has_aux=True)(0 * carried)
    probe = carried if present else jnp.full(carried.shape, 1e-3 * jnp.mean(total))
    caused = rates(probe)[0] - imported
    why = first_reason(
        (~jnp.all(jnp.isfinite(imported)), Why.NOT_FINITE),
        (is_nonlinear(new, caused), Why.NONLINEAR),
        (~jnp.all(jnp.isfinite(transitions)), Why.NOT_FINITE),
    )
    if present:
        new = new * saturation(caused, new @ carried, imported)[:, None]
    return Linear(new, transitions, positions(roles.entries, roles.carriers, shape), why)


def is_nonlinear(slopes: Array, caused: Array) -> jax.Array:
    """Whether infections have no finite slope at zero, or none although some are `caused`: a power law."""
    return (jnp.all(slopes == 0) & jnp.any(caused > 0)) | ~jnp.all(jnp.isfinite(slopes))


def saturation(caused: Array, expected: Array, imported: Array) -> jax.Array:
    """The infections that the infected cause, over those expected if linear; 1 where imported cases swamp them."""
    return ratio(caused, jnp.where(expected > 1e-3 * imported, expected, 0.0), 1.0)


def at_disease_free(model: Model, t: Scalar = 0.0) -> Linear:
    """F and V at the disease-free state, with schedules frozen at `t`."""
    roles = roles_of(model)
    return checked_linear(model, roles, t, *disease_free(model, roles, t))


def checked_linear(model: Model, roles: Roles, t: Scalar, values: Sizes, drifts: Flag, why: Reason) -> Linear:
    """F and V at what `disease_free` returned, with every reason that they may not give a threshold."""
    linear = linearise(model, roles, t, values)
    checks = [why, linear.why, (has_unlisted_carrier(model, roles, t, values), Why.UNLISTED)]
    if roles.moves_without_disease:
        doubled = linearise(model, roles, t, {name: 2 * size for name, size in values.items()})
        gap = jnp.abs(doubled.jacobian - linear.jacobian)
        checks.append((drifts & (jnp.max(gap) > epsilon() ** 0.5 * jnp.max(jnp.abs(linear.jacobian))), Why.DRIFTS))
    return linear._replace(why=first_reason(*checks))


def has_unlisted_carrier(model: Model, roles: Roles, t: Scalar, values: Sizes) -> Flag:
    """Whether those who have left the infected compartments relapse, or still infect others."""
    suspects = [name for name in roles.after if name not in roles.susceptible]
    if not suspects:
        return False
    frozen = model.at(t)
    total = frozen.state(values).total

    def gain(extra: Scalar) -> Scalar:
        flows = frozen.flows(t, State({**values, **{name: values[name] + extra for name in suspects}}, total))
        return sum(jnp.sum(flow.arriving()) for flow in flows.values() if flow.target in roles.carriers)

    return jax.jvp(gain, (0.0,), (1.0,))[1] > 0
