"""A planning problem, checked and traced."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from epijax.control.audit import fine_detail
from epijax.control.constraints import Constraint
from epijax.control.controls import Control
from epijax.control.course import Course
from epijax.control.formulas import Formula
from epijax.control.source import Draws, Source, count_of, rows_of
from epijax.core.schedules import is_schedule
from epijax.runtime.arrays import along_first_axis, as_floats, namespace
from epijax.runtime.errors import InputError

RUN_FIELDS = ("states", "flows", "between", "corners", "model")
"""The fields of a run that differ from draw to draw."""


class Term(eqx.Module):
    """A constraint as compiled code sees it: `sign * (formula - bound) <= 0` wherever `applies`.

    Attributes:
        varies: whether its value differs from draw to draw.
    """

    formula: Formula
    bound: Any
    applies: Any
    probability: Any
    sign: float = eqx.field(static=True)
    varies: bool = eqx.field(static=True)

    def excess(self, values: Any, scale: Any) -> Any:
        """By how much (draw, ...) values miss the bound, as a fraction of `scale`; negative where they keep it."""
        xp = namespace(values, self, scale)
        return xp.where(self.applies[None], self.sign * (values - self.bound[None]) / scale[None], -1.0)

    def compressed(self, values: Any, scale: Any) -> Any:
        """The excess near 0, and its logarithm far above, where an unchecked epidemic would swamp everything else.

        A chance constraint sees the logarithm far below its bound too, so that its margin always has room.
        """
        xp, excess = namespace(values, self, scale), self.excess(values, scale)
        if self.probability is None:
            return xp.arcsinh(excess)
        bound = (self.sign * xp.sign(self.bound))[None]
        floor = xp.where(bound == 0, 1.0, 1e-3)
        return xp.where(self.applies[None], xp.arcsinh((excess + bound) / floor) - xp.arcsinh(bound / floor), -20.0)

    def scale(self, values: np.ndarray) -> np.ndarray:
        """The size against which a miss is measured: the bound, or where that is 0, these typical values."""
        size = np.abs(self.bound)
        typical = size.max() or np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
        return as_floats(np.where(size > 0, size, typical))


class Split(NamedTuple):
    """Draws to optimise on, to set the margin of a chance constraint on, and to judge the plan on."""

    training: Draws = None
    calibration: Draws = None
    held_out: Draws = None


def tail_mean(values: np.ndarray, level: float | None) -> float:
    """The mean of the values above their `level` quantile; of them all for None."""
    room = len(values) * (1 - (level or 0.0))
    return float(np.sort(values)[::-1] @ np.clip(room - np.arange(len(values)), 0, 1) / room)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a search. `lower` and `upper` bound the vector of all the levers' values."""

    source: Source
    course: Course
    controls: Mapping[str, Control]
    lower: np.ndarray
    upper: np.ndarray
    minimize: Callable[[Any], Any]
    subject_to: tuple[Constraint, ...]
    limits: tuple[Constraint, ...]
    draws: Split = dataclasses.field(default_factory=Split)
    cvar: float | None = None

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The user's constraints, then the limits that the controls bring."""
        return (*self.subject_to, *self.limits)

    @functools.cached_property
    def names(self) -> list[str]:
        """What each constraint is called."""
        names = [_name_of(constraint, number) for number, constraint in enumerate(self.constraints)]
        return [name if names.count(name) == 1 else f"{name} [{number}]" for number, name in enumerate(names)]

    @functools.cached_property
    def traced(self) -> tuple[Formula, tuple[Term, ...]]:
        """The objective and the constraints, for runs of this course."""
        terms = [self._term(name, given) for name, given in zip(self.names, self.constraints, strict=True)]
        return self.scalar("minimize", self.minimize), tuple(terms)

    @functools.cached_property
    def _outline(self) -> Any:
        return self.course.outline(rows_of(self.draws.training, 0))

    def scalar(self, name: str, function: Callable[[Any], Any]) -> Formula:
        """A function of this course's runs that must give one number."""
        formula = Formula.trace(name, function, self._outline)
        if formula.shape:
            raise InputError(f"{name} must return one number, as .sum() or .max() does; got the shape {formula.shape}.")
        return formula

    @property
    def formulas(self) -> list[Formula]:
        """The objective's formula, then each constraint's."""
        return [self.traced[0], *(term.formula for term in self.traced[1])]

    @property
    def count(self) -> int:
        """The number of runs in one evaluation."""
        return count_of(self.draws.training)

    @functools.cached_property
    def audited(self) -> "Problem":
        """The problem in the audit's detail. It is kept, as the users' functions may later close over other values."""
        return self.with_course(detail=fine_detail(self.course))

    def with_course(self, **changes: Any) -> "Problem":
        """The same problem, solved by another `method` or in another `detail`."""
        changed = dataclasses.replace(self, course=dataclasses.replace(self.course, **changes))
        if "detail" not in changes or not any(formula.reads("between") for formula in self.formulas):
            vars(changed)["traced"] = self.traced
        return changed

    def _term(self, name: str, constraint: Constraint) -> Term:
        formula = Formula.trace(f"The constraint {name!r}", constraint.function, self._outline)
        times = self.course.times.values
        try:
            bound: Any = constraint.bound
            if is_schedule(bound):
                bound = along_first_axis(np.asarray(bound.tabulate(times)), np.empty(formula.shape))
            bound = np.broadcast_to(np.asarray(bound, float), formula.shape)
        except (TypeError, ValueError):
            bound = np.array(np.nan)
        if not bound.size or not np.all(constraint.sign * bound > -np.inf):
            raise InputError(
                f"The bound of the constraint {name!r} must be a number, or match its function's shape "
                f"{formula.shape}, which must not be empty; got {constraint.bound!r}."
            )
        varies = self.draws.training is not None and formula.reads(*RUN_FIELDS)
        probability = as_floats(constraint.probability) if varies and constraint.probability else None
        applies = np.asarray(np.isfinite(bound))
        if self.course.now and formula.reads(*RUN_FIELDS) and formula.shape[:1] in (times.shape, times[1:].shape):
            applies = applies & along_first_axis(times[-len(bound) :] > self.course.now, bound)  # the past is past
        return Term(formula, as_floats(np.where(applies, bound, 0.0)), applies, probability, constraint.sign, varies)


def _name_of(constraint: Constraint, number: int) -> str:
    function = constraint.function
    own = repr(function) if dataclasses.is_dataclass(function) else getattr(function, "__name__", "<lambda>")
    return constraint.name or (f"subject_to[{number}]" if own == "<lambda>" or len(own) > 40 else own)
