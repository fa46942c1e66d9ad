"""The best single set of values for a stochastic model: iterated filtering from several starts, then gradients."""

from typing import NamedTuple, NoReturn

import jax
import numpy as np

from epijax.checks import Check
from epijax.inference.particles import jobs
from epijax.inference.particles.ascent import ascend
from epijax.inference.particles.batches import keys_from
from epijax.inference.particles.filtered import Filtered, Run, filter_through
from epijax.inference.particles.iterated import iterate
from epijax.inference.particles.points import Likelihood, Points, Prior, all_values
from epijax.inference.particles.reliability import doubts_about, log_mean
from epijax.inference.particles.setting import Setting
from epijax.inference.priors.sites import Draw
from epijax.runtime.errors import InputError
from epijax.runtime.rows import take_rows

REPLICATES = 10
_CANDIDATES_FOR_EACH_START = 16
# The steps of a pass, as shares of the prior's spread: from afar, and from near the top.
_WIDE, _NARROW = np.geomspace(0.3, 0.03, 50), np.geomspace(0.1, 0.01, 40)
_MOST_ROUNDS = 6
_SETTLED = 0.25  # the gain in log density, beyond its error, below which a round has found nothing new


class Maximum(NamedTuple):
    """Where the search ended, with its log posterior density and the standard error of that."""

    likelihood: Likelihood
    point: np.ndarray
    value: float
    error: float
    converged: bool = False


def heights(
    likelihood: Likelihood, points: Points, rng: np.random.Generator, *, with_prior: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The log density at each point, and its standard error."""
    tally, log_prior = likelihood.replicated(points, keys_from(rng, REPLICATES))
    values, errors = log_mean(tally.log_likelihood.sum(axis=2))
    return np.nan_to_num(values + log_prior if with_prior else values, nan=-np.inf, neginf=-np.inf), errors


def refuse_impossible_data(likelihood: Likelihood, points: Points, rng: np.random.Generator) -> NoReturn:
    """Name the report that stops every particle, at the point that gets furthest."""
    tally = likelihood.replicated(points, keys_from(rng, 4))[0]
    reached = np.isfinite(np.cumsum(tally.log_likelihood, axis=2)).sum(axis=2).max(axis=1)
    checks = doubts_about(likelihood.setting.study, take_rows(tally, int(reached.argmax())), likelihood.particles)
    raise InputError(
        " ".join(["The model can hardly give these data at any values that were tried.", *(c.message for c in checks)])
    )


def climb(setting: Setting, prior: Prior, starts: int, particles: int, rng: np.random.Generator) -> Maximum:
    """Search from the prior, and then again from the best results for as long as that gains anything."""
    space = setting.space(prior.draws(prior.points), setting.substeps(prior.draw(prior.centre), final=False))
    likelihood = Likelihood(setting, space, particles, prior.jacobian_for_a_mode())
    candidates = prior.points[: _CANDIDATES_FOR_EACH_START * starts]
    tally, log_prior = likelihood(candidates, keys_from(rng, len(candidates)))
    # A filter that dies still says how far it got.
    ranked = np.argsort(-np.maximum(tally.log_likelihood, -100.0).sum(axis=1) - log_prior)
    points = iterate(likelihood, candidates[ranked[:starts]], np.outer(_WIDE, prior.spread), rng)
    likelihood = likelihood.with_steps_for(prior.draw(points[heights(likelihood, points, rng)[0].argmax()]), final=True)
    values, errors = heights(likelihood, points, rng)
    for _ in range(_MOST_ROUNDS):
        order = np.argsort(-values)
        before, doubt = values[order[0]], min(errors[order[0]], 1.0)
        better_half = points[np.resize(order[: (starts + 1) // 2], starts)]
        points = np.vstack([points[order[0]], iterate(likelihood, better_half, np.outer(_NARROW, prior.spread), rng)])
        values, errors = heights(likelihood, points, rng)
        if not np.isfinite(values).any():
            refuse_impossible_data(likelihood, points, rng)
        if converged := bool(values.max() < max(before, values[0]) + _SETTLED + doubt):
            break
    best = int(values.argmax())
    return Maximum(likelihood, points[best], values[best], errors[best], converged)


def most_probable_values(
    setting: Setting, starts: int, particles: int, rng: np.random.Generator
) -> tuple[Draw, Filtered, tuple[Check, ...]]:
    """The values at the mode, with each random walk at its mean given all the data; the filter there; and doubts."""
    prior = Prior.of(setting, rng)
    top = climb(setting, prior, starts, particles, rng)
    draws = prior.draws(ascend(top.likelihood, top.point, prior.spread, rng)[None])
    run = Run(setting, top.likelihood.space, draws, None, keys_from(rng, REPLICATES), particles)
    filtered, departures = filter_through(run), {}
    if not np.isfinite(filtered.log_likelihood):
        refuse_impossible_data(top.likelihood, top.point[None], rng)
    if any(site["over_time"] for site in setting.study.sites.values()):
        found = run(jobs.paths, run.stop, np.zeros(100))
        alive = np.isfinite(found.log_likelihood)
        departures = jax.tree.map(lambda values: values[alive].mean(axis=(0, -1))[None], found.departures)
    message = "The search for the best fit was still gaining when it stopped, so the estimates may be wrong."
    checks = filtered.checks + (() if top.converged else (Check("mode_not_found", message),))
    return take_rows(all_values(setting, draws, departures)[0], 0), filtered, checks
