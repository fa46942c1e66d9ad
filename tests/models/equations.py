"""A model's right-hand side, and its run by SciPy. Both compile far less than `simulate` does."""

import dataclasses

import jax
import numpy as np
from scipy.integrate import solve_ivp

from epijax.core.flows import net_change
from epijax.core.validation.values import prepare


def slope_of(model):
    """The function from a stacked state and a time to the stacked rates of change."""
    model = prepare(model, "slope_of")
    names = model.compartments

    @jax.jit
    def slope(state, t):
        flows = model.flows_at(t, dict(zip(names, state, strict=True)))
        return jax.numpy.stack(list(net_change(flows.values(), names, model.shape).values()))

    return lambda state, t=0.0: np.asarray(slope(np.asarray(state, float), float(t)))


def run_of(model, times):
    """Every compartment at these times, by name."""
    slope = slope_of(model)
    start = np.stack(list(prepare(model, "slope_of").start().values()))
    solution = solve_ivp(
        lambda t, y: slope(y.reshape(start.shape), t).ravel(),
        (0, times[-1]),
        start.ravel(),
        method="DOP853",
        t_eval=times,
        rtol=1e-11,
        atol=1e-14,
    )
    return dict(zip(model.compartments, np.moveaxis(solution.y.reshape(*start.shape, -1), -1, 1), strict=True))


def with_random_rates(kind, seed=0, **given):
    """A model of this class with a different value in every rate that is not given, `mu` and `epsilon` aside."""
    rng = np.random.default_rng(seed)
    names = [f.name for f in dataclasses.fields(kind) if f.default is not None and "Parameter" in str(f.type)]
    return kind(**{name: rng.uniform(0.1, 0.9) for name in names if name != "initial"} | given)
