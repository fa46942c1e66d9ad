"""Optimal control beside CasADi and IPOPT: warm re-solves, the vaccine problem from cold, and memory."""

import importlib
import time
import warnings
from typing import Any

from benchmarks import control_problems as problems
from benchmarks.harness import QUICK, best_seconds, in_cold_process, print_table, public_data

WEEKS = 4 if QUICK else 26
FORMULATIONS = ("single limited-memory", "multiple limited-memory", "multiple exact")


def resolving_rows() -> list[list[Any]]:
    """Each one-control problem with its bound moved by a tenth, by solvers that are already built and compiled."""
    from benchmarks.control_casadi import sir_solver

    def rows(name: str, solve: Any, first: float, second: float) -> list[list[Any]]:
        plan, cold, warm = solve(first), sir_solver(name), sir_solver(name, warm=True)
        answer = cold(first)
        pairs = {
            "from the last answer": (lambda: solve(second, guess=plan), lambda: warm(second, answer)),
            "from no guess": (lambda: solve(second), lambda: cold(second)),
            "from no guess, IPOPT's problem built again": (lambda: solve(second), lambda: sir_solver(name)(second)),
        }
        found = []
        for start, (ours, theirs) in pairs.items():
            times = [1e3 * best_seconds(call, 2 if QUICK else 20) for call in (ours, theirs)]
            optima = [f"{ours().objective:.6f}", f"{float(theirs()['f']):.6f}"]
            found.append([name, start, *times, times[1] / times[0], *optima])
        return found

    return rows("budget", problems.budget_plan, 10.0, 11.0) + rows("cap", problems.cap_plan, 0.1, 0.09)


def vaccine_by_epijax() -> dict[str, Any]:
    """Tracing, compiling, three starts and the tight check."""
    ages = problems.italy_ages(public_data())
    for module in ("epijax.control.optimize", "epijax.control.problem.objectives", "epijax.models"):
        importlib.import_module(module)
    began = time.perf_counter()
    plan = problems.vaccine_plan(ages, WEEKS)
    return {"seconds": time.perf_counter() - began, "deaths": plan.objective, "solved": plan.converged}


def vaccine_by_ipopt(formulation: str, target: float) -> dict[str, Any]:
    """Building and solving, stopped at the first feasible iterate within 0.1% of `target`, or after 30 seconds."""
    from benchmarks.control_casadi import vaccine_solver

    ages = problems.italy_ages(public_data())
    began = time.perf_counter()
    shares = ages.sizes / ages.sizes.sum()
    answer = vaccine_solver(formulation, shares, ages.contacts, ages.beta, ages.fatality, WEEKS, 1.001 * target)()
    return {"seconds": time.perf_counter() - began, "deaths": float(answer["f"]), "solved": answer["solved"]}


def plan_for_italy() -> dict[str, Any]:
    """Fitting, then 26 weekly controls on 200 draws, verified on 1,000 others."""
    import epijax as ej
    from benchmarks.workloads import italy_cases, italy_problem

    posterior = ej.sample(*italy_problem(italy_cases(public_data())), seed=0)
    began = time.perf_counter()
    plan = problems.chance_plan(posterior, **({"draws": 20, "held_out": 20} if QUICK else {}))
    kept = plan.constraints.loc["cap", "held_out"]
    return {"seconds": time.perf_counter() - began, "kept": kept, "solved": plan.converged}


def main() -> None:
    warnings.filterwarnings("ignore", "The plan ends with Rt")
    header = ["problem", "start", "epijax, ms", "IPOPT, ms", "IPOPT / epijax", "epijax optimum", "IPOPT optimum"]
    print_table("Solving again with a new bound; epijax's time includes its tight check", header, resolving_rows())

    ours = in_cold_process("benchmarks.control", "vaccine_by_epijax")
    results = {"epijax": ours} | {
        f"IPOPT, {formulation.replace(' ', ' shooting, ')} Hessian, stopped within 0.1%": in_cold_process(
            "benchmarks.control", "vaccine_by_ipopt", formulation, ours["deaths"]
        )
        for formulation in FORMULATIONS
    }
    results["IPOPT, the first of these, left to converge"] = in_cold_process(
        "benchmarks.control", "vaccine_by_ipopt", FORMULATIONS[0], 0.0
    )
    print_table(
        f"Vaccine allocation from cold, {16 * WEEKS} controls; imports are not counted, and IPOPT has 30 seconds",
        ["solver", "seconds", "times epijax's", "deaths per 10,000", "reached the optimum"],
        [
            [name, own["seconds"], own["seconds"] / ours["seconds"], f"{own['deaths']:.4f}", bool(own["solved"])]
            for name, own in results.items()
        ],
    )

    italy = in_cold_process("benchmarks.control", "plan_for_italy")
    print_table(
        "A cap at 90% on the Italy posterior, from cold",
        ["seconds", "peak MB, with the fit", "fresh draws under the cap", "converged"],
        [[italy["seconds"], float(italy["peak_megabytes"]), f"{italy['kept']:.1%}", bool(italy["solved"])]],
    )


if __name__ == "__main__":
    main()
