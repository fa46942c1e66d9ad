"""Whether the defaults converge on real series, and what pooling costs.

Name parts to run only those: italy, japan, pooled, vectorized.
"""

import re
import sys
import time
import warnings
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import epijax as ej
from benchmarks.harness import QUICK, in_cold_process, print_table, public_data
from epijax.inference.defaults import Assumptions, default_problem

ASCERTAINMENT = 0.1
FIRST_WAVE_ENDS = "2020-06-28"
HEADER = ["", "R-hat", "least ESS", "divergences", "converged"]


def regions(last: str) -> tuple[pd.DataFrame, pd.Series]:
    """Each region's daily cases, and its population (Imperial College COVID-19 Response Team)."""

    def key(name: str) -> str:
        return re.sub(r"provincia autonoma|p\.a\.|\W", "", name.lower())

    table = ej.read_table(public_data() / "italy_regions_2020.csv")
    names = sorted(set(table["denominazione_regione"]))[: 2 if QUICK else None]
    cases = {
        n: ej.read_cases(table, column="nuovi_positivi", where={"denominazione_regione": n}, end=last) for n in names
    }
    sizes = pd.read_csv(public_data() / "italy_region_totals_imperial.csv", index_col="state")["total_pop"].rename(key)
    return pd.DataFrame(cases), pd.Series({name: float(sizes[key(name)]) for name in names})


def convergence_row(name: str, posterior: ej.Posterior) -> list[Any]:
    checks = posterior.diagnostics
    converged = checks.max_rhat <= 1.01 and checks.min_ess >= 400 and checks.divergences < 0.005 * posterior.size
    return [name, f"{checks.max_rhat:.4f}", checks.min_ess, checks.divergences, converged]


def region_problems(last: str) -> dict[str, tuple[ej.Model, ej.Incidence]]:
    cases, sizes = regions(last)
    return {n: default_problem(cases[n], Assumptions(population=sizes[n], ascertainment=ASCERTAINMENT)) for n in cases}


def apart(last: str) -> dict[str, Any]:
    problems = region_problems(last)
    fits = ej.sample_each(problems)
    rows = [convergence_row(name, fits[name]) if name in fits else [name, "-", "-", "-", False] for name in problems]
    return {"rows": rows, "cpu_seconds": time.process_time()}


def together() -> dict[str, Any]:
    cases, sizes = regions(FIRST_WAVE_ENDS)
    groups = len(sizes)
    model = ej.models.SEIR(
        beta=ej.Pooled(ej.RandomWalk(dist.LogNormal(np.log(0.5), 0.5)), groups=groups),
        sigma=1 / 3,
        gamma=1 / 4,
        population=sizes.to_numpy(),
        initial={
            "I": ej.Pooled(dist.LogNormal(np.log(30), 2.0), groups=groups, scale=dist.HalfNormal(2.0)),
            "E": ej.SameAs("initial.I", times=0.75),
        },
    )
    noise = ej.NegativeBinomial(ej.Pooled(dist.LogNormal(-1.5, 1.0), groups=groups, scale=dist.HalfNormal(1.0)))
    seen = ej.Incidence("onset", cases, ascertainment=ASCERTAINMENT, weekday=True, noise=noise)
    return {"rows": [convergence_row("pooled", ej.sample(model, seen))], "cpu_seconds": time.process_time()}


def italy() -> None:
    rows = apart("2020-12-31")["rows"]
    print_table(f"Italy's regions in 2020: {sum(row[-1] for row in rows)} of {len(rows)} converged", HEADER, rows)


def japan() -> None:
    last = "2020-05-01" if QUICK else "2022-01-21"
    cases = ej.read_cases(
        public_data() / "jhu_confirmed_global.csv", where={"Country/Region": "Japan"}, cumulative=True, end=last
    )
    posterior = ej.sample(*default_problem(cases, Assumptions(population=126e6)))
    print_table(f"Japan, {len(cases)} days", HEADER, [convergence_row("Japan", posterior)])


def pooled() -> None:
    joint, separate = (
        in_cold_process(__spec__.name, "together"),
        in_cold_process(__spec__.name, "apart", FIRST_WAVE_ENDS),
    )
    row = [*joint["rows"][0], joint["peak_megabytes"], joint["cpu_seconds"] / separate["cpu_seconds"]]
    print_table("The first wave, pooled", [*HEADER, "peak MB", "CPU time, times the separate fits'"], [row])
    print(f"\n{sum(row[-1] for row in separate['rows'])} of the {len(separate['rows'])} separate fits converged.")


def vectorized() -> None:
    """The gaps in Rt between the two paths, beside those between two seeds of one path, which are Monte Carlo error."""
    problems = region_problems(FIRST_WAVE_ENDS)
    options = [{"vectorized": False}, {"vectorized": False, "seed": 1}, {"vectorized": True}]
    fits = [ej.sample_each(problems, **one) for one in options]
    first, *others = (pd.concat({n: post.rt()[["median", "lower", "upper"]] for n, post in x.items()}) for x in fits)
    rows = []
    for label, other in zip(["one at a time, another seed", "vectorized"], others, strict=True):
        gaps = np.log(other / first).div(np.log(first["upper"] / first["lower"]) / 3.92, axis=0)
        rows.append([label, *(f"{np.sqrt((gaps[c] ** 2).mean()):.3f} ({gaps[c].abs().max():.2f})" for c in gaps)])
    print_table("Gaps in Rt, in standard deviations: root mean square (largest)", ["", *first.columns], rows)
    stayed = sum(bool(post.diagnostics.lockstep) for post in fits[-1].values())
    print(f"\n{stayed} of {len(problems)} stayed in the batch.")


warnings.simplefilter("ignore", ej.EpijaxWarning)  # the tables report them

if __name__ == "__main__":
    parts = [italy, japan, pooled, vectorized]
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
