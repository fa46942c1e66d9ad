"""The school and Italy posteriors beside numpyro with `diffeqsolve`, and beside Stan if R has rstan.

Every JAX peer runs under the XLA flags that epijax sets. Name parts to run only those: gradient, school, italy,
next_day, scaling.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import epijax as ej
from benchmarks.harness import QUICK, has_rstan, in_cold_process, print_table, public_data, seconds

DRAWS, REPEATS = (100, 1) if QUICK else (1000, 3)


def least_ess(columns: np.ndarray) -> float:
    """One measure for every sampler: the least bulk or tail ESS of any parameter."""
    from epijax.inference.diagnostics.convergence import convergence

    return float(np.nanmin(convergence(columns)[1]))


def by_epijax(name: str) -> dict[str, float]:
    from benchmarks.workloads import italy_cases, italy_problem, school_problem

    sample, results = ej.sample, {}
    # The second fit is to other data of the same shape: the cases with a new draw of noise.
    cases = italy_cases(public_data()) if name == "italy" else None
    for seed, stage in enumerate(["cold", "warm"] if name == "italy" else ["cold"]):
        began = time.perf_counter()
        if seed:
            cases = cases * 0 + np.random.default_rng(0).poisson(cases)
        posterior = sample(
            *(school_problem() if cases is None else italy_problem(cases)), chains=2, draws=DRAWS, seed=seed
        )
        results |= {stage: time.perf_counter() - began, f"{stage}_ess": posterior.diagnostics.min_ess}
    return results


def school_by_numpyro() -> dict[str, float]:
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_median

    from benchmarks.peers_jax import school
    from epijax.data.examples import BOYS_IN_BED

    began = time.perf_counter()
    # Parallel chains fail on diffeqsolve's default adjoint, and vectorised ones wait for each other's trees.
    kernel = NUTS(school, init_strategy=init_to_median, dense_mass=True)
    chains = MCMC(
        kernel, num_warmup=300, num_samples=DRAWS, num_chains=2, chain_method="sequential", progress_bar=False
    )
    chains.run(jax.random.key(0), BOYS_IN_BED.to_numpy())
    columns = np.stack(list(chains.get_samples(group_by_chain=True).values()), axis=-1)
    return {"cold": time.perf_counter() - began, "cold_ess": least_ess(columns)}


def italy_by_stan() -> dict[str, float] | None:
    from benchmarks.workloads import italy_cases

    if not has_rstan():
        return None
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/cases.txt", italy_cases(public_data()), fmt="%d")
        subprocess.run(
            ["Rscript", here / "italy.R", here / "italy.stan", folder, str(DRAWS)], check=True, stdout=sys.stderr
        )
        compiling, sampling = np.loadtxt(f"{folder}/seconds.txt")
        columns = np.loadtxt(f"{folder}/draws.txt").reshape(2, DRAWS, -1)
    print(f"Stan's mean R0: {4 * np.exp(columns[..., 0]).mean():.3f}", file=sys.stderr)
    return {"cold": compiling + sampling, "warm": sampling, "ess": least_ess(columns)}


def gradient_seconds(*problems: tuple[Any, Any]) -> np.ndarray:
    """For each function and position, the time of one gradient inside a compiled loop. They take turns."""
    loops = [gradient_loop(*problem) for problem in problems]
    return np.min([[seconds(loop) for loop in loops] for _ in range(30)], axis=0) / 200


def gradient_loop(value_and_gradient: Any, position: Any) -> Any:
    """A call that takes 200 gradients, as a sampler would."""
    import jax

    def step(position: Any, _: None) -> tuple[Any, Any]:
        value, gradient = value_and_gradient(position)
        return position - 1e-12 * gradient, value

    loop = jax.jit(lambda position: jax.lax.scan(step, position, length=200)[1])
    if not np.isfinite(loop(position)).all():
        raise RuntimeError("The density is not finite where it is timed.")
    return functools.partial(loop, position)


def epijax_gradient(cases: Any, *, at_mode: bool = True) -> tuple[Any, Any]:
    from benchmarks.workloads import italy_problem
    from epijax.inference.density.log_density import Density, evaluate
    from epijax.inference.density.problem import Study
    from epijax.inference.optimisers.mode import find_mode

    study = Study.checked(*italy_problem(cases), "sample")
    density = Density(study, study.first_method())
    frame = find_mode(density, 1, np.random.default_rng(0)).frame if at_mode else density.target.plain_frame()
    position = density.origin
    for site in () if at_mode else density.target.sites:
        position[site.span] = {"beta.start": np.log(0.25), "initial.I": 8.0}.get(site.name, 0.0)
    return lambda x: evaluate(density.target, frame, study.stop, x)[:2], position


def gradient() -> None:
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import potential_energy

    from benchmarks.peers_jax import italy
    from benchmarks.workloads import italy_cases, italy_problem

    cases = italy_cases(public_data())
    best = ej.fit(*italy_problem(cases))
    logs = {"first": best["beta.start"], "scale": best["beta.scale"], "log_seed": best["initial.I"], "spread": 0.2}
    values = {name: np.log(value) for name, value in logs.items()}
    position, unravel = ravel_pytree(values | {"steps": best["beta.steps"], "weekday": np.zeros(7)})
    peer = jax.value_and_grad(lambda x: potential_energy(italy, (cases.to_numpy(),), {}, unravel(x)))
    ours, theirs = gradient_seconds(epijax_gradient(cases), (peer, position))
    rows = [["epijax", ours * 1e6, 1.0], ["numpyro with diffeqsolve", theirs * 1e6, theirs / ours]]
    print_table("Italy, one gradient", ["", "µs", "times epijax's"], rows)


def school() -> None:
    ours = in_cold_process(__spec__.name, "by_epijax", "school")
    results = {"epijax": ours, "numpyro with diffeqsolve": in_cold_process(__spec__.name, "school_by_numpyro")}
    rows = [
        [
            name,
            r["cold_ess"],
            r["cold"],
            r["cold"] / ours["cold"],
            r["process_seconds"],
            r["process_seconds"] / ours["process_seconds"],
        ]
        for name, r in results.items()
    ]
    print_table("School, cold", ["", "least ESS", "s without imports", "ratio", "s with imports", "ratio"], rows)


def italy() -> None:
    turns = [(in_cold_process(__spec__.name, "by_epijax", "italy"), italy_by_stan()) for _ in range(REPEATS)]
    ours, stan = (
        runs[0] and {key: np.median([run[key] for run in runs]) for key in runs[0]} for runs in zip(*turns, strict=True)
    )
    ours["cold"] = ours["process_seconds"] - ours["warm"]
    rows = []
    for stage, label in {"cold": "cold process, with imports and compiling", "warm": "new data, sampling only"}.items():
        rate = ours[f"{stage}_ess"] / ours[stage]
        peer = [stan[stage], stan["ess"], rate / (stan["ess"] / stan[stage])] if stan else ["-"] * 3
        rows.append([label, ours[stage], ours[f"{stage}_ess"], *peer])
    print_table("Italy", ["", "epijax, s", "ESS", "Stan, s", "ESS", "ESS a second, times Stan's"], rows)
    print(f"\nepijax's peak memory: {ours['peak_megabytes']:,.0f} MB")


def next_day() -> None:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "EPIJAX_"))}
    command = [sys.executable, "-m", "epijax", "fit", public_data() / "italy_national.csv"]
    command += ["--column", "nuovi_positivi", "--population", "60000000", "--ascertainment", "0.1"]

    def two_days() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            options = {"env": environment | {"XDG_CACHE_HOME": folder}, "check": True, "capture_output": True}
            days = ([*command, "--out", f"{folder}/out", "--to", last] for last in ("2020-06-28", "2020-06-29"))
            return [seconds(functools.partial(subprocess.run, day, **options)) for day in days]

    cold, cached = np.median([two_days() for _ in range(REPEATS)], axis=0)
    header = ["empty cache, s", "next day's file, s", "ratio"]
    print_table("epijax fit, with its report", header, [[cold, cached, cached / cold]])


def scaling() -> None:
    from benchmarks.workloads import italy_cases, italy_problem

    cases = italy_cases(public_data(), 1400).clip(lower=0)
    short, long = gradient_seconds(*(epijax_gradient(cases.iloc[:days], at_mode=False) for days in (140, 1400)))
    problem = italy_problem(cases.iloc[:126])
    ej.sample(*problem, chains=2, draws=DRAWS)
    few, many = (seconds(lambda n=n: ej.sample(*problem, chains=2, draws=n)) for n in (DRAWS, 10 * DRAWS))
    rows = [
        ["a gradient, 140 to 1,400 days", long / short],
        [f"sampling, {DRAWS:,} to {10 * DRAWS:,} draws", many / few],
    ]
    print_table("Ten times the size", ["", "times the cost"], rows)


if __name__ == "__main__":
    parts = [gradient, school, italy, next_day, scaling]
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
