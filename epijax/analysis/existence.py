"""Saying that a quantity does not exist: an error with the reason, or NaN under jit, grad and vmap."""

import enum
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Integer, PyTree

from epijax.core.model import Model
from epijax.core.validation.values import prepare
from epijax.runtime.arrays import Array, is_traced
from epijax.runtime.errors import InputError, SolveError, UndefinedError

Flag: TypeAlias = bool | Bool[Array, ""]
Reason: TypeAlias = int | Integer[Array, ""]
"""A `Why`, known or traced."""


class Why(enum.IntEnum):
    """Why a quantity does not exist, as a number that compiled code can return."""

    EXISTS = 0
    UNSETTLED = enum.auto()
    DIES_OUT = enum.auto()
    DRIFTS = enum.auto()
    NONLINEAR = enum.auto()
    ENDLESS = enum.auto()
    UNLISTED = enum.auto()
    NOT_FINITE = enum.auto()
    NO_TRANSMISSION = enum.auto()
    OTHERS_SUSTAIN = enum.auto()
    TOO_FAST_A_FALL = enum.auto()
    NOT_GROWING = enum.auto()
    NO_ENDEMIC_STATE = enum.auto()
    REPLENISHED = enum.auto()
    NO_SEED = enum.auto()
    NO_END = enum.auto()
    NO_PEAK = enum.auto()
    NOT_PERIODIC = enum.auto()
    UNSOLVED = enum.auto()


_REASONS = {
    Why.UNSETTLED: "without the disease the population reaches no steady state. ej.rt gives the value along a run",
    Why.DIES_OUT: "the population dies out even without the disease. ej.rt gives the value along a run",
    Why.DRIFTS: "without the disease the population grows or shrinks for ever, and the answer depends on its size. "
    "ej.rt gives the value along a run",
    Why.NONLINEAR: "new infections are not proportional to the infected when those are few, as under power incidence",
    Why.ENDLESS: "an infection never ends, as nothing takes people out of the infected compartments",
    Why.UNLISTED: "a compartment that is not in the model's `infected` leads to infection. List it there",
    Why.NOT_FINITE: "the flows or their derivatives are not finite",
    Why.NO_TRANSMISSION: "nobody infects anybody, so R0 is 0",
    Why.OTHERS_SUSTAIN: "the other types sustain the disease by themselves, so control of these alone cannot end it",
    Why.TOO_FAST_A_FALL: "cases cannot fall that fast, even with no transmission at all",
    Why.NOT_GROWING: "the epidemic does not grow. ej.growth_rate gives the rate at which it falls",
    Why.NO_ENDEMIC_STATE: "no steady state with infection was found. One needs a steady supply of susceptibles, "
    "and a population that the disease does not shrink for ever. For a single epidemic see ej.final_size",
    Why.REPLENISHED: "births, arrivals or the loss of immunity renew the susceptibles, so infections are not bounded "
    "by the population. See ej.equilibrium, or add up a run's infections",
    Why.NO_SEED: "nobody is infected at t = 0. Give the first cases, as in initial={'I': 1}",
    Why.NO_END: "the infection does not die out",
    Why.NO_PEAK: "it is still rising at the end of the time searched",
    Why.NOT_PERIODIC: "the rates do not repeat with this period, or a pulse does not",
    Why.UNSOLVED: "the solver did not reach the required accuracy",
}


def first_reason(*checks: Reason | tuple[Flag, Reason]) -> jax.Array:
    """The first reason that holds, or `Why.EXISTS`. A check is an earlier step's reason, or (failed, its reason)."""
    why: Any = 0
    for check in reversed(checks):
        failed, reason = check if isinstance(check, tuple) else (check != 0, check)
        why = jnp.where(failed, int(reason) if isinstance(reason, Why) else reason, why)
    return why


def or_nan(value: PyTree, why: Reason) -> PyTree:
    """`value`, or NaN if there is a reason against it. Multiplying makes its derivatives NaN too."""
    factor = jnp.where(why == 0, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf & (why == 0) if leaf.dtype == bool else leaf * factor, value)


def require(quantity: str, value: PyTree, why: Reason) -> PyTree:
    """`value` if it exists. If not, raise the reason; or, where that is not known yet, give NaN."""
    if is_traced(value, why):
        return or_nan(value, why)
    if code := int(np.max(np.asarray(why))):
        if code == Why.UNSOLVED:
            raise SolveError(f"{quantity} could not be computed: {_REASONS[Why.UNSOLVED]}.")
        raise UndefinedError(f"{quantity} does not exist for this model: {_REASONS[Why(code)]}.")
    return value


def prepare_ode(model: Model, verb: str) -> Model:
    """`prepare`, for a verb whose theory holds for ordinary differential equations only."""
    model = prepare(model, verb)
    if not model.__is_ode__:
        raise InputError(
            f"{verb} needs a model of ordinary differential equations; got {type(model).__name__}. "
            "ej.r0, ej.rt and ej.simulate take every kind of model."
        )
    return model
