"""The school and Italy posteriors beside numpyro with `diffeqsolve`, and beside Stan if R has rstan.

Every JAX peer runs under the XLA flags that epijax sets. Its gradient has the faster of epijax's compiler options and
XLA's own. Name parts to run only those: gradient, school, italy, next_day, scaling.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import epijax as ej
from benchmarks.harness import QUICK, has_rstan, in_cold_process, public_data, seconds
from benchmarks.records import Comparison, Measurement, record

DRAWS, REPEATS = (100, 1) if QUICK else (1000, 3)
GRADIENTS = 200
NUMPYRO = "numpyro with `diffeqsolve`"
LIBRARIES = ("jax", "equinox", "numpyro", "optax", "pandas", "matplotlib.figure", "h5netcdf", "jinja2", "typer")


def least_ess(columns: np.ndarray) -> float:
    """One measure for every sampler: the least bulk or tail ESS of any parameter."""
    from epijax.inference.diagnostics.convergence import convergence

    return float(np.nanmin(convergence(columns)[1]))


def school_by_epijax() -> dict[str, float]:
    from benchmarks.workloads import school_problem

    sample, began = ej.sample, time.perf_counter()
    posterior = sample(*school_problem(), chains=2, draws=DRAWS)
    return {"cold": time.perf_counter() - began, "cold_ess": posterior.diagnostics.min_ess}


def italy_by_epijax(seed: int) -> dict[str, Any]:
    """The first fit's ESS; then the seconds and ESS of fits to other data of the same shape, with new noise."""
    from benchmarks.workloads import italy_cases, italy_problem

    cases, rng, later = italy_cases(public_data()), np.random.default_rng(seed), []
    first = ej.sample(*italy_problem(cases), chains=2, draws=DRAWS, seed=seed)
    for number in range(REPEATS):
        began = time.perf_counter()
        problem = italy_problem(cases * 0 + rng.poisson(cases))
        posterior = ej.sample(*problem, chains=2, draws=DRAWS, seed=REPEATS * (seed + 1) + number)
        later.append((time.perf_counter() - began, posterior.diagnostics.min_ess))
    return {"ess": first.diagnostics.min_ess, "later": later}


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


def gradient_seconds(*loops: Callable[[], Any]) -> np.ndarray:
    """The time of one gradient in each of these loops. They take turns."""
    if not all(np.isfinite(loop()).all() for loop in loops):
        raise RuntimeError("The density is not finite where it is timed.")
    return np.min([[seconds(loop) for loop in loops] for _ in range(40)], axis=0) / GRADIENTS


def gradient_loop(
    value_and_gradient: Any, fixed: Any, position: Any, *, tuned: bool = True, brief: bool = False
) -> Callable[[], Any]:
    """A call that takes many gradients in a compiled loop, as a sampler does. `fixed` is the first argument."""
    import jax

    from epijax.runtime.kernels import Kernel

    def loop(fixed: Any, position: Any) -> Any:
        def step(position: Any, _: None) -> tuple[Any, Any]:
            value, gradient = value_and_gradient(fixed, position)
            return position - 1e-12 * gradient, value

        return jax.lax.scan(step, position, length=GRADIENTS)[1]

    return functools.partial(
        Kernel(loop, fixed, position, brief=brief) if tuned else functools.partial(jax.jit(loop), fixed), position
    )


def epijax_gradient(cases: Any) -> Callable[[], Any]:
    """The gradient with its whitening, whose cost does not depend on the frame's values."""
    from benchmarks.workloads import italy_problem
    from epijax.inference.density.coordinates import Target
    from epijax.inference.density.log_density import evaluate, suits_scalars
    from epijax.inference.density.problem import Study

    study = Study.checked(*italy_problem(cases), "sample")
    target = Target.of(study, study.first_method())
    position, as_scalars = np.zeros(target.size), suits_scalars(target)
    for site in target.sites:
        position[site.span] = {"beta.start": np.log(0.25), "initial.I": 8.0}.get(site.name, 0.0)
    fixed = (target, target.plain_frame(), study.stop)
    return gradient_loop(lambda fixed, x: evaluate(*fixed, x, as_scalars)[:2], fixed, position, brief=as_scalars)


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

    def potential(position: Any, counts: Any) -> Any:
        return potential_energy(italy, (counts,), {}, unravel(position))

    def peer(counts: Any, position: Any) -> Any:
        return jax.value_and_grad(potential)(position, counts)

    peers = (gradient_loop(peer, cases.to_numpy(), position, tuned=tuned) for tuned in (True, False))
    ours, *theirs = gradient_seconds(epijax_gradient(cases), *peers)
    record("gradient", [Comparison("Italy, one gradient", NUMPYRO, ours, min(theirs))])


def school() -> None:
    ours, theirs = (in_cold_process(__spec__.name, job) for job in ("school_by_epijax", "school_by_numpyro"))
    print(f"Least ESS: {ours['cold_ess']:.0f} by epijax, and {theirs['cold_ess']:.0f} by numpyro.")
    job = "the boarding school's posterior, from cold"
    record("school", [Comparison(job, NUMPYRO, ours["process_seconds"], theirs["process_seconds"])])


def italy() -> None:
    """Stan takes a minute, so it runs once, between epijax's processes."""
    runs = [in_cold_process(__spec__.name, "italy_by_epijax", 0)]
    stan = italy_by_stan()
    runs += [in_cold_process(__spec__.name, "italy_by_epijax", seed) for seed in range(1, REPEATS)]
    fits = {
        "cold": [(run["process_seconds"] - sum(time for time, _ in run["later"]), run["ess"]) for run in runs],
        "warm": [fit for run in runs for fit in run["later"]],
    }
    figures: list[Comparison | Measurement] = []
    for stage, job in {"cold": "Italy's posterior, from cold", "warm": "Italy's posterior, on new data"}.items():
        times, ess = np.transpose(fits[stage])
        print(f"{job}: {times.round(2)} s, ESS {ess.round()}")
        if stan is None:
            figures.append(Measurement(job, np.median(times), "s"))
        else:
            gain = np.median(ess / times) / (stan["ess"] / stan[stage])
            figures.append(Comparison(job, "Stan", np.median(times), stan[stage], gain, headline=True))
    figures.append(Measurement("Italy: epijax's least ESS", np.median([run["ess"] for run in runs])))
    figures += [Measurement("Italy: Stan's least ESS", stan["ess"])] if stan else []
    figures.append(Measurement("Italy: peak memory", max(run["peak_megabytes"] for run in runs), "MB"))
    record("italy", figures)


def next_day() -> None:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "EPIJAX_"))}
    command = [sys.executable, "-m", "epijax", "fit", public_data() / "italy_national.csv"]
    command += ["--column", "nuovi_positivi", "--population", "60000000", "--ascertainment", "0.1"]

    def two_days() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            options = {"env": environment | {"XDG_CACHE_HOME": folder}, "check": True, "capture_output": True}
            days = ([*command, "--out", f"{folder}/out", "--to", last] for last in ("2020-06-28", "2020-06-29"))
            return [seconds(functools.partial(subprocess.run, day, **options)) for day in days]

    # What any command that fits and draws must wait for.
    libraries = [sys.executable, "-c", f"import gc; gc.disable(); import {', '.join(LIBRARIES)}; gc.freeze()"]
    cold, cached = np.mean([two_days() for _ in range(1 if QUICK else 2)], axis=0)
    imports = seconds(functools.partial(subprocess.run, libraries, check=True))
    figures = [
        Measurement("`epijax fit` on Italy, with an empty cache", cold, "s"),
        Measurement("the same on the next day's file", cached, "s"),
        Measurement("the next day's time, over the first's", cached / cold),
        Measurement("importing its libraries, and nothing else", imports, "s"),
    ]
    record("next_day", figures)


def scaling() -> None:
    from benchmarks.workloads import italy_cases

    cases = italy_cases(public_data(), 1400).clip(lower=0)
    short, long = gradient_seconds(*(epijax_gradient(cases.iloc[:days]) for days in (140, 1400)))
    print(f"A gradient takes {1e6 * short:.1f} µs over 140 days, and {1e6 * long:.0f} µs over 1,400.")
    record("scaling", [Measurement("a gradient for 1,400 days, over one for 140", long / short, "times")])


if __name__ == "__main__":
    parts = [gradient, school, italy, next_day, scaling]
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
