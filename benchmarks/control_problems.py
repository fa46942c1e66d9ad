"""The reference control problems, shared by the benchmarks and the tests."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import epijax as ej

BUDGET_OPTIMUM, CAP_OPTIMUM, VACCINE_OPTIMUM = 0.594940, 2.334372, 6.6079


def small_sir(population: float = 1.0) -> Any:
    """The SIR model of the one-control problems."""
    return ej.models.SIR(beta=0.5, gamma=0.25, population=population, initial={"I": 0.01 * population})


def infections(run: Any) -> Any:
    """The new infections of a run."""
    return run.flow("infection").sum()


def restriction(run: Any) -> Any:
    """The sum of the daily cuts in beta."""
    return run.control("beta").sum()


def _daily_cuts(population: float, minimize: Any, limit: Any, **options: Any) -> Any:
    controls = {"beta": ej.Reduce(max=0.5, every=1)}
    return ej.optimize(small_sir(population), 100, controls=controls, minimize=minimize, subject_to=[limit], **options)


def budget_plan(budget: float = 10.0, population: float = 1.0, **options: Any) -> Any:
    """The fewest infections for a budget of restriction (Frost and Montes, epirecipes)."""
    return _daily_cuts(population, infections, ej.AtMost(restriction, budget, name="budget"), **options)


def cap_plan(cap: float = 0.1, population: float = 1.0, **options: Any) -> Any:
    """The least restriction that keeps prevalence under a cap at each day's end."""
    capacity = ej.AtMost(lambda run: run["I"], cap * population, name="cap")
    return _daily_cuts(population, restriction, capacity, **options)


class Ages(NamedTuple):
    """Italy's 16 ages (Prem and others 2021), with the beta that gives R0 = 2."""

    labels: list[str]
    sizes: np.ndarray
    contacts: np.ndarray
    beta: float
    fatality: np.ndarray


def italy_ages(folder: Path) -> Ages:
    """The inputs of the vaccine problem."""
    table = pd.read_csv(folder / "contacts_prem2021_ITA.csv", index_col=0)
    people = pd.read_csv(folder / "population_by_age_2020.csv", index_col=0).loc["ITA", "age0":"age100"].to_numpy(float)
    contacts = table.to_numpy()
    beta = 2 * 0.2 / np.abs(np.linalg.eigvals(contacts)).max()
    fatality = 10 ** (-3.27 + 0.0524 * np.arange(2.5, 80, 5)) / 100
    return Ages(list(table.index), np.append(people[:15], people[15:].sum()), contacts, beta, fatality)


def vaccine_plan(ages: Ages, weeks: int = 26, **options: Any) -> Any:
    """The fewest deaths per 10,000 when at most 2% of the population is immunised in a week."""
    people = ages.sizes.sum()
    seir = ej.models.SEIR(beta=ages.beta, sigma=1 / 3, gamma=0.2, population=people, initial={"I": 1e-4 * people})
    deaths = ej.TotalDeaths(ages.fatality)
    return ej.optimize(
        ej.stratify(seir, groups=ages.labels, population=ages.sizes, contacts=ages.contacts, name="age"),
        until=7 * weeks,
        controls={"vaccination": ej.Vaccinate(max=0.1, every=7, by_group=True)},
        minimize=lambda run: deaths(run) * 1e4 / people,
        subject_to=[ej.AtMost(lambda run: run.flow("vaccination").reshape(weeks, -1).sum(axis=1), 0.02 * people)],
        **options,
    )


def chance_plan(posterior: Any, weeks: int = 26, cap: float = 500_000, **options: Any) -> Any:
    """The least restriction that keeps the number infectious under a cap with 90% probability."""
    return ej.optimize(
        posterior,
        until=7 * weeks,
        controls={"beta": ej.Reduce(max=0.8, every=7)},
        minimize=ej.Cost({"beta": 1.0}, power=2),
        subject_to=[ej.AtMost(lambda run: run["I"], cap, probability=0.9, name="cap")],
        **options,
    )


def ketcheson_plan(until: float) -> Any:
    """The fewest people ever infected, when contact can be cut freely until `until` (Ketcheson 2020)."""
    model = ej.models.SIR(beta=0.3, gamma=0.1, initial={"I": 0.01})
    return ej.optimize(model, until, controls={"beta": ej.Reduce()}, minimize=ej.EventualSize())


def morris_plan(length: float) -> Any:
    """The lowest peak from one block of a given length (Morris and others 2021)."""
    model = ej.models.SIR(beta=3 / 14, gamma=1 / 14, initial={"I": 1e-6})
    return ej.optimize(model, 360, controls={"beta": ej.Block(length=length)}, minimize=ej.Peak("I"))
