"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A chain's state is a point and one filter's estimate of the likelihood there, which it keeps until it moves. That
estimate is unbiased, so the chain has the exact posterior, with any number of particles. One path from that same filter
is a draw of the hidden history.

Most proposals are independent of the state, so they are filtered ahead, all at once. The rest are steps of a random
walk, which reach what the independent proposal misses.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from epijax.checks import Check
from epijax.inference.diagnostics.convergence import Diagnostics, diagnose
from epijax.inference.diagnostics.model_checks import confounded_parameters, meaningless_r0
from epijax.inference.particles import jobs
from epijax.inference.particles.batches import filters_of, keys_from
from epijax.inference.particles.exploration import Exploration, Trials, explore, tempered
from epijax.inference.particles.points import Likelihood, Prior, all_values
from epijax.inference.particles.proposals import Mixture
from epijax.inference.particles.reliability import doubts_about
from epijax.inference.particles.setting import Setting
from epijax.inference.priors.sites import Draw
from epijax.runtime.errors import SolveError
from epijax.runtime.rows import take_rows, write_rows
from epijax.solve.stochastic.paths import FIRST, LAST, MOVES, StochasticMethod

_WARM_UP = 60  # sweeps for each parameter, shared among the chains
_SHORTEST_WARM_UP = 25
_INDEPENDENT = 3  # proposals in a sweep, for each step of the walk
_SWEEPS_AT_ONCE = 50
_MOST_THINNING = 8
_LARGEST_VARIANCE = 4.0
_PATHS_AT_ONCE = 256


class Chains(NamedTuple):
    """The parts of a posterior, with (chain, draw) as the first axes of each array."""

    draws: Draw
    scales: Draw
    statistics: Draw
    diagnostics: Diagnostics
    method: StochasticMethod
    paths: Draw


def _stacked(rows: list[Trials], join: Callable[..., np.ndarray] = np.concatenate) -> Trials:
    return Trials(*map(join, zip(*rows, strict=True)))


def _sweeps(
    likelihood: Likelihood,
    proposal: Mixture,
    state: Trials,
    count: int,
    rng: np.random.Generator,
    tick: Callable[[int], None],
) -> tuple[Trials, Trials]:
    """The (sweep, chain) states after each of `count` sweeps from `state`, and every independent proposal."""
    (chains, size), states, proposed = state.points.shape, [], []

    def moved(state: Trials, new: Trials, log_correction: np.ndarray | float) -> Trials:
        accepted = np.log(rng.uniform(size=chains)) < new.log_density - state.log_density + log_correction
        state = Trials(*map(np.copy, state))
        write_rows(state, accepted, take_rows(new, accepted))
        return state

    for first in range(0, count, _SWEEPS_AT_ONCE):
        sweeps = min(_SWEEPS_AT_ONCE, count - first)
        proposed.append(Trials.at(likelihood, proposal.draw(rng, sweeps * _INDEPENDENT * chains), rng))
        heights = proposal.log_density(proposed[-1].points)
        for sweep in np.arange(len(heights)).reshape(sweeps, _INDEPENDENT, chains):
            for rows in sweep:
                state = moved(state, take_rows(proposed[-1], rows), proposal.log_density(state.points) - heights[rows])
            shapes = proposal.factors[rng.choice(len(proposal.shares), chains, p=proposal.shares)]
            steps = np.einsum("cij,cj->ci", shapes, rng.normal(size=(chains, size))) * 1.5 / np.sqrt(size)
            states.append(state := moved(state, Trials.at(likelihood, state.points + steps, rng), 0.0))
        tick(sweeps * chains)
    return _stacked(states, np.stack), _stacked(proposed)


def _paths_at(likelihood: Likelihood, draws: Draw, keys: np.ndarray) -> tuple[Draw, Draw]:
    """Each draw's path and its walks' departures, from the very filter that its chain accepted."""
    _, firsts, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    trace_back, parts = filters_of(jobs.paths, likelihood.space, likelihood.particles), []
    for rows in np.array_split(firsts, -(-len(firsts) // _PATHS_AT_ONCE)):
        found = trace_back({"draw": take_rows(draws, rows), "key": keys[rows]}, likelihood.stop, np.zeros(1))
        if not np.isfinite(found.log_likelihood).all():
            raise SolveError("A filter that was accepted died when it was run again. Use more particles.")
        moves, departures = jax.tree.map(lambda x: x[:, : likelihood.stop, ..., 0], (found.moves, found.departures))
        parts.append((found.first[..., 0], _compact(moves), departures))
    first, moves, departures = jax.tree.map(lambda *columns: np.concatenate(columns)[copies.ravel()], *parts)
    last = np.asarray(likelihood.space.channels.moved(first.T, moves.sum(axis=1, dtype=float).T)).T
    return {FIRST: first, MOVES: moves, LAST: last}, departures


def _compact(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(int(counts.max())))


def _doubts(found: Exploration, proposed: Trials, rng: np.random.Generator) -> tuple[Check, ...]:
    likelihood, checks = found.likelihood, []
    if found.variance > _LARGEST_VARIANCE:
        tally = take_rows(likelihood.replicated(found.centre[None], keys_from(rng, 10))[0], 0)
        causes = [check.message for check in doubts_about(likelihood.setting.study, tally, likelihood.particles)]
        message = (
            f"With {likelihood.particles:,} particles the log likelihood has a standard deviation of "
            f"{np.sqrt(found.variance):.2g}, where about 1 is needed, so the chains stick and the intervals may be too "
            "narrow."
        )
        checks.append(Check("monte_carlo_error", " ".join([message, *(causes[-1:] or ["Give more particles=."])])))
    if failed := int(proposed.failed.sum()):
        message = (
            f"A rate was negative or not finite at {failed} of {len(proposed.failed)} proposals, and those particles "
            "were dropped. Check that no prior allows a negative or enormous rate."
        )
        checks.append(Check("failed_solves", message))
    return tuple(checks)


def run_chains(
    setting: Setting, chains: int, draws: int, particles: int | None, seed: int, tick: Callable[[int], None]
) -> Chains:
    """Explore, warm up, and draw; for longer, with thinning, if R-hat or the effective sample size falls short."""
    rng = np.random.default_rng(seed)
    prior = Prior.of(setting, rng)
    found = explore(setting, prior, particles, rng)
    likelihood = found.likelihood
    setting.substeps(prior.draw(found.centre))  # warns of a given step that is too long
    state = take_rows(found.trials, rng.choice(len(found.weights), chains, p=found.weights))
    warm_up = max(_SHORTEST_WARM_UP, _WARM_UP * len(prior.centre) // chains)
    states, proposed = _sweeps(likelihood, found.proposal, state, warm_up, rng, tick)
    ratios = proposed.log_density - found.proposal.log_density(proposed.points)
    proposal = Mixture.fitted(proposed.points, tempered(ratios, 0.1 * len(ratios))[0], rng)

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(chains, draws, *values.shape[1:])

    runs: list[Trials] = []
    thinning = 1
    while True:
        more = thinning * draws - sum(len(run.points) for run in runs)
        states, proposed = _sweeps(likelihood, proposal, take_rows(states, -1), more, rng, tick)
        runs.append(states)
        kept = take_rows(_stacked(runs), slice(thinning - 1, None, thinning))
        kept = Trials(*(column.swapaxes(0, 1).reshape(chains * draws, *column.shape[2:]) for column in kept))
        sampled = prior.draws(kept.points)
        short = diagnose(jax.tree.map(by_chain, sampled), 0, 0, 0)
        # Thinning cannot mend too few draws, nor a filter that is far too noisy.
        is_hopeless = found.variance > _LARGEST_VARIANCE or (short.min_ess or 0) > 0.5 * chains * draws
        if not short.checks or is_hopeless or thinning == _MOST_THINNING:
            break
        thinning *= 2
    paths, departures = _paths_at(likelihood, sampled, kept.keys)
    values, scales, paths = jax.tree.map(by_chain, (*all_values(setting, sampled, departures), paths))
    values = {name: values[name] for name in (*setting.study.sites, "r0") if name in values}
    diagnostics = diagnose(values, 0, 0, 0)
    checks = setting.study.checks + _doubts(found, proposed, rng) + diagnostics.checks
    checks += confounded_parameters(setting.target, kept.points, prior.spread)
    checks += meaningless_r0(values["r0"]) if "r0" in values else ()
    statistics = {"lp": by_chain(kept.log_density), "particles": np.full((chains, draws), likelihood.particles)}
    method = StochasticMethod(int(likelihood.space.substeps), scheme=setting.scheme)
    return Chains(values, scales, statistics, dataclasses.replace(diagnostics, checks=checks), method, paths)
