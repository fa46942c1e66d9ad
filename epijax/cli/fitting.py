"""The flags that say what to fit and how, defined once for `fit` and `backtest`."""

import dataclasses
import enum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from epijax.cli.model_spec import SetOption, build_model
from epijax.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Algorithm = enum.StrEnum("Algorithm", ["nuts", "laplace", "vi", "map"])
Transmission = enum.StrEnum("Transmission", ["walk", "waves"])


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The flags as given. Each field is one flag."""

    population: Annotated[float, Option("--population", help="The number of people at risk.")]
    latent_days: Annotated[float, Option("--latent-days", help="Mean days from infection to being infectious.")] = 3.0
    infectious_days: Annotated[float, Option("--infectious-days", help="Mean days of being infectious.")] = 4.0
    ascertainment: Annotated[float, Option("--ascertainment", help="The share of infections that is reported.")] = 1.0
    delay_days: Annotated[float, Option("--delay-days", help="Mean days from being infectious to the report.")] = 0.0
    transmission: Annotated[
        Transmission | None,
        Option(
            "--transmission",
            help="Whether Rt wanders, or cases rise and fall in waves. [default: walk; waves for weekly counts]",
        ),
    ] = None
    model: Annotated[
        str | None,
        Option("--model", help="A built-in model, or FILE.py[:NAME], which is run as Python. [default: SEIR]"),
    ] = None
    settings: SetOption = None
    flow: Annotated[str | None, Option("--flow", help="The flow that the cases count. [default: onset]")] = None
    method: Annotated[Algorithm, Option("--method", help="How to draw from the posterior.")] = Algorithm.nuts
    forecast: Annotated[int, Option("--forecast", metavar="DAYS", min=1, max=3650, help="How far to forecast.")] = 28
    seed: Annotated[int, Option("--seed", min=0, help="Fixes the result.")] = 0

    def problem(self, cases: "pd.Series") -> tuple[Any, Any]:
        """The model and the observation for these cases."""
        from epijax.core.parameters import named_nodes, unknowns, with_parameters
        from epijax.inference.defaults import Assumptions, default_problem

        assumptions = Assumptions(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(Assumptions)}
        )
        if self.model is None and not self.settings:
            return default_problem(cases, assumptions)
        named = {setting.partition("=")[0].strip() for setting in self.settings or ()}
        if self.transmission is not None and "beta" in named:
            raise InputError("--transmission and --set beta both say how transmission behaves. Give one of them.")
        if self.model is not None or named & {"sigma", "gamma"}:
            if self.transmission == "waves":
                raise InputError(
                    "--transmission waves needs the default SEIR model, with its durations from --latent-days and "
                    "--infectious-days. Leave out --model, and any --set of sigma or gamma."
                )
            assumptions = dataclasses.replace(assumptions, transmission="walk")
        rates = assumptions.rates(cases)
        model = build_model(self.model or "SEIR", self.settings, self.population, defaults=rates)
        if not unknowns(model) and "beta" in named_nodes(model) and "beta" not in named:
            model = with_parameters(model, {"beta": rates["beta"]})
        return default_problem(cases, assumptions, model)

    def describe(self, model: Any, observation: Any) -> dict[str, str]:
        """The assumptions in words, read from the model that was fitted, so that `--set` shows in them."""
        from epijax.core.parameters import named_nodes
        from epijax.inference.priors.waves import Waves
        from epijax.models import SEIR

        values = named_nodes(model)
        described = {"Model": self.model or "SEIR", "Population": f"{self.population:,.0f}"}
        if isinstance(values.get("beta"), Waves):
            described["Transmission"] = "changes weekly; cases are expected to rise and fall about a usual level"
        for label, rate in {"Mean latent period": "sigma", "Mean infectious period": "gamma"}.items():
            if isinstance(values.get(rate), int | float) and values[rate] > 0:
                described[label] = f"{1 / values[rate]:.3g} days"
        delay = f"gamma, with mean {self.delay_days:g} days and sd {self.delay_days / 2:g}"
        share = "all" if self.ascertainment == 1 else f"{100 * self.ascertainment:.3g}%"
        onset = type(model) is SEIR and observation.source == "onset"
        counted = "who become infectious" if onset else f"in the flow {observation.source!r}"
        return described | {
            "Reported cases": f"{share} of the people {counted}",
            "Reporting delay": delay if self.delay_days else "none",
            "Day-of-week effect": "none" if observation.weekday is None else "estimated",
            "Noise": "negative binomial",
        }


def in_days(cases: "pd.Series") -> "pd.Series":
    """A series numbered by week as one numbered by day, since the flags' durations are in days."""
    if cases.index.dtype.kind == "M" or cases.attrs["unit"] == "day":
        return cases
    if cases.attrs["unit"] is None:
        cases.attrs["notes"].append("The file does not say what its numbers count; they were taken as days.")
        return cases
    from epijax.observe.timeline import rescaled

    days = rescaled(cases, 7)
    notes = [*cases.attrs["notes"], "Week numbers were multiplied by 7: results are by day number."]
    days.attrs = cases.attrs | days.attrs | {"unit": "day", "notes": notes}
    return days
