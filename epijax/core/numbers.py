"""A parameter's numbers: laying them out against the groups, and checking their range."""

from typing import Any

import numpy as np

from epijax.core.annotations import Parameter
from epijax.runtime.arrays import Scalar, is_traced
from epijax.runtime.errors import InputError


def on_axes(name: str, value: Parameter, shape: tuple[int, ...]) -> Any:
    """A parameter laid out to broadcast against compartments. A vector goes on the first axis of its length."""
    own = np.shape(value)
    if not own or (len(own) == len(shape) and all(size in (1, full) for size, full in zip(own, shape, strict=True))):
        return value
    if len(own) == 1 and own[0] in shape:
        return value.reshape([own[0] if axis == shape.index(own[0]) else 1 for axis in range(len(shape))])
    raise InputError(f"{name} must be one number or one for each group; got shape {own} for groups of shape {shape}.")


def known_numbers(value: Parameter) -> np.ndarray | None:
    """A parameter as an array; None if it is left out, traced, a prior or a schedule."""
    try:
        return None if value is None or is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        return None


def check_range(name: str, value: Parameter, *, most: Scalar = np.inf, above_zero: bool = False) -> None:
    """Refuse numbers below 0 or above `most`."""
    numbers = known_numbers(value)
    if numbers is not None and not np.all((numbers > 0 if above_zero else numbers >= 0) & (numbers <= most)):
        rule = ("above 0" if above_zero else "at least 0") + (f" and at most {most:g}" if most < np.inf else "")
        raise InputError(f"{name} must be {rule}; got {numbers.tolist()}.")
