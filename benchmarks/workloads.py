"""The reference problems, shared by the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import epijax as ej
from epijax.inference.defaults import school_problem

__all__ = ["italy_cases", "italy_problem", "school_problem"]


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
