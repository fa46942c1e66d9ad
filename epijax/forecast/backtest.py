"""Forecasts from rolling origins, each made only from what was known at the time, and their scores."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from epijax.data.intervals import as_intervals
from epijax.forecast.scores import LEVELS, flat_forecast, score
from epijax.inference.density.problem import Study
from epijax.inference.many import fit_many
from epijax.inference.results.posterior import Posterior
from epijax.inference.sample import Algorithm, Settings
from epijax.runtime.arguments import positive_number
from epijax.runtime.errors import EpijaxWarning, InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        quantiles: the forecasts, in the hubverse's columns.
        scores: a row for each `model` ("epijax" and the flat "baseline"), reference date and horizon.
        warnings: the reasons to doubt a fit, by reference date.
        failures: why no forecast was made, by reference date.
    """

    quantiles: pd.DataFrame
    scores: pd.DataFrame
    warnings: dict[pd.Timestamp, tuple[str, ...]]
    failures: dict[pd.Timestamp, str]

    def summary(self) -> pd.DataFrame:
        """Each model's mean scores and coverage over the targets that were observed."""
        by_model = self.scores.dropna(subset="observed").groupby("model", sort=False)
        table = by_model[["wis", "crps", "coverage_50", "coverage_95"]].mean()
        return table.assign(relative_wis=table["wis"] / table["wis"].get("baseline", np.nan), targets=by_model.size())


def backtest(
    cases: pd.Series,
    build: Callable[[pd.Series], tuple[Any, Any]],
    *,
    reference_dates: Iterable[Any],
    days: float = 28,
    window: float | None = None,
    vintages: Mapping[Any, pd.Series] | None = None,
    method: Algorithm = "nuts",
    seed: int = 0,
    target: str | None = None,
    location: str = "",
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Backtest:
    """Fit and forecast from each reference date, and score the forecasts beside a flat baseline.

    A forecast sees only rows dated before its reference date. Horizon 0 is the first interval that ends on
    or after that date. All the fits share one compilation, and one that fails does not lose the rest.

    Args:
        cases: the dated series that forecasts are scored against, and made from if there are no vintages.
        build: gives `(model, observations)` for the series as it was known. The first observation is forecast.
        days: how far to forecast.
        window: fit only this many of the latest days.
        vintages: the series as published, by date. A forecast uses the last one dated before its own date.
        target, location: for the hubverse columns of those names.
        executor: where to run the fits, such as a Dask client; by default here.
        checkpoint: a folder that keeps finished fits, so that the same call can resume.
    """
    settings = Settings(seed=seed, method=method)
    if method in ("map", "prior"):
        raise InputError(f"A scored forecast needs uncertainty: method must be nuts, laplace or vi; got {method!r}.")
    days, window = positive_number("days", days), window and positive_number("window", window)
    dates = pd.DatetimeIndex(sorted(set(pd.to_datetime(list(reference_dates)).normalize())))
    if dates.empty:
        raise InputError("reference_dates must hold at least one date; got none.")
    cases = _dated(cases, "cases")
    published = {pd.Timestamp(day): _dated(series, f"The vintage {day}") for day, series in (vintages or {}).items()}
    known = {date: _known_before(date, cases, published) for date in dates}
    posteriors = fit_many(
        list(dates),
        lambda date: _study(build, known[date], date, window),
        settings,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    failures = posteriors.failures
    if len(failures) == len(dates):
        raise InputError(f"No forecast could be made. For {dates[0]:%Y-%m-%d}: {failures[dates[0]]}")
    quantiles, scores, doubts = [], [], {}
    for date in list(posteriors):
        posterior = posteriors.pop(date)  # each holds its replay, which is large
        ends, skipped, draws = _forecast(posterior, date, days)
        doubts[date] = posterior.diagnostics.warnings
        rows = pd.DataFrame({"reference_date": date, "horizon": np.arange(len(ends)), "target_end_date": ends})
        rng = np.random.default_rng([seed, date.toordinal()])
        flat = flat_forecast(known[date].to_numpy(float), skipped + len(ends), rng)[:, skipped:]
        for name, values in {"epijax": draws, "baseline": flat}.items():
            scores.append(rows.assign(model=name, **score(values, cases.reindex(ends).to_numpy(float))))
        quantiles.append(_hubverse_rows(rows, draws, target or str(cases.name or "cases"), location))
    table = pd.concat(scores, ignore_index=True)
    table.insert(0, "model", table.pop("model"))
    result = Backtest(pd.concat(quantiles, ignore_index=True), table, {k: v for k, v in doubts.items() if v}, failures)
    _warn(result, len(dates))
    return result


def _dated(series: object, name: str) -> pd.Series:
    if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex):
        raise InputError(f"{name} must be a pandas Series with dates, to backtest; got {type(series).__name__}.")
    data = as_intervals(series, name)
    if np.ptp(data.lengths):
        odd = int(np.argmax(data.lengths != data.regular))
        raise InputError(
            f"{name} must have intervals of one length, to be scored; the count {data.label(odd)} covers "
            f"{data.lengths[odd]:g} days, not {data.regular:g}."
        )
    by_day = series.set_axis(series.index.tz_localize(None).normalize()).sort_index()
    return by_day.asfreq(f"{data.regular:g}D")


def _known_before(date: pd.Timestamp, cases: pd.Series, published: Mapping[pd.Timestamp, pd.Series]) -> pd.Series:
    if published:
        earlier = [day for day in published if day < date]
        cases = published[max(earlier)] if earlier else cases.iloc[:0]
    return cases[cases.index < date].copy()


def _study(build: Callable[..., Any], known: pd.Series, date: pd.Timestamp, window: float | None) -> Study:
    recent = known if window is None else known[known.index >= date - pd.Timedelta(days=window)]
    if recent.count() < 2:
        raise InputError(f"Fewer than two counts were known before {date:%Y-%m-%d}.")
    model, observations = build(recent)
    study = Study.checked(model, observations, "backtest")
    if study.timeline.origin is None or study.timeline.index([study.timeline.horizon])[0] >= date:
        raise InputError(f"build must return observations with dates, all before the reference date {date:%Y-%m-%d}.")
    return study


def _forecast(posterior: Posterior, date: pd.Timestamp, days: float) -> tuple[pd.DatetimeIndex, int, np.ndarray]:
    """The targets' dates, the rows between the data and them, and (draw, target) draws."""
    data, timeline = posterior.observations[0].data, posterior.study.timeline
    count = math.ceil(days / data.regular)
    lag = (date - timeline.index([timeline.horizon])[0]).days
    _, times, draws = posterior.predictive(ahead=max(0, lag - data.regular) + count * data.regular)
    ends = timeline.index(times)
    first = int(ends.searchsorted(date))
    targets = slice(first, first + count)
    return ends[targets], first - len(data.values), draws[:, targets]


def _hubverse_rows(rows: pd.DataFrame, draws: np.ndarray, target: str, location: str) -> pd.DataFrame:
    table = rows.loc[rows.index.repeat(len(LEVELS))].assign(
        location=location,
        output_type="quantile",
        output_type_id=np.tile(LEVELS, len(rows)),
        value=np.quantile(draws, LEVELS, axis=0).T.ravel(),
    )
    table.insert(1, "target", target)
    return table


def _warn(result: Backtest, total: int) -> None:
    doubts = {date: reasons[0] for date, reasons in result.warnings.items()}
    for kind, reasons in {"failed and are left out": result.failures, "have warnings": doubts}.items():
        for date, first in list(reasons.items())[:1]:
            message = f"{len(reasons)} of {total} fits {kind}. The first, for {date:%Y-%m-%d}: {first}"
            warnings.warn(message, EpijaxWarning, stacklevel=3)
