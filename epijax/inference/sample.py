"""Drawing from the posterior."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np

from epijax.core.checks import whole_number
from epijax.core.errors import EpijaxWarning, InputError
from epijax.core.model import Model
from epijax.core.progress import progress_bar
from epijax.inference.density import Density, Frame
from epijax.inference.diagnostics import LARGEST_RHAT, SMALLEST_ESS, Diagnostics, diagnose
from epijax.inference.draws import collect
from epijax.inference.fit import STARTS, accurate_mode, mode_warnings, most_probable_point
from epijax.inference.mode import Mode
from epijax.inference.nuts import DEEPEST_TREE, Sampler, Transitions, nuts_kernel
from epijax.inference.posterior import Posterior
from epijax.inference.problem import Study
from epijax.inference.verification import finer_method, solver_error
from epijax.observe.observations import Observation
from epijax.solve.accuracy import tolerance

_WARM_UP = (50, 75, 75)
_ACCEPTANCE_RATES = (0.8, 0.95, 0.99)
_MOST_THINNING = 8
_LEAPFROGS_FOR_RETRIES = 400  # for each draw asked for; past this a hard fit is reported, not repeated
_DRAWS_CHECKED = 16

Tick = Callable[[int], None]


class Drawn(NamedTuple):
    """What a method gives: (chain, draw) positions in a frame."""

    frame: Frame
    positions: np.ndarray
    diagnostics: Diagnostics
    statistics: dict[str, np.ndarray]


def sample(
    model: Model,
    observations: Observation | Sequence[Observation],
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    method: Literal["nuts", "laplace", "map"] = "nuts",
    progress: bool = True,
) -> Posterior:
    """Draw from the posterior, and warn in plain words if the result should not be trusted.

    NUTS runs in coordinates whitened at the mode. If it diverges it starts again with shorter steps, and if
    R-hat or the effective sample size falls short it runs longer and thins. A sample of the draws is then
    checked against a tight adaptive solve, and the fit repeated on a finer grid if they differ.

    Args:
        model: a model with a prior in place of each number to estimate.
        observations: an `Incidence` or a `Prevalence`, or a list of them.
        seed: fixes the result, whatever the number of cores.
        draws: the draws kept from each chain.
        method: "laplace" draws from the normal approximation at the mode; "map" keeps the mode alone.
        progress: show a progress bar on a terminal.
    """
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(_METHODS)}; got {method!r}.")
    chains, draws = whole_number("chains", chains), whole_number("draws", draws, least=4)
    study = Study.checked(model, observations, "sample")
    search_rng, *rngs = np.random.default_rng(whole_number("seed", seed, least=0)).spawn(chains + 1)
    with progress_bar("Sampling", chains * (sum(_WARM_UP) + draws), show=progress) as tick:
        density, mode = accurate_mode(study, STARTS, search_rng, nuts_kernel if method == "nuts" else None)
        while True:
            drawn = _METHODS[method](density, mode, rngs, draws, tick)
            error = solver_error(density, drawn.frame, _to_check(drawn.positions))
            if error <= tolerance() or (method == "laplace" and density.method != study.first_method()):
                break
            density = Density(study, finer_method(density.method, error))

    concerns = mode_warnings(density, mode._replace(converged=mode.converged or method == "nuts"))
    concerns += drawn.diagnostics.warnings
    if error > tolerance():
        concerns += ("The approximation has draws at which the model cannot be solved accurately. Use NUTS.",)
    for concern in concerns:
        warnings.warn(concern, EpijaxWarning, stacklevel=2)
    diagnostics = dataclasses.replace(drawn.diagnostics, solver_error=error, warnings=concerns)
    values, scales = collect(density, drawn.frame, drawn.positions)
    return Posterior(study, values, scales, drawn.statistics, diagnostics, density.method, method, seed)


def _to_check(positions: np.ndarray) -> np.ndarray:
    """Draws spread along the chains, and as many from the far edge, where rates are most extreme."""
    rows = positions.reshape(-1, positions.shape[-1])
    spread = np.linspace(0, len(rows) - 1, _DRAWS_CHECKED // 2).astype(int)
    farthest = np.argsort(np.linalg.norm(rows - rows.mean(axis=0), axis=1))[-_DRAWS_CHECKED // 2 :]
    return rows[np.union1d(spread, farthest)]


def _nuts(density: Density, mode: Mode, rngs: list[np.random.Generator], draws: int, tick: Tick) -> Drawn:
    sampler = Sampler(density, mode.frame, rngs, tick)
    rates = list(_ACCEPTANCE_RATES)
    for count in _WARM_UP[:-1]:
        sampler.improve_frame(jax.tree.map(lambda values: values[:, 15:], sampler.run(count, adapt_to=rates[0])))
    sampler.run(_WARM_UP[-1], adapt_to=rates.pop(0))
    seen = sampler.run(draws)
    enough = min(SMALLEST_ESS, len(rngs) * draws / 4)
    while True:
        drawn = _summarise(density, sampler.frame, seen, draws)
        rhat, ess = drawn.diagnostics.max_rhat or np.inf, drawn.diagnostics.min_ess or 0.0
        length = seen.position.shape[1]
        if sampler.leapfrogs > _LEAPFROGS_FOR_RETRIES * len(rngs) * draws:
            return drawn
        if drawn.diagnostics.divergences and rates:
            sampler.improve_frame(seen)
            sampler.run(2 * _WARM_UP[-1], adapt_to=rates.pop(0))
            seen = sampler.run(draws)
        elif (rhat > LARGEST_RHAT or ess < enough) and length < _MOST_THINNING * draws:
            seen = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), seen, sampler.run(length))
        else:
            return drawn


def _summarise(density: Density, frame: Frame, seen: Transitions, draws: int) -> Drawn:
    """Thin to `draws`. A kept draw answers for the transitions since the last, so no divergence is hidden."""
    groups = jax.tree.map(lambda values: values.reshape(len(values), draws, -1, *values.shape[2:]), seen)
    positions = groups.position[:, :, -1]
    diverging, failed = groups.diverging.any(axis=2), groups.failed.any(axis=2)
    saturated = (groups.leapfrogs[:, :, -1] >= 2**DEEPEST_TREE - 1).sum()
    diagnostics = diagnose(collect(density, frame, positions)[0], int(diverging.sum()), int(failed.sum()), saturated)
    statistics = {
        "diverging": diverging,
        "energy": groups.energy[:, :, -1],
        "lp": -groups.potential[:, :, -1],
        "acceptance_rate": groups.acceptance.mean(axis=2),
        "n_steps": groups.leapfrogs.sum(axis=2),
    }
    return Drawn(frame, positions, diagnostics, statistics)


def _laplace(density: Density, mode: Mode, rngs: list[np.random.Generator], draws: int, tick: Tick) -> Drawn:
    positions = np.stack([rng.normal(size=(draws, density.target.size)) for rng in rngs])
    return Drawn(mode.frame, positions, Diagnostics(), {})


def _map(density: Density, mode: Mode, rngs: list[np.random.Generator], draws: int, tick: Tick) -> Drawn:
    point, converged = most_probable_point(density, mode)
    concerns = mode_warnings(density, mode._replace(converged=converged or not mode.converged, rival=None))
    return Drawn(density.plain, point[None, None], Diagnostics(warnings=concerns), {})


_METHODS = {"nuts": _nuts, "laplace": _laplace, "map": _map}
