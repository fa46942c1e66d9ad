"""Small versions of the studies in benchmarks/calibration.py and benchmarks/regions.py, on simulated data."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from benchmarks.calibration import ranks
from epijax.forecast.scores import weighted_interval_score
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
        as_they_stand = {"closed": False, "outliers": False}
        assert_converged(ej.sample(*default_problem(pd.Series(cases), Assumptions(population=1e5), **as_they_stand)))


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
    assert_converged(posterior)
    last = posterior.rt(by_group=True).loc[28.0]
    np.testing.assert_allclose(last.loc[["north", "centre"], "median"], [0.8, 0.88], atol=0.05)
    assert last.loc["south", "lower"] < 0.72 < last.loc["south", "upper"] < 1


def test_a_year_of_weekly_counts_converges_and_beats_the_hubs_baseline(public_data):
    """A small version of benchmarks/flusight.py: every fifth forecast for California."""
    vintages = ej.read_table(public_data / "flusight_vintages_2023-24.csv")
    dates = pd.date_range("2023-10-14", "2024-05-04", freq="35D")
    published = {
        day: ej.read_cases(vintages, column="value", where={"location": "06", "as_of": f"{day:%Y-%m-%d}"})
        for day in dates - pd.Timedelta(days=7)
    }
    truth = ej.read_cases(
        public_data / "flusight_target_hospital_admissions.csv", column="value", where={"location": "06"}
    )
    result = ej.backtest(
        truth,
        lambda known: default_problem(known, Assumptions(population=39e6)),
        reference_dates=dates,
        window=364,
        vintages=published,
    )
    hub = pd.read_csv(public_data / "flusight_baseline_2023-24.csv", dtype={"location": str}, parse_dates=[0, 3])
    hub = hub[(hub["location"] == "06") & hub["reference_date"].isin(dates)]
    table = hub.pivot(index="output_type_id", columns="target_end_date", values="value")
    baseline = weighted_interval_score(table.to_numpy(), truth[table.columns].to_numpy()).mean()
    ours = result.summary().loc["epijax"]
    assert not result.warnings and ours["wis"] < 0.85 * baseline and ours["coverage_95"] >= 0.85
