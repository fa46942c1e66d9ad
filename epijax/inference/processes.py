"""Priors on a parameter that changes over time."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from epijax.core.arrays import is_traced
from epijax.core.checks import positive_number
from epijax.core.errors import InputError
from epijax.core.schedules import Steps
from epijax.core.unknown import Unknown, is_unknown
from epijax.inference.priors import innovations, sample_value


class RandomWalk(Unknown):
    """A positive parameter, constant for `every` time units at a time, whose logarithm takes normal steps.

    A posterior holds its value in each period under the parameter's name, and `<name>.start`,
    `<name>.scale` and `<name>.steps`. Forecasts go on walking.

    Args:
        start: the first value, or a prior on it.
        scale: the standard deviation of a step in the logarithm, or a prior on it. HalfNormal(0.3) by default.
        every: the length of a period.
    """

    start: Any
    scale: Any = eqx.field(default_factory=lambda: dist.HalfNormal(0.3), kw_only=True)
    every: float = eqx.field(default=7.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        positive_number("RandomWalk's every", self.every)
        for name, value in {"start": self.start, "scale": self.scale}.items():
            if not is_unknown(value) and not is_traced(value) and not np.all(np.asarray(value) > 0):
                raise InputError(f"RandomWalk's {name} must be above 0, or a prior; got {value!r}.")

    def realise(self, name: str, horizon: float) -> Steps:
        periods = max(1, math.ceil(horizon / self.every - 1e-9))
        start = sample_value(f"{name}.start", self.start, horizon)
        scale = sample_value(f"{name}.scale", self.scale, horizon)
        steps = innovations(f"{name}.steps", scale, (periods - 1, *jnp.shape(start)))
        walked = jnp.cumsum(jnp.concatenate([jnp.zeros((1, *jnp.shape(start))), steps]), axis=0)
        values = numpyro.deterministic(name, jnp.asarray(start)[None] * jnp.exp(walked))
        return Steps(values, at=self.every * np.arange(1.0, periods))
