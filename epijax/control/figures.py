"""Figures of plans, scenarios and trade-offs."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.control.controls import Add, Block, Raise, Reduce
from epijax.control.objectives import Peak
from epijax.control.tables import policy_of
from epijax.control.vaccination import Doses, Vaccinate
from epijax.core.plotting.style import COLOURS, draw_band, label_counts, label_dates, new_axes
from epijax.core.transforms.parts import parts_of

_MEANINGS: dict[type, str] = {
    Reduce: "cut by",
    Block: "cut by",
    Raise: "raised by",
    Add: "added",
    Vaccinate: "rate",
    Doses: "doses",
}
_MOST_LABELS = 16


def _clock(times: Any, date: Any) -> Any:
    return times if date is None else date.to_datetime64() + np.round(times * 86400).astype("timedelta64[s]")


def _label_time(ax: Axes, times: Any, date: Any) -> None:
    ax.set_xlim(*_clock(np.array([times[0], times[-1]]), date))
    if date is None:
        ax.set_xlabel("time")
    else:
        label_dates(ax)


def _draw_sum(ax: Axes, run: Any, names: Sequence[str], date: Any, *, colour: str, label: str, band: Any) -> None:
    """The sum of some compartments, or of some flows, with the `band` between two quantiles for a batch."""
    times, series = (run.t[1:], run.flow) if parts_of(names[0], run.flows) else (run.t, run.__getitem__)
    totals = sum(series(name).reshape(np.size(run.status), len(times), -1).sum(axis=-1) for name in names)
    lines = np.quantile(totals, [band[0], 0.5, band[1]], axis=0)
    draw_band(ax, _clock(times, date), list(lines), colour=colour, label=label)


def plot_plan(plan: Any, names: Sequence[str]) -> Figure:
    """Draw `Plan.plot`."""
    problem, policy = plan.problem, policy_of(plan)
    date = problem.source.date
    heights = [2.6 if levels.shape[1] > 1 else 1.5 for _, levels, _ in policy.values()] + [3.0]
    figure, axes = pyplot.subplots(
        len(heights), sharex=True, figsize=(7.5, sum(heights)), height_ratios=heights, layout="constrained"
    )
    for ax, (name, (edges, levels, labels)) in zip(axes, policy.items(), strict=False):
        meaning = f"{name}: {_MEANINGS.get(type(problem.controls[name]), 'level')}"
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
    caps = [given for given in problem.subject_to if isinstance(given.function, Peak) and np.ndim(given.bound) == 0]
    peaks = [
        given.compartments for given in (problem.minimize, *(cap.function for cap in caps)) if isinstance(given, Peak)
    ]
    example = problem.source.example
    sums = [(name,) for name in names or (() if peaks else example.infected or example.compartments)] or peaks
    # The band ends at the probability asked for, so that it lies under a cap that is kept.
    upper = max([cap.probability for cap in caps if cap.probability and cap.probability > 0.5], default=0.975)
    for colour, parts in zip(itertools.cycle(COLOURS), dict.fromkeys(sums)):
        label = " + ".join(parts) + (f" (median, {1 - upper:.1%} to {upper:.1%})" if np.ndim(plan.run.status) else "")
        _draw_sum(ax, plan.run, parts, date, colour=colour, label=label.replace(".0%", "%"), band=(1 - upper, upper))
        for cap in caps:
            if cap.function.compartments == parts:
                ax.axhline(cap.bound, color=colour, linestyle="--", linewidth=1, label="cap")
    ax.set(ylabel="people", ylim=(0, None))
    label_counts(ax)
    _label_time(ax, plan.run.t, date)
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=4)
    if not plan.feasible:
        axes[0].set_title("This plan is not feasible", loc="left", color=COLOURS[2])
    return figure


def plot_comparison(comparison: Any, names: Sequence[str], ax: Axes | None) -> Axes:
    """Draw `Comparison.plot`."""
    ax = new_axes(ax)
    colours = itertools.chain(COLOURS[-1:], itertools.cycle(COLOURS[:-1]))
    for colour, (scenario, run) in zip(colours, comparison.runs.items(), strict=False):
        _draw_sum(ax, run, names, comparison.date, colour=colour, label=scenario, band=(0.025, 0.975))
    ax.set(ylabel=" + ".join(names), ylim=(0, None))
    label_counts(ax)
    _label_time(ax, run.t, comparison.date)
    ax.legend(frameon=False)
    return ax


def plot_tradeoff(table: Any, ax: Axes | None) -> Axes:
    """Draw `Tradeoff.plot`."""
    ax = new_axes(ax)
    sound = table["feasible"] & table["converged"]
    ax.plot(table["cost"][sound], table["harm"][sound], marker="o", color=COLOURS[0])
    if not sound.all():
        ax.plot(
            table["cost"][~sound], table["harm"][~sound], "x", color=COLOURS[2], label="infeasible or not converged"
        )
        ax.legend(frameon=False)
    ax.set(xlabel="cost", ylabel="harm")
    label_counts(ax)
    return ax
