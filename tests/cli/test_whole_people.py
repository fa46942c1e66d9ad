import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.inference.particles.setting import Setting
from tests.cli.test_fit import epijax  # noqa: F401

FEW = np.array([1, 2, 1, 3, 4, 6, 5, 7, 4, 3, 2, 2, 1, 1])


class SampledError(BaseException):
    """Stops the command where it would sample, which other tests cover."""


@pytest.fixture
def fit(epijax, tmp_path, monkeypatch):  # noqa: F811
    def stop(*arguments, **options):
        raise SampledError(*arguments, options)

    def run(counts, *flags, every="D"):
        dates = pd.date_range("2024-01-07", periods=len(counts), freq=every, name="date")
        pd.Series(counts, dates, name="cases").to_csv(tmp_path / "cases.csv")
        return epijax("fit", tmp_path / "cases.csv", "--population", 50_000, "--out", tmp_path / "out", *flags)

    monkeypatch.setattr(ej, "sample", stop)
    return run


@pytest.mark.parametrize(("counts", "every"), [(20 * FEW, "7D"), (np.r_[FEW, np.zeros(35, int), FEW], "D")])
def test_weekly_counts_and_quiet_periods_get_a_model_that_a_filter_takes(fit, counts, every):
    with pytest.raises(SampledError) as stopped:
        fit(counts, "--stochastic", every=every)
    model, seen, options = stopped.value.args
    sites = Setting.checked(model, seen, options["stochastic"], None, "sample").hidden.sites
    assert "beta.scale" in sites and "beta.steps" not in sites
    assert ("introductions" in sites) == (every == "D")


@pytest.mark.parametrize("flag", [("--method", "map"), ("--transmission", "waves")])
def test_flags_that_a_filter_cannot_follow_are_refused(fit, flag):
    code, output = fit(FEW, "--stochastic", *flag)
    assert code == 2 and " ".join(flag) in output


@pytest.mark.parametrize(("flags", "suggested"), [((), True), (("--ascertainment", 0.1), False)])
def test_the_ordinary_fit_suggests_it_when_infections_are_few(fit, capsys, flags, suggested):
    with pytest.raises(SampledError):
        fit(FEW, *flags)
    assert ("only 32 infections" in "".join(capsys.readouterr())) == suggested
