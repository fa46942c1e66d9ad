"""Every reference optimum beside the one found. It exits 1 if any is missed."""

import sys
import warnings
from typing import Any

import pandas as pd

from benchmarks import control_problems as problems
from benchmarks.harness import QUICK, print_table, public_data


def row(name: str, plan: Any, reference: float, allowed: float, found: float | None = None) -> list[Any]:
    """A problem's line of the table, ending with whether it passes."""
    found = plan.objective if found is None else found
    gap = found / reference - 1
    passes = abs(gap) <= allowed and plan.feasible and plan.converged
    return [name, f"{reference:.6g}", f"{found:.6g}", f"{gap:+.3%}", f"{plan.violation:.4%}", passes]


def main() -> None:
    warnings.filterwarnings("ignore", "The plan ends with Rt")
    rows = [
        row("budget", problems.budget_plan(), problems.BUDGET_OPTIMUM, 1e-3),
        row("cap", problems.cap_plan(), problems.CAP_OPTIMUM, 1e-3),
    ]
    if not QUICK:
        for until, spared in [(100, 0.3220), (40, 0.1618)]:
            plan = problems.ketcheson_plan(until)
            rows.append(row(f"Ketcheson, T = {until}", plan, spared, 5e-3, 0.99 - plan.objective))
        optima = pd.read_csv(public_data() / "morris2021_fixed_control_optima.csv")
        for optimum in optima.iloc[[0, 9, 18, 27, 37, 47, 57, 67, 78, 89]].itertuples():
            rows.append(row(f"Morris, {optimum.tau:.1f} days", problems.morris_plan(optimum.tau), optimum.Imax, 5e-3))
        plan = problems.vaccine_plan(problems.italy_ages(public_data()))
        rows.append(row("vaccine", plan, problems.VACCINE_OPTIMUM, 1e-3))
    print_table("Reference optima", ["problem", "reference", "found", "gap", "violation", "passes"], rows)
    sys.exit(not all(line[-1] for line in rows))


if __name__ == "__main__":
    main()
