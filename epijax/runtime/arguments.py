"""Checks on plain arguments, with errors that give the argument, the rule and the value received."""

import numbers
from typing import Any

import jax
import numpy as np

from epijax.runtime.arrays import is_traced
from epijax.runtime.errors import InputError


def positive_number(name: str, value: Any) -> float:
    """`value` as a float, if it is one known, finite number above zero."""
    if is_traced(value):
        raise InputError(f"{name} fixes the shape of the result, so it cannot be traced; pass a plain number.")
    is_number = isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    if not is_number or np.ndim(value) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a finite number above 0; got {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)
