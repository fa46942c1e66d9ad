"""A series that is numbered by week does not say how long a week is in the model's time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import epijax as ej
from epijax.observe.timeline import Timeline


@pytest.fixture
def cases():
    return ej.read_cases(pd.DataFrame({"week": [3, 4, 5, 6], "cases": [5, 9, 20, 41]}))


def test_weeks_need_their_length(cases):
    with pytest.raises(ej.InputError, match="every=7 if its rates are per day, or every=1"):
        ej.Incidence("onset", cases)
    with pytest.raises(ej.InputError, match="numbered by week"):
        ej.Regression(1.0, cases, origin=2)


@pytest.mark.parametrize("every", [7, 1])
def test_each_week_takes_that_length(cases, every):
    for noise in (None, ej.Binomial(tested=2 * cases)):
        data = ej.Incidence("onset", cases, every=every, noise=noise).data
        assert_array_equal(Timeline.spanning([data], [0.0]).ends(data, 0.0), every * np.arange(1, 5))
        assert_array_equal(data.lengths, every)
    covariates = ej.Regression(1.0, cases, origin=2 * every, every=every)
    assert covariates.every == covariates.first_end == every
