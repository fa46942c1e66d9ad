"""Small versions of the studies in benchmarks/calibration.py and benchmarks/regions.py, on simulated data."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from benchmarks.calibration import ranks
from epijax.inference.defaults import Assumptions, default_problem
from tests.inference.test_reference_posteriors import assert_converged

pytestmark = pytest.mark.slow


def test_ranks_of_the_truth_are_uniform():
    table = ranks(8)
    assert table.pop("cases").min() < 28 and not table.pop("warned").any()
    assert stats.kstest(table.to_numpy().ravel(), "uniform").pvalue > 0.01


def test_zeros_and_batch_reports_converge_on_the_defaults():
    zeros = [0, 0, 1, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 1] + [0] * 14
    batches = [0, 0, 0, 0, 40, 0, 0, 0, 0, 0, 0, 0, 0, 130, 0, 0, 0, 95, 0, 0, 0, 0, 0, 0, 0, 310, 0, 0]
    for cases in (zeros, batches):
        assert_converged(ej.sample(*default_problem(pd.Series(cases), Assumptions(population=1e5))))


@pytest.mark.filterwarnings("ignore::epijax.EpijaxWarning")
def test_pooling_recovers_each_regions_rt_and_informs_a_region_with_no_recent_data():
    betas = np.array([[0.5, 0.55, 0.45], [0.5, 0.55, 0.45], [0.2, 0.22, 0.18], [0.2, 0.22, 0.18]])
    sizes = np.array([1e8, 2e8, 1e8])
    true = ej.models.SIR(ej.Steps(betas, at=[7, 14, 21]), 0.25, population=sizes, initial={"I": np.full(3, 200.0)})
    counts = np.random.default_rng(0).poisson(ej.simulate(true, until=28).flow("infection"))
    cases = pd.DataFrame(counts, columns=["north", "centre", "south"], dtype=float)
    cases.loc[14:, "south"] = np.nan
    model = ej.with_parameters(true, {"beta": ej.Pooled(ej.RandomWalk(dist.LogNormal(-1.0, 0.5)), groups=3)})
    posterior = ej.sample(model, ej.Incidence("infection", cases, noise=ej.Poisson()))
    checks = posterior.diagnostics  # the standard of benchmarks/regions.py
    assert checks.max_rhat <= 1.01 and checks.min_ess >= 400 and checks.divergences < 0.005 * posterior.size
    last = posterior.rt(by_group=True).loc[28.0]
    np.testing.assert_allclose(last.loc[["north", "centre"], "median"], [0.8, 0.88], atol=0.05)
    assert last.loc["south", "lower"] < 0.72 < last.loc["south", "upper"] < 1
