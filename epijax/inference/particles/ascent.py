"""Refining the result of iterated filtering by gradients through the filter (Tan, Hooker and Ionides 2024).

The step is Newton's, with the sum of the outer products of each report's score for the curvature (Berndt, Hall, Hall
and Hausman 1974). The gradient is noisy, and more so the more people move, so a step stands only if it measures better.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.inference.particles import jobs
from epijax.inference.particles.batches import filters_of, keys_from
from epijax.inference.particles.points import Likelihood, constrained
from epijax.inference.particles.reliability import log_mean
from epijax.inference.particles.state_space import StateSpace
from epijax.runtime.arrays import Array, Scalar, as_floats

_MOST_STEPS, _REPLICATES = 6, 8
_LENGTHS = np.array([0.0, 0.5, 1.0])
_WORTH_A_STEP = 0.02  # the gain in log density that the curvature promises


def _slopes(space: StateSpace, particles: int, row: PyTree, stop: Scalar, jacobian: Array) -> Array:
    """(time, size): the derivatives of each cell's log likelihood, and last those of the log prior."""

    def terms(point: Array) -> Array:
        draw, log_prior = constrained(space.target, point, jacobian)
        tally = jobs.only_tallies(space, particles, {"draw": draw, "key": row["key"]}, stop)
        return jnp.append(tally.log_likelihood, log_prior)

    return jax.jacfwd(terms)(row["point"])


def ascend(likelihood: Likelihood, point: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point that is no worse. `spread` is the prior's, and bounds a step where the data say nothing."""
    setting, space = likelihood.setting, likelihood.space
    free = np.concatenate([np.full(site.size, not setting.has_no_gradient(site.name)) for site in space.target.sites])
    slopes_at = filters_of(_slopes, space, likelihood.particles)
    for _ in range(_MOST_STEPS if free.any() else 0):
        rows = {"point": as_floats(np.tile(point, (_REPLICATES, 1))), "key": keys_from(rng, _REPLICATES)}
        slopes = slopes_at(rows, likelihood.stop, likelihood.jacobian).mean(axis=0)[:, free]
        if not np.isfinite(slopes).all():
            break
        by_report = np.diff(np.cumsum(slopes, axis=0)[space.reported_cells], axis=0, prepend=0.0)
        gradient, step = slopes.sum(axis=0), np.zeros(len(point))
        step[free] = np.linalg.solve(by_report.T @ by_report + np.diag(spread[free] ** -2), gradient)
        if gradient @ step[free] / 2 < _WORTH_A_STEP:
            break
        tried = point + np.outer(_LENGTHS, step)
        tally, log_prior = likelihood.replicated(tried, keys_from(rng, _REPLICATES))
        values, errors = log_mean(tally.log_likelihood.sum(axis=2))
        best = int(np.argmax(values + log_prior - errors * (_LENGTHS > 0)))
        if not best:
            break
        point = tried[best]
    return point
