"""Whether a sampler's draws can be trusted, in numbers and in plain words.

R-hat and the effective sample size are the rank-normalised ones of Vehtari and others (2021).
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from epijax.checks import Check, doubts

LARGEST_RHAT = 1.01
SMALLEST_ESS = 400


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
    """

    max_rhat: float | None = None
    min_ess: float | None = None
    divergences: int | None = None
    failed_solves: int | None = None
    pareto_k: float | None = None
    solver_error: float | None = None
    checks: tuple[Check, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the fit, in plain words. Empty if there is none."""
        return doubts(self.checks)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    columns = draws.reshape(-1, draws.shape[-1]).T
    ranks = []
    for column in columns:
        ordered = np.sort(column)  # a rejected move repeats a value, and ties share their mean rank
        ranks.append((np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right") + 1) / 2)
    return ndtri((np.array(ranks).T - 0.375) / (columns.shape[1] + 0.25)).reshape(draws.shape)


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS for each column of (chain, draw, column) draws; NaN for one that never varies."""
    rhat, ess = np.full((2, draws.shape[-1]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    if draws.shape[1] < 4 or not varies.any():
        return rhat, ess
    halves = _halves(draws[..., varies])
    lower, median, upper = np.quantile(halves, [0.05, 0.5, 0.95], axis=(0, 1), keepdims=True)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - median))
    with np.errstate(all="ignore"):
        rhat[varies] = np.nan_to_num(np.fmax(gelman_rubin(bulk), gelman_rubin(folded)), nan=np.inf)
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


def diagnose(draws: Mapping[str, np.ndarray], divergences: int, failed_solves: int, saturated: int) -> Diagnostics:
    """The diagnostics of a NUTS run in which `saturated` trees reached their greatest depth."""
    labels, columns = as_columns(draws)
    rhat, ess = convergence(columns)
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
    return Diagnostics(float(rhat[worst]), float(ess[scarcest]), divergences, failed_solves, checks=checks)
