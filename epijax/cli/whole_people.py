"""`epijax fit --stochastic`: what it changes in the other flags, and when the ordinary fit suggests it."""

import dataclasses

import epijax as ej
from epijax.checks import Check
from epijax.cli.fitting import Algorithm, Fitting, Transmission
from epijax.runtime.errors import InputError

_FEW_INFECTIONS = 100  # in a week; chance alone then moves them by over a tenth


def for_whole_people(fitting: Fitting) -> Fitting:
    """The flags of a stochastic fit, in which transmission can only walk."""
    if fitting.method != Algorithm.nuts:
        raise InputError(f"--stochastic samples by particle MCMC, so leave out --method {fitting.method.value}.")
    if fitting.transmission == Transmission.waves:
        raise InputError("--stochastic cannot follow --transmission waves. Leave that out, and transmission walks.")
    sets_beta = any(setting.partition("=")[0].strip() == "beta" for setting in fitting.settings or ())
    return fitting if sets_beta else dataclasses.replace(fitting, transmission=Transmission.walk)


def low_counts(model: "ej.Model", cases: "ej.Incidence", fitting: Fitting) -> list[Check]:
    """A notice if even the busiest week implies few infections."""
    data = cases.data
    weeks = (data.values[(data.ends > end - 7) & (data.ends <= end)] for end in data.ends)
    most = max(week[week > 0].sum() for week in weeks) * min(1.0, 7 / data.regular) / fitting.ascertainment
    message = (
        f"Even the busiest week implies only {most:,.0f} infections, so chance may have shaped this outbreak. "
        "epijax fit --stochastic allows for that, and gives the chance that it dies out."
    )
    return [Check("low_counts", message)] if most < _FEW_INFECTIONS and model.__is_ode__ else []
