"""`epijax analyze`: the thresholds, final size and equilibrium of a model."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import epijax as ej
from epijax.cli.figures import check_figure_path, save_figure
from epijax.cli.model_flags import InitialOption, ModelArgument, PopulationOption, SetOption
from epijax.runtime.errors import InputError, unknown_name


def analyze(
    model: ModelArgument,
    settings: SetOption = None,
    population: PopulationOption = None,
    initial: InitialOption = None,
    critical: Annotated[
        list[str] | None, typer.Option(metavar="PARAMETER", help="Find its value at which R0 is 1. Repeatable.")
    ] = None,
    period: Annotated[float | None, typer.Option(help="Add R0 for rates that repeat with this period.")] = None,
    until: Annotated[float | None, typer.Option(help="Look for the peak, and draw the run, up to this time.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="QUANTITY", help="Give only this, such as r0 or final_size. Repeatable.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON, with null for what does not exist.")] = False,
    phase_plane: Annotated[
        Path | None, typer.Option(help="Draw the infected against the susceptible in this .png, .svg or .pdf file.")
    ] = None,
    bifurcation: Annotated[Path | None, typer.Option(help="Draw the equilibria along --vary in this file.")] = None,
    vary: Annotated[
        str | None, typer.Option(metavar="PARAMETER=LOW:HIGH", help="The range for --bifurcation, such as beta=0:1.")
    ] = None,
) -> None:
    """Derive R0, growth, final size, peak and equilibrium from a model's flows.

    Where a quantity does not exist, the reason stands in its place. For example:

    \b
    epijax analyze SIR -p beta=0.5 -p gamma=0.2 --population 1e6 --initial I=10 --critical beta
    """
    from epijax.cli import quantities
    from epijax.cli.model_spec import build_model
    from epijax.runtime.arguments import positive_number

    check_figure_path("--phase-plane", phase_plane)
    check_figure_path("--bifurcation", bifurcation)
    if (bifurcation is None) != (vary is None):
        raise InputError("--bifurcation FILE and --vary PARAMETER=LOW:HIGH go together; got only one of them.")
    varied = None if vary is None else quantities.parse_range(vary)
    for option, value in (("--period", period), ("--until", until)):
        if value is not None:
            positive_number(option, value)
    named = [*(critical or ()), *(varied[:1] if varied else ())]
    built = quantities.checked_model(build_model(model, settings, population, initial), named)
    questions = quantities.questions_for(built, until)
    for name in only or ():
        if name not in questions:
            raise unknown_name("quantity", name, questions, where="--only")
    questions = {name: question for name, question in questions.items() if not only or name in only}
    if period is not None:
        questions["periodic_r0"] = lambda: ej.periodic_r0(built, period)
    for name in critical or ():
        questions[f"critical_{name}"] = lambda name=name: ej.critical_value(built, name)  # type: ignore[misc]
    answers, reasons = quantities.answer(questions)
    if phase_plane is not None:
        ax = ej.phase_plane(built, built.compartments[0], quantities.infectious_compartment(built), until=until or 365)
        save_figure(ax, phase_plane)
    if bifurcation is not None and varied is not None:
        save_figure(ej.bifurcation(built, *varied).plot(), bifurcation)
    if as_json:
        sys.stdout.write(json.dumps(answers | {"undefined": reasons}, indent=2, allow_nan=False) + "\n")
    else:
        sys.stdout.write("".join(f"{line}\n" for line in quantities.lines(answers, reasons)))
