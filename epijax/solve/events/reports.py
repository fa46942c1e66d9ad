"""What a government sees: one report a day, delayed, incomplete and noisy.

    report on day d  ~  noise(ascertainment * sum_k p_k x_(d - k))

where x is a flow's total for the day or a compartment as the day ends, and p_k the chance of a delay of k days. This is
the model of an observation, run forward with the epidemic.
"""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.core.events.conditions import Reading, Reported
from epijax.core.events.trigger import Trigger, switched_off
from epijax.core.numbers import on_axes
from epijax.core.schedules import value_at
from epijax.runtime.arrays import Array, Scalar, along_first_axis, as_floats

LONGEST_DELAY = 100
"""Reports that would come later than this many days come then."""
_SMALLEST_MEAN = 1e-9


class Bulletins(NamedTuple):
    """The reports of one series.

    Attributes:
        coming: what has happened and will be reported on each coming day.
        latest: the reports so far, the newest first.
        counted: a flow's running total at the last report.
    """

    coming: Float[Array, "lag ..."]
    latest: Float[Array, "day ..."]
    counted: Float[Array, "..."]

    def read(self, reading: Reading) -> Float[Array, "..."]:
        """The latest report of a compartment, or the sum of a flow's latest."""
        return self.latest[: int(reading.over or 1)].sum(axis=0)


class Series:
    """A compartment or a flow, reported daily, of which a rule reads the last `days`; None for a compartment."""

    def __init__(self, name: str, reported: Reported, days: float | None, rule: Trigger) -> None:
        self.name, self.is_flow, self._days, self._reported = name, days is not None, int(days or 1), reported
        delay: Any = reported.delay
        later = np.empty(0) if delay is None else delay.later_than(as_floats(np.arange(LONGEST_DELAY)), 1.0)
        self._later = jnp.append(jnp.asarray(later, float), 0.0)
        self._key = jax.random.fold_in(
            jax.random.key(jnp.asarray(rule.seed).astype(jnp.uint32)), zlib.crc32(name.encode())
        )
        self._origin = 0.0 if rule.origin is None else rule.origin

    def initial(self, value: Float[Array, "..."]) -> Bulletins:
        """Before the first report. A compartment is taken to have been at its first `value` until then."""
        coming = along_first_axis(self._later, value[None]) * value[None]
        return Bulletins(coming, jnp.zeros((self._days, *value.shape)), jnp.zeros_like(value))

    def publish(self, state: Bulletins, day: Scalar, value: Float[Array, "..."]) -> Bulletins:
        """After the report of a day that ends with this compartment, or this running total of a flow."""
        new = value - state.counted if self.is_flow else value
        chances = along_first_axis(-jnp.diff(self._later, prepend=1.0), state.coming)
        coming = state.coming + chances * new[None]
        share = value_at(switched_off(self._reported.ascertainment), day - self._origin)
        report = (on_axes("ascertainment", jnp.asarray(share), value.shape) * coming[0])[None]
        if (noise := self._reported.noise) is not None:
            key = jax.random.fold_in(self._key, jnp.asarray(day).astype(jnp.uint32))
            noise, mean = jax.lax.stop_gradient((noise, jnp.maximum(report, _SMALLEST_MEAN)))
            report = noise.distribution(mean).expand(mean.shape).sample(key).astype(mean.dtype)  # type: ignore[attr-defined]
        coming = jnp.concatenate([coming[1:], jnp.zeros_like(coming[:1])])
        return Bulletins(coming, jnp.concatenate([report, state.latest[:-1]]), value)
