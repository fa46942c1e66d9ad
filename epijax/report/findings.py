"""The numbers that a report states, worked out once for the page and the files beside it."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from epijax.inference.posterior import Posterior
from epijax.observe.observations import Incidence, Observation

BAND = ["median", "lower", "upper"]

Estimate = dict[str, float | None]


def finite(value: Any) -> float | None:
    """A plain number, or None for one that JSON lacks."""
    return float(value) if value is not None and math.isfinite(value) else None


def moment(label: Any) -> str | float:
    """A row's label for JSON: an ISO date, or the series' own number."""
    return f"{label:%Y-%m-%d}" if isinstance(label, pd.Timestamp) else float(label)


def _estimate(draws: np.ndarray) -> Estimate:
    median, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975])
    spread = (lower, upper) if draws.size > 1 else (None, None)
    return dict(zip(BAND, map(finite, (median, *spread)), strict=True))


@dataclasses.dataclass(frozen=True)
class SeriesFindings:
    """One series against its fit, and its forecast.

    Attributes:
        total: the forecast summed over its rows and groups, where the series counts events.
        covered: how many observed values lie within the fit's 95% interval; None without intervals.
    """

    observation: Observation
    fitted: pd.DataFrame
    forecast: pd.DataFrame
    total: Estimate | None
    observed: int
    covered: int | None

    @classmethod
    def of(cls, posterior: Posterior, seen: Observation, days: float) -> "SeriesFindings":
        fitted = posterior.fitted(seen.name)
        forecast = posterior.forecast(days, seen.name)[BAND] if days else fitted.iloc[:0][BAND]
        total = None
        if len(forecast) and isinstance(seen, Incidence):
            _, times, draws = posterior.predictive(seen.name, days)
            ahead = draws[:, times > posterior.horizon + 1e-9].reshape(len(draws), -1)[:, : len(forecast)]
            total = _estimate(ahead.sum(axis=1))
            total |= {"lower": None, "upper": None} if posterior.algorithm == "map" else {}
        inside = fitted["observed"].between(fitted["lower"], fitted["upper"])
        covered = None if posterior.algorithm == "map" else int(inside.sum())
        return cls(seen, fitted, forecast, total, int(fitted["observed"].count()), covered)


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a posterior says.

    Attributes:
        r0, rt: None for a model that has no reproduction number.
        chance_above_one: the share of draws in which the last Rt is above 1.
    """

    posterior: Posterior
    forecast_days: float
    series: tuple[SeriesFindings, ...]
    estimates: pd.DataFrame
    r0: Estimate | None
    rt: pd.DataFrame | None
    chance_above_one: float | None

    @classmethod
    def of(cls, posterior: Posterior, forecast_days: float) -> "Findings":
        series = tuple(SeriesFindings.of(posterior, seen, forecast_days) for seen in posterior.observations)
        r0 = _estimate(posterior.draws["r0"]) if "r0" in posterior.draws else None
        rt, chance, draws = None, None, posterior.replay()[1].rt
        if draws is not None:
            rt = posterior.rt()
            last = draws[:, len(rt) - 1]
            chance = float(np.mean(last > 1)) if posterior.size > 1 and np.isfinite(last).all() else None
        return cls(posterior, forecast_days, series, posterior.summary(), r0, rt, chance)

    @property
    def present_rt(self) -> Estimate | None:
        """Rt as the data end."""
        return None if self.rt is None else {column: finite(self.rt[column].iloc[-1]) for column in BAND}

    @property
    def provisional_from(self) -> Any:
        """The first of the last days whose Rt the data barely inform; None if there are none."""
        return None if self.rt is None else next(iter(self.rt.index[self.rt["provisional"]]), None)

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the fit."""
        return list(self.posterior.diagnostics.warnings)

    @property
    def trend(self) -> str | None:
        """Growing or shrinking, "probably" so where the chance is 75 to 95%, or unclear."""
        median = (self.present_rt or {}).get("median")
        if median is None:
            return None
        chance = self.chance_above_one
        if chance is None:  # a best fit alone cannot be sure
            return "probably growing" if median > 1 else "probably shrinking"
        direction, sureness = ("growing", chance) if chance > 0.5 else ("shrinking", 1 - chance)
        return direction if sureness >= 0.95 else f"probably {direction}" if sureness >= 0.75 else "unclear"
