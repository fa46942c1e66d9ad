"""One attempt at a chunk of series: run it, and give each series its result or say what to try next."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.checks import Check
from epijax.inference.batched.hmc import Effort
from epijax.inference.batched.program import Fitted, Inspection, Rival, Sampled, fit_stack, sample_stack
from epijax.inference.batched.stack import Member, Stack
from epijax.inference.density.draws import without_padding
from epijax.inference.diagnostics.convergence import diagnose, has_mixed
from epijax.inference.diagnostics.model_checks import confounded_parameters, meaningless_r0
from epijax.inference.diagnostics.predictive import poorly_described, recent_misfits
from epijax.inference.optimisers.best_fit import second_mode
from epijax.inference.results.plain import plain_checks, plain_posterior
from epijax.inference.results.posterior import Posterior
from epijax.runtime.arrays import float_type
from epijax.runtime.errors import EpijaxError
from epijax.runtime.rows import take_rows
from epijax.runtime.threads import next_device
from epijax.solve.accuracy import tolerance
from epijax.solve.engine import Method

Precision: TypeAlias = Literal["float32", "float64"]

EFFORTS = (Effort(10, 0.94), Effort(28, 0.98))
_MOST_ROUNDING = 0.1  # in the log density, from the lowest to the highest of the draws checked
_ROUNDED = Check(
    "precision", "In float32 the log density differed from that in float64, so the draws were taken again in float64."
)


class Attempt(NamedTuple):
    """How a series is tried: the solver's steps, the sampler's precision, and a place in `EFFORTS`."""

    substeps: int
    precision: Precision
    effort: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """What is asked for each series. With no `draws` it is the most probable values."""

    seed: int
    starts: int
    chains: int = 1
    draws: int = 0
    precision: Precision = "float32"


class Chunk(NamedTuple):
    """Series that are fitted together, in code that is compiled for `width` of them."""

    members: Sequence[Member]
    width: int
    job: Job
    attempt: Attempt


def run_chunk(chunk: Chunk, tick: Callable[[int], None] = lambda _: None) -> list[Any]:
    """For each series a dict, which is its plain result; a tuple, which is its next `Attempt`; or None to give up."""
    try:
        return _run(chunk, tick)
    except EpijaxError:  # about the form of the model; each fit alone will say why
        return [None] * len(chunk.members)


def _run(chunk: Chunk, tick: Callable[[int], None]) -> list[Any]:
    members, job, attempt, own_type = chunk.members, chunk.job, chunk.attempt, float_type()
    with next_device(), jax.enable_x64(True):  # even where the user has turned float64 off, the checks need it
        padded = [*members, *[members[-1]] * (chunk.width - len(members))]
        stack = Stack.of(padded, starts=job.starts, chains=job.chains, draws=job.draws)
        found = sample_stack(stack, EFFORTS[attempt.effort], attempt.precision, tick) if job.draws else fit_stack(stack)
        found, allowed = jax.device_get(found), tolerance()
    found = jax.tree.map(lambda x: x.astype(own_type, copy=False) if x.dtype.kind == "f" else x, found)
    judge: Any = _judge_draws if job.draws else _judge_fit
    with np.errstate(all="ignore"):
        return [judge(one, _own_rows(found, row), chunk, allowed) for row, one in enumerate(members)]


def _own_rows(found: PyTree, row: int) -> PyTree:
    return jax.tree.map(np.array, take_rows(found, row))  # a copy, so that the chunk's arrays can be freed


def _finer(attempt: Attempt, error: float) -> tuple[Any, ...] | None:
    method = Method(attempt.substeps).refined(error)
    return None if method is None or method.stiff else tuple(attempt._replace(substeps=method.substeps))


def _expects_none_of_some(member: Member, inspection: Inspection) -> bool:
    for seen, expected in zip(member.study.observations, inspection.expected, strict=True):
        some = (seen.data.reports().low > 0) & (not seen.noise.allows_negative)
        if (some & (expected[:, : len(some)] <= 0).all(axis=0)).any():
            return True
    return False


def _rival_modes(member: Member, rival: Rival) -> tuple[Check, ...]:
    if not np.isfinite(rival.gaps).all():
        return ()
    return (second_mode(member.target, rival.gaps, take_rows(rival.values, 0), take_rows(rival.values, 1)),)


def _judge_fit(member: Member, found: Fitted, chunk: Chunk, allowed: float) -> Any:
    study, inspection = member.study, found.inspection
    if not (error := float(inspection.solver_error.max())) <= allowed:
        return _finer(chunk.attempt, error)
    if not found.converged or _expects_none_of_some(member, inspection):
        return None
    checks = study.checks + _rival_modes(member, found.rival)
    checks += recent_misfits(study.observations, inspection.expected, inspection.noise)
    values = without_padding(study, take_rows(found.values, 0))
    return {"values": values, "converged": True, "checks": plain_checks(checks)}


def _judge_draws(member: Member, found: Sampled, chunk: Chunk, allowed: float) -> Any:
    study, record, inspection, attempt, job = member.study, found.record, found.inspection, chunk.attempt, chunk.job
    if not found.error_at_mode <= allowed:
        return _finer(attempt, float(found.error_at_mode))
    if _expects_none_of_some(member, inspection):
        return None
    if not found.rounding <= _MOST_ROUNDING:
        return tuple(attempt._replace(precision="float64")) if attempt.precision == "float32" else None
    values = without_padding(study, found.values)
    diagnostics = diagnose(values, int(record.diverging.sum()), int(record.failed.sum()), 0, attempt.precision)
    if diagnostics.divergences or not has_mixed(diagnostics, job.chains * job.draws):
        return tuple(attempt._replace(effort=attempt.effort + 1)) if attempt.effort + 1 < len(EFFORTS) else None
    if not (error := float(inspection.solver_error.max())) <= allowed:
        return _finer(attempt, error)

    checks = study.checks + diagnostics.checks + _rival_modes(member, found.rival)
    checks += confounded_parameters(member.target, found.points, found.reach)
    checks += poorly_described(study.observations, inspection.expected, inspection.noise)
    checks += meaningless_r0(values["r0"]) if "r0" in values else ()
    checks += (_ROUNDED,) if attempt.precision != job.precision else ()
    statistics = {
        "diverging": record.diverging,
        "energy": record.energy,
        "lp": -record.potential,
        "acceptance_rate": record.acceptance,
        "n_steps": np.full(record.energy.shape, EFFORTS[attempt.effort].leapfrogs, np.int32),
    }
    diagnostics = dataclasses.replace(diagnostics, solver_error=error, checks=checks)
    method = Method(attempt.substeps)
    return plain_posterior(Posterior(study, values, found.scales, statistics, diagnostics, method, "nuts", job.seed))
