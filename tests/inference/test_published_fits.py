import numpy as np
import pytest

import epijax as ej
from benchmarks import published_fits as published

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def germany(public_data):
    return ej.sample(*published.germany_problem(public_data))


def test_german_growth_rates_lie_in_the_published_intervals(germany):
    medians, (lower, upper) = published.growth_rates(germany)[:, 1], np.transpose(published.GERMAN_GROWTH)
    assert np.all((lower < medians) & (medians < upper)), medians
    assert not germany.diagnostics.warnings


@pytest.mark.parametrize("changes", [0, 1])
def test_leave_one_out_prefers_three_change_points(germany, public_data, changes):
    pytest.importorskip("arviz")
    fewer = ej.sample(*published.germany_problem(public_data, changes))
    gap = published.leave_one_out(germany) - published.leave_one_out(fewer)
    assert gap.sum() > 2 * gap.std() * np.sqrt(len(gap))


def test_bombay_plague(public_data):
    post = ej.sample(*published.bombay_problem(public_data))
    np.testing.assert_allclose(np.quantile(post["initial.S"], [0.025, 0.5, 0.975]), [46_200, 49_200, 52_400], rtol=0.03)
    assert np.median(post["reproduction"]) == pytest.approx(1.1, abs=0.01)


def test_a_known_rt_is_recovered_from_noisy_counts(public_data):
    model, seen, truth = published.known_rt_problem(public_data)
    error, coverage = published.rt_scores(ej.sample(model, seen), truth)
    assert error <= 0.08
    assert coverage >= 0.85
