"""`epijax fit` on simulated outbreaks with each fault of reporting. benchmarks/surveillance.py measures many more."""

import json

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from benchmarks.outbreaks import outbreak
from benchmarks.surveillance import problem
from tests.cli.test_fit import epijax  # noqa: F401

BAND = ["median", "lower", "upper"]


@pytest.fixture
def fit(epijax, tmp_path):  # noqa: F811
    def run(table, *flags):
        table.to_csv(tmp_path / "cases.csv", index=False)
        return epijax(
            "fit", tmp_path / "cases.csv", "--population", 5e8, "--method", "laplace", "--out", tmp_path, *flags
        )

    return run


def summary_in(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return summary, {check["kind"]: check["message"] for check in summary["checks"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "flags", "finding"),
    [
        ("closed weekends", "", "calendar"),
        ("holiday at the end", "", "not_yet_reported"),
        ("backlog", "", "outlier"),
        ("filling in, from revisions", "", "revisions"),
        ("imported", "--column cases --imported-column imported", None),
        ("quiet start", "", "imports"),
    ],
)
def test_rt_and_next_week_are_right_and_the_cause_is_named(fit, tmp_path, kind, flags, finding):
    simulated = outbreak(kind, 0)
    code, output = fit(simulated.table, *flags.split())
    assert code == 0, output
    summary, checks = summary_in(tmp_path)
    rt, weeks = pd.read_csv(tmp_path / "rt.csv"), pd.read_csv(tmp_path / "forecast_weekly.csv", parse_dates=["date"])
    known = ~rt["date"].isin(summary["uninformed"])
    assert (rt["median"] - simulated.rt).abs()[known].mean() < 0.15
    if kind == "imported":  # at high and low counts, growing and falling: one outbreak's last week can be a fluke
        four = [outbreak(kind, number) for number in range(4)]
        errors = [ej.sample(*problem(one), method="laplace").rt()["median"].iloc[-1] - one.rt[-1] for one in four]
        assert sum(map(abs, errors)) / 4 < 0.15
    else:
        assert rt["median"].iloc[-1] == pytest.approx(simulated.rt[-1], abs=0.2)
    assert weeks["lower"][0] <= simulated.next_week <= weeks["upper"][0]
    assert (weeks["date"] - simulated.table["date"].max()).dt.days.tolist() == [7, 14, 21, 28]
    assert list(weeks) == ["date", *BAND]
    if finding:
        assert checks[finding] in output and checks[finding][:40] in (tmp_path / "report.html").read_text()
    if kind == "quiet start":
        assert not known[:95].any() and known[-25:].all() and (rt["upper"] - rt["lower"])[:95].min() > 1
        assert "R0 is not known" in " ".join(summary["answer"])
    else:
        assert known.all()

    loaded, forecast = ej.load(tmp_path / "fit.nc"), pd.read_csv(tmp_path / "forecast.csv", parse_dates=["date"])
    np.testing.assert_allclose(loaded.forecast(28), forecast[BAND], rtol=1e-9)
    assert {check.kind for check in loaded.diagnostics.checks} == checks.keys() - {"uninformed"}
    closed = (forecast["date"].dt.day_of_week >= 5) & (kind == "closed weekends")
    np.testing.assert_array_equal(forecast["upper"] == 0, closed)


@pytest.mark.slow
def test_as_reported_recognises_nothing_and_the_last_guard_still_speaks(fit, tmp_path):
    table = outbreak("clean", 0).table
    table.loc[80:, "cases"] = 0
    assert fit(table, "--as-reported")[0] == 0
    summary, checks = summary_in(tmp_path)
    assert "not_yet_reported" not in checks and "recent_misfit" in checks and summary["trust"]["level"] == "poor"


@pytest.mark.slow
def test_the_headline_does_not_quote_an_rt_that_is_not_known(fit, tmp_path):
    table = outbreak("two waves", 1).table[:100]
    assert fit(table)[0] == 0
    summary = summary_in(tmp_path)[0]
    assert summary["rt"]["date"] in summary["uninformed"] and summary["rt"]["trend"] == "unclear"
    assert "too little to tell" in summary["answer"][0] and "is not known" in summary["answer"][1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--column cases --as-reported --closed Sat", "unlike --closed"),
        ("--column cases --as-reported --reporting-delay 2,1", "unlike --reporting-delay"),
        ("--column cases --reporting-delay 2", "must be MEAN,SD"),
        ("--column cases --reporting-delay 2,-1", "must be MEAN,SD"),
        ("--column cases --closed Sat,Caturday", "got 'Caturday'"),
        ("--imported-column imported", "needs --column"),
        ("--column cases --imported-column CASES", "must not be --column"),
        ("--column cases --imported-column importd", "Did you mean 'imported'"),
        ("--column cases --imported-column late", "same dates"),
    ],
)
def test_contradictions_exit_2_with_one_error(fit, flags, message):
    table = outbreak("imported", 0).table
    code, output = fit(table.assign(late=table["imported"][10:]), *flags.split())
    assert code == 2 and message in output and output.count("error:") == 1


def test_read_prints_the_file_as_it_is(epijax, tmp_path):  # noqa: F811
    rows = ["2030-01-01,500", "2030-01-02,0", "2030-01-03,<5", "2030-01-04,9000", "2030-01-05,5-9"]
    (tmp_path / "cases.csv").write_text("\n".join(["date,cases", *rows]))
    assert epijax("read", tmp_path / "cases.csv")[1].splitlines()[1:6] == rows
