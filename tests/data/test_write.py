import csv
import errno

import numpy as np
import pandas as pd
import pytest

from epijax.data.write import write_atomically, write_csv


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, failure):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(type(failure)), write_atomically(path) as draft:
        draft.write_text("half")
        raise failure
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
    with write_atomically(path) as draft:
        draft.write_text("later")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "later")


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame(
        {
            "=head": pd.Categorical(["=1+1", " @a", "a;+b", "06"]),
            "mixed": ["-2+3", -2, "-1", None],
            "x": [-1.5, np.nan, 0, 1],
        },
        index=pd.date_range("2020-03-01", periods=4, name="date"),
    )
    write_csv(frame, tmp_path / "new" / "out.csv")
    assert list(csv.reader((tmp_path / "new" / "out.csv").read_text().splitlines())) == [
        ["date", "'=head", "mixed", "x"],
        ["2020-03-01", "'=1+1", "'-2+3", "-1.5"],
        ["2020-03-02", "' @a", "-2", ""],
        ["2020-03-03", "a;'+b", "-1", "0.0"],
        ["2020-03-04", "06", "", "1.0"],
    ]
