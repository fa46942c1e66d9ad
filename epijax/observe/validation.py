"""Refusing data that a noise cannot describe, and warning of those that it describes badly."""

import warnings

import numpy as np

from epijax.data.intervals import Intervals
from epijax.observe.noise.base import Noise
from epijax.runtime.errors import EpijaxWarning, InputError


def check_data(data: Intervals, noise: Noise, name: str, *, accumulates: bool) -> None:
    """Check the series `name`. One that `accumulates` is of events, which a skipped interval leaves uncounted."""
    values = data.limits()[1]
    if np.isnan(values).all():
        raise InputError(f"The data for {name!r} must hold at least one value; all {values.size} are missing.")
    rule, bad = "", np.isinf(values)
    if not noise.allows_negative:
        rule = " and not negative" if noise.allows_zero else f" and above 0 for {type(noise).__name__} noise"
        bad |= values < 0 if noise.allows_zero else values <= 0
    for place in np.argwhere(bad)[:1]:
        raise InputError(
            f"The data for {name!r} must be finite{rule}; got {values[tuple(place)]:g} "
            f"{data.label(place[0])}. Use NaN for a missing value."
        )
    if noise.for_counts and np.nanmax(np.abs(values - np.round(values))) > 1e-6:
        message = (
            f"The data for {name!r} are not whole numbers, but {type(noise).__name__} noise is for "
            "counts. If they are rates or averages, the uncertainty will be wrong."
        )
        warnings.warn(EpijaxWarning(message, kind="not_counts"), stacklevel=4)

    if accumulates and data.skipped:
        message = (
            f"The data for {name!r} skip {data.skipped} interval(s), which are taken as missing: "
            f"neither zero, nor part of the next count. Each count covers {data.regular:g} time unit(s)."
        )
        warnings.warn(EpijaxWarning(message, kind="uneven_rows"), stacklevel=4)
