"""Simulation-based calibration (Talts and others 2018): over outbreaks drawn from the prior, the truth's rank among the
posterior's draws must be uniform. The outbreaks are simulated with SciPy, not with epijax.

The argument `vectorized` leaves out the study of NUTS.
"""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import epijax as ej
from benchmarks.harness import QUICK, print_table
from benchmarks.workloads import seir_onsets

WEEKS, POPULATION, ASCERTAINMENT = 4, 1e6, 0.2


def simulated_outbreak(rng: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    scale, seeds, spread = abs(rng.normal(0, 0.25)), rng.lognormal(np.log(20), 1.5), rng.normal(0, 0.5) ** 2
    betas = rng.lognormal(np.log(0.35), 0.3) * np.exp(np.cumsum([0, *rng.normal(0, scale, WEEKS - 1)]))

    onsets = seir_onsets(betas, seeds, POPULATION)
    cases = rng.poisson(ASCERTAINMENT * onsets * rng.gamma(1 / spread, spread, 7 * WEEKS))
    return {"R0": 4 * betas[0], "last beta": betas[-1], "scale": scale, "seeds": seeds, "overdispersion": spread}, cases


def ranks(outbreaks: int, **options: object) -> pd.DataFrame:
    """For each outbreak, the share of draws below the truth, with its `cases` and whether the fit `warned`."""
    model = ej.models.SEIR(
        beta=ej.RandomWalk(dist.LogNormal(np.log(0.35), 0.3), scale=dist.HalfNormal(0.25)),
        sigma=1 / 3,
        gamma=1 / 4,
        population=POPULATION,
        initial={"I": dist.LogNormal(np.log(20), 1.5), "E": ej.SameAs("initial.I")},
    )
    simulated = [simulated_outbreak(np.random.default_rng([1, seed])) for seed in range(outbreaks)]
    seen = [ej.Incidence("onset", cases, ascertainment=ASCERTAINMENT) for _, cases in simulated]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.EpijaxWarning)
        posts = ej.sample_each({seed: (model, one) for seed, one in enumerate(seen)}, **options)
    rows = []
    for seed, (truth, cases) in enumerate(simulated):
        post = posts[seed]
        draws = [post["r0"], post["beta"][..., -1], post["beta.scale"], post["initial.I"], post["overdispersion"]]
        below = {name: (values < true).mean() for (name, true), values in zip(truth.items(), draws, strict=True)}
        warned = any(check.subject == "fit" for check in post.diagnostics.checks)
        rows.append(below | {"cases": cases.sum(), "warned": warned})
    return pd.DataFrame(rows)


def report(label: str, table: pd.DataFrame) -> None:
    cases, warned = table.pop("cases"), table.pop("warned")
    rows = [
        [name, 100 * rank.between(0.05, 0.95).mean(), stats.chisquare(np.histogram(rank, 10, (0, 1))[0]).pvalue]
        for name, rank in table.items()
    ]
    print_table(f"{len(table)} simulated outbreaks, {label}", ["", "90% interval covers, %", "p, uniform ranks"], rows)
    print(f"\n{(cases < 7 * WEEKS).sum()} have under one case a day; {warned.sum()} fits warned.")


if __name__ == "__main__":
    if "vectorized" not in sys.argv:
        report("by NUTS", ranks(10 if QUICK else 200, vectorized=False))
    for precision in ("float32", "float64"):
        report(f"vectorized in {precision}", ranks(32 if QUICK else 1000, vectorized=True, precision=precision))
