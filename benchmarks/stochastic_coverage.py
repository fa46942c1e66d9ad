"""How often 90% intervals for R0 hold the truth in small outbreaks: from a stochastic fit, and from the ODE's.

Each outbreak is simulated event by event, with values drawn from the priors, and is kept if it has 10 reports or more.
A rule that sees only the data leaves a correct posterior calibrated.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist

import epijax as ej
from benchmarks.harness import QUICK, print_table

OUTBREAKS, DAYS, PEOPLE, GAMMA, REPORTED = 4 if QUICK else 200, 42, 300, 0.25, 0.7
LOG_BETA, LOG_OVERDISPERSION = (np.log(2 * GAMMA), 0.3), (np.log(0.05), 1.0)


def model_with(beta: ej.Parameter) -> ej.Model:
    return ej.models.SIR(beta=beta, gamma=GAMMA, population=PEOPLE, initial={"I": 2})


def outbreaks() -> Iterator[tuple[float, np.ndarray]]:
    """The true R0 and the daily reports."""
    rng = np.random.default_rng(0)
    for seed in itertools.count():
        beta, spread = rng.lognormal(*LOG_BETA), rng.lognormal(*LOG_OVERDISPERSION)
        run = ej.simulate_stochastic(model_with(beta), DAYS, runs=1, method="exact", seed=seed)
        cases = rng.poisson(REPORTED * run.flow("infection")[0] * rng.gamma(1 / spread, spread, DAYS))
        if cases.sum() >= 10:
            yield beta / GAMMA, cases


def main() -> None:
    model, noise = model_with(dist.LogNormal(*LOG_BETA)), ej.NegativeBinomial(dist.LogNormal(*LOG_OVERDISPERSION))
    fits = {'`stochastic="binomial"`': {"stochastic": "binomial", "step": 0.5}, "the ODE": {}}
    found: dict[str, list[tuple[bool, float]]] = {name: [] for name in fits}
    for seed, (truth, cases) in enumerate(itertools.islice(outbreaks(), OUTBREAKS)):
        seen = ej.Incidence("infection", cases, ascertainment=REPORTED, noise=noise, closed=False, outliers=False)
        for name, options in fits.items():
            post = ej.sample(model, seen, chains=2, draws=200, seed=seed, progress=False, **options)
            lower, upper = np.quantile(post["r0"], [0.05, 0.95])
            found[name].append((lower <= truth <= upper, upper - lower))
    rows = [[name, f"{np.mean(own, axis=0)[0]:.1%}", np.median(own, axis=0)[1]] for name, own in found.items()]
    print_table(f"{OUTBREAKS} simulated outbreaks", ["fit", "90% intervals that hold R0", "median width"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ej.EpijaxWarning)  # short chains; every fit counts, warned of or not
    main()
