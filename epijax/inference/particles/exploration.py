"""From the deterministic fit to a proposal that resembles the stochastic posterior, and a number of particles.

Each round draws points from the proposal q and weights them by (p / q)^phi, where p is the posterior density with a
filter's estimate for the likelihood. The power phi is the largest, up to 1, that leaves enough points to fit the next q
to. An ODE's posterior can be far too narrow, and in the wrong place, so the first q mixes it with the prior.

The particles are then set so that the log likelihood has a variance of about 1 where the posterior lies, which costs
least for each independent draw (Doucet, Pitt, Deligiannidis and Kohn 2015).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epijax.inference.density.log_density import Density
from epijax.inference.optimisers.mode import UnsolvedError, find_mode
from epijax.inference.particles.batches import keys_from
from epijax.inference.particles.maximum import refuse_impossible_data
from epijax.inference.particles.points import Likelihood, Points, Prior
from epijax.inference.particles.proposals import Mixture
from epijax.inference.particles.setting import Setting
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError

_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 16384
_MOST_DRAWS_IN_A_FILTER = 2e7  # about a tenth of a second
_WANTED_VARIANCE = 1.2
_FEWEST_POINTS, _POINTS_FOR_EACH_PARAMETER, _KEPT_SHARE = 400, 80, 0.12
_MOST_ROUNDS, _ROUNDS_BEFORE_A_CHECK = 16, 4
_POINTS_CHECKED, _REPLICATES = 8, 12


class Trials(NamedTuple):
    """Points, the keys of their filters, the log posterior densities that those gave, and whether a rate failed."""

    points: Points
    keys: np.ndarray
    log_density: np.ndarray
    failed: np.ndarray

    @classmethod
    def at(cls, likelihood: Likelihood, points: Points, rng: np.random.Generator) -> "Trials":
        keys = keys_from(rng, len(points))
        tally, log_prior = likelihood(points, keys)
        values = tally.log_likelihood.sum(axis=1) + log_prior
        return cls(points, keys, np.where(np.isfinite(values), values, -np.inf), np.asarray(tally.failed.any(axis=1)))


class Exploration(NamedTuple):
    """The last round's trials and their weights, the proposal fitted to them, and the log likelihood's variance."""

    likelihood: Likelihood
    trials: Trials
    weights: np.ndarray
    proposal: Mixture
    variance: float

    @property
    def centre(self) -> np.ndarray:
        return self.weights @ self.trials.points


def tempered(log_ratios: np.ndarray, effective: float) -> tuple[np.ndarray, float]:
    """Weights from the highest power of these ratios, up to 1, that is worth so many points; and that power."""
    is_finite = np.isfinite(log_ratios)
    for power in 0.8 ** np.arange(100):
        weights = softmax(np.where(is_finite, power * log_ratios, -np.inf))
        if 1 / (weights**2).sum() >= min(effective, 0.7 * is_finite.sum()):
            break
    return weights, float(power)


def explore(setting: Setting, prior: Prior, particles: int | None, rng: np.random.Generator) -> Exploration:
    """Adapt the proposal, the step and, unless they are given, the particles."""
    proposal = Mixture.around(prior.centre, np.diag(prior.spread**2))
    if (deterministic := _deterministic_fit(setting, rng)) is not None:
        proposal = deterministic.beside(proposal, 0.5)
    space = setting.space(prior.draws(prior.points), setting.substeps(prior.draw(proposal.centres[0]), final=False))
    likelihood = Likelihood(setting, space, particles or _FEWEST_PARTICLES, as_floats(np.ones(len(prior.centre))))
    count, since_check = max(_FEWEST_POINTS, _POINTS_FOR_EACH_PARAMETER * len(prior.centre)), 0
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        trials = Trials.at(likelihood, proposal.draw(rng, count), rng)
        if len(alive := trials.points[np.isfinite(trials.log_density)]) < 2 * (len(prior.centre) + 2):
            can_grow = particles is None and likelihood.particles < _most_particles(likelihood)
            if not rounds_left or not (can_grow or len(alive)):
                refuse_impossible_data(likelihood, trials.points[np.argsort(-trials.log_density)[:32]], rng)
            if len(alive):  # too few to fit a proposal to, but they show where to look
                near = np.tile(np.diag(0.2 * prior.spread), (len(alive), 1, 1))
                proposal = Mixture(np.full(len(alive), 1 / len(alive)), alive, near).beside(proposal, 0.3)
            if can_grow:
                likelihood = dataclasses.replace(
                    likelihood, particles=min(4 * likelihood.particles, _most_particles(likelihood))
                )
            continue
        weights, power = tempered(trials.log_density - proposal.log_density(trials.points), _KEPT_SHARE * count)
        proposal, since_check = Mixture.fitted(trials.points, weights, rng), since_check + 1
        found = Exploration(likelihood, trials, weights, proposal, np.inf)
        if power == 1 or since_check == _ROUNDS_BEFORE_A_CHECK or not rounds_left:
            found, since_check = found._replace(variance=_variance(found, rng)), 0
            likelihood = _suited(found, prior, particles)
            # Noise in the likelihood alone can keep the power under 1.
            if likelihood is found.likelihood and power >= min(0.5, 1 / np.sqrt(found.variance + 1e-9)):
                break
    return found


def _deterministic_fit(setting: Setting, rng: np.random.Generator) -> Mixture | None:
    """The ODE's normal approximation for the same parameters, twice as wide; None if that fit fails."""
    density = Density(setting.study, setting.study.first_method())
    try:
        frame = find_mode(density, 2, rng).frame
        spans = {site.name: np.arange(site.first, site.span.stop) for site in density.target.sites}
        own = np.concatenate([spans[site.name] for site in setting.target.sites])
        rows = np.asarray(frame.matrix)[own]
        found = Mixture.around(density.details(frame, density.origin).point[own], 4 * rows @ rows.T)
    except (UnsolvedError, InputError, np.linalg.LinAlgError):
        return None
    return found if np.isfinite(found.factors).all() else None


def _variance(found: Exploration, rng: np.random.Generator) -> float:
    """That of a filter's log likelihood at typical points. One that dies counts as far below the rest."""
    points = found.trials.points[rng.choice(len(found.weights), _POINTS_CHECKED, p=found.weights)]
    values = found.likelihood.replicated(points, keys_from(rng, _REPLICATES))[0].log_likelihood.sum(axis=2)
    best = np.maximum(values.max(axis=1, keepdims=True), -1e12)
    variances = np.where(np.isfinite(values), values - best, -6.0).var(axis=1, ddof=1)
    return float(np.median(np.where(np.isfinite(values).any(axis=1), variances, 9.0)))


def _most_particles(likelihood: Likelihood) -> int:
    space = likelihood.space
    draws = (
        likelihood.setting.cells * int(space.substeps) * len(space.channels.sources) * (1 + (space.scheme != "euler"))
    )
    return int(np.clip(2 ** np.floor(np.log2(_MOST_DRAWS_IN_A_FILTER / draws)), 4 * _FEWEST_PARTICLES, _MOST_PARTICLES))


def _suited(found: Exploration, prior: Prior, particles: int | None) -> Likelihood:
    """The likelihood with the steps and particles that the posterior needs; the same object if it has them."""
    likelihood = found.likelihood
    stepped = likelihood.with_steps_for(prior.draw(found.centre), final=False)
    if not 1 <= likelihood.space.substeps / stepped.space.substeps <= 2:  # or it might swing between two
        likelihood = stepped
    if particles is None and found.variance > _WANTED_VARIANCE and likelihood.particles < _most_particles(likelihood):
        wanted = likelihood.particles * 2 ** int(np.ceil(np.log2(found.variance / _WANTED_VARIANCE)))
        likelihood = dataclasses.replace(likelihood, particles=min(wanted, _most_particles(likelihood)))
    return likelihood
