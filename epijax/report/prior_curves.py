"""Each prior's density, over the range of its posterior.

Densities compile far faster than draws from the priors would.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from epijax.inference.density.problem import Problem
from epijax.inference.priors.sites import Draw, given
from epijax.inference.results.posterior import Posterior
from epijax.runtime.arrays import as_floats
from epijax.runtime.kernels import Kernel

_POINTS = 200


class Curve(NamedTuple):
    """One number's posterior `draws`, and its prior `density` `at` rising values."""

    label: str
    draws: np.ndarray
    at: np.ndarray
    density: np.ndarray


def _densities(problem: Problem, grids: Draw) -> tuple[Draw, Draw]:
    def at_one_point(point: Draw) -> tuple[Draw, Draw]:
        with handlers.trace() as sites, given(point):
            problem.sample_priors()
        densities = {
            name: jnp.where(site["fn"].support(site["value"]), jnp.exp(site["fn"].log_prob(site["value"])), jnp.nan)
            for name, site in sites.items()
            if site["type"] == "sample" and not site["fn"].event_shape
        }
        return densities, {name: site["value"] for name, site in sites.items() if f"{name}.logits" in densities}

    return jax.vmap(at_one_point)(grids)


def _grid(draws: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    margin = 0.6 * (high - low) if len(draws) > 1 else np.maximum(np.abs(high), 1e-6)
    return np.linspace(low - margin, high + margin, _POINTS)


def start_prior_curves(posterior: Posterior) -> Callable[[], list[Curve]]:
    """Start compiling in the background. The function returned waits, and gives a curve for each number."""
    study = posterior.study
    draws = {name: values.reshape(posterior.size, *values.shape[2:]) for name, values in posterior.draws.items()}
    # Each grid is run twice in different company: a density that changes is conditional, and is no marginal prior.
    orders, grids = {}, {}
    rng = np.random.default_rng(0)
    for name, padded in posterior.take(1, horizon=study.times.until).items():
        if name not in study.sites:  # a stochastic fit's path
            continue
        orders[name] = np.append(np.arange(_POINTS), rng.permutation(_POINTS))
        grid = np.repeat(padded, _POINTS, axis=0) if study.sites[name]["innovations"] else _grid(draws[name])
        grids[name] = as_floats(grid[orders[name]])
    kernel = Kernel(_densities, study.problem(posterior.method), grids)

    def curves() -> list[Curve]:
        densities, derived = jax.tree.map(np.asarray, kernel(grids))
        found = []
        for name in (name for name in study.sites if name in densities):
            density = densities[name][:_POINTS]
            if np.allclose(density[orders[name]], densities[name], equal_nan=True):
                shown = parent if (parent := name.removesuffix(".logits")) in derived else name
                found += _each_number(shown, draws[shown], grids[name], derived.get(shown, grids[name]), density)
        return found

    return curves


def _each_number(
    name: str, draws: np.ndarray, sampled: np.ndarray, shown: np.ndarray, density: np.ndarray
) -> list[Curve]:
    """The curves of an array's entries, carried from the scale on which they are sampled to that shown."""
    curves = []
    for index in np.ndindex(density.shape[1:]):
        rows = (slice(_POINTS), *index)
        with np.errstate(all="ignore"):
            stretched = density[rows] * np.abs(np.gradient(sampled[rows]) / np.gradient(shown[rows]))
        label = f"{name}[{','.join(map(str, index))}]" if index else name
        curves.append(Curve(label, draws[(slice(None), *index)], shown[rows], stretched))
    return curves
