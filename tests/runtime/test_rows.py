import numpy as np
import pytest

from epijax.runtime.rows import map_rows


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("count", [1, 4, 9])
def test_any_number_of_rows_goes_through_calls_of_one_size(count, parallel):
    def scaled(rows, factor):
        assert rows["x"].shape == (4,)
        return {"y": factor * rows["x"]}

    found = map_rows(scaled, {"x": np.arange(count)}, 4, 3, parallel=parallel)
    np.testing.assert_array_equal(found["y"], 3 * np.arange(count))
