"""The infected compartments linearised, x' = (F - V) x, as in van den Driessche and Watmough (2002)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.existence import Why, first_reason, passed_on
from epijax.analysis.matrices import epsilon, ratio, solve_dominant
from epijax.analysis.roles import Roles, pack, positions, roles_of, unpack
from epijax.analysis.steady import disease_free
from epijax.core.flows import Infection, State, net_change
from epijax.core.model import Model


class Linear(NamedTuple):
    """`new` is the rows of F that are not zero, `entries` their positions, and `transitions` is V."""

    new: Any
    transitions: Any
    entries: np.ndarray
    why: Any

    @property
    def arrivals(self) -> np.ndarray:
        """The matrix that puts a vector of new infections in its place among the infected."""
        return (np.arange(len(self.transitions))[:, None] == self.entries[None, :]).astype(float)

    @property
    def jacobian(self) -> Any:
        """F - V."""
        return self.arrivals @ self.new - self.transitions

    def without_dead_ends(self) -> "Linear":
        """With a way out of each compartment that nobody leaves and that infects nobody: it cannot matter."""
        idle = jnp.all(self.transitions == 0, axis=0) & jnp.all(self.new == 0, axis=0)
        return self._replace(transitions=self.transitions + jnp.diag(idle * jnp.max(self.transitions)))

    def next_generation(self, discount: Any = None) -> tuple[Any, Any]:
        """F (V + discount)^-1 on the entries, and any reason that it does not exist."""
        size = len(self.transitions)
        rates = self.without_dead_ends().transitions
        rates = rates if discount is None else rates + discount * np.eye(size)
        stays = solve_dominant(rates, np.column_stack([self.arrivals, np.ones(size)]))
        # V is a non-singular M-matrix exactly if V^-1 1 is positive; the bound catches one singular but for rounding.
        ends = jnp.all((stays[:, -1] > 0) & (stays[:, -1] * jnp.diag(rates) < 0.01 / epsilon()))
        return self.new @ stays[:, :-1], first_reason(passed_on(self.why), (~ends, Why.ENDLESS))


def linearise(model: Model, roles: Roles, t: Any, values: Mapping[str, Any], *, present: bool = False) -> Linear:
    """F and V at time `t`, with the carriers at zero and all else, the living total included, as in `values`.

    With `present`, F is scaled to give the infections that the carriers in `values` do cause. That changes
    nothing for beta S I / N, but counts saturation, and a denominator that the flows add up for themselves.
    """
    frozen, shape = model.at(t), model.shape
    total = frozen.state(values).total

    def rates(x: Any) -> tuple[Any, Any]:
        flows = frozen.flows(t, State({**values, **unpack(x, roles.carriers, shape)}, total)).values()
        infections = [flow for flow in flows if isinstance(flow, Infection)]
        gains = [Infection(None, flow.target, flow.arriving()) for flow in infections]
        others = [flow for flow in flows if not isinstance(flow, Infection)]
        others += [Infection(flow.source, None, flow.leaving()) for flow in infections if flow.source in roles.carriers]
        new = pack(net_change(gains, roles.entries, shape), roles.entries)
        return new, -pack(net_change(others, roles.carriers, shape), roles.carriers)

    carried = pack(values, roles.carriers).astype(float)
    (new, transitions), imported = jax.jacfwd(lambda x: ((out := rates(x)), out[0]), has_aux=True)(0 * carried)
    probe = carried if present else jnp.full(carried.shape, 1e-3 * jnp.mean(total))
    caused = rates(probe)[0] - imported
    flat = jnp.all(new == 0) & jnp.any(caused > 0)
    why = first_reason(
        (~jnp.all(jnp.isfinite(imported)), Why.NOT_FINITE),
        (flat | ~jnp.all(jnp.isfinite(new)), Why.NONLINEAR),
        (~jnp.all(jnp.isfinite(transitions)), Why.NOT_FINITE),
    )
    if present:
        expected = new @ carried
        new = new * ratio(caused, jnp.where(expected > 1e-3 * imported, expected, 0.0), 1.0)[:, None]
    return Linear(new, transitions, positions(roles.entries, roles.carriers, shape), why)


def at_disease_free(model: Model, t: Any = 0.0) -> Linear:
    """F and V at the disease-free state, with schedules frozen at `t`."""
    roles = roles_of(model)
    values, drifts, why = disease_free(model, roles, t)
    linear = linearise(model, roles, t, values)
    checks = [passed_on(why), passed_on(linear.why), (_has_unlisted_carrier(model, roles, t, values), Why.UNLISTED)]
    if roles.moves_without_disease:
        doubled = linearise(model, roles, t, {name: 2 * size for name, size in values.items()})
        gap = jnp.abs(doubled.jacobian - linear.jacobian)
        checks.append((drifts & (jnp.max(gap) > epsilon() ** 0.5 * jnp.max(jnp.abs(linear.jacobian))), Why.DRIFTS))
    return linear._replace(why=first_reason(*checks))


def _has_unlisted_carrier(model: Model, roles: Roles, t: Any, values: Mapping[str, Any]) -> Any:
    """Whether those who have left the infected compartments relapse, or still infect others."""
    suspects = [name for name in roles.after if name not in roles.susceptible]
    if not suspects:
        return False
    frozen = model.at(t)
    total = frozen.state(values).total

    def gain(extra: Any) -> Any:
        flows = frozen.flows(t, State({**values, **{name: values[name] + extra for name in suspects}}, total))
        return sum(jnp.sum(flow.arriving()) for flow in flows.values() if flow.target in roles.carriers)

    return jax.jvp(gain, (0.0,), (1.0,))[1] > 0
