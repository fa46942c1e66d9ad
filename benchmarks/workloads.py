"""The reference problems, shared by the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import epijax as ej
from epijax.data.examples import BOYS_IN_BED, SCHOOL_SIZE


def school_problem() -> tuple[ej.Model, ej.Prevalence]:
    """Influenza in a boarding school, 1978, as modelled by Grinsztajn and others (2021)."""
    model = ej.models.SIR(
        beta=dist.TruncatedNormal(2.0, 1.0, low=0.0),
        gamma=dist.TruncatedNormal(0.4, 0.5, low=0.0),
        population=SCHOOL_SIZE,
        initial={"I": 1},
    )
    return model, ej.Prevalence("I", BOYS_IN_BED, noise=ej.NegativeBinomial(dist.Exponential(5.0)))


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
