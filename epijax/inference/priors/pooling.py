"""Partial pooling: a parameter that differs between groups, as far as their data say it does."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from epijax.core.schedules import Steps, is_schedule
from epijax.core.unknown import Unknown
from epijax.inference.priors.sites import innovations, sample_value
from epijax.runtime.arguments import whole_number
from epijax.runtime.errors import InputError


class Pooled(Unknown):
    """A positive parameter with a value for each group, lognormal about a shared `centre`.

    If the centre is a `RandomWalk`, every group follows it, and also drifts from it by a walk of its own.

    Args:
        centre: a number, a prior, or a process that is constant by period.
        groups: how many groups there are.
        scale: the standard deviation between groups of the logarithm, or a prior on it.
        drift: the standard deviation of a step in a group's own walk, or a prior on it.
    """

    centre: Any
    groups: int = eqx.field(static=True, kw_only=True)
    scale: Any = eqx.field(default_factory=lambda: dist.HalfNormal(0.5), kw_only=True)
    drift: Any = eqx.field(default_factory=lambda: dist.HalfNormal(0.15), kw_only=True)

    def __check_init__(self) -> None:
        whole_number("Pooled's groups", self.groups, least=2)

    def realise(self, name: str, horizon: float) -> Any:
        centre = sample_value(f"{name}.centre", self.centre, horizon)
        scale = sample_value(f"{name}.scale", self.scale, horizon)
        offsets = innovations(f"{name}.offsets", scale, (self.groups,), over_time=False)
        if not is_schedule(centre):
            return numpyro.deterministic(name, centre * jnp.exp(offsets))
        if not isinstance(centre, Steps) or jnp.ndim(centre.values) != 1:
            raise InputError(f"The centre of {name} must be one value for each period; got {type(centre).__name__}.")
        drift = sample_value(f"{name}.drift", self.drift, horizon)
        steps = innovations(f"{name}.steps", drift, (len(centre.values) - 1, self.groups))
        departures = jnp.cumsum(jnp.concatenate([offsets[None], steps]), axis=0)
        return Steps(numpyro.deterministic(name, centre.values[:, None] * jnp.exp(departures)), at=centre.at)
