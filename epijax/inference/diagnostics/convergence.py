"""Whether a sampler's draws can be trusted, in numbers and in plain words.

R-hat and the effective sample size are the rank-normalised ones of Vehtari and others (2021). For many short
chains that ran in lockstep, R-hat is the nested one of Margossian and others (2024): sqrt(1 + B / W), where B is the
variance between the means of superchains, whose chains share a start, and W is the mean variance within them.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from epijax.checks import Check, doubts

LARGEST_RHAT = 1.01
SMALLEST_ESS = 400
_MANY_CHAINS, _SHORT_CHAIN, _SUPERCHAINS = 16, 200, 4


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """How a fit went. What a method does not measure is None.

    Attributes:
        min_ess: the least bulk or tail effective sample size of any quantity.
        divergences: transitions after warm-up that diverged, `failed_solves` among them.
        failed_solves: those that ended because the model could not be solved at a proposal.
        pareto_k: for an approximation, how heavy its importance ratios' tail is. Above 0.7 it is unreliable.
        solver_error: the largest gap to the reference solution among the draws checked, as a share of a peak.
        checks: everything that was found in the data and in the fit, each with a `kind` and a `message`.
        lockstep: "float32" or "float64" if the draws came from the vectorized sampler, at that precision.
    """

    max_rhat: float | None = None
    min_ess: float | None = None
    divergences: int | None = None
    failed_solves: int | None = None
    pareto_k: float | None = None
    solver_error: float | None = None
    checks: tuple[Check, ...] = ()
    lockstep: str | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the fit, in plain words. Empty if there is none."""
        return doubts(self.checks)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    columns = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    order, count = np.argsort(columns), columns.shape[1]
    # A rejected move repeats a value, and ties share the mean of their first and last places.
    is_new = np.diff(np.take_along_axis(columns, order, axis=1), prepend=-np.inf, append=np.inf) != 0
    first = np.maximum.accumulate(np.where(is_new[:, :-1], np.arange(count), 0), axis=1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], np.arange(count), count - 1)[:, ::-1], axis=1)[:, ::-1]
    scores = ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    np.put_along_axis(ranked := np.empty(columns.shape), order, scores[first + last], axis=1)
    return ranked.T.reshape(draws.shape)


def superchains(chains: int, draws: int) -> np.ndarray | None:
    """The superchain of each chain in lockstep; None if they are few or long enough for the usual R-hat."""
    return np.arange(chains) % _SUPERCHAINS if chains >= _MANY_CHAINS and draws < _SHORT_CHAIN else None


def _nested_rhat(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    parts = [draws[groups == group] for group in range(_SUPERCHAINS)]
    between = np.var([part.mean(axis=(0, 1)) for part in parts], axis=0, ddof=1)
    within = np.mean([part.mean(1).var(0, ddof=1) + part.var(1, ddof=1).mean(0) for part in parts], axis=0)
    return np.sqrt(1 + between / within)


def convergence(draws: np.ndarray, *, lockstep: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS for each column of (chain, draw, column) draws; NaN for one that never varies."""
    groups = superchains(*draws.shape[:2]) if lockstep else None
    rhat, ess = np.full((2, draws.shape[-1]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    if draws.shape[1] < 4 or not varies.any():
        return rhat, ess
    halves = _halves(draws[..., varies])
    lower, median, upper = np.quantile(halves, [0.05, 0.5, 0.95], axis=(0, 1), keepdims=True)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - median))
    with np.errstate(all="ignore"):
        both = [gelman_rubin(x) if groups is None else _nested_rhat(x, np.tile(groups, 2)) for x in (bulk, folded)]
        rhat[varies] = np.nan_to_num(np.fmax(*both), nan=np.inf)
        sizes = np.array([effective_sample_size(x) for x in (bulk, 1.0 * (halves <= lower), 1.0 * (halves < upper))])
    count = halves[..., 0].size
    ceiling = count * np.log10(count)  # as in Stan: anticorrelated draws can make the estimate unstable
    ess[varies] = np.nan_to_num(np.where(sizes < 0, ceiling, np.minimum(sizes, ceiling))).min(axis=0)
    return rhat, ess


def as_columns(draws: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """A label for each scalar, such as `beta[3]`, and all draws as one (chain, draw, column) array."""
    labels = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, values in draws.items()
        for index in np.ndindex(values.shape[2:])
    ]
    columns = [values.reshape(*values.shape[:2], int(np.prod(values.shape[2:]))) for values in draws.values()]
    return labels, np.concatenate(columns, axis=-1)


def has_mixed(diagnostics: Diagnostics, count: int) -> bool:
    """Whether a longer run, thinned to the same `count` of draws, has nothing to add."""
    rhat, ess = diagnostics.max_rhat or np.inf, diagnostics.min_ess or 0.0
    return rhat <= LARGEST_RHAT and ess >= min(SMALLEST_ESS, count / 4)


def diagnose(
    draws: Mapping[str, np.ndarray], divergences: int, failed_solves: int, saturated: int, lockstep: str | None = None
) -> Diagnostics:
    """The diagnostics of a run in which `saturated` trees reached their greatest depth."""
    labels, columns = as_columns(draws)
    rhat, ess = convergence(columns, lockstep=bool(lockstep))
    if np.isnan(rhat).all():
        rhat, ess = np.full_like(rhat, np.inf), np.zeros_like(ess)
    worst, scarcest, total = int(np.nanargmax(rhat)), int(np.nanargmin(ess)), columns[..., 0].size
    found = {}
    if rhat[worst] > LARGEST_RHAT:
        found["rhat"] = (
            f"The chains disagree about {labels[worst]} (R-hat {rhat[worst]:.3f}, above {LARGEST_RHAT}), so the "
            "estimates may be wrong. Take more draws, or tighten the priors on what the data cannot tell."
        )
    if ess[scarcest] < SMALLEST_ESS:
        found["ess"] = (
            f"The draws of {labels[scarcest]} are worth only {ess[scarcest]:.0f} independent ones (ESS, below "
            f"{SMALLEST_ESS}), so its interval is imprecise. Take more draws."
        )
    if failed_solves:
        found["failed_solves"] = (
            f"The model could not be solved, or a compartment went negative, at {failed_solves} of {total} "
            "proposals. They were rejected. Check that no prior allows a negative or enormous rate."
        )
    if divergences > failed_solves:
        found["divergences"] = (
            f"{divergences - failed_solves} of {total} transitions diverged: the sampler could not explore part of "
            "the posterior, so the intervals may be too narrow. Tighter priors usually help."
        )
    if saturated > 0.1 * total:
        found["tree_depth"] = (
            f"{saturated} of {total} transitions were cut short, a sign that the posterior is very thin."
        )
    checks = tuple(Check(*item) for item in found.items())
    figures = (float(rhat[worst]), float(ess[scarcest]), divergences, failed_solves)
    return Diagnostics(*figures, checks=checks, lockstep=lockstep)
