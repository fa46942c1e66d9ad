"""`epijax analyze`: the thresholds, final size and equilibrium of a model."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli.model_spec import InitialOption, ModelArgument, PopulationOption, SetOption, build_model
from epijax.runtime.errors import InputError, SolveError

if TYPE_CHECKING:
    from epijax.core.model import Model

Questions = dict[str, Callable[[], Any]]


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
    import epijax as ej
    from epijax.analysis.roles import roles_of
    from epijax.cli.figures import check_figure_path, save_figure
    from epijax.core.families.base import Family
    from epijax.core.parameters import get_parameter
    from epijax.core.validation.values import prepare
    from epijax.runtime.arguments import positive_number
    from epijax.runtime.errors import unknown_name

    check_figure_path("--phase-plane", phase_plane)
    check_figure_path("--bifurcation", bifurcation)
    if (bifurcation is None) != (vary is None):
        raise InputError("--bifurcation FILE and --vary PARAMETER=LOW:HIGH go together; got only one of them.")
    varied = None if vary is None else _parse_range(vary)
    for option, value in (("--period", period), ("--until", until)):
        if value is not None:
            positive_number(option, value)
    built = prepare(build_model(model, settings, population, initial), "analyze")
    for name in [*(critical or ()), *(varied[:1] if varied else ())]:
        get_parameter(built, name)
    if not isinstance(built, Family):
        roles_of(built)
    questions = _questions(built, until)
    for name in only or ():
        if name not in questions:
            raise unknown_name("quantity", name, questions, where="--only")
    questions = {name: question for name, question in questions.items() if not only or name in only}
    if period is not None:
        questions["periodic_r0"] = lambda: ej.periodic_r0(built, period)
    for name in critical or ():
        questions[f"critical_{name}"] = lambda name=name: ej.critical_value(built, name)  # type: ignore[misc]
    answers, reasons = _answer(questions)
    if phase_plane is not None:
        ax = ej.phase_plane(built, built.compartments[0], _infectious(built), until=until or 365)
        save_figure(ax, phase_plane)
    if bifurcation is not None and varied is not None:
        save_figure(ej.bifurcation(built, *varied).plot(), bifurcation)
    if as_json:
        sys.stdout.write(json.dumps(answers | {"undefined": reasons}, indent=2, allow_nan=False) + "\n")
    else:
        sys.stdout.write("".join(f"{line}\n" for line in _lines(answers, reasons)))


def _questions(model: "Model", until: float | None) -> Questions:
    import numpy as np

    import epijax as ej
    from epijax.core.families.base import Family

    def generation_interval() -> dict[str, Any]:
        interval = ej.generation_interval(model)
        return {"mean": interval.mean, "sd": interval.sd}

    def by_group() -> dict[str, Any]:
        rates = np.asarray(ej.final_size(model, by="group"))
        labels = [[str(label) for label in axis] for axis in model.axes.values()]
        return {
            "/".join(axis[i] for axis, i in zip(labels, index, strict=True)): rate
            for index, rate in np.ndenumerate(rates)
        }

    def equilibrium() -> dict[str, Any]:
        state = ej.equilibrium(model)
        sizes = {name: np.sum(np.asarray(state[name])) for name in state.compartments}
        return {"endemic": state.endemic, "stable": state.stable, "compartments": sizes}

    def elasticities() -> dict[str, Any]:
        totals = {name: np.sum(np.asarray(value)) for name, value in ej.elasticities(model).items()}
        return {name: np.round(total, 10) + 0.0 for name, total in totals.items()}

    questions: Questions = {"r0": lambda: ej.r0(model), "herd_immunity": lambda: ej.herd_immunity(model)}
    if isinstance(model, Family):
        return questions
    return questions | {
        "growth_rate": lambda: ej.growth_rate(model),
        "doubling_time": lambda: ej.doubling_time(model),
        "generation_interval": generation_interval,
        "final_size": lambda: ej.final_size(model),
        "final_size_by_outcome": lambda: ej.final_size(model, by="outcome"),
        **({"final_size_by_group": by_group} if model.shape else {}),
        "peak": lambda: ej.peak(model, until=until)._asdict(),
        "equilibrium": equilibrium,
        "elasticities": elasticities,
    }


def _answer(questions: Questions) -> tuple[dict[str, Any], dict[str, str]]:
    """Each answer in plain Python, None where there is none; and the reasons for those."""
    from epijax.analysis.existence import UndefinedError

    answers, reasons = dict.fromkeys(questions), {}
    for name, question in questions.items():
        try:
            answers[name] = _plain(question())
        except (UndefinedError, SolveError) as error:
            reasons[name] = str(error)
    return answers, reasons


def _plain(value: Any) -> Any:
    import numpy as np

    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return np.asarray(value).item() if np.isfinite(value) else None


def _lines(answers: Mapping[str, Any], reasons: Mapping[str, str], indent: str = "") -> Iterator[str]:
    for name, value in answers.items():
        if isinstance(value, Mapping):
            yield f"{indent}{name}"
            yield from _lines(value, {}, indent + "  ")
            continue
        if isinstance(value, bool):
            text = "yes" if value else "no"
        elif value is None:
            text = f"none. {reasons.get(name, '')}".strip()
        else:
            text = f"{value:,.7g}" if isinstance(value, float) else str(value)
        yield f"{indent + name:<23} {text}"


def _infectious(model: "Model") -> str:
    from epijax.core.parts import parts_of

    return "I" if parts_of("I", model.compartments) else (model.infected or model.compartments)[-1]


def _parse_range(text: str) -> tuple[str, Any]:
    import numpy as np

    name, _, span = text.partition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"--vary must be PARAMETER=LOW:HIGH with LOW below HIGH, such as beta=0:1; got {text!r}.")
    return name.strip(), np.linspace(low, high, 101)
