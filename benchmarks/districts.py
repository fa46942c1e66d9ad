"""Many simulated districts, vectorized and one at a time, on whatever device JAX finds.

`python -m benchmarks.districts [--quick] [large]`. `large` adds ten times as many series. Stan is run if R has rstan.
To fit one at a time with another copy of epijax, name the folder that holds it in `EPIJAX_BASELINE`.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import QUICK, has_rstan, in_cold_process, print_table

SERIES, BY_STAN = (32, 2) if QUICK else (256, 8)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = call()
    return time.perf_counter() - began, result


def problems(count: int) -> dict[int, Any]:
    from benchmarks.workloads import district_cases, district_problem

    return {number: district_problem(district_cases(number)) for number in range(count)}


def quality(posts: dict[int, Any]) -> dict[str, Any]:
    found = [post.diagnostics for post in posts.values()]
    return {
        "ess": [one.min_ess for one in found],
        "converged": sum(one.max_rhat <= 1.01 and one.min_ess >= 400 for one in found),
        "alone": sum(not getattr(one, "lockstep", None) for one in found),
    }


def vectorized(count: int, repeat: bool) -> dict[str, Any]:
    import jax

    import epijax as ej

    given = problems(count)
    cold, posts = timed(lambda: ej.sample_each(given, vectorized=True))
    found = {"cold": cold, "cold_ess": quality(posts)["ess"], "device": jax.devices()[0].device_kind}
    found["cpu"] = time.process_time()
    if repeat:
        found["warm"], posts = timed(lambda: ej.sample_each(given, vectorized=True, seed=1))
        found["fit_cold"], found["fit"] = (timed(lambda: ej.fit_each(given, vectorized=True))[0] for _ in range(2))
    return found | quality(posts)


def one_at_a_time() -> dict[str, Any]:
    baseline = os.environ.get("EPIJAX_BASELINE")
    sys.path[:0] = [baseline] if baseline else []
    import epijax as ej

    given, options = problems(SERIES), {} if baseline else {"vectorized": False}
    compiling = timed(lambda: ej.sample_each({0: given[0]}, **options))[0]
    warm, posts = timed(lambda: ej.sample_each(given, **options))
    fit = timed(lambda: [ej.fit(*problem) for problem in given.values()])[0]
    return {"cold": compiling + warm * (1 - 1 / SERIES), "warm": warm, "fit": fit} | quality(posts)


def by_stan() -> dict[str, Any]:
    """Stan on a few of the series, spread evenly over the sizes of their peaks."""
    from benchmarks.workloads import district_cases
    from epijax.inference.diagnostics.convergence import convergence

    here, order = Path(__file__).parent, np.argsort([np.nanmax(district_cases(n)) for n in range(SERIES)])
    chosen, ess, seconds = order[SERIES // BY_STAN // 2 :: SERIES // BY_STAN], [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        for number in chosen:
            np.savetxt(f"{folder}/{number}.cases", district_cases(number), fmt="%.0f")
        command = ["Rscript", str(here / "districts.R"), str(here / "districts.stan"), folder]
        subprocess.run(command, check=True, stdout=sys.stderr)
        for number in chosen:
            seconds += float(np.loadtxt(f"{folder}/{number}.seconds"))
            ess.append(convergence(np.loadtxt(f"{folder}/{number}.draws").reshape(2, 1000, -1))[1].min())
    return {"warm": seconds, "ess": ess, "converged": sum(one >= 400 for one in ess)}


def main() -> None:
    ours = in_cold_process(__spec__.name, "vectorized", SERIES, True)
    alone = in_cold_process(__spec__.name, "one_at_a_time")
    print({name: value for name, value in ours.items() if np.isscalar(value)}, file=sys.stderr)
    rates = {"warm": sum(ours["ess"]) / ours["warm"], "cold": sum(ours["cold_ess"]) / ours["cold"]}

    def row(label: str, found: dict[str, Any], stage: str) -> list[Any]:
        ess = found.get(f"{stage}_ess", found["ess"])
        converged = f"{found['converged']} of {len(ess)}"
        return [label, found[stage], float(np.mean(ess)), converged, rates[stage] / (sum(ess) / found[stage])]

    rows = [
        row(f"{label}, {stage}", found, stage)
        for stage in rates
        for label, found in [("vectorized", ours), ("one at a time", alone)]
    ]
    rows += [row("Stan, compiled", by_stan(), "warm")] if has_rstan() else []
    header = ["", "seconds", "mean least ESS", "converged", "vectorized ESS a second, times this"]
    print_table(f"{SERIES} districts on {ours['device']}", header, rows)
    print(f"\n{ours['alone']} series left the batch for NUTS. The process peaked at {ours['peak_megabytes']:,.0f} MB.")
    print(f"fit_each: {ours['fit']:.1f} s, or {ours['fit_cold']:.1f} with compiling. fit: {alone['fit']:.1f} s.")
    if "large" in sys.argv:
        large = in_cold_process(__spec__.name, "vectorized", 10 * SERIES, False)
        print(
            f"{10 * SERIES} series from cold took {large['cold'] / ours['cold']:.1f} times as long, "
            f"{large['cpu'] / ours['cpu']:.1f} times the {ours['cpu']:.0f} s of CPU, and "
            f"{large['peak_megabytes']:,.0f} MB; {large['converged']} converged, and {large['alone']} left the batch."
        )


if __name__ == "__main__":
    main()
