"""The reference problems, shared by the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import epijax as ej
from epijax.inference.defaults import school_problem

__all__ = ["district_cases", "district_problem", "italy_cases", "italy_problem", "school_problem", "seir_onsets"]

DISTRICT_POPULATION = 1e7


def italy_cases(folder: Path, days: int = 126) -> pd.Series:
    """Italy's new cases from 24 February 2020 (Dipartimento della Protezione Civile)."""
    table = pd.read_csv(folder / "italy_national.csv", nrows=days)
    return pd.Series(table["nuovi_positivi"].to_numpy(float), pd.to_datetime(table["data"]).dt.normalize())


def italy_problem(cases: Any) -> tuple[ej.Model, ej.Incidence]:
    """SEIR with a weekly random walk on beta and a weekday effect: 27 unknowns for 126 days."""
    model = ej.models.SEIR(
        beta=ej.RandomWalk(dist.LogNormal(np.log(0.5), 0.5), scale=dist.HalfNormal(0.3)),
        sigma=1 / 3,
        gamma=1 / 4,
        population=6e7,
        initial={"I": dist.LogNormal(np.log(3000), 2.0), "E": ej.SameAs("initial.I")},
    )
    return model, ej.Incidence("onset", cases, ascertainment=0.1, weekday=True)


def seir_onsets(betas: np.ndarray, seeds: float, population: float) -> np.ndarray:
    """Daily onsets in an SEIR model with a beta for each week, by SciPy."""
    from scipy.integrate import odeint  # or its import would count against a cold fit

    def slope(y: np.ndarray, t: float, beta: float) -> list[float]:
        infection = beta * y[0] * y[2] / population
        return [-infection, infection - y[1] / 3, y[1] / 3 - y[2] / 4, y[1] / 3]

    path = np.array([[population - 2 * seeds, seeds, seeds, 0]])
    for beta in betas:
        path = np.vstack([path, odeint(slope, path[-1], np.arange(8), (beta,), rtol=1e-10, atol=1e-10)[1:]])
    return np.diff(path[:, 3])


def district_cases(number: int) -> np.ndarray:
    """A simulated series of 120 to 140 days that peaks at 5 to 5,000 cases a day. One in ten has gaps."""
    rng = np.random.default_rng([2, number])
    peak, spread = 5 * 1000 ** rng.uniform(), rng.uniform(0.01, 0.1)
    seeds = 0.0
    while seeds < 1:  # so few are infected that the onsets are nearly proportional to the first cases
        betas = rng.lognormal(np.log(0.33), 0.2) * np.exp(np.cumsum([0, *rng.normal(0, 0.15, 19)]))
        seeds = peak / seir_onsets(betas, 1.0, DISTRICT_POPULATION).max()
    onsets = seir_onsets(betas, seeds, DISTRICT_POPULATION)
    cases = rng.poisson(onsets * rng.gamma(1 / spread, spread, 140))[: rng.integers(120, 141)].astype(float)
    for first in rng.integers(1, 110, 3 if number % 10 == 9 else 0):
        cases[first : first + rng.integers(1, 8)] = np.nan
    return cases


def district_problem(cases: np.ndarray) -> tuple[ej.Model, ej.Incidence]:
    """SEIR with a weekly random walk on beta and negative-binomial noise: 23 unknowns for 140 days."""
    model = ej.models.SEIR(
        beta=ej.RandomWalk(dist.LogNormal(np.log(0.35), 0.5), scale=dist.HalfNormal(0.3)),
        sigma=1 / 3,
        gamma=1 / 4,
        population=DISTRICT_POPULATION,
        initial={"I": dist.LogNormal(np.log(20), 2.0), "E": ej.SameAs("initial.I")},
    )
    return model, ej.Incidence("onset", cases)
