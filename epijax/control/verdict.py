"""Judging a policy by the tight solve: is it feasible, by how much is it not, and what should be said of it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from epijax.control.audit import Auditor, Findings
from epijax.control.chance import assured_rank, calibration_values
from epijax.control.lagrangian import Point
from epijax.control.problem import Problem, Term, tail_mean
from epijax.control.search import TOLERANCE, Search
from epijax.core.trajectory import Status

_NOTABLE_BETWEEN = 1e-2


class Outcome(NamedTuple):
    """How a plan does on one constraint. `Plan.constraints` describes the fields."""

    bound: float
    value: float
    missed_by: float
    violation: float
    violation_between: float
    shadow_price: float
    probability: float
    held_out: float


class Verdict(NamedTuple):
    """The findings on the draws that a plan was optimised on, and on others."""

    objective: float
    held_out_objective: float
    outcomes: dict[str, Outcome]
    findings: Findings


def auditor_of(problem: Problem) -> Auditor:
    """Start compiling a problem's tight solve."""
    fine = problem.audited
    return Auditor(fine.course, fine.formulas, problem.formulas, problem.course.detail, problem.draws.training)


def disagreement(search: Search, point: Point, values: list[np.ndarray], others: list[np.ndarray]) -> float:
    """The largest relative gap between two readings, in the objective or in a constraint that is near its bound."""
    (objective, misses), (other_objective, other_misses) = (search.judge(own, point.dials) for own in (values, others))
    gaps = [abs(objective - other_objective) / max(point.dials.objective_scale, 0.1 * abs(objective))]
    for term, miss, other in zip(search.terms, misses, other_misses, strict=True):
        gap = abs(np.arcsinh(max(miss, -0.01)) - np.arcsinh(max(other, -0.01)))
        gaps.append(gap if term.probability is None else gap / 4)  # a chance constraint has a margin of its own
    return float(np.max(np.nan_to_num(gaps, nan=np.inf)))


def _worst(term: Term, values: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each draw, the worst excess, and which of the function's values has it."""
    excess = np.nan_to_num(term.excess(values, scale), nan=np.inf).reshape(len(values), -1)
    excess = np.where(term.applies.reshape(1, -1), excess, -np.inf)
    return excess.max(axis=1), excess.argmax(axis=1)


def judge(search: Search, point: Point, trained: Findings, held_out: Findings | None, *, optimal: bool) -> Verdict:
    """The verdict on a point. Shadow prices mean something only if it is `optimal`."""
    problem = search.problem
    calibration = None if problem.draws.calibration is None else calibration_values(search.lagrangian, point)
    outcomes = {}
    for number, (name, term) in enumerate(zip(problem.names, search.terms, strict=True)):
        scale, own = point.dials.scales[number], trained.values[number + 1]
        by_chance = term.probability is not None and calibration is not None
        values = calibration[number + 1] if calibration and by_chance else own
        worst, where = _worst(term, values, scale)
        rank = assured_rank(len(worst), float(term.probability)) if by_chance else -1
        draw = np.argsort(worst)[rank]
        value, bound = float(values[draw].flat[where[draw]]), float(term.bound.flat[where[draw]])
        level = float(term.probability) if by_chance else 1.0
        at_outputs, between = (
            np.quantile(_worst(term, seen, scale)[0], level, method="higher")
            for seen in (own, trained.extremes[number + 1][term.sign > 0])
        )
        further = between - at_outputs if between > at_outputs else 0.0
        multipliers = point.duals.multipliers[number] / (scale.flat[where[draw]] if by_chance else scale[None])
        kept = np.nan if held_out is None else np.mean(_worst(term, held_out.values[number + 1], scale)[0] <= TOLERANCE)
        outcomes[name] = Outcome(
            bound,
            value,
            max(0.0, term.sign * (value - bound)) if worst[draw] > 0 else 0.0,
            max(0.0, float(worst[draw])),
            max(0.0, float(worst[draw] + further)),
            float(np.sum(multipliers) * point.dials.objective_scale) if optimal else np.nan,
            level if by_chance else np.nan,
            float(kept),
        )
    elsewhere = np.nan if held_out is None else tail_mean(held_out.values[0], problem.cvar)
    return Verdict(tail_mean(trained.values[0], problem.cvar), elsewhere, outcomes, held_out or trained)


def concerns(verdict: Verdict) -> list[str]:
    """What a user must be told about a plan, whether or not its search converged."""
    found, count = verdict.findings, len(verdict.findings.rt)
    said = []
    for name, outcome in verdict.outcomes.items():
        if outcome.violation > TOLERANCE:
            chance = "" if np.isnan(outcome.probability) else f" at a probability of {outcome.probability:g}"
            said.append(
                f"The plan is not feasible: it misses {name} by {outcome.missed_by:,.4g} ({outcome.violation:.1%}), "
                f"reaching {outcome.value:,.6g} against a bound of {outcome.bound:,.6g}{chance}."
            )
        elif outcome.violation_between > _NOTABLE_BETWEEN:
            said.append(
                f"Between output times the plan misses {name} by {outcome.violation_between:.1%}. "
                "Bound ej.Peak, which sees between them, or give a smaller every=."
            )
        elif special.bdtr(np.round(outcome.held_out * count), count, outcome.probability) < 1e-3:
            said.append(f"{name} holds on only {outcome.held_out:.1%} of {count} fresh draws. Optimise on more draws.")
        elif np.isnan(outcome.probability) and outcome.held_out < 0.95:
            said.append(
                f"{name} holds on the draws optimised on, but on only {outcome.held_out:.1%} of {count} fresh ones. "
                "Give it a probability=."
            )
    seen, highest = found.values[0].mean(), found.extremes[0][1].mean()
    if highest - seen > _NOTABLE_BETWEEN * abs(seen):
        said.append(
            f"Between output times the objective reaches {highest:,.6g}, not {seen:,.6g}. "
            "Minimise ej.Peak, which sees between them, or give a smaller every=."
        )
    said += [f"The plan {end} Plan further ahead, or minimise ej.EventualSize()." for end in rebound(found)]
    return said + negative_runs(found)


def rebound(found: Findings) -> list[str]:
    """The end of a warning, if the epidemic is not over when the run is."""
    rt, which = float(np.median(found.rt)), " (the median)" if len(found.rt) > 1 else ""
    said = f"ends with Rt at {rt:.3f}{which} once its controls are lifted, so the epidemic will grow again."
    return [said] if rt > 1 else []


def negative_runs(found: Findings) -> list[str]:
    """A warning if the policy drives a compartment below 0."""
    if not np.any(found.run.status == Status.NEGATIVE):
        return []
    name = min(found.run.compartments, key=lambda name: found.run[name].min() / (np.abs(found.run[name]).max() or 1.0))
    return [f"{name} falls to {found.run[name].min():.4g}: a flow out of it does not stop when it is empty."]
