"""A prior on transmission under which incidence rises and falls about a usual level."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from epijax.core.schedules import Steps, is_schedule
from epijax.core.unknown import Unknown
from epijax.inference.priors.sites import innovations, sample_value
from epijax.observe.convolution import spread_forward
from epijax.observe.noise.base import check_positive
from epijax.runtime.arguments import positive_number
from epijax.runtime.arrays import Array
from epijax.runtime.errors import InputError

_WEEK, _YEAR = 7.0, 365.25
_HARMONICS = np.array([1.0, 0.7])
_FIRST_GROWTH_SD = 0.6
_FIRST_HEIGHT_SD = 3.0  # wide, since a new outbreak may start far below the level that it will reach
_SOFTNESS = 0.05


class Waves(Unknown):
    """A weekly transmission rate under which incidence comes in waves: growth fades, and what has risen falls back.

    The logarithm of incidence is a second-order autoregression about a usual level, which is estimated, with a
    yearly cycle as far as the data show one. The rate is the one at which an SEIR model grows accordingly. Time
    is in days. It suits a disease that recurs; it cannot foresee a lasting change, such as elimination.

    Args:
        steady: the rate at which Rt is 1: gamma, or a schedule of gamma over the share still susceptible.
        latent_days, infectious_days: the model's mean durations. The first may be 0.
        scale: the standard deviation of a step in the weekly growth of log incidence, or a prior on it.
        memory: the days in which a push on growth, and the height that it leaves, each shrink by a factor of e.
        yearly: the prior standard deviation of the yearly cycle's terms in weekly growth; 0 for no cycle.
    """

    steady: Any
    latent_days: Any = eqx.field(kw_only=True)
    infectious_days: Any = eqx.field(kw_only=True)
    # A calm stretch says little of the next peak, so the steps are hardly allowed to shrink with it.
    scale: Any = eqx.field(default_factory=lambda: dist.LogNormal(np.log(0.22), 0.1), kw_only=True)
    memory: float = eqx.field(default=28.0, static=True, kw_only=True)
    yearly: float = eqx.field(default=0.1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        positive_number("Waves's memory", self.memory)
        positive_number("Waves's infectious_days", self.infectious_days)
        for name in ("latent_days", "yearly"):
            if getattr(self, name) != 0:
                positive_number(f"Waves's {name}", getattr(self, name))
        check_positive(self, "scale", self.scale)
        if not is_schedule(self.steady):
            check_positive(self, "steady", self.steady)

    def realise(self, name: str, horizon: float) -> Steps:
        weeks = max(1, math.ceil(horizon / _WEEK - 1e-9))
        steady, scale = (sample_value(f"{name}.{part}", getattr(self, part), horizon) for part in ("steady", "scale"))
        steady = steady.tabulate(_WEEK * (np.arange(weeks) + 0.5)) if is_schedule(steady) else jnp.asarray(steady)[None]
        if steady.ndim > 1 or jnp.ndim(scale):
            raise InputError(
                f"{name}: Waves is one rate for the whole model, so steady and scale must be single values."
            )
        after_a_push, fixed_effects = self._responses(weeks)
        effects = innovations(f"{name}.effects", 1.0, fixed_effects.shape[1:], over_time=False)
        steps = jnp.append(0.0, innovations(f"{name}.steps", scale, (weeks - 1,)))
        growth = fixed_effects @ effects + spread_forward(steps, after_a_push)
        values = numpyro.deterministic(name, steady * self._reproduction_number(growth / _WEEK))
        return Steps(values, at=_WEEK * np.arange(1.0, weeks))

    def _responses(self, weeks: int) -> tuple[np.ndarray, np.ndarray]:
        """Weekly growth after a unit push; and for one standard deviation of the first growth, height and cycles."""
        kept, lags = np.exp(-_WEEK / self.memory), np.arange(weeks)
        after_a_height = (kept - 1) * kept**lags

        def growth(pushes: np.ndarray) -> np.ndarray:
            return pushes + np.convolve(pushes, [0, *after_a_height])[:weeks]

        angles = 2 * np.pi * _WEEK / _YEAR * np.outer(1 + np.arange(len(_HARMONICS)), lags)
        cycles = [self.yearly * _HARMONICS[:, None] * wave(angles) for wave in (np.sin, np.cos)]
        after_a_push = growth(kept**lags)
        columns = [_FIRST_GROWTH_SD * after_a_push, _FIRST_HEIGHT_SD * (after_a_height + (1 - kept) * after_a_push)]
        return after_a_push, np.stack([*columns, *map(growth, np.vstack(cycles) if self.yearly else ())], axis=1)

    def _reproduction_number(self, growth_rate: Array) -> Any:
        """Rt for this growth rate, eased towards 0 where incidence would have to fall faster than people recover."""
        factors = (1 + growth_rate * self.latent_days, 1 + growth_rate * self.infectious_days)
        one, other = (_SOFTNESS * jnp.logaddexp(factor / _SOFTNESS, 0.0) for factor in factors)
        return one * other
