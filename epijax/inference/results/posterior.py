"""Draws from a posterior, and what follows from them."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epijax.analysis.existence import require
from epijax.analysis.reproduction import MOST_INFECTED_STATES, is_too_large_for_rt
from epijax.checks import Check, warn
from epijax.core.model import Model
from epijax.inference.density.draws import look_up
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import Diagnostics, as_columns, convergence
from epijax.inference.diagnostics.identifiability import identifiability, sentences
from epijax.inference.diagnostics.model_checks import FEWEST_DRAWS, require_draws
from epijax.inference.diagnostics.predictive import compare_statistics, forecast_jump, surprising_statistics
from epijax.inference.diagnostics.prior_scores import prior_scores
from epijax.inference.particles.continuation import KEY
from epijax.inference.priors.sites import Draw
from epijax.inference.results.nowcast import final_counts
from epijax.inference.results.reliability import provisional, uninformed
from epijax.inference.results.replay import USUAL_FORECAST, Replay, replay
from epijax.inference.storage.groups import to_arviz
from epijax.observe.noise.base import SMALLEST_MEAN
from epijax.observe.observations import Observation
from epijax.runtime.arguments import positive_number, whole_number
from epijax.runtime.errors import InputError, unknown_name
from epijax.solve.engine import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REPLAYED = 2000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `sample` returns. `post["beta"]` and `post["r0"]` are draws, shaped (chain, draw, ...).

    The posterior is what is believed of the parameters after seeing the data, and each draw is one plausible set of
    them. A 95% credible interval holds a quantity with probability 0.95, given the model and the priors.

    Attributes:
        study: the model and the observations, as they were checked.
        draws: every estimate by name. An observation's parameters are under its name, as in
            `onset.overdispersion`; the last part alone will do where it is unique.
        scales: the standard deviation of each random walk's steps, at each draw.
        statistics: the sampler's record of each draw.
        diagnostics: R-hat, ESS, divergences, and any reasons not to trust the fit.
        method: the solver's steps, as they were refined for this fit.
        algorithm: how it was drawn: the `method=` that `sample` was given, such as "nuts"; "pmcmc" if stochastic.
        seed: the one that `sample` was given. It also fixes the noise in forecasts.
        paths: for a stochastic fit, each draw's history in whole people, in a form that `propagate` reads.
    """

    study: Study
    draws: Draw
    scales: Draw
    statistics: Draw
    diagnostics: Diagnostics
    method: Method
    algorithm: str
    seed: int
    paths: Draw = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return look_up(self.draws, name)

    def __repr__(self) -> str:
        notes = [
            f"Warning: {check.message} {check.help}" for check in self.diagnostics.checks if check.subject != "notice"
        ]
        notes += [f"Identifiability: {text}" for text in sentences(self._identifiability_without_compiling)]
        doubts = "\n".join(notes)
        algorithm = "vectorized HMC" if self.diagnostics.lockstep else self.algorithm
        return f"Posterior by {algorithm}\n{self.summary().to_string(float_format='{:.4g}'.format)}\n{doubts}"

    @property
    def model(self) -> Model:
        """The model, with its priors in place."""
        return self.study.model

    @property
    def observations(self) -> tuple[Observation, ...]:
        """What it was fitted to."""
        return self.study.observations

    @property
    def horizon(self) -> float:
        """The model time at which the data end."""
        return self.study.timeline.horizon

    @property
    def origin(self) -> pd.Timestamp | None:
        """The day that ends at t = 0, if the data have dates."""
        return self.study.timeline.origin

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        return int(np.prod(next(iter(self.draws.values())).shape[:2]))

    def summary(self) -> pd.DataFrame:
        """Each estimate's mean, sd, median and 95% credible interval, and how well MCMC converged on it.

        Returns:
            A table by parameter. `rhat` compares the chains, and should be at most 1.01. `ess`, the effective sample
            size, is the number of independent draws that these are worth, and should be at least 400.
        """
        raw = [name for name, site in self.study.sites.items() if site["innovations"] or name.endswith(".logits")]
        labels, columns = as_columns({name: values for name, values in self.draws.items() if name not in raw})
        flat = columns.reshape(self.size, -1)
        table = self._band(flat, pd.Index(labels, name="parameter"))
        table.insert(0, "mean", flat.mean(axis=0))
        table.insert(1, "sd", flat.std(axis=0, ddof=1) if self.size > 1 else np.nan)
        if self.diagnostics.max_rhat is not None:
            table["rhat"], table["ess"] = convergence(columns, lockstep=bool(self.diagnostics.lockstep))
        return table

    def identifiability(self) -> pd.DataFrame:
        """Which parameters the data informed, and which they fix only in combination with others.

        Each is measured on the scale on which its prior is a standard normal. A random walk's steps and the weekday
        factors are left out. A parameter that is not identifiable does no harm to a forecast that fits, but its
        estimate is an assumption.

        Returns:
            A table by parameter. `contraction` is 1 - posterior variance / prior variance: near 0 if the data said
            nothing, and near 1 if they settled it. `shift` is how far they moved it, in prior standard deviations.
            `verdict` is "informed", "weakly informed", "not informed" or "only in combination", and for the last,
            `combination` is what the data do fix, such as "beta - gamma".

        Raises:
            InputError: for a best fit, for draws from the priors, or with under 100 draws.
        """
        require_draws(self.algorithm, self.size, "identifiability")
        return identifiability(self.draws, prior_scores(self.study, self.draws, may_compile=True))

    @functools.cached_property
    def _identifiability_without_compiling(self) -> pd.DataFrame:
        """For the printed posterior and the report. It is empty where `identifiability` would refuse."""
        has_draws = self.algorithm not in ("map", "prior") and self.size >= FEWEST_DRAWS
        return identifiability(self.draws, prior_scores(self.study, self.draws, may_compile=False) if has_draws else {})

    def predictive_check(self) -> pd.DataFrame:
        """Each series' total, peak and time of peak, against those of data simulated from the draws.

        For draws from `sample(..., method="prior")` it is a prior predictive check, which shows whether the priors
        allow an outbreak like this one. For any others it is a posterior predictive check. It warns of an observed
        value that is in the outer 0.5% on either side. Missing and censored rows are left out, and groups are summed.

        Returns:
            A table by series and statistic: the `observed` value; the `median`, `lower` and `upper` (95%) of the
            simulated ones; and the share of them that lie `below` it. Times are the model's, from t = 0.
        """
        tables = {seen.name: compare_statistics(seen, *self.predictive(seen.name)[1:]) for seen in self.observations}
        table = pd.concat(tables, names=["series", "statistic"])
        warn(surprising_statistics(table, is_prior=self.algorithm == "prior") if len(table) else [])
        return table

    def take(self, count: int, *, horizon: float | None = None, seed: int = 0) -> Draw:
        """`count` different draws, stacked on a first axis. Random walks go on walking up to `horizon`.

        Args:
            count: the number of draws.
            horizon: the model time that they must cover; by default the end of the data.
            seed: fixes which draws are taken, and the further steps of each walk.

        Returns:
            The values of each sampled parameter, by name.
        """
        if whole_number("count", count) > self.size:
            raise InputError(
                f"The posterior has {self.size} draws; {count} were asked for. Ask for fewer, or sample more."
            )
        return self._continued(np.random.default_rng([seed, 0]).permutation(self.size)[:count], horizon, seed)

    def _continued(self, rows: np.ndarray, horizon: float | None, seed: int) -> Draw:
        def pick(values: np.ndarray) -> np.ndarray:
            return values.reshape(self.size, *values.shape[2:])[rows]

        taken = {name: pick(values) for name, values in self.paths.items()}
        if taken:
            taken[KEY] = np.random.default_rng([seed, 4]).integers(2**32, size=(len(rows), 2), dtype=np.uint32)
        for number, (name, site) in enumerate(self.study.sites_until(horizon or self.horizon).items()):
            if site["sampled"]:
                taken[name] = pick(self.draws[name])
            if site["over_time"]:
                length, *rest = site["shape"]
                # Time is the slowest axis, so a longer forecast starts with the same steps as a shorter one.
                shape = (max(0, length - taken[name].shape[1]), *rest, len(rows))
                fresh = np.random.default_rng([seed, 1, number]).normal(size=shape) * pick(self.scales[name])
                taken[name] = np.concatenate([taken[name][:, :length], np.moveaxis(fresh, -1, 0)], axis=1)
        return taken

    def replay(self, ahead: float = 0.0) -> tuple[Study, Replay]:
        """The study extended at least `ahead` past the data, and the model run again at the draws.

        Args:
            ahead: the time past the end of the data.

        Returns:
            The extended study, and each draw's Rt, schedules and expected values on it.
        """
        ahead = max(ahead, USUAL_FORECAST * self.study.timeline.cell)
        if ahead not in self._replays:
            study = self.study.extended(self.horizon + ahead)
            self._replays[ahead] = study, replay(study, self.method, self._to_replay(study))
        return self._replays[ahead]

    def _to_replay(self, study: Study) -> Draw:
        most = _MOST_REPLAYED // 4 if math.prod(study.example.shape) > 8 else _MOST_REPLAYED
        count = most if self.algorithm == "map" else min(self.size, most)
        return self._continued(np.linspace(0, self.size - 1, count).round().astype(int), study.times.until, self.seed)

    @functools.cached_property
    def _replays(self) -> dict[float, tuple[Study, Replay]]:
        return {}

    def rt(self, *, by_group: bool = False) -> pd.DataFrame:
        """The effective reproduction number Rt as each day of the data ends: median and 95% credible interval.

        `provisional` marks the last days, whose infections have barely shown in the data: the last seven,
        and any just before on which the estimate is over 1.2 times as uncertain as is usual. New data will revise them.
        `uninformed` marks the days of which the data say little, such as those of a quiet period.

        Args:
            by_group: give the infections that a case in each group causes, such as each region's own Rt.
        """
        overall = again = self.replay()[1]
        if by_group and self.study.example.shape:
            again = replay(self.study, self.method, self._to_replay(self.study), rt="by group")
        if again.rt is None:
            require("Rt", None, again.why_no_rt)
            if is_too_large_for_rt(self.study.example):
                raise InputError(f"Rt over draws needs a model with at most {MOST_INFECTED_STATES:,} infected states.")
            raise InputError("Rt needs a model that names its `infected` compartments and has an ej.Infection flow.")
        table, values = self._over_time(again.rt), again.rt[:, : self._cells]
        varies = any(site["over_time"] for site in self.study.sites.values())
        table["provisional"] = provisional(values).ravel() if varies else False
        table["uninformed"] = uninformed(self.study, overall, values).ravel() if varies else False
        return table

    def schedule(self, name: str) -> pd.DataFrame:
        """A parameter that varies in time, such as a `RandomWalk` beta, on each day of the data.

        Args:
            name: the parameter's name.

        Returns:
            A table by day, with the `median` and the 95% credible interval, `lower` to `upper`.
        """
        schedules = self.replay()[1].schedules
        if name not in schedules:
            raise unknown_name("time-varying parameter", name, schedules)
        return self._over_time(schedules[name])

    def fitted(self, observation: str | None = None) -> pd.DataFrame:
        """Each `observed` value, beside the median and 95% posterior predictive interval of new data like it.

        Args:
            observation: the name of the series; by default the first.

        Returns:
            A table by date, with `observed`, `median`, `lower` and `upper`.
        """
        seen, times, draws = self.predictive(observation)
        past = times <= self.horizon + 1e-9
        table = self._band(draws[:, past], self.study.timeline.index(times[past]), seen)
        table.insert(0, "observed", seen.data.values[past].ravel())
        return table

    def forecast(self, days: float, observation: str | None = None) -> pd.DataFrame:
        """What will be observed in the next `days`, noise included: median and 95% prediction interval.

        Rows are the series' own intervals, so 28 days of weekly data give four. They follow its reporting calendar:
        a closed day is 0, and the next report holds its cases. A stochastic fit goes on from each draw's last state,
        and `extinct` is the chance that nobody is infected as the row ends.

        Args:
            days: how far ahead, in the model's unit of time.
            observation: the name of the series to forecast; by default the first.
        """
        seen, times, draws = self.predictive(observation, positive_number("days", days))
        future = (times > self.horizon + 1e-9) & (times - seen.data.regular < self.horizon + days - 1e-9)
        warn(forecast_jump(seen, draws, int((times <= self.horizon + 1e-9).sum())))
        table, again = (
            self._band(draws[:, future], self.study.timeline.index(times[future]), seen),
            self.replay(days)[1],
        )
        if again.extinct is not None:
            cells = np.round(times[future] / self.study.timeline.cell).astype(int) - 1
            table["extinct"] = np.repeat(again.extinct[again.ok][:, cells].mean(axis=0), draws[0, 0].size)
        return table

    def nowcast(self, observation: str | None = None) -> pd.DataFrame:
        """Each count as `reported` so far, beside the median and 95% credible interval of its final value.

        Args:
            observation: the name of a series with `truncation`; by default the first such.
        """
        draws = self.take(min(self.size, _MOST_REPLAYED), horizon=self.study.times.until, seed=self.seed)
        if self.algorithm == "map":  # one draw of the parameters, but many of the counts
            draws = {name: np.repeat(values, _MOST_REPLAYED // len(values), axis=0) for name, values in draws.items()}
        seen, totals = final_counts(self.study, self.method, draws, observation, self.seed)
        timeline = self.study.timeline
        table = self._band(totals, timeline.index(timeline.ends(seen.data, float(seen.start))), seen)
        table.insert(0, "reported", seen.data.values.ravel())
        return table

    def predictive(self, observation: str | None = None, ahead: float = 0.0) -> tuple[Observation, Any, Any]:
        """A series extended at least `ahead`, the time at which each row ends, and (draw, row) new data.

        The new data are draws from the posterior predictive distribution: what could be observed, noise included.

        Args:
            observation: the name of the series; by default the first.
            ahead: the time past the end of the data.
        """
        names = [seen.name for seen in self.observations]
        if observation is not None and observation not in names:
            raise unknown_name("observation", observation, names)
        number = 0 if observation is None else names.index(observation)
        study, again = self.replay(ahead)
        if ahead and not again.ok.all():
            message = (
                f"{(~again.ok).sum()} of {len(again.ok)} forecast runs could not be solved, even with short steps, and "
                "are left out. A rate may have grown enormous: forecast less far, or bound it with below=."
            )
            warn([Check("forecast_unsolved", message)], stacklevel=3)
        mean = np.where(np.isfinite(again.expected[number]), np.maximum(again.expected[number], SMALLEST_MEAN), np.nan)
        draws = again.noise[number].draw(np.random.default_rng([self.seed, 2, number]), mean)
        seen = study.observations[number]
        draws[:, seen.data.closed] = 0
        return (
            seen,
            study.timeline.ends(seen.data, float(seen.start)),
            draws[again.ok] if ahead or self.algorithm == "prior" else draws,
        )

    def plot(self) -> "Figure":
        """The data against the fit and a forecast, then Rt, then any parameter that varies in time."""
        from epijax.inference.results.figures import plot_posterior

        return plot_posterior(self)

    def to_arviz(self) -> Any:
        """The draws, the sampler's record, the data and the pointwise log likelihood, for ArviZ."""
        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `ej.load`, xarray and ArviZ open. An earlier file stays whole on failure.

        Args:
            path: the file to write, such as `fit.nc`.
        """
        from epijax.inference.storage.files import save

        save(self, path)

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """Each series' log likelihood, as (chain, draw, row); NaN where the row holds no report that was fitted."""
        chains_and_draws = next(iter(self.draws.values())).shape[:2]
        padded = self._continued(np.arange(self.size), self.study.times.until, self.seed)
        series = zip(self.observations, replay(self.study, self.method, padded, rt=None).log_likelihood, strict=True)
        return {
            seen.name: np.where(np.isnan(seen.data.reports().low), np.nan, rows).reshape(
                chains_and_draws + rows.shape[1:]
            )
            for seen, rows in series
        }

    @property
    def _cells(self) -> int:
        return round(self.horizon / self.study.timeline.cell)

    def _over_time(self, values: np.ndarray) -> pd.DataFrame:
        timeline = self.study.timeline
        return self._band(values[:, : self._cells], timeline.index(timeline.cell * np.arange(1, self._cells + 1)))

    def _groups(self, count: int, seen: Observation | None) -> Any:
        """The labels of `count` groups: the model's own if it has any, else the columns of the data."""
        axes = list(self.study.example.axes.values())
        labelled = axes[:1] if seen is None and len(axes) == 1 and axes[0] != tuple(range(count)) else []
        candidates = [*labelled, *(one.data.columns for one in ([seen] if seen else self.observations))]
        return next((labels for labels in candidates if len(labels) == count), range(count))

    def _band(self, draws: np.ndarray, index: pd.Index, seen: Observation | None = None) -> pd.DataFrame:
        if draws.ndim > 2:
            index = pd.MultiIndex.from_product(
                [index, self._groups(draws[0, 0].size, seen)], names=[index.name, "group"]
            )
        median, lower, upper = np.quantile(draws.reshape(len(draws), -1), [0.5, 0.025, 0.975], axis=0)
        if self.algorithm == "map":  # one draw says nothing of the uncertainty
            lower = upper = np.full_like(median, np.nan)
        return pd.DataFrame({"median": median, "lower": lower, "upper": upper}, index=index)


def with_checks(posterior: Posterior, earlier: Iterable[Check]) -> Posterior:
    """The posterior with what was found before the fit, such as in reading the data, ahead of its own checks."""
    checks = tuple(dict.fromkeys([*earlier, *posterior.diagnostics.checks]))
    return dataclasses.replace(posterior, diagnostics=dataclasses.replace(posterior.diagnostics, checks=checks))
