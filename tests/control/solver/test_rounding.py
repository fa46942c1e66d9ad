import numpy as np
import pytest

import epijax as ej


def test_rounding_finds_the_best_whole_block(on_a_budget):
    rounded = on_a_budget.rounded([0, 0.5])
    assert rounded.feasible and set(rounded.control("beta")) == {0, 0.5}
    assert np.flatnonzero(rounded.control("beta")).tolist() == list(range(14, 34))
    assert rounded.loss == rounded.objective - on_a_budget.objective and 0 < rounded.loss < 1e-3


def test_rounding_keeps_a_cap_and_reports_its_loss(under_a_cap, scipy_sir):
    rounded = under_a_cap.rounded({"beta": [0, 0.2, 0.4]})
    assert set(rounded.control("beta")) <= {0, 0.2, 0.4}
    assert scipy_sir(np.arange(101), 0.5 * (1 - rounded.control("beta")))[1][::64].max() <= 0.1 * 1.001
    assert 0 < rounded.loss <= 0.3 and "loss from rounding" in repr(rounded)
    with pytest.warns(ej.EpijaxWarning, match="not feasible"):
        assert not under_a_cap.rounded([0, 0.01]).feasible
    with pytest.raises(ej.InputError, match="levels must hold"):
        under_a_cap.rounded([0.9])
