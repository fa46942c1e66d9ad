"""The model that the command line fits to a series of cases."""

import dataclasses
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from epijax.core.checks import positive_number
from epijax.core.errors import InputError
from epijax.core.model import Model
from epijax.core.unknown import Unknown
from epijax.data.intervals import as_intervals
from epijax.inference.priors import SameAs
from epijax.inference.processes import RandomWalk
from epijax.models import SEIR
from epijax.observe.observations import Incidence

_TYPICAL_R0 = 2.0


class FirstCases(Unknown):
    """A vague prior on a starting size: near lognormal about `median`, but never above `most`."""

    median: Any
    most: Any
    spread: Any = 2.0

    def realise(self, name: str, horizon: float) -> Any:
        centre = jax.scipy.special.logit(self.median / self.most)
        logit = numpyro.sample(f"{name}.logits", dist.Normal(centre, self.spread))
        return numpyro.deterministic(name, self.most * jax.nn.sigmoid(logit))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a user tells the command line about the disease and its reporting."""

    population: float
    latent_days: float = 3.0
    infectious_days: float = 4.0
    ascertainment: float = 1.0

    def __post_init__(self) -> None:
        for name in ("population", "latent_days", "infectious_days", "ascertainment"):
            positive_number(f"--{name.replace('_', '-')}", getattr(self, name))
        if self.ascertainment > 1:
            raise InputError(f"--ascertainment is a share, so it must be at most 1; got {self.ascertainment:g}.")


def default_problem(cases: pd.Series, assumptions: Assumptions) -> tuple[Model, Incidence]:
    """SEIR with a weekly random walk on beta, and cases as a share of those who become infectious."""
    data = as_intervals(cases, "cases")
    seen = Incidence(
        "onset",
        cases,
        name="cases",
        ascertainment=assumptions.ascertainment,
        weekday=bool(data.regular == 1 and np.isfinite(data.values).sum() >= 14),
    )
    infections = np.nansum(data.values) / assumptions.ascertainment
    if infections >= assumptions.population:
        raise InputError(
            f"The cases imply {infections:,.0f} infections at --ascertainment {assumptions.ascertainment:g}, which "
            f"must be fewer than --population; got {assumptions.population:,.0f}."
        )
    first = np.flatnonzero(np.isfinite(data.values))[: max(1, round(7 / data.regular))]
    daily = (data.values[first].sum() + 0.5) / data.lengths[first].sum() / assumptions.ascertainment
    exposed_for_each_infectious = assumptions.latent_days / assumptions.infectious_days
    most = 0.5 * assumptions.population / (1 + exposed_for_each_infectious)
    model = SEIR(
        beta=RandomWalk(dist.LogNormal(np.log(_TYPICAL_R0 / assumptions.infectious_days), 0.5)),
        sigma=1 / assumptions.latent_days,
        gamma=1 / assumptions.infectious_days,
        population=assumptions.population,
        initial={
            "I": FirstCases(min(daily * assumptions.infectious_days, most / 5), most),
            "E": SameAs("initial.I", times=exposed_for_each_infectious),
        },
    )
    return model, seen
