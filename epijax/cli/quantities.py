"""The quantities that `epijax analyze` derives from a model, and their text."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

import epijax as ej
from epijax.analysis.existence import UndefinedError
from epijax.analysis.roles import roles_of
from epijax.core.parameters import get_parameter
from epijax.core.parts import parts_of
from epijax.core.validation.values import prepare
from epijax.runtime.errors import InputError, SolveError

Questions = dict[str, Callable[[], Any]]


def checked_model(model: ej.Model, parameters: Iterable[str]) -> ej.Model:
    """The prepared model. It is refused if it lacks one of `parameters`, or is an ODE whose roles are unclear."""
    model = prepare(model, "analyze")
    for name in parameters:
        get_parameter(model, name)
    if model.__is_ode__:
        roles_of(model)
    return model


def questions_for(model: ej.Model, until: float | None) -> Questions:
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
    if not model.__is_ode__:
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


def answer(questions: Questions) -> tuple[dict[str, Any], dict[str, str]]:
    """Each answer in plain Python, None where there is none; and the reasons for those."""
    answers, reasons = dict.fromkeys(questions), {}
    for name, question in questions.items():
        try:
            answers[name] = _plain(question())
        except (UndefinedError, SolveError) as error:
            reasons[name] = str(error)
    return answers, reasons


def _plain(value: Mapping[str, Any] | float) -> object:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return np.asarray(value).item() if np.isfinite(value) else None


def lines(answers: Mapping[str, Any], reasons: Mapping[str, str], indent: str = "") -> Iterator[str]:
    for name, value in answers.items():
        if isinstance(value, Mapping):
            yield f"{indent}{name}"
            yield from lines(value, {}, indent + "  ")
            continue
        if isinstance(value, bool):
            text = "yes" if value else "no"
        elif value is None:
            text = f"none. {reasons.get(name, '')}".strip()
        else:
            text = f"{value:,.7g}" if isinstance(value, float) else str(value)
        yield f"{indent + name:<23} {text}"


def infectious_compartment(model: ej.Model) -> str:
    return "I" if parts_of("I", model.compartments) else (model.infected or model.compartments)[-1]


def parse_range(text: str) -> tuple[str, np.ndarray]:
    name, _, span = text.partition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"--vary must be PARAMETER=LOW:HIGH with LOW below HIGH, such as beta=0:1; got {text!r}.")
    return name.strip(), np.linspace(low, high, 101)
