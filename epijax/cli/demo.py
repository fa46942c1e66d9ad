"""`epijax demo`: the main job, on data that come with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

import epijax as ej
from epijax.cli.fit import headline
from epijax.cli.fitting import Fitting
from epijax.data.write import write_csv
from epijax.inference.defaults import school_problem
from epijax.inference.sample import sample
from epijax.report.outputs import write_outputs

_POPULATION = 2_000_000
_ASCERTAINMENT = 0.3
_TRUE_R0 = 2.4


def run_demo(out: Path) -> None:
    """Fit both outbreaks, and write their reports under `out`."""
    out.mkdir(parents=True, exist_ok=True)
    title = "Influenza in a boarding school, 1978"
    print(f"{title} (British Medical Journal)")
    posterior = sample(*school_problem())
    summary = write_outputs(
        posterior,
        out / "school",
        forecast_days=7,
        title=title,
        notes=["Boys in bed on each day, as published in the British Medical Journal, 4 March 1978."],
        assumptions={"Model": "SIR, with the priors of Grinsztajn and others (2021)", "Population": "763"},
        command="epijax demo",
    )
    print(headline(posterior, summary, out / "school"))

    title = f"A simulated outbreak with two waves (true R0 {_TRUE_R0})"
    print(f"\n{title}")
    cases, fitting = simulated_cases(), Fitting(_POPULATION, ascertainment=_ASCERTAINMENT)
    write_csv(cases.to_frame(), out / "simulated_cases.csv")
    model, observation = fitting.problem(cases)
    posterior = sample(model, observation)
    flags = f"--population {_POPULATION} --ascertainment {_ASCERTAINMENT}"
    summary = write_outputs(
        posterior,
        out,
        forecast_days=fitting.forecast,
        title=title,
        notes=["These cases are simulated, from an SEIR model with a lockdown, a reopening and a second lockdown."],
        assumptions=fitting.describe(model, observation),
        command=f"epijax fit simulated_cases.csv {flags} --out .",
        simulated=True,
    )
    print(headline(posterior, summary, out))


def simulated_cases() -> pd.Series:
    """Twenty weeks of noisy daily cases, with fewer reported at weekends."""
    reproduction = np.array([_TRUE_R0, _TRUE_R0, 0.7, 0.7, 1.5, 1.5, 0.85])
    beta = ej.Ramp(reproduction / 4, at=[0, 26, 33, 63, 70, 105, 112])
    model = ej.models.SEIR(beta, 1 / 3, 1 / 4, population=_POPULATION, initial={"E": 75, "I": 100})
    dates = pd.date_range("2030-01-07", periods=140, name="date")
    weekday = np.array([1.2, 1.1, 1.1, 1.05, 1.05, 0.8, 0.7])[dates.day_of_week]
    expected = _ASCERTAINMENT * weekday * np.asarray(ej.simulate(model, until=len(dates)).flow("onset"))
    counts = np.random.default_rng(0).negative_binomial(40, 40 / (40 + expected))
    return pd.Series(counts, dates, name="simulated_cases")
