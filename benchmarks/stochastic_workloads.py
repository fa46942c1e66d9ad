"""The stochastic models that the tests and benchmarks of the particle filter share."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.linalg import expm

import epijax as ej

# Weekly reports of measles in Consett, 1948, and the best fit to them, as given by King and Ionides in
# Simulation-based Inference for Epidemiological Dynamics.
_WEEKS = "0 0 2 0 3 0 1 0 2 4 2 4 7 34 35 22 18 75 43 47 44 63 49 17 19 16 1 2 0 1 1 1 1 1 4 1 0 1 0 0 0 0"
CONSETT = np.array(_WEEKS.split(), float)
TOWN = 38_000
PUBLISHED = {"beta": 3.788, "reported": 0.05785, "immune": (1 - 0.5885) * TOWN - 1}
PUBLISHED_LOG_LIKELIHOOD = -104.27
WIDE = {"beta": dist.Uniform(1, 80), "reported": dist.Uniform(0.01, 0.9), "immune": dist.Uniform(0, TOWN - 1)}
WEEK_OF_STEPS = {"stochastic": "euler", "step": 1 / 7}


def consett(
    beta: ej.Parameter, reported: ej.Parameter, immune: ej.Parameter, cases: np.ndarray = CONSETT
) -> tuple[ej.Model, ej.Incidence]:
    """The model and its observation. Time is in weeks."""
    model = ej.models.SIR(beta=beta, gamma=2.0, population=TOWN, initial={"I": 1, "R": immune})
    return model, ej.Incidence("recovery", cases, ascertainment=reported, noise=ej.NegativeBinomial(0.1), name="cases")


# A ward of 20 people, whose (S, I) states are few enough to sum over. The infections are simulated.
WARD = 20
WARD_CASES = np.array([1, 0, 2, 3, np.nan, 2, 1, 0, 1, 0])
_S, _I = np.array([(s, i) for s in range(WARD + 1) for i in range(WARD + 1 - s)]).T
_INFECTED = _S[:, None] - _S[None]


def ward(beta: ej.Parameter, gamma: ej.Parameter, cases: np.ndarray = WARD_CASES) -> tuple[ej.Model, ej.Incidence]:
    """An SIR model with two first cases. Reports are Poisson about 80% of the day's infections."""
    model = ej.models.SIR(beta=beta, gamma=gamma, population=WARD, initial={"I": 2})
    return model, ej.Incidence("infection", cases, ascertainment=0.8, noise=ej.Poisson(), outliers=False, closed=False)


def ward_day(beta: float, gamma: float, *, continuous: bool = False) -> np.ndarray:
    """The chance of each state after a day in each other: by one Euler step, or in continuous time."""
    recovered = (_S + _I)[:, None] - (_S + _I)[None]
    if continuous:
        rates = (beta * _S * _I / WARD)[:, None] * ((_INFECTED == 1) & (recovered == 0))
        rates += (gamma * _I)[:, None] * ((_INFECTED == 0) & (recovered == 1))
        return expm(rates - np.diag(rates.sum(axis=1)))
    counts = np.arange(-WARD, WARD + 1)
    infections = stats.binom.pmf(counts, _S[:, None], -np.expm1(-beta * _I / WARD)[:, None])
    recoveries = stats.binom.pmf(counts, _I[:, None], -np.expm1(-gamma))
    return np.take_along_axis(infections, _INFECTED + WARD, 1) * np.take_along_axis(recoveries, recovered + WARD, 1)


def ward_exactly(day: np.ndarray, cases: np.ndarray = WARD_CASES) -> dict[str, np.ndarray]:
    """By the forward and backward algorithms: each row's log likelihood, and the chances of each I at each time."""
    chances = [np.ones(WARD + 1) if np.isnan(y) else stats.poisson.pmf(y, 0.8 * np.arange(WARD + 1)) for y in cases]
    steps = [day * own[np.maximum(_INFECTED, 0)] for own in chances]
    forward, backward = [1.0 * ((_S == WARD - 2) & (_I == 2))], [np.ones(len(day))]
    for earlier, later in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ earlier)
        backward.insert(0, later @ backward[0])
    totals, by_size = np.sum(forward, axis=1), _I[:, None] == np.arange(WARD + 1)
    return {
        "terms": np.diff(np.log(totals)),
        "filtered": (forward / totals[:, None]) @ by_size,
        "smoothed": (np.multiply(forward, backward) / totals[-1]) @ by_size,
    }
