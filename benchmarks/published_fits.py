"""Published fits, and how close epijax comes: `python -m benchmarks.published_fits`. It needs EPIJAX_DATA."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import epijax as ej

GERMAN_GROWTH = [(0.24, 0.37), (0.09, 0.15), (0.00, 0.05), (-0.05, -0.02)]
"""The 95% intervals of beta less recovery in each phase, from Dehning et al. (2020)."""

_HEAD_START = 16


def log_normal(median: Any, sigma: float) -> dist.LogNormal:
    return dist.LogNormal(np.log(median), sigma)


def germany_problem(folder: Path, changes: int = 3) -> tuple[ej.Model, ej.Incidence]:
    """The model of Dehning et al. (2020), in continuous time, with its first `changes` change points."""
    table = pd.read_csv(folder / "jhu_confirmed_global_asof_2020-05-10.csv").set_index("Country/Region")
    totals = table.loc["Germany"].iloc[3:].astype(float)
    cases = totals.set_axis(pd.to_datetime(totals.index, format="%m/%d/%y"))["2020-03-01":"2020-04-21"].diff()[1:]
    # A change that is left out begins after the data end, so that all three models share one compilation.
    days = np.where(np.arange(3) < changes, np.array([9.0, 16.0, 23.0]) - 2 + _HEAD_START, 100.0)
    beta = ej.ChangePoints(
        log_normal(np.array([0.4, 0.2, 1 / 8, 1 / 16]), 0.5),
        at=dist.Normal(days, np.array([3.0, 1.0, 1.0])),
        over=log_normal(np.full(3, 3.0), 0.3),
    )
    model = ej.models.SIR(
        beta=beta, gamma=log_normal(1 / 8, 0.2), population=83e6, initial={"I": dist.HalfCauchy(100.0)}
    )
    seen = ej.Incidence(
        "infection",
        cases,
        start=_HEAD_START,
        delay=ej.LogNormalDelay(mean=log_normal(8, 0.2), sd=1.0),
        weekday=True,
        noise=ej.StudentT(dist.HalfCauchy(10.0), df=4, power=0.5),
    )
    return model, seen


def growth_rates(post: ej.Posterior) -> np.ndarray:
    """The 2.5%, 50% and 97.5% points of the growth in each phase, as the share that cases rise by in a day.

    That is what beta less recovery means in a model that takes daily steps.
    """
    return np.quantile(np.expm1(post["beta.values"] - post["gamma"][..., None]), [0.025, 0.5, 0.975], axis=(0, 1)).T


class MassActionSIR(ej.Model):
    """SIR by its initial effective reproduction number, as nobody knows how many were susceptible."""

    reproduction: ej.Parameter
    gamma: ej.Parameter

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Any, y: ej.State) -> dict[str, ej.Flow]:
        beta = self.reproduction * self.gamma / self.initial["S"]
        return {
            "infection": ej.Infection("S", "I", beta * y["S"] * y["I"]),
            "removal": ej.Flow("I", "R", self.gamma * y["I"]),
        }


def bombay_problem(folder: Path) -> tuple[ej.Model, ej.Incidence]:
    """The model of Earn, Park and Bolker (2024), in weeks, with vague priors."""
    deaths = pd.read_csv(folder / "plague_bombay_1906.csv").set_index("week")["mort"]
    initial = {"S": log_normal(1e5, 2.0), "I": log_normal(5, 2.0)}
    return MassActionSIR(log_normal(1.5, 0.5), 4.11, initial=initial), ej.Incidence("removal", deaths)


def known_rt_problem(folder: Path) -> tuple[ej.Model, ej.Incidence, pd.Series]:
    """The simulated outbreak of Gostic et al. (2020), with noise and a weekday effect, and its true Rt."""
    table = pd.read_csv(folder / "gostic2020_noisy.csv", index_col="reference_date", parse_dates=True)
    model = ej.models.SEIR(
        beta=ej.RandomWalk(log_normal(0.5, 0.5)),
        sigma=1 / 4,
        gamma=1 / 4,
        population=2e6,
        initial={"I": log_normal(50, 2.0), "E": ej.SameAs("initial.I")},
    )
    return model, ej.Incidence("infection", table["obs_cases"], weekday=True), table["true_rt"]


def rt_scores(post: ej.Posterior, truth: pd.Series) -> tuple[float, float]:
    """The mean absolute error of the median Rt, and the share of days on which the 95% interval holds the truth."""
    rt = post.rt()
    return (rt["median"] - truth).abs().mean(), truth.between(rt["lower"], rt["upper"]).mean()


def leave_one_out(post: ej.Posterior) -> np.ndarray:
    """The expected log density of each value when it is left out, by Pareto-smoothed importance sampling."""
    import arviz

    result = arviz.loo(post.to_arviz(), pointwise=True)
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Bombay alone")
    quick, folder = parser.parse_args().quick, Path(os.environ["EPIJAX_DATA"])

    post = ej.sample(*bombay_problem(folder))
    print("Bombay", post.summary().loc[["initial.S", "reproduction"]].round(3), sep="\n")
    if quick:
        return
    fits = {changes: ej.sample(*germany_problem(folder, changes)) for changes in (3, 2, 1, 0)}
    print("German growth rates", growth_rates(fits[3]).round(3), sep="\n")
    scores = {changes: leave_one_out(post) for changes, post in fits.items()}
    for changes, rows in scores.items():
        gap = scores[3] - rows
        error = gap.std() * np.sqrt(len(gap))
        print(f"{changes} change points: elpd {rows.sum():.1f}, {gap.sum():.1f} ± {error:.1f} below three")
    model, seen, truth = known_rt_problem(folder)
    print("Known Rt: mean error {:.3f}, coverage {:.1%}".format(*rt_scores(ej.sample(model, seen), truth)))


if __name__ == "__main__":
    main()
