"""Figures of plans, scenarios and trade-offs."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from matplotlib import colors, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.control.problem.campaign import Campaign
from epijax.control.problem.controls import Add, Block, Raise, Reduce
from epijax.control.problem.definition import ControlProblem
from epijax.control.problem.dynamics import Policy
from epijax.control.problem.events import AddedPulse, AddedRule
from epijax.control.problem.objectives import Peak
from epijax.control.problem.vaccination import Doses, Vaccinate
from epijax.control.results.restrictions import Restrictions
from epijax.control.results.tables import levels_of
from epijax.core.labels import Axes as Labels
from epijax.core.parts import parts_of
from epijax.core.plotting.style import COLOURS, draw_band, label_counts, label_dates, new_axes
from epijax.core.trajectory import Trajectory
from epijax.runtime.arrays import Array

_MEANINGS: dict[type, str] = {
    Reduce: "cut by",
    Block: "cut by",
    Raise: "raised by",
    Add: "added",
    Vaccinate: "rate",
    Doses: "doses",
}
_MEANINGS[Campaign] = "people"
_MOST_LABELS = 16
_STRIP = 0.055  # of the chart's height

Date: TypeAlias = pd.Timestamp | None
"""The day that ends at t = 0, if known."""


def _clock(times: Array, date: Date) -> Array:
    return times if date is None else date.to_datetime64() + np.round(times * 86400).astype("timedelta64[s]")


def _label_axes(ax: Axes, quantity: str, times: Array, date: Date) -> None:
    ax.set(ylabel=quantity, ylim=(0, None))
    label_counts(ax)
    ax.set_xlim(*_clock(np.array([times[0], times[-1]]), date))
    if date is None:
        ax.set_xlabel("time")
    else:
        label_dates(ax)


def _band(run: Trajectory, names: Sequence[str], date: Date, lower: float, upper: float) -> tuple[Array, list[Array]]:
    """The times of the sum of some compartments, or of some flows, and its median between two quantiles."""
    times, series = (run.t[1:], run.flow) if parts_of(names[0], run.flows) else (run.t, run.__getitem__)
    totals = sum(series(name).reshape(np.size(run.status), len(times), -1).sum(axis=-1) for name in names)
    return _clock(times, date), list(np.quantile(totals, [lower, 0.5, upper], axis=0))


def _realised_levels(problem: ControlProblem, run: Trajectory) -> Iterator[tuple[str, Array, Array, Labels]]:
    """As `levels_of`, for each rule and campaign: its mean level, or the people that it moves, over any draws."""
    for control in problem.dynamics.controls:
        if isinstance(control, AddedRule):
            levels = np.reshape(run.control(control.name), (np.size(run.status), len(run.t) - 1, -1)).mean(axis=0)
            alike = [own for own in run.axes if len(own[1]) == levels.shape[1]]
            yield control.name, run.t, levels, dict(alike[:1] or run.axes)
        elif isinstance(control, AddedPulse):
            moved = np.reshape(run.flow(control.name), (np.size(run.status), len(run.t) - 1, -1))
            yield control.name, run.t, moved.sum(axis=2, keepdims=True).mean(axis=0), {}


def plot_plan(problem: ControlProblem, policy: Policy, run: Trajectory, names: Sequence[str], feasible: bool) -> Figure:
    """Draw `Plan.plot`."""
    controls, date = [*levels_of(problem, policy), *_realised_levels(problem, run)], problem.epidemic.date
    heights = [2.6 if levels.shape[1] > 1 else 1.5 for _, _, levels, _ in controls] + [3.0]
    figure, axes = pyplot.subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=(7.5, sum(heights)),
        height_ratios=heights,
        layout="constrained",
    )
    axes = axes[:, 0]
    for ax, (name, edges, levels, labels) in zip(axes, controls, strict=False):
        meaning = f"{name}: {_MEANINGS.get(type(problem.controls[name]), 'level')}"
        meaning += "\n(mean of draws)" if np.ndim(run.status) and getattr(problem.controls[name], "rule", None) else ""
        if levels.shape[1] == 1:
            new_axes(ax).stairs(levels[:, 0], _clock(edges, date), fill=True, color=COLOURS[1])
            ax.set(ylabel=meaning, ylim=(0, None))
            label_counts(ax)
            continue
        groups = [", ".join(map(str, group)) for group in itertools.product(*labels.values())]
        mesh = ax.pcolormesh(_clock(edges, date), np.arange(len(groups) + 1), levels.T, cmap="Oranges", vmin=0)
        stride = -(-len(groups) // _MOST_LABELS)
        ax.set_yticks(np.arange(0, len(groups), stride) + 0.5, groups[::stride], fontsize="small")
        figure.colorbar(mesh, ax=ax, label=meaning)

    ax = new_axes(axes[-1])
    on_peaks = [(cap.function.compartments, cap) for cap in problem.subject_to if isinstance(cap.function, Peak)]
    caps = [(parts, cap) for parts, cap in on_peaks if np.asarray(cap.bound).ndim == 0]
    peaks = [problem.minimize.compartments] if isinstance(problem.minimize, Peak) else []
    peaks += [parts for parts, _ in caps]
    example = problem.epidemic.example
    sums = [(name,) for name in names or (() if peaks else example.infected or example.compartments)] or peaks
    # The band ends at the probability asked for, so that it lies under a cap that is kept.
    upper = max([cap.probability for _, cap in caps if cap.probability and cap.probability > 0.5], default=0.975)
    for colour, parts in zip(itertools.cycle(COLOURS), dict.fromkeys(sums)):
        label = " + ".join(parts) + (f" (median, {1 - upper:.1%} to {upper:.1%})" if np.ndim(run.status) else "")
        draw_band(ax, *_band(run, parts, date, 1 - upper, upper), colour=colour, label=label.replace(".0%", "%"))
        for capped, cap in caps:
            if capped == parts:
                ax.axhline(cast(float, cap.bound), color=colour, linestyle="--", linewidth=1, label="cap")
    _label_axes(ax, "people", run.t, date)
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=4)
    if not feasible:
        axes[0].set_title("This plan is not feasible", loc="left", color=COLOURS[2])
    return figure


def plot_comparison(
    runs: Mapping[str, Trajectory],
    names: Sequence[str],
    date: Date,
    ax: Axes | None,
    restrictions: Mapping[str, Restrictions],
    capacity: object,
) -> Axes:
    """Draw `Comparison.plot`."""
    ax, strips = new_axes(ax), {}
    colours = itertools.chain(COLOURS[-1:], itertools.cycle(COLOURS[:-1]))
    for colour, (scenario, run) in zip(colours, runs.items(), strict=False):
        draw_band(ax, *_band(run, names, date, 0.025, 0.975), colour=colour, label=scenario)
        if scenario in restrictions and restrictions[scenario].days().any():
            strips[scenario] = colors.to_rgba_array(colour, 0.75 * restrictions[scenario].shares(run.t).clip(0, 1))
    _label_axes(ax, " + ".join(names), run.t, date)
    top = ax.get_ylim()[1]
    if capacity is not None:
        ax.axhline(bound := cast(float, capacity), color="0.2", linestyle="--", linewidth=1, label="capacity")
        top = min(max(top, 1.1 * bound), 3 * bound) if bound > 0 else top  # or an unchecked wave would flatten the rest
    for row, (scenario, shades) in enumerate(strips.items()):
        edges = -top * _STRIP * (row + np.array([1.1, 0.2]))
        ax.pcolormesh(_clock(run.t, date), edges, shades[None], shading="flat")
        place = {"xy": (1, edges.mean()), "xycoords": ax.get_yaxis_transform(), "va": "center"}
        ax.annotate(f" {scenario}: restricted", **place, fontsize="x-small")  # type: ignore[arg-type]
    ax.set_ylim(0, top)
    if strips:
        ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
        ax.set_ylim(-top * _STRIP * (len(strips) + 0.3), top)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 4} if restrictions else {}
    ax.legend(frameon=False, **below)  # type: ignore[call-overload]
    return ax


def plot_tradeoff(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw `Tradeoff.plot`."""
    ax = new_axes(ax)
    cost, harm, sound = table["cost"], table["harm"], table["feasible"] & table["converged"]
    ax.plot(cost[sound], harm[sound], marker="o", color=COLOURS[0])
    if not sound.all():
        ax.plot(cost[~sound], harm[~sound], "x", color=COLOURS[2], label="infeasible or not converged")
        ax.legend(frameon=False)
    ax.set(xlabel="cost", ylabel="harm")
    label_counts(ax)
    return ax
