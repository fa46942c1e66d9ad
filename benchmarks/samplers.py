"""Samplers in lockstep on the simulated districts: effective draws for each gradient after warm-up.

Every chain of a batch pays for the longest trajectory among them, except in epijax's sampler, where none waits.
ChEES and MEADS are BlackJAX's (`pip install blackjax`), tuned for each series in the coordinates whitened at its mode.
"""

import warnings
from typing import Any

import blackjax
import equinox as eqx
import jax
import numpy as np
import optax

import epijax as ej
from benchmarks.harness import QUICK, print_table
from benchmarks.workloads import district_cases, district_problem
from epijax.inference.density.draws import collect
from epijax.inference.density.log_density import potential
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import as_columns, convergence
from epijax.inference.optimisers.best_fit import STARTS, accurate_mode

SERIES, CHAINS, WARM_UP = 2 if QUICK else 8, 16, 400


@eqx.filter_jit
def by_blackjax(name: str, target: Any, frame: Any, stop: Any, key: Any) -> tuple[Any, Any]:
    """(chain, draw) positions, and the gradients that each transition took."""

    def log_density(position: Any) -> Any:
        return -potential(position, target, frame, stop, True)[0]

    for_start, for_warm_up, for_draws = jax.random.split(key, 3)
    start = 0.5 * jax.random.normal(for_start, (CHAINS, target.size))
    if name == "ChEES":
        adaptation = blackjax.chees_adaptation(log_density, CHAINS)
        (states, settings), _ = adaptation.run(for_warm_up, start, 0.3, optax.adam(0.05), WARM_UP)
        step, count = blackjax.dhmc(log_density, **settings).step, 200
    else:
        (states, settings), _ = blackjax.meads_adaptation(log_density, CHAINS).run(for_warm_up, start, WARM_UP)
        step, count = blackjax.ghmc(log_density, **settings).step, 1000

    def transition(states: Any, key: Any) -> tuple[Any, Any]:
        states, info = jax.vmap(step)(jax.random.split(key, CHAINS), states)
        return states, (states.position, info.num_integration_steps)

    positions, steps = jax.lax.scan(transition, states, jax.random.split(for_draws, count))[1]
    return positions.swapaxes(0, 1), steps.T


def row(label: str, ess: list[float], steps: list[np.ndarray], *, waits: bool = True) -> list[Any]:
    """`steps` are (chain, draw) for each series."""
    paid = np.max(steps, axis=(0, 1)).sum() * len(steps[0]) if waits else np.sum(steps, axis=(1, 2))
    rates = 1000 * np.array(ess) / paid
    return [label, float(rates.mean()), float(rates.min())]


def main() -> None:
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    problems = {number: district_problem(district_cases(number)) for number in range(SERIES)}
    rows = []
    for label, vectorized in [("jittered HMC, as in epijax", True), ("NUTS", False)]:
        posts = ej.sample_each(problems, vectorized=vectorized).values()
        ess, steps = [post.diagnostics.min_ess for post in posts], [post.statistics["n_steps"] for post in posts]
        if not vectorized:  # a run that was thinned would make all the others wait for its extra transitions
            ess, steps = zip(*((e, s) for e, s in zip(ess, steps, strict=True) if (s % 2).mean() > 0.5), strict=True)
            rows.append(row("NUTS, if no chain had to wait", ess, steps, waits=False))
        rows.append(row(label, ess, steps, waits=not vectorized))
    modes = [accurate_mode(Study.checked(*one, "fit"), STARTS, np.random.default_rng(0)) for one in problems.values()]
    for name in ("ChEES", "MEADS"):
        ess, steps = [], []
        for number, (density, mode) in enumerate(modes):
            positions, taken = by_blackjax(name, density.target, mode.frame, density.study.stop, jax.random.key(number))
            draws = collect(density, mode.frame, np.asarray(positions))[0]
            ess.append(np.nanmin(convergence(as_columns(draws)[1])[1]))
            steps.append(np.asarray(taken))
        rows.append(row(name, ess, steps))
    print_table(f"{SERIES} districts: least ESS for 1,000 gradients", ["", "mean", "the worst series"], rows)


if __name__ == "__main__":
    main()
