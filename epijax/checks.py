"""What a fit has to say about its data and itself, each finding under a kind that stays the same between releases.

docs/report.md explains the kinds. Nothing here imports JAX.
"""

import dataclasses
import warnings
from collections.abc import Iterable

from epijax.runtime.errors import EpijaxWarning

# Allowed for by the fit, so worth knowing but no reason for doubt.
_NOTICES = (
    "correction",
    "calendar",
    "not_yet_reported",
    "outlier",
    "censored",
    "revisions",
    "imports",
    "uninformed",
    "low_counts",
    "precision",
)
_ABOUT_THE_INPUT = (
    "input",
    "looks_cumulative",
    "uneven_rows",
    "not_counts",
    "implausible_zeros",
    "possible_outlier",
    "possible_imports",
    "incomplete_counts",
)
_ABOUT_THE_FIT = (
    "rhat",
    "ess",
    "divergences",
    "failed_solves",
    "tree_depth",
    "pareto_k",
    "mode_not_found",
    "second_mode",
    "confounded",
    "poor_fit",
    "recent_misfit",
    "no_r0",
    "particles_died",
    "monte_carlo_error",
)
_ABOUT_THE_FORECAST = ("forecast_jump", "forecast_unsolved")
KINDS = {
    **dict.fromkeys(_NOTICES, "notice"),
    **dict.fromkeys(_ABOUT_THE_INPUT, "input"),
    **dict.fromkeys(_ABOUT_THE_FIT, "fit"),
    **dict.fromkeys(_ABOUT_THE_FORECAST, "forecast"),
}


@dataclasses.dataclass(frozen=True)
class Check:
    """One finding: its `kind`, its `message` in plain words, and any `parameters` that it is about."""

    kind: str
    message: str
    parameters: tuple[str, ...] = ()

    @property
    def subject(self) -> str:
        """What it casts doubt on: "input", "fit" or "forecast"; or "notice" if on nothing."""
        return KINDS.get(self.kind, "fit")

    @classmethod
    def of(cls, warning: EpijaxWarning) -> "Check":
        """The check that a warning stands for."""
        return cls(warning.kind, str(warning))


def doubts(checks: Iterable[Check]) -> tuple[str, ...]:
    """The messages of the checks that are reasons not to trust a result."""
    return tuple(check.message for check in checks if check.subject != "notice")


def warn(checks: Iterable[Check], *, prefix: str = "", stacklevel: int = 2) -> None:
    """Raise each check as an `EpijaxWarning` of its kind."""
    for check in checks:
        warnings.warn(EpijaxWarning(prefix + check.message, kind=check.kind), stacklevel=stacklevel + 1)
