"""Rt and next week's total from `epijax fit`, on simulated outbreaks with each fault of reporting.

`python -m benchmarks.surveillance [--quick] [KIND ...]`. With `--quick` the fits are Laplace approximations.
"""

import contextlib
import io
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import epijax as ej
from benchmarks.harness import QUICK, print_table
from benchmarks.outbreaks import KINDS, POPULATION, Outbreak, outbreak
from epijax.cli.fitting import Fitting
from epijax.cli.selection import Selection
from epijax.cli.series import read_series
from epijax.inference.density.problem import Study
from epijax.report.findings import Findings

OUTBREAKS, CLEAN_SERIES = (16, 100) if QUICK else (32, 1000)


def problem(simulated: Outbreak, **flags: object) -> tuple[ej.Model, ej.Incidence]:
    """What the command makes of the outbreak's file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        simulated.table.to_csv(Path(folder, "cases.csv"), index=False)
        imported = "imported" if "imported" in simulated.table else None
        series = read_series(str(Path(folder, "cases.csv")), Selection(column="cases"), imported)
    return Fitting(POPULATION, **simulated.flags, **flags).problem(*series)


def scores(simulated: Outbreak, **flags: object) -> dict[str, float]:
    began = time.perf_counter()
    posterior = ej.sample(*problem(simulated, **flags), method="laplace" if QUICK else "nuts", progress=False)
    findings = Findings.of(posterior, 7)
    seconds = time.perf_counter() - began
    rt, week = findings.rt.assign(truth=simulated.rt), findings.series[0].weekly.iloc[0]
    known, covered = ~rt["uninformed"], rt["truth"].between(rt["lower"], rt["upper"])
    kinds = {check.kind for check in findings.checks}
    return {
        "error": (rt["median"] - rt["truth"]).abs()[known].mean(),
        "covered": covered[known].mean(),
        "last": covered.iloc[-1] if known.iloc[-1] else np.nan,
        "week": week["lower"] <= simulated.next_week <= week["upper"],
        "uninformed": 1 - known.mean(),
        "converged": not kinds & {"rhat", "ess", "divergences", "failed_solves"},
        "doubted": any(check.subject != "notice" and check.kind != "pareto_k" for check in findings.checks),
        "found": bool(kinds - {"rhat", "ess", "divergences", "pareto_k", "confounded"}),
        "seconds": seconds,
    }


def row(label: str, results: list[dict[str, float]]) -> list[object]:
    table = pd.DataFrame(results, dtype=float)
    shares = [f"{table[column].mean():.0%}" for column in table.columns[1:-1]]
    print(label, table["error"].mean(), *shares, table["seconds"].median(), file=sys.stderr, flush=True)
    return [label, f"{table['error'].mean():.3f}", *shares, table["seconds"].median()]


def main() -> None:
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    rows = []
    for kind in [word for word in sys.argv[1:] if word != "--quick"] or KINDS:
        outbreaks = [outbreak(kind, number) for number in range(OUTBREAKS)]
        if kind != "clean":
            rows.append(row(kind, [scores(one) for one in outbreaks]))
            continue
        pairs = [(scores(one), scores(one, as_reported=True)) for one in outbreaks]  # in turns, as a host drifts
        rows += [row(label, [pair[i] for pair in pairs]) for i, label in enumerate([kind, "clean, --as-reported"])]
        found = [Study.checked(*problem(outbreak(kind, number)), "fit").checks for number in range(CLEAN_SERIES)]
        print(f"Something was recognised in {sum(map(bool, found))} of {CLEAN_SERIES} clean series.")
    header = ["data", "error in Rt", "Rt covered", "on the last date", "next week covered", "dates uninformed"]
    print_table(f"{OUTBREAKS} outbreaks of each kind", [*header, "converged", "in doubt", "findings", "seconds"], rows)


if __name__ == "__main__":
    main()
