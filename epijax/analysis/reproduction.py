"""R0 and Rt: the spectral radius of the next-generation matrix F V^-1 (Diekmann and others 2010).

R0 takes F and V at the disease-free state. Rt takes them at a run's state, with F scaled to the infections there.
"""

import functools
import math
import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.analysis.existence import Reason, UndefinedError, Why, first_reason, or_nan, require
from epijax.analysis.linearisation.linear import at_disease_free, has_unlisted_carrier, linearise
from epijax.analysis.linearisation.matrices import ratio, spectral_radius
from epijax.analysis.operators.dispatch import check_grid, operator_radius, require_infection
from epijax.analysis.roles import roles_of
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory, as_in_run
from epijax.core.transforms.shapes import Sizes
from epijax.core.validation.structure import structure_of
from epijax.core.validation.values import prepare
from epijax.runtime.arrays import Array, Scalar, is_traced
from epijax.runtime.errors import EpijaxWarning, InputError

MOST_INFECTED_STATES = 8192


def r0(model: Model) -> jax.Array:
    """The basic reproduction number, with schedules frozen at t = 0.

    It is taken at the disease-free state: the infected and recovered are susceptible again, and births,
    vaccination and culling have run to their steady state. So for a model with such measures, or with quarantine,
    it is the control reproduction number. Where infection alternates between two populations, it is per step.

    Args:
        model: any model, with numbers or schedules for its parameters.

    Raises:
        UndefinedError: if it does not exist. Under jit, grad or vmap the result is then NaN.
    """
    model = prepare(model, "r0")
    value = require("R0", *compiled_r0(model))
    check_grid(model, value)
    if model.__is_ode__ and not is_traced(value) and float(value) < 1e-12 and _protects_susceptibles(model):
        message = (
            "R0 is 0 at the disease-free state. There, vaccination has run its course, and with no births or waning "
            "nobody stays susceptible. ej.rt gives the value along a run."
        )
        warnings.warn(EpijaxWarning(message, kind="no_r0"), stacklevel=2)
    return value


def _protects_susceptibles(model: Model) -> bool:
    roles, flows = roles_of(model), structure_of(model).flows.values()
    return any(flow.source in roles.susceptible and flow.target in set(roles.healthy) - {flow.source} for flow in flows)


def rt(model: Model, run: Trajectory) -> jax.Array:
    """The reproduction number at each time of a run of `model`: for SEIR, beta(t) S(t) / (N gamma).

    It is the number of people whom one case would infect if conditions stayed as they are at that time.

    Args:
        model: any model, with numbers or schedules for its parameters.
        run: a run of the model, as from `simulate`.

    Raises:
        UndefinedError: where `r0` does for a fault in the flows. It needs no disease-free state, as `r0` does.
    """
    model = prepare(model, "rt")
    if not isinstance(run, Trajectory):
        raise InputError(f"rt needs a run from ej.simulate; got {type(run).__name__}.")
    if missing := [name for name in model.compartments if name not in run.states]:
        raise InputError(f"rt needs a run with every compartment of the model; this one lacks {', '.join(missing)}.")
    states = {name: run.states[name] for name in model.compartments}
    if np.ndim(run.status) or (shape := np.shape(states[model.compartments[0]])[1:]) != model.shape:
        got = "a batch of runs" if np.ndim(run.status) else f"shape {shape}"
        raise InputError(f"rt needs one run of this model, whose compartments have shape {model.shape}; got {got}.")
    return require("Rt", *_compiled_rt(as_in_run(model, run), run.t, states))


def rt_along_run(
    model: Model,
    times: Float[Array, " time"],
    states: Mapping[str, Float[Array, "time *group"]],
    *,
    by_group: bool = False,
) -> tuple[Float[jax.Array, "time ..."], Reason]:
    """Rt of a normalised model whose compartments hold `states` at `times`. It checks no input, and is traceable.

    Returns:
        Rt at each time; NaN where it does not exist. With `by_group`, it is the infections, in all groups, that one
        new case in each group causes.
        And a `Why`, for `existence.require`, that is not 0 if it exists at no time or the flows have a fault.
    """
    values, why = jax.vmap(functools.partial(_by_group if by_group else radius_and_reason, model))(times, states)
    unlisted = jax.vmap(functools.partial(_has_unlisted_carrier_at, model))(times, states)
    # One bad time is a NaN in the curve. A fault in the flows may show at only some times, but spoils them all.
    faults = (jnp.any(why == int(Why.NONLINEAR)), Why.NONLINEAR), (jnp.any(unlisted), Why.UNLISTED)
    overall = first_reason((jnp.all(why != 0), jnp.take(why, 0)), *faults)
    return jax.vmap(or_nan)(values, why | overall), overall


_compiled_rt = eqx.filter_jit(rt_along_run)


def basic_reproduction_number(model: Model) -> Float[jax.Array, ""]:
    """R0 of a normalised model, unchecked and traceable; NaN if it does not exist."""
    return or_nan(*radius_and_reason(model, 0.0, None))


def effective_reproduction_number(model: Model, t: Scalar, values: Sizes) -> Float[jax.Array, ""]:
    """Rt of a normalised model whose compartments hold `values` at `t`, unchecked; NaN if it does not exist."""
    return or_nan(*radius_and_reason(model, t, values))


def _by_group(model: Model, t: Scalar, values: Sizes) -> tuple[jax.Array, Reason]:
    roles = roles_of(model)
    linear = linearise(model, roles, t, values, present=True)
    matrix, why = linear.next_generation()
    caused, arriving = (matrix.sum(axis=axis).reshape(len(roles.entries), *model.shape) for axis in (0, 1))
    shares = ratio(arriving, arriving.sum(axis=0, keepdims=True), 1 / len(roles.entries))
    return (caused * shares).sum(axis=0), why


def has_reproduction_number(model: Model) -> bool:
    """Whether a normalised model says enough about infection for `radius_and_reason` not to raise."""
    try:
        require_infection(model)
    except UndefinedError:
        return False
    return True


def is_too_large_for_rt(model: Model) -> bool:
    """Whether the dense next-generation matrix takes gigabytes and minutes, so that only `r0` and `rt` work it out."""
    if len(model.infected) * math.prod(model.shape) <= MOST_INFECTED_STATES:
        return False
    return model.__as_ode__() is not None  # a grid of ages or places has an operator in place of the matrix


def reports_reproduction_number(model: Model) -> bool:
    """Whether a fit or a plan of a normalised model gives R0 and Rt unasked."""
    return has_reproduction_number(model) and not is_too_large_for_rt(model)


def radius_and_reason(model: Model, t: Scalar, values: Sizes | None) -> tuple[jax.Array, Reason]:
    """The reproduction number at `values`, or at the disease-free state, and any reason that it does not exist."""
    require_infection(model)
    if (ode := model.__as_ode__()) is None:
        radius, why = operator_radius(model, t, values)
    else:  # in discrete time I - T is the V of the flows, and a delay keeps its mass
        linear = at_disease_free(ode, t) if values is None else linearise(ode, roles_of(ode), t, values, present=True)
        matrix, why = linear.next_generation()
        radius = spectral_radius(matrix)
    return radius, first_reason(why, (~jnp.isfinite(radius), Why.NOT_FINITE))


@eqx.filter_jit
def compiled_r0(model: Model) -> tuple[jax.Array, Reason]:
    """R0 of a normalised model, and any reason that it does not exist."""
    return radius_and_reason(model, 0.0, None)


def _has_unlisted_carrier_at(model: Model, t: Scalar, values: Sizes) -> jax.Array:
    if (ode := model.__as_ode__()) is None:
        return jnp.asarray(False)
    roles = roles_of(ode)
    cleared = {**values, **{name: jnp.zeros_like(values[name]) for name in roles.carriers}}
    return jnp.asarray(has_unlisted_carrier(ode, roles, t, cleared))
