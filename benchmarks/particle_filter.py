"""The particle filter's speed beside pypomp's, and how its cost grows with the particles and the rows.

Install pypomp in an environment of its own, and set PYPOMP_PYTHON to that environment's interpreter. It runs in
float32, under epijax's XLA flags, and is timed as one process and as one on each core, with each way of resampling.
"""

import contextlib
import itertools
import json
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

import epijax as ej
from benchmarks import stochastic_workloads as workloads
from benchmarks.control_problems import italy_ages
from benchmarks.harness import QUICK, best_seconds, print_table, public_data, seconds
from epijax.inference.optimisers.best_fit import STARTS
from epijax.inference.particles import jobs
from epijax.inference.particles.ascent import ascend
from epijax.inference.particles.maximum import climb
from epijax.inference.particles.points import Prior
from epijax.inference.particles.reliability import log_mean
from epijax.inference.particles.setting import PARTICLES, Setting

Filter = Callable[[int], np.ndarray]
REPLICATES, ROUNDS = 10, 2 if QUICK else 5


def consett() -> tuple[ej.Model, ej.Incidence, dict[str, Any]]:
    """The model, its observation, and the same for the peer."""
    values = workloads.PUBLISHED
    parameters = {"beta": values["beta"], "gamma": 2.0, "rho": values["reported"], "eta": 0.5885}
    work = {"name": "consett", "population": workloads.TOWN, "size": 10, "steps": 7, "particles": 5000}
    return *workloads.consett(**values), work | {"parameters": parameters, "cases": workloads.CONSETT.tolist()}


def sixteen_ages() -> tuple[ej.Model, ej.Incidence, dict[str, Any]]:
    """An SEIR model of 100,000 people with Italy's ages and contacts, and 100 days of simulated cases."""
    ages = italy_ages(public_data())
    sizes, rates = np.round(1e5 * ages.sizes / ages.sizes.sum()), {"beta": ages.beta, "sigma": 1 / 3, "gamma": 0.2}
    base = ej.models.SEIR(**rates, initial={"I": np.full(16, 2.0)})
    model = ej.stratify(base, groups=ages.labels, population=sizes, contacts=ages.contacts)
    onsets = ej.simulate_stochastic(model, 100, runs=1, method="euler", step=0.5).flow("onset")[0].sum(axis=1)
    cases = np.random.default_rng(0).negative_binomial(10, 10 / (10 + 0.3 * onsets))
    seen = ej.Incidence("onset", cases, ascertainment=0.3, noise=ej.NegativeBinomial(0.1), outliers=False, closed=False)
    work = {"name": "ages", "population": sizes.tolist(), "contacts": ages.contacts.tolist(), "seeds": 2, "size": 10}
    return (
        model,
        seen,
        work | {"steps": 2, "particles": 2000, "parameters": rates | {"rho": 0.3}, "cases": cases.tolist()},
    )


def ours(model: ej.Model, seen: ej.Incidence, particles: int, steps: int) -> Filter:
    options = {"particles": particles, "replicates": REPLICATES, "stochastic": "euler", "step": 1 / steps}
    return lambda seed: ej.particle_filter(model, seen, seed=seed, **options).replicates


@contextlib.contextmanager
def pypomp(python: str, work: dict[str, Any], each_core: bool, threshold: float) -> Iterator[Filter]:
    """The peer's filter, in one process or in one pinned to each core."""
    pins = [["taskset", "-c", str(core)] for core in os.sched_getaffinity(0)] if each_core else [[]]
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_prefer_vector_width=512"
    environment = os.environ | {"JAX_ENABLE_X64": "0", "XLA_FLAGS": flags}
    command, pipe = [python, str(Path(__file__).with_name("peer_pypomp.py"))], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        peers = [
            stack.enter_context(subprocess.Popen(pin + command, stdin=pipe, stdout=pipe, text=True, env=environment))
            for pin in pins
        ]
        for peer, share in zip(peers, np.array_split(range(REPLICATES), len(peers)), strict=True):
            print(json.dumps(work | {"replicates": len(share), "threshold": threshold}), file=peer.stdin, flush=True)

        def run(seed: int) -> np.ndarray:
            for number, peer in enumerate(peers):
                print(seed * len(peers) + number, file=peer.stdin, flush=True)
            return np.concatenate([json.loads(peer.stdout.readline()) for peer in peers])

        yield run


def race(model: ej.Model, seen: ej.Incidence, work: dict[str, Any]) -> None:
    with contextlib.ExitStack() as stack:
        filters = {"epijax": ours(model, seen, work["particles"], work["steps"])}
        python = os.environ.get("PYPOMP_PYTHON")
        for each_core, threshold in itertools.product((False, True), (0.0, 0.7)) if python else ():
            name = f"pypomp, {'a process a core' if each_core else 'one process'}, thresh={threshold}"
            filters[name] = stack.enter_context(pypomp(python, work, each_core, threshold))
        times: dict[str, list[float]] = {name: [] for name in filters}
        found: dict[str, list[float]] = {name: [] for name in filters}
        for seed, name in itertools.product(range(1 + ROUNDS), filters):  # they take turns
            times[name].append(seconds(lambda name=name, seed=seed: found[name].extend(filters[name](seed))))
    steps = REPLICATES * work["particles"] * work["steps"] * len(work["cases"])
    median = {name: np.median(own[1:]) for name, own in times.items()}
    rows = [
        [name, steps / median[name] / 1e6, median[name] / median["epijax"], f"{mean:.2f} ({error:.2f})", np.std(own)]
        for name, own in found.items()
        for mean, error in [log_mean(np.array(own))]
    ]
    header = ["", "million particle steps a second", "times epijax's time", "log likelihood (error)", "one filter's sd"]
    print_table(work["name"], header, rows)


def working_memory(model: ej.Model, seen: ej.Incidence, particles: int) -> int:
    """The bytes that one compiled filter needs, beside its data and its results."""
    space, row = Setting.checked(model, seen, "euler", 0.5, "particle_filter").space({}, 2), {"draw": {}}
    one = eqx.filter_jit(jobs.only_tallies).lower(space, particles, row | {"key": np.ones(2, np.uint32)}, np.int32(1))
    return one.compile().compiled.memory_analysis().temp_size_in_bytes


def growth() -> None:
    """On an endemic model, so that a longer series is more of the same."""
    model = ej.models.SIRS(beta=0.4, gamma=0.2, omega=0.05, population=5000, initial={"I": 500, "R": 2000})
    infections = ej.simulate_stochastic(model, 2800, runs=1, method="euler", step=0.5).flow("infection")[0]
    cases, times, memory = np.random.default_rng(0).poisson(0.2 * infections), {}, {}
    for particles, rows in [(200, 280), (2000, 280), (20_000, 280), (2000, 2800)]:
        seen = ej.Incidence(
            "infection", cases[:rows], ascertainment=0.2, noise=ej.Poisson(), closed=False, outliers=False
        )
        run = ours(model, seen, particles, 2)
        run(0)
        times[particles, rows] = best_seconds(lambda run=run: run(1), ROUNDS)
        if particles == 2000:
            memory[rows] = working_memory(model, seen, particles)
    rows = [
        ["200 to 2,000 particles", times[2000, 280] / times[200, 280]],
        ["2,000 to 20,000 particles", times[20_000, 280] / times[2000, 280]],
        ["280 to 2,800 rows", times[2000, 2800] / times[2000, 280]],
    ]
    rows.append(["280 to 2,800 rows: working memory", memory[2800] / memory[280]])
    print_table("Ten times the work", ["", "times the cost"], rows)


def from_wide_starts() -> None:
    """Consett's best fit by IF2 alone, and after the gradient steps. Each is measured by the same large filters."""
    model, seen = workloads.consett(**workloads.WIDE)
    setting, rows = Setting.checked(model, seen, "euler", 1 / 7, "fit"), []
    for seed in range(1 if QUICK else 3):
        prior = Prior.of(setting, rng := np.random.default_rng(seed))
        top = climb(setting, prior, STARTS, PARTICLES, rng)
        draws = prior.draws(np.array([top.point, ascend(top.likelihood, top.point, prior.spread, rng)]))
        filtered = ej.particle_filter(model, seen, parameters=draws, particles=20_000, **workloads.WEEK_OF_STEPS)
        rows.append([seed, *(f"{value:.2f}" for value in filtered.log_likelihood), filtered.error.max()])
    print_table("Consett from wide starts", ["seed", "IF2", "then gradients", "error"], rows)


if __name__ == "__main__":
    race(*consett())
    race(*sixteen_ages())
    growth()
    from_wide_starts()
