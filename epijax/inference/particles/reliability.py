"""The likelihood that replicates give together, its Monte Carlo error, and what to say when it cannot be trusted."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from epijax.checks import Check
from epijax.core.validation.structure import structure_of
from epijax.inference.density.problem import Study
from epijax.inference.particles.bootstrap import Tally
from epijax.observe.observations import Observation
from epijax.runtime.arrays import Array

LARGEST_ERROR = 0.5
"""Of a log likelihood. Two that differ by 1.92 bound a 95% interval, which a larger error would blur."""
_FEWEST_EFFECTIVE = 5.0
_STANDS_OUT = 4.0


def log_mean(log_likelihoods: Float[Array, "... replicate"]) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the mean likelihood, and its standard error by the jackknife; infinite where it is unknown."""
    count = log_likelihoods.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = logsumexp(log_likelihoods, axis=-1) - np.log(count)
        peak = log_likelihoods.max(axis=-1, keepdims=True)
        shares = np.exp(log_likelihoods - peak)
        others = np.log(np.maximum(shares.sum(axis=-1, keepdims=True) - shares, 0.0))
        runner_up = (
            logsumexp(np.sort(log_likelihoods - peak, axis=-1)[..., :-1], axis=-1, keepdims=True) if count > 1 else 0
        )
        error = np.sqrt(count - 1) * np.where(np.isneginf(others), runner_up, others).std(axis=-1)
    return whole, np.where(np.isfinite(error) & (count > 1), error, np.inf)


def doubts_about(study: Study, tally: Tally, particles: int) -> tuple[Check, ...]:
    """What speaks against one parameter set's estimate, from (replicate, cell of time) tallies."""
    terms, checks = np.asarray(tally.log_likelihood), []
    if tally.failed.any():
        first = int(tally.failed.any(axis=0).argmax())
        message = (
            f"A rate was negative or not finite in some particles {_when(study, first)}. "
            "They were dropped, so the likelihood is too low. Check the flows where a compartment is empty."
        )
        checks.append(Check("failed_solves", message))
    died = np.isneginf(terms).any(axis=1)
    if died.any():
        cells = np.isneginf(terms).argmax(axis=1)
        last = int(np.where(died, cells, -1).argmax())
        which = "" if died.all() else f" in {died.sum()} of {len(terms)} replicates, the last time"
        ending = "The log likelihood is minus infinity." if died.all() else "The estimate is imprecise."
        cause = _cause(study, int(cells[last]), particles, faded=bool(died.all() and tally.faded[last, cells[last]]))
        message = f"Every particle died{which} {_when(study, cells[last])}{cause} {ending}"
        return (*checks, Check("particles_died", message))
    error, effective = float(log_mean(terms.sum(axis=1))[1]), np.median(tally.effective, axis=0)
    worst = int(np.where(effective > 0, effective, np.inf).argmin())
    if LARGEST_ERROR < error < np.inf or effective[worst] < _FEWEST_EFFECTIVE:
        size = f"is about {error:.2g}" if LARGEST_ERROR < error < np.inf else "may be larger than it seems"
        message = (
            f"The Monte Carlo error of the log likelihood {size}, and the estimate is likely to be too low. The "
            f"particles were worth only {effective[worst]:.3g} {_when(study, worst)}{_cause(study, worst, particles)}"
        )
        checks.append(Check("monte_carlo_error", message))
    return tuple(checks)


def _when(study: Study, cell: int | np.integer) -> str:
    label = study.timeline.index([(cell + 1) * study.timeline.cell])[0]
    return f"on {label:%Y-%m-%d}" if study.timeline.clock == "date" else f"at t = {label:g}"


def _cause(study: Study, cell: int, particles: int, *, faded: bool = False) -> str:
    """The rest of a sentence about a cell of time, and what to do."""
    reports = [found for seen in study.observations if (found := _report_at(study, seen, cell))]
    values = " and ".join(f"{name!r} is {value:,.6g}" for name, value, _ in reports)
    where, model = f", where {values}." if values else ".", study.example
    imports = any(flow.source is None and flow.target in model.infected for flow in structure_of(model).flows.values())
    if any(stands_out for *_, stands_out in reports) and not faded:
        return f"{where} That looks like an outlier: leave it out with outliers=, or allow more noise."
    if faded and model.infected and not imports:
        return (
            f"{where} The infection had died out in all of them, and nobody enters from outside: allow imports with "
            "ej.with_imports(model, rate), or start with more people infected."
        )
    return (
        f"{where} Either {particles:,} particles are too few, or the model cannot follow the data at these values: "
        "use more, or allow more noise, as with ej.with_rate_noise."
    )


def _report_at(study: Study, seen: Observation, cell: int) -> tuple[str, float, bool] | None:
    """A series' name, its value as a cell ends, and whether that is far from the reports on either side."""
    ends, values = study.timeline.ends(seen.data, float(seen.start)), seen.data.reports().values
    values = values.reshape(len(ends), -1)
    known = np.flatnonzero(np.isfinite(values).any(axis=1))
    totals = np.nansum(values[known], axis=1)
    for place in np.flatnonzero(np.isclose(ends[known], (cell + 1) * study.timeline.cell)):
        near = np.append(totals[max(0, place - 2) : place], totals[place + 1 : place + 3])
        value = float(totals[place])
        is_far = len(near) and (value > _STANDS_OUT * (near.max() + 1) or _STANDS_OUT * (value + 1) < near.min())
        return seen.name, value, bool(is_far)
    return None
