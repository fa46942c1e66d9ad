"""Ten million SEIR runs of 180 days, reduced to bands and peaks: memory, cost per run, and the bands' error."""

import time
from typing import Any

import numpy as np
import numpyro.distributions as dist

import epijax as ej
from benchmarks.harness import QUICK, best_seconds, in_cold_process, print_table

MODEL = ej.models.SEIR(
    beta=dist.Uniform(0.2, 0.6),
    sigma=dist.Uniform(0.2, 0.5),
    gamma=dist.Uniform(0.1, 0.2),
    population=1e6,
    initial={"I": 10},
)
OUTPUTS = {"peak": lambda run: run["I"].max(), "day": lambda run: run.t[run["I"].argmax()]}
FEW, MANY = (60_000, 300_000) if QUICK else (100_000, 10_000_000)
LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}


def reduce_runs(draws: int) -> ej.Ensemble:
    """The job, with the bands and the summary read out."""
    ensemble = ej.propagate(MODEL, 180, outputs=OUTPUTS, keep=["I"], draws=draws, progress=False)
    ensemble.band("I"), ensemble.summary()
    return ensemble


def costs() -> dict[str, Any]:
    """Microseconds a run at both sizes, once compiled."""
    reduce_runs(FEW)
    few = best_seconds(lambda: reduce_runs(FEW), 3)
    began = time.perf_counter()
    ensemble = reduce_runs(MANY)
    many = time.perf_counter() - began
    band = ensemble.band("I")
    bound = (band["bin_error"] / band["upper"]).max()
    return {"few": 1e6 * few / FEW, "many": 1e6 * many / MANY, "failed": ensemble.failed, "bound": bound}


def quantile_errors() -> list[list[Any]]:
    """The streamed band against the exact quantiles of the same runs, which `sweep` keeps."""
    ensemble = reduce_runs(FEW)
    band, runs = ensemble.band("I"), ej.sweep(MODEL, ensemble.parameters(), 180, keep=["I"], progress=False)
    rows = []
    for name, level in LEVELS.items():
        exact = np.quantile(runs["I"], level, axis=0)
        error = np.abs(band[name] - exact)
        rows.append([name, 100 * (error / exact).max(), bool(np.all(error <= band["bin_error"] + 1e-9 * exact))])
    return rows


def main() -> None:
    """Print both tables."""
    cost = in_cold_process("benchmarks.scale", "costs")
    print_table(
        "SEIR runs reduced to bands and peaks",
        ["measure", "value", "target"],
        [
            [f"µs a run, {FEW:,} runs", cost["few"], ""],
            [f"µs a run, {MANY:,} runs", cost["many"], ""],
            ["ratio", cost["many"] / cost["few"], "at most 1.3"],
            ["peak memory, MB", cost["peak_megabytes"], "under 2,000"],
            ["failed runs", cost["failed"], ""],
            ["largest bin_error, % of the band's upper edge", 100 * cost["bound"], ""],
        ],
    )
    header = ["quantile", "largest error, % of its value", "always within bin_error"]
    print_table(f"Streamed quantiles of {FEW:,} runs", header, quantile_errors())


if __name__ == "__main__":
    main()
