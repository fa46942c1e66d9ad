"""A parameter that moves from level to level, at dates that may be unknown."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from epijax.core.schedules import Schedule
from epijax.runtime.arrays import Array, Scalar, along_first_axis, as_floats, is_traced, namespace
from epijax.runtime.errors import InputError


class ChangePoints(Schedule):
    """Levels joined by straight ramps: `ChangePoints([0.4, 0.1], at=[dist.Normal(30, 3)], over=4)`.

    Any number may be a prior. Unlike the times of `Steps` and `Ramp`, those here need not increase, so their
    priors may overlap: each change takes the parameter from wherever it is to its own level.

    Args:
        values: the first level, and the level after each change.
        at: the time at which each change begins.
        over: how long a change takes: one length for all, or one for each.
    """

    values: Any
    at: Any = eqx.field(kw_only=True)
    over: Any = eqx.field(default=1.0, kw_only=True)

    def __call__(self, t: Scalar) -> Any:
        xp, times = namespace(self, t), as_floats(t)
        values, at = xp.asarray(as_floats(self.values)), xp.asarray(as_floats(self.at))
        over = xp.broadcast_to(as_floats(self.over), at.shape)
        levels = values.reshape(len(values), *(1,) * times.ndim, *values.shape[1:])
        value = xp.broadcast_to(levels[0], times.shape + values.shape[1:])
        for change in range(len(at)):
            done = xp.clip((times - at[change]) / over[change], 0.0, 1.0)
            value = value + (levels[change + 1] - value) * along_first_axis(done, value)
        return value

    def tabulate(self, times: Float[Array, " time"]) -> Any:
        return self(times)

    def breaks(self) -> list[Any]:
        return [as_floats(self.at), as_floats(self.at) + as_floats(self.over)]

    def check(self, name: str) -> None:
        values, at, over = as_floats(self.values), as_floats(self.at), as_floats(self.over)
        if at.ndim != 1 or values.shape[:1] != (len(at) + 1,) or over.shape not in ((), at.shape):
            raise InputError(
                f"{name}: ChangePoints needs a list of times, one more value than times, and one length or one for "
                f"each time; got values of shape {values.shape}, at of shape {at.shape} and over of shape {over.shape}."
            )
        if not is_traced(over) and np.any(over <= 0):
            raise InputError(f"{name}: over must be above 0; got {over.tolist()}. For a jump, use ej.Steps.")

    def lowest(self) -> Any:
        return np.min(as_floats(self.values))
