"""Bounds on any function of the run."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

from epijax.runtime.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """A function of the run, and a bound on each of its values."""

    function: Callable[[Any], Any]
    bound: Any
    _: dataclasses.KW_ONLY
    probability: float | None = None
    name: str | None = None

    sign: ClassVar[float]

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if not callable(self.function):
            raise InputError(
                f"{kind} needs a function of the run, such as ej.Peak('I') or lambda run: run['I']; "
                f"got {self.function!r}."
            )
        if self.probability is not None:
            fraction(f"{kind}'s probability", self.probability)


class AtMost(Constraint):
    """Keep `function(run)` at or below `bound`. An array-valued function is bounded everywhere.

    Args:
        bound: a number, an array (inf where there is no bound), or a schedule for a function with one value at
            each output time.
        probability: under uncertainty, the chance with which the whole bound must hold. Without it, the bound
            holds on every draw that the plan is optimised on.
        name: what the plan's report calls this constraint.
    """

    sign = 1.0


class AtLeast(Constraint):
    """Keep `function(run)` at or above `bound`. It takes the arguments of `AtMost`."""

    sign = -1.0


def fraction(name: str, value: Any) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number above 0 and below 1, such as 0.9; got {value!r}.")
    return float(value)
