"""`epijax plan`: from a saved fit to a weekly policy."""

import enum
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import epijax as ej
from epijax.runtime.errors import EpijaxWarning, InputError

Harm = enum.StrEnum("Harm", ["infections", "eventual", "peak"])


def plan(
    fit: Annotated[Path, Argument(metavar="FIT", dir_okay=False, help="A fit.nc that `epijax fit` wrote.")],
    out: Annotated[Path, Option("--out", metavar="DIR", file_okay=False, help="The folder for the results.")],
    model: Annotated[
        str | None,
        Option("--model", help="For a fit of your own model: its FILE.py[:NAME] again, which is run as Python."),
    ] = None,
    weeks: Annotated[int, Option(min=1, max=520, help="The length of the plan, from the end of the data.")] = 12,
    cap: Annotated[float | None, Option(help="The most people in --compartment at once, reported or not.")] = None,
    compartment: Annotated[list[str] | None, Option(help="What --cap counts; repeat to add up. [default: I]")] = None,
    probability: Annotated[float, Option(help="The chance with which the cap must hold.")] = 0.9,
    budget: Annotated[float | None, Option(min=0, help="The most restriction: the sum of the weekly cuts.")] = None,
    minimize: Annotated[Harm, Option(help="With --budget, the harm to minimise.")] = Harm.infections,
    parameter: Annotated[str, Option(help="The parameter that the policy cuts.")] = "beta",
    max_cut: Annotated[float, Option(min=0, max=1, help="The largest cut, as a fraction.")] = 0.8,
    max_change: Annotated[float | None, Option(help="The largest change in the cut from week to week.")] = None,
    in_force: Annotated[float, Option(min=0, max=1, help="The cut already in force as the data end.")] = 0.0,
    levels: Annotated[str | None, Option(metavar="A,B,...", help="Round the cuts to these, as in 0,0.2,0.5.")] = None,
    draws: Annotated[int, Option(min=1, help="The posterior draws to optimise on.")] = 200,
    seed: Annotated[int, Option(min=0, help="Fixes the result.")] = 0,
) -> None:
    """Find the least weekly restriction that keeps under --cap, or the least harm for a --budget.

    Writes plan.csv, plan.json and plan.png. Exits 1, after writing them, if no feasible plan was found.
    """
    if cap is None and budget is None:
        raise InputError("Give --cap, --budget or both: without a limit, the best plan is the strictest.")
    allowed = None if levels is None else _levels(levels, max_cut)

    from epijax.cli.plan_files import load_fit, write_plan
    from epijax.control.problem.constraints import fraction
    from epijax.runtime.arguments import positive_number

    def restriction(run: "ej.Trajectory") -> Any:  # not ej.Cost, which would price a flow that has the parameter's name
        return run.control(parameter).sum()

    peak = ej.Peak(*(compartment or ["I"]))
    harms: dict[Harm, Any] = {Harm.infections: ej.TotalInfections(), Harm.eventual: ej.EventualSize(), Harm.peak: peak}
    limits = [] if budget is None else [ej.AtMost(restriction, budget, name="budget")]
    if cap is not None:
        level = fraction("--probability", probability)
        limits.append(ej.AtMost(peak, positive_number("--cap", cap), probability=level, name="cap"))
    if max_change is not None:
        positive_number("--max-change", max_change)
    posterior = load_fit(fit, model)
    out.mkdir(parents=True, exist_ok=True)  # a folder that cannot be made should fail before the search, not after
    with warnings.catch_warnings(action="ignore", category=EpijaxWarning):  # the printed plan ends with them
        found = ej.optimize(
            posterior,
            7 * weeks,
            controls={parameter: ej.Reduce(max=max_cut, every=7, max_change=max_change, in_force=in_force)},
            minimize=restriction if budget is None else harms[minimize],
            subject_to=limits,
            draws=draws,
            seed=seed,
        )
        found = found if allowed is None else found.rounded(allowed)
    write_plan(found, out)
    print(f"{found!r}\n\nResults: {out}")
    if not found.feasible:
        raise Exit(1)


def _levels(text: str, highest: float) -> list[float]:
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        levels = []
    if not levels or not all(0 <= level <= highest for level in levels):
        raise InputError(f"--levels must be numbers from 0 to --max-cut, {highest:g}, as in 0,0.2,0.5; got {text!r}.")
    return levels
