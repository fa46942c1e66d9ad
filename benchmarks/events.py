"""Triggers and pulses: accuracy against closed forms and SciPy, the speed of a sweep, and the search against a grid.

Name `pulses`, `switches`, `sweep` or `search` to run only those.
"""

import sys
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import epijax as ej
from benchmarks.events_scipy import POPULATION, SEEDS, on_off_seir, random_rules
from benchmarks.harness import QUICK, best_seconds, print_table, seconds

RUNS, CHECKED, TIMED = (2048, 8, 4) if QUICK else (20_480, 200, 24)
SIDE = 40 if QUICK else 200


def seir(beta: ej.Parameter) -> ej.Model:
    return ej.models.SEIR(beta=beta, sigma=0.3, gamma=0.2, population=POPULATION, initial={"I": SEEDS})


def on_off(**timing: float) -> ej.Model:
    return seir(ej.Trigger([0.5, 0.1], on=ej.Above("I", 5000), off=ej.Below("I", 1000), **timing))


def pulses() -> None:
    """Shulgin, Stone and Agur's (1998) measles, in years."""
    births, beta, gamma, share = 0.02, 1800.0, 100.0, 0.5

    def model(period: float) -> ej.Model:
        sir = ej.with_births(ej.models.SIR(beta=beta, gamma=gamma), mu=births)
        return ej.pulse(sir, "S", "R", at=period, every=period, share=share)

    def before(period: float) -> float:
        return np.expm1(births * period) / (np.expm1(births * period) + share)

    exact = brentq(lambda period: 1 - share * before(period) / (births * period) - (births + gamma) / beta, 1, 4)
    longest = brentq(lambda period: ej.periodic_r0(model(period), period) - 1, 1, 4)
    run = ej.simulate(model(2.0), 80, every=0.125)
    cycle = 1 - (1 - (1 - share) * before(2.0)) * np.exp(-births * np.arange(16) / 8)
    rows = [["longest safe interval", abs(longest / exact - 1)]]
    rows.append(["infection-free cycle", float(np.abs(run["S"][-17:-1] / cycle - 1).max())])
    print_table(f"Pulse vaccination, safe up to {exact:.4f} years", ["quantity", "relative error"], rows)


def switches() -> None:
    rows, table = random_rules(CHECKED), []
    for timing in ({}, {"lag": 3.0, "hold": 21.0}):
        runs, gaps = ej.sweep(on_off(**timing), rows, 730, keep=["I"]), []
        for row, values in enumerate(zip(*rows.values(), strict=True)):
            times, prevalence = on_off_seir(*values, **timing, max_step=2.0)
            alone = ej.simulate(ej.with_parameters(on_off(**timing), dict(zip(rows, values, strict=True))), 730)
            for own, listed in (
                (runs["I"][row], runs.switches["beta"].times[row]),
                (alone["I"], alone.switches["beta"].times),
            ):
                listed = listed[~np.isnan(listed)]
                late = np.abs(listed - times).max() if len(listed) == len(times) else np.inf
                gaps.append([late, np.abs(own - prevalence).max() / prevalence.max()])
        for verb, own in zip(("sweep", "simulate"), (gaps[::2], gaps[1::2]), strict=True):
            table.append([str(timing or "none"), verb, int(runs.switches["beta"].count.sum()), *np.max(own, axis=0)])
    header = ["timing", "verb", "switches", "worst time, days", "worst I, of its peak"]
    print_table(f"{CHECKED} random rules over two years, against SciPy's DOP853", header, table)


def scipy_seconds(rows: dict[str, np.ndarray]) -> tuple[float, str]:
    """The time of one run by the fastest method, at its loosest tolerance that holds 1e-5 of the peak."""
    sets = list(zip(*rows.values(), strict=True))[:TIMED]
    exact, found = np.array([on_off_seir(*own)[1] for own in sets]), []
    for method in ("LSODA", "DOP853", "RK45"):
        for rtol in (1e-5, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9):
            runs: list[np.ndarray] = []
            taken = seconds(lambda: runs.extend(on_off_seir(*own, method=method, rtol=rtol)[1] for own in sets))  # noqa: B023
            if (np.abs(runs - exact).max(axis=1) / exact.max(axis=1)).max() <= 1e-5:
                found.append((taken / len(sets), f"{method}, {rtol:g}"))
                break
    return min(found)


def sweep() -> None:
    rows = random_rules(RUNS)
    plain = {"beta": rows["beta.values.0"], "sigma": rows["sigma"], "gamma": rows["gamma"]}
    jobs = {
        "no trigger": lambda: ej.sweep(seir(0.5), plain, 730, keep=["I"]),
        "trigger": lambda: ej.sweep(on_off(), rows, 730, keep=["I"]),
        "trigger with a lag and a least time": lambda: ej.sweep(on_off(lag=3.0, hold=21.0), rows, 730, keep=["I"]),
    }
    first = [seconds(job) for job in jobs.values()]
    warm = np.min([[seconds(job) for job in jobs.values()] for _ in range(5)], axis=0)
    table = [[name, cold, 1e6 * own / RUNS, own / warm[0]] for name, cold, own in zip(jobs, first, warm, strict=True)]
    if "--no-scipy" not in sys.argv:
        peer, setting = scipy_seconds(rows)
        table.append([f"SciPy loop ({setting})", "", 1e6 * peer, peer * RUNS / warm[0]])
        print(f"\nThe sweep with the trigger is {peer * RUNS / warm[1]:,.0f} times as fast as SciPy.")
    print_table(f"{RUNS:,} runs of two years", ["job", "first call, s", "µs a run", "times no trigger"], table)


def search() -> None:
    """Each problem by `optimize` from five seeds, and by the best of a grid."""
    ranges = {"beta.on.threshold": (2000.0, 20_000.0), "beta.off.threshold": (100.0, 1999.0)}
    controls = {name: ej.Between(*ends) for name, ends in ranges.items()}
    grid = ej.grid({name: np.linspace(*ends, SIDE) for name, ends in ranges.items()})

    def days(run: ej.Trajectory) -> np.ndarray:
        return run.switches["beta"].time_on()

    def priced(run: ej.Trajectory) -> np.ndarray:
        return run["R"][..., -1] + 3000 * days(run) + 2e4 * run.switches["beta"].count

    problems: dict[str, tuple[Callable, float, float]] = {
        "fewest days under a cap, one year": (days, 12_000, 365),
        "fewest days under a cap, two years": (days, 8000, 730),
        "cases, days and switches priced": (priced, np.inf, 365),
    }
    table = []
    for name, (objective, cap, until) in problems.items():
        model, plans, best = on_off(lag=2.0, hold=14.0), [], []

        def by_grid() -> None:
            runs = ej.sweep(model, grid, until, keep=["I", "R"])  # noqa: B023
            best.append(objective(runs)[runs["I"].max(axis=1) <= cap].min())  # noqa: B023

        def by_search() -> None:
            bounds = [ej.AtMost(lambda run: jnp.max(run["I"]), cap)] if cap < np.inf else []  # noqa: B023
            options = {"controls": controls, "minimize": objective, "subject_to": bounds, "seed": len(plans)}  # noqa: B023
            plans.append(ej.optimize(model, until, **options))  # noqa: B023

        grid_time, search_time = best_seconds(by_grid, 2), np.median([seconds(by_search) for _ in range(5)])
        assert all(plan.feasible for plan in plans)
        found, tried = [plan.objective for plan in plans], max(plan.evaluations for plan in plans)
        table.append([name, f"{best[0]:.7g}", f"{min(found):.7g}", f"{max(found):.7g}", tried, grid_time, search_time])
    header = ["problem", "grid", "best seed", "worst seed", "most rules tried", "grid, s", "search, s"]
    print_table(f"Two thresholds, against a grid of {SIDE**2:,} rules", header, table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    parts = (pulses, switches, sweep, search)
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part()
