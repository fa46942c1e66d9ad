"""A plan as a table and as text."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epijax.control.controls import Stepped

if TYPE_CHECKING:
    from epijax.control.plan import Plan

_MOST_LISTED = 12


def number(value: float) -> str:
    """Four significant figures, or a whole number with separators."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def policy_of(plan: "Plan") -> dict[str, tuple[np.ndarray, np.ndarray, dict[str, tuple[Any, ...]]]]:
    """For each control: the edges of its intervals, its levels as (interval, group), and the groups' labels."""
    course, axes = plan.problem.course, plan.problem.source.example.axes
    levers = {
        lever.name: lever.pieces(own) for lever, own in zip(course.levers, course.split(plan.values), strict=True)
    }
    policy = {}
    for name, control in plan.problem.controls.items():
        edges, levels = levers[name]
        by_group = isinstance(control, Stepped) and control.by_group
        labels = {axis: own for axis, own in axes.items() if by_group in (True, axis)}
        policy[name] = (edges, levels.reshape(len(levels), -1), labels)
    return policy


def policy_table(plan: "Plan") -> pd.DataFrame:
    """`Plan.to_frame`."""
    rows = [
        {"control": name, **dict(zip(labels, group, strict=True)), "start": start, "end": end, "level": level}
        for name, (edges, levels, labels) in policy_of(plan).items()
        for start, end, row in zip(edges[:-1], edges[1:], levels, strict=True)
        for group, level in zip(itertools.product(*labels.values()), row, strict=True)
    ]
    table = pd.DataFrame(rows)
    date = plan.problem.source.date
    if date is not None:  # t = 0 is the end of that day
        table["first_day"] = date + pd.to_timedelta(np.floor(table["start"] + 1e-4) + 1, "D")
        table["last_day"] = date + pd.to_timedelta(np.ceil(table["end"] - 1e-4), "D")
    last = [column for column in ("start", "end", "first_day", "last_day", "level") if column in table]
    return table[[*table.columns.drop(last), *last]]


def report(plan: "Plan") -> str:
    """What a plan prints."""
    problem = plan.problem
    standing = "rounded" if plan.loss is not None else "converged" if plan.converged else "NOT converged"
    since = "" if problem.source.date is None else f" (t = 0 is the end of {problem.source.date:%Y-%m-%d})"
    feasible = "feasible" if plan.feasible else "NOT feasible"
    lines = [f"Plan to t = {problem.course.times.until:g}{since}: {feasible}, {standing}"]
    facts = {"objective": number(plan.objective)}
    if problem.draws.training is not None:
        kind = "mean" if problem.cvar is None else f"CVaR at {problem.cvar:g}"
        facts["objective"] += f" ({kind} of {problem.count} draws)"
    if problem.draws.held_out is not None:
        facts["on fresh draws"] = f"{number(plan.held_out_objective)} ({len(plan.verdict.findings.rt):,} draws)"
    if plan.loss is None:
        facts["optimality residual"] = f"{plan.residual:.2g}"
    else:
        facts["loss from rounding"] = number(plan.loss)
    if problem.constraints:
        facts["worst violation"] = f"{plan.violation:.3%}; between output times {plan.violation_between:.3%}"
    if np.isfinite(plan.rt):
        facts["Rt once lifted"] = f"{plan.rt:.3f}"
    lines += [f"  {label:<21}{fact}" for label, fact in facts.items()]
    for name, (edges, levels, _) in policy_of(plan).items():
        lines += ["", *_describe(name, edges, levels)]
    if problem.constraints:
        table = plan.constraints.drop(columns=["violation", "violation_between"]).dropna(axis=1, how="all")
        lines += ["", table.rename_axis(None).to_string(float_format=number, na_rep="")]
    return "\n".join([*lines, *([""] if plan.warnings else []), *(f"Warning: {said}" for said in plan.warnings)])


def _describe(name: str, edges: np.ndarray, levels: np.ndarray) -> list[str]:
    """A control's levels, with like neighbours joined; a summary if that would still be long."""
    if levels.shape[1] == 1:
        shown = np.where(levels[:, 0] > 1e-3 * levels.max(), levels[:, 0], 0.0)
        runs = [
            (text, list(places)) for text, places in itertools.groupby(range(len(shown)), lambda at: f"{shown[at]:.3g}")
        ]
        if len(runs) <= _MOST_LISTED:
            spans = [f"t = {edges[places[0]]:.4g} to {edges[places[-1] + 1]:.4g}" for _, places in runs]
            return [name, *(f"  {span:<21}{number(float(text))}" for span, (text, _) in zip(spans, runs, strict=True))]
    active = np.flatnonzero(levels.max(axis=1) > 1e-3 * levels.max())
    if not len(active):
        return [f"{name}: not used"]
    return [
        f"{name}: up to {number(levels.max())}, in use from t = {edges[active[0]]:.4g} to {edges[active[-1] + 1]:.4g}"
    ]
