"""Checks on plain arguments, with errors that give the argument, the rule and the value received."""

import numbers

import jax
import numpy as np

from epijax.runtime.arrays import is_traced
from epijax.runtime.errors import InputError


def positive_number(name: str, value: object) -> float:
    """`value` as a float, if it is one known, finite number above zero."""
    if is_traced(value):
        raise InputError(f"{name} fixes the shape of the result, so it cannot be traced; pass a plain number.")
    if isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool):
        number = float(value) if getattr(value, "ndim", 0) == 0 else np.nan
        if 0 < number < np.inf:
            return number
    raise InputError(f"{name} must be a finite number above 0; got {value!r}.")


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)
