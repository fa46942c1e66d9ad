"""The numbers that a report states, worked out once for the page and the files beside it."""

import dataclasses
import functools
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from epijax.checks import Check, doubts, warn
from epijax.core.parameters import outermost
from epijax.data.intervals import runs
from epijax.data.notes import listed
from epijax.inference.priors.change_points import ChangePoints
from epijax.inference.priors.processes import Process
from epijax.inference.priors.waves import Waves
from epijax.inference.results.posterior import Posterior
from epijax.observe.observations import Observation
from epijax.report.recording import recording_warnings

BAND = ["median", "lower", "upper"]
_WEAK_CORRELATION = 0.25  # it accounts for a sixteenth of the variance

Estimate = dict[str, float | None]


def finite(value: float | None) -> float | None:
    """A plain number, or None for one that JSON lacks."""
    return float(value) if value is not None and math.isfinite(value) else None


def moment(label: pd.Timestamp | float) -> str | float:
    """A row's label for JSON: an ISO date, or the series' own number."""
    return f"{label:%Y-%m-%d}" if isinstance(label, pd.Timestamp) else float(label)


def _estimate(draws: np.ndarray) -> Estimate:
    median, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975])
    spread = (lower, upper) if draws.size > 1 else (None, None)
    return dict(zip(BAND, map(finite, (median, *spread)), strict=True))


def _uninformed(rt: pd.DataFrame) -> Check:
    labels = [moment(label) for label in rt.index]
    spans = [
        f"{labels[a]} to {labels[b - 1]}" if b - a > 1 else labels[a] for a, b in runs(rt["uninformed"].to_numpy())
    ]
    return Check("uninformed", f"The data say little of Rt on {listed(spans, 8)}, for want of cases or of reports.")


def _expected(posterior: Posterior, number: int, days: float) -> tuple[np.ndarray, int]:
    """A series free of noise, as (draw, row) up to the forecast's end; and how many rows are in the past."""
    study, again = posterior.replay(days)
    seen = study.observations[number]
    ahead = study.timeline.ends(seen.data, float(seen.start)) - posterior.horizon
    values = again.expected[number].reshape(len(again.ok), len(ahead), -1).sum(axis=2)
    if seen.accumulates:  # a closed day takes the rate of the report that covers it
        reports = seen.data.reports()
        values = (values / np.where(reports.covered > 0, reports.covered, np.nan))[
            :, np.minimum(reports.row, len(ahead) - 1)
        ]
    return values[:, ahead - seen.data.regular < days - 1e-9], int((ahead <= 1e-9).sum())


@dataclasses.dataclass(frozen=True)
class SeriesFindings:
    """One series against its fit, and its forecast.

    Attributes:
        total: the forecast summed over its rows and groups, where the series counts events.
        weekly: its total in each whole 7 days after the last row, by their last day.
        observed: how many reports were fitted.
        covered: how many observed values lie within the fit's 95% interval; None without intervals.
        extinct: for a stochastic fit, the chance that nobody is infected as the forecast ends.
    """

    observation: Observation
    fitted: pd.DataFrame
    forecast: pd.DataFrame
    total: Estimate | None
    weekly: pd.DataFrame
    observed: int
    covered: int | None
    extinct: float | None

    @classmethod
    def of(cls, posterior: Posterior, seen: Observation, days: float) -> "SeriesFindings":
        fitted = posterior.fitted(seen.name)
        forecast = posterior.forecast(days, seen.name) if days else fitted.iloc[:0][BAND]
        extinct = float(forecast.pop("extinct").iloc[-1]) if "extinct" in forecast else None
        total, weeks = None, {}
        if len(forecast) and seen.accumulates:
            _, times, draws = posterior.predictive(seen.name, days)
            ahead, draws = times - posterior.horizon, draws.reshape(len(draws), len(times), -1).sum(axis=2)

            def total_of(rows: np.ndarray) -> Estimate:
                band = _estimate(draws[:, rows].sum(axis=1))
                return band | {"lower": None, "upper": None} if posterior.algorithm == "map" else band

            total = total_of((ahead > 1e-9) & (ahead - seen.data.regular < days - 1e-9))
            if np.isclose(7 / seen.data.regular, round(7 / seen.data.regular)):  # or no rows add up to a week
                ends = range(7, int(days) + 1, 7)
                weeks = {end: total_of((ahead > end - 7 + 1e-9) & (ahead <= end + 1e-9)) for end in ends}
        index = posterior.study.timeline.index(posterior.horizon + np.array(list(weeks)))
        weekly = pd.DataFrame(list(weeks.values()), index, BAND, float)
        spare = (0, len(fitted) - seen.data.values.size)
        low, high = (np.pad(x.ravel(), spare, constant_values=np.nan) for x in seen.data.reports()[:2])
        inside = (high >= fitted["lower"]) & (low <= fitted["upper"])
        covered = None if posterior.algorithm == "map" else int(inside.sum())
        return cls(seen, fitted, forecast, total, weekly, int(np.isfinite(low).sum()), covered, extinct)

    @property
    def span(self) -> pd.Index:
        """The labels of the first and the last row that hold a value."""
        rows = np.flatnonzero(np.isfinite(self.observation.data.limits()[0]))
        return self.fitted.index.get_level_values(0)[rows[[0, -1]]]

    @property
    def missing(self) -> int:
        """How many rows have no value, and are covered by no other."""
        data = self.observation.data
        return int(np.isnan(data.limits()[0][~data.closed]).sum()) + len(self.fitted) - data.values.size


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a posterior says.

    Attributes:
        r0, rt: None for a model that has no reproduction number.
        chance_above_one: the share of draws in which the last Rt is above 1.
        checks: the fit's own, then those from making the forecast and Rt.
        in_days: whether time is known to be in days, as it is with dates.
    """

    posterior: Posterior
    forecast_days: float
    series: tuple[SeriesFindings, ...]
    estimates: pd.DataFrame
    r0: Estimate | None
    rt: pd.DataFrame | None
    chance_above_one: float | None
    checks: tuple[Check, ...]
    in_days: bool

    @classmethod
    def of(cls, posterior: Posterior, forecast_days: float, *, in_days: bool = False) -> "Findings":
        checks = list(posterior.diagnostics.checks)
        with recording_warnings(checks):
            series = tuple(SeriesFindings.of(posterior, seen, forecast_days) for seen in posterior.observations)
        r0 = _estimate(posterior.draws["r0"]) if "r0" in posterior.draws else None
        rt, chance, draws = None, None, posterior.replay()[1].rt
        if draws is not None:
            rt = posterior.rt()
            last = draws[:, len(rt) - 1]
            chance = float(np.mean(last > 1)) if posterior.size > 1 and np.isfinite(last).all() else None
            if rt["uninformed"].any() and posterior.algorithm != "prior":
                checks.append(_uninformed(rt))
                warn(checks[-1:])
        in_days = in_days or posterior.origin is not None
        return cls(posterior, forecast_days, series, posterior.summary(), r0, rt, chance, tuple(checks), in_days)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason for doubt."""
        return doubts(self.checks)

    @property
    def notices(self) -> list[str]:
        """What was recognised in the data, and allowed for."""
        return [check.message for check in self.checks if check.subject == "notice" and check.kind != "correction"]

    def is_uninformed(self, row: int) -> bool:
        """Whether the data say little of Rt in this row: 0 for the start, -1 for the present."""
        return self.rt is not None and self.posterior.algorithm != "prior" and bool(self.rt["uninformed"].iloc[row])

    @property
    def present_rt(self) -> Estimate | None:
        """Rt as the data end."""
        return None if self.rt is None else {column: finite(self.rt[column].iloc[-1]) for column in BAND}

    @property
    def chance_of_extinction(self) -> float | None:
        """For a stochastic fit, the chance that nobody is infected as the first series' forecast ends."""
        return self.series[0].extinct

    @property
    def provisional_from(self) -> Any:
        """The first of the last days whose Rt the data barely inform; None if there are none."""
        return None if self.rt is None else next(iter(self.rt.index[self.rt["provisional"]]), None)

    @functools.cached_property
    def processes(self) -> dict[str, Any]:
        """The model's priors on a change over time, by name."""
        return outermost(self.posterior.model, lambda node: isinstance(node, Process | Waves | ChangePoints))

    @functools.cached_property
    def only_the_start_in_doubt(self) -> bool:
        """Whether the one warning is of a ridge between the first cases and the first beta, and it ends there.

        In a short series the ridge reaches the present Rt and the forecast, so the draws are asked.
        """
        found = [check for check in self.checks if check.subject != "notice"]
        names = sorted(found[0].parameters) if [check.kind for check in found] == ["confounded"] else []
        if self.rt is None or not re.fullmatch(r"beta\.(\S+\.)?start initial\.\S+", " ".join(names)):
            return False
        again = self.posterior.replay(self.forecast_days)[1]
        columns = [again.rt[:, [0, len(self.rt) - 1]]]
        for number in range(len(self.series)):
            values, past = _expected(self.posterior, number, self.forecast_days)
            columns.append(values[:, past:])
        with_first_rt = pd.DataFrame(np.hstack(columns)).rank().corr().iloc[0, 1:]
        return bool((with_first_rt.abs() < _WEAK_CORRELATION).all())

    @functools.cached_property
    def assumed_turn(self) -> str | None:
        """What a `Waves` forecast makes of a rising series: "turn", or "slow" to under half its growth; or None."""
        if not self.forecast_days or not any(isinstance(node, Waves) for node in self.processes.values()):
            return None
        values, past = _expected(self.posterior, 0, self.forecast_days)
        lag = max(1, round(7 / self.series[0].observation.data.regular))  # whole weeks cancel a day-of-week effect
        if past <= lag:
            return None
        level = np.log(np.maximum(np.nanmedian(values, axis=0), 1e-12))
        present, *coming = (level[lag:] - level[:-lag])[past - lag - 1 :]
        if present <= 0 or not coming:
            return None
        return "turn" if min(coming) < 0 else "slow" if min(coming) < present / 2 else None

    @property
    def trend(self) -> str | None:
        """Growing or shrinking, "probably" so where the chance is 75 to 95%, or unclear."""
        median = (self.present_rt or {}).get("median")
        if median is None:
            return None
        if self.is_uninformed(-1):
            return "unclear"
        chance = self.chance_above_one
        if chance is None:  # a best fit alone cannot be sure
            return "probably growing" if median > 1 else "probably shrinking"
        direction, sureness = ("growing", chance) if chance > 0.5 else ("shrinking", 1 - chance)
        return direction if sureness >= 0.95 else f"probably {direction}" if sureness >= 0.75 else "unclear"
