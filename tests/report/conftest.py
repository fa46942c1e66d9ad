import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.report.outputs import write_outputs
from epijax.solve.engine import Method


@pytest.fixture(scope="session")
def markup():
    """Text that would do something if it were taken for markup, a formula or mathematics."""
    return "=1+1 <script>document.title='ran'</script><img src=x> & \"$\\frac{$\" {{ 7*7 }}"


@pytest.fixture(scope="session")
def walk():
    """A fit to simulated cases, whose R0 of 2.4 falls to 0.8. It has a random walk and one missing day."""
    return ej.load(Path(__file__).parents[1] / "fixtures" / "simulated-v1.nc")


@pytest.fixture(scope="session")
def options(markup):
    """`write_outputs`' options, with markup wherever text goes."""
    return {
        "forecast_days": 7,
        "title": f"title {markup}",
        "notes": ["Took the column cases.", f"note {markup}"],
        "assumptions": {f"label {markup}": f"text {markup}"},
        "command": f"epijax fit {'long/' * 40}cases.csv --where '{markup}'",
        "simulated": True,
    }


@pytest.fixture(scope="session")
def walk_folder(walk, options, tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    write_outputs(walk, folder, **options)
    return folder


@pytest.fixture(scope="session")
def school_mode(school):
    """One draw of the school's, standing as a best fit does."""
    draws = {name: values[:1, :1] for name, values in school.draws.items()}
    return dataclasses.replace(school, draws=draws, statistics={}, diagnostics=Diagnostics(), algorithm="map")


class Decay(ej.Model):
    rate: ej.Parameter

    compartments = ("A", "B")

    def flows(self, t, y):
        return {"leaving": ej.Flow("A", "B", self.rate * y["A"])}


@pytest.fixture(scope="session")
def decay(markup):
    """Made-up draws for two groups and two series, with no dates and no R0. The second series fits badly."""
    model = Decay(dist.LogNormal(np.log([0.1, 0.2]), 0.5), population=np.array([1000.0, 500.0]))
    left = np.round(np.array([1000, 500]) * np.exp(-np.outer(np.arange(1, 7), [0.1, 0.2])))
    by_group = ej.Prevalence("A", pd.DataFrame(left, columns=[markup, "other"]), noise=ej.Poisson(), name=markup)
    study = Study.checked(model, [by_group, ej.Incidence("leaving", np.full(6, 900), noise=ej.Poisson())], "sample")
    rate = np.random.default_rng(0).normal([0.1, 0.2], 0.001, (2, 50, 2))
    return ej.Posterior(study, {"rate": rate}, {}, {}, Diagnostics(np.inf, 0.0, 0), Method(), "nuts", 0)
