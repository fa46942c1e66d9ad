"""A policy as a table and as text."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from epijax.control.problem.controls import Stepped
from epijax.control.problem.definition import ControlProblem
from epijax.control.problem.dynamics import Policy
from epijax.control.problem.events import Choices, ChosenValue
from epijax.core.labels import Axes
from epijax.runtime.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 12


def number(value: float) -> str:
    """Four significant figures, or a whole number with separators."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def levels_of(problem: ControlProblem, policy: Policy) -> Iterator[tuple[str, Array, Array, Axes]]:
    """For each control by date: its name, its intervals' edges, its levels as (interval, group), and the groups."""
    parts = problem.dynamics.split(policy)
    pieces = {control.name: control.pieces(values) for control, values in parts if not isinstance(control, Choices)}
    for name, control in problem.controls.items():
        if name not in pieces:
            continue
        edges, levels = pieces[name]
        by_group = isinstance(control, Stepped) and control.by_group
        labels = {axis: own for axis, own in problem.epidemic.example.axes.items() if by_group in (True, axis)}
        yield name, edges, levels.reshape(len(levels), -1), labels


def chosen_numbers(problem: ControlProblem, policy: Policy) -> Iterator[tuple[str, str, float]]:
    """For each number that a `Between` left open: its control, its full name and its value."""
    for control, values in problem.dynamics.split(policy):
        if isinstance(control, Choices):
            for place, own in control.by_place(control.places, values.ravel()).items():
                name = control.name if isinstance(control, ChosenValue) else f"{control.name}.{place}"
                for index in np.ndindex(own.shape):
                    yield control.name, ".".join([name, *map(str, index)]), float(own[index])


def policy_table(problem: ControlProblem, policy: Policy) -> "pd.DataFrame":
    """`Plan.to_frame`."""
    import pandas as pd  # slow to import, and `optimize` does not need it

    rows = [
        {"control": name, **dict(zip(labels, group, strict=True)), "start": start, "end": end, "level": level}
        for name, edges, levels, labels in levels_of(problem, policy)
        for start, end, row in zip(edges[:-1], edges[1:], levels, strict=True)
        for group, level in zip(itertools.product(*labels.values()), row, strict=True)
    ]
    chosen = [
        {"control": own, "parameter": name, "level": value} for own, name, value in chosen_numbers(problem, policy)
    ]
    table = pd.DataFrame(rows + chosen)
    if rows and (date := problem.epidemic.date) is not None:  # t = 0 is the end of that day
        table["first_day"] = date + pd.to_timedelta(np.floor(table["start"] + 1e-4) + 1, "D")
        table["last_day"] = date + pd.to_timedelta(np.ceil(table["end"] - 1e-4), "D")
    last = [column for column in ("start", "end", "first_day", "last_day", "level") if column in table]
    return table[[*table.columns.drop(last), *last]]


def describe_levels(name: str, edges: Array, levels: Array) -> list[str]:
    """A control's levels, with like neighbours joined; a summary if that would still be long."""
    if levels.shape[1] == 1:
        shown = np.where(levels[:, 0] > 1e-3 * levels.max(), levels[:, 0], 0.0)
        runs = [(text, list(run)) for text, run in itertools.groupby(range(len(shown)), lambda at: f"{shown[at]:.3g}")]
        if len(runs) <= _MOST_LISTED:
            spans = [f"t = {edges[places[0]]:.4g} to {edges[places[-1] + 1]:.4g}" for _, places in runs]
            return [name, *(f"  {span:<21}{number(float(text))}" for span, (text, _) in zip(spans, runs, strict=True))]
    highest = float(levels.max())
    if not len(active := np.flatnonzero(levels.max(axis=1) > 1e-3 * highest)):
        return [f"{name}: not used"]
    return [f"{name}: up to {number(highest)}, in use from t = {edges[active[0]]:.4g} to {edges[active[-1] + 1]:.4g}"]
