import io

import numpy as np
import pytest

import epijax as ej


def read(*cells, header="cases", **options):
    rows = "".join(f"2030-01-{day:02},{cell}\n" for day, cell in enumerate(cells, 1))
    return ej.read_cases(io.StringIO(f"date,{header}\n{rows}"), **options)


@pytest.mark.parametrize("header", ["cases", "n_ill"])
@pytest.mark.parametrize(
    ("text", "other", "bounds"),
    [
        ("<5", 0, (1, 4)),
        ("< 5", 9, (0, 4)),
        ("<=5", 0, (1, 5)),
        ("≤3", 9, (0, 3)),
        ("1-4", 9, (1, 4)),
        ("1 – 9", 0, (1, 9)),
    ],
)
def test_a_hidden_count_is_a_range(text, other, bounds, header):
    cases = read(text, text, 12, text, other, header=header)
    np.testing.assert_array_equal(cases, [np.nan, np.nan, 12, np.nan, other])
    assert cases.attrs["bounds"] == dict.fromkeys(["2030-01-01", "2030-01-02", "2030-01-04"], bounds)


def test_text_named_as_missing_stays_missing():
    assert "bounds" not in read("<5", 12, 0, missing="<5").attrs


def test_the_bounds_of_a_sum_are_the_sums_of_the_bounds():
    text = "date,region,cases\n2030-01-01,a,<5\n2030-01-01,b,20\n2030-01-01,c,<5\n"
    cases = ej.read_cases(io.StringIO(text + "2030-01-02,a,0\n2030-01-02,b,9\n2030-01-02,c,6\n"), sum_rows=True)
    assert cases.attrs["bounds"] == {"2030-01-01": (22, 28)} and cases.iloc[1] == 15


def test_a_hidden_running_total_is_covered_by_the_next():
    cases = read(0, "<5", 7, 12, cumulative=True)
    assert cases.tolist() == [0, 7, 5] and "bounds" not in cases.attrs


def test_a_backwards_range_is_refused():
    with pytest.raises(ej.InputError, match="row 3 holds '9-4'"):
        read(5, "9-4", 7)
