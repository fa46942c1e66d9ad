import dataclasses
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image

import epijax as ej
from epijax.report import outputs
from epijax.report.folder import replace_together
from epijax.report.outputs import write_outputs

FILES = ["fit.nc", "fit.png", "forecast.csv", "forecast_weekly.csv", "report.html", "rt.csv", "summary.json"]
BAND = ["median", "lower", "upper"]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_files_agree_with_the_draws_and_with_each_other(walk, walk_folder):
    assert sorted(contents(walk_folder)) == FILES
    summary = summary_in(walk_folder)
    rt, forecast = (pd.read_csv(walk_folder / name) for name in ("rt.csv", "forecast.csv"))
    assert list(rt.columns) == list(forecast.columns) == ["date", *BAND]
    assert list(rt["date"]) == [f"2001-03-{day:02}" for day in range(1, 29)]
    assert (forecast["date"].iloc[0], forecast["date"].iloc[-1]) == ("2001-03-29", "2001-04-04")
    np.testing.assert_allclose(forecast[BAND], ej.load(walk_folder / "fit.nc").forecast(7), rtol=1e-11)
    r0 = np.percentile(4 * walk["beta"][..., 0], [50, 2.5, 97.5])  # beta / gamma
    np.testing.assert_allclose([summary["r0"][column] for column in BAND], r0)
    np.testing.assert_allclose([summary["rt"][column] for column in BAND], rt[BAND].iloc[-1])
    assert summary["diagnostics"]["max_rhat"] == walk.diagnostics.max_rhat
    assert summary["rt"]["date"] == "2001-03-28"
    assert summary["rt"]["provisional_from"] == rt["date"][walk.rt()["provisional"].to_numpy()].iloc[0]
    series = summary["series"][0]
    assert (series["observed"], series["missing"]) == (27, 1)
    assert series["forecast_total"]["median"] == pytest.approx(forecast["median"].sum(), rel=0.1)
    assert image.imread(walk_folder / "fit.png").std() > 0.05


def test_the_chance_of_growth_is_the_share_of_draws_above_one(walk, walk_folder):
    # Under 2% have been infected, so Rt lies between 0.98 and 1 times beta / gamma.
    ceiling = 4 * walk["beta"][..., -1]
    chance = summary_in(walk_folder)["rt"]["probability_above_1"]
    assert np.mean(0.98 * ceiling > 1) <= chance <= np.mean(ceiling > 1)


def test_a_best_fit_has_nulls_for_what_it_cannot_know(school_mode, options, tmp_path):
    returned = write_outputs(school_mode, tmp_path, **options)
    summary = summary_in(tmp_path)
    assert summary == returned
    assert summary["r0"] == {"median": school_mode["r0"].item(), "lower": None, "upper": None}
    assert [summary["diagnostics"][name] for name in ("max_rhat", "min_ess", "divergences")] == [None] * 3
    assert (summary["rt"]["probability_above_1"], summary["rt"]["provisional_from"]) == (None, None)
    assert summary["trust"]["level"] == "limited"
    assert pd.read_csv(tmp_path / "rt.csv")[["lower", "upper"]].isna().all(axis=None)
    words = " ".join(line for line in (tmp_path / "report.html").read_text().splitlines() if "base64" not in line)
    assert "95%" not in words and ">nan" not in words and "None" not in words


def test_groups_and_series_without_dates_or_r0(decay, options, markup, tmp_path):
    write_outputs(decay, tmp_path, **options | {"forecast_days": 2})
    summary, forecast = summary_in(tmp_path), pd.read_csv(tmp_path / "forecast.csv", dtype={"date": str})
    assert summary["r0"] == dict.fromkeys(BAND) and summary["rt"]["trend"] is None
    assert summary["diagnostics"]["max_rhat"] is None  # infinite, which JSON lacks
    assert (tmp_path / "rt.csv").read_text() == "date,median,lower,upper\n"
    assert list(forecast["date"]) == ["7", "7", "8", "8"]
    assert list(forecast["group"]) == [f"'{markup}", "other"] * 2
    np.testing.assert_allclose(forecast["median"][:2], [1000 * np.exp(-0.7), 500 * np.exp(-1.4)], rtol=0.05)
    assert summary["warnings"] == list(decay.diagnostics.warnings)
    assert "<script" not in (tmp_path / "report.html").read_text()
    assert ej.load(tmp_path / "fit.nc", model=type(decay.model)).observations[0].data.columns == (markup, "other")


def test_no_forecast_can_be_asked_for(school, options, tmp_path):
    summary = write_outputs(school, tmp_path, **options | {"forecast_days": 0})
    assert (tmp_path / "forecast.csv").read_text() == "date,median,lower,upper\n"
    assert summary["answer"][0] == "The epidemic was shrinking on 4 February 1978."
    assert summary["trust"]["level"] == "good" and not any("forecast" in line for line in summary["answer"])


def test_a_failure_while_computing_leaves_earlier_results(school, options, walk_folder, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    folder = Path(shutil.copytree(walk_folder, tmp_path / "out"))
    monkeypatch.setattr(outputs, "page_bytes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_outputs(dataclasses.replace(school, seed=1), folder, **options)
    assert contents(folder) == contents(walk_folder)


@pytest.mark.parametrize("at", [1, 2, 3])
@pytest.mark.parametrize(
    ("owner", "step", "failure"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device")),
        (Path, "replace", PermissionError(errno.EACCES, "Open in a spreadsheet")),
        (Path, "replace", KeyboardInterrupt()),
    ],
)
def test_a_failure_at_any_file_leaves_earlier_results(tmp_path, monkeypatch, owner, step, failure, at):
    earlier = {"a": b"old a", "c": b"old c", "the user's": b"own"}
    replace_together(tmp_path, earlier)
    real, calls = getattr(owner, step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == at:
            raise failure
        return real(*arguments)

    monkeypatch.setattr(owner, step, fail_once)
    later = {"a": b"new a", "b": b"new b", "c": b"new c"}
    with pytest.raises(type(failure)):
        replace_together(tmp_path, later)
    assert contents(tmp_path) == earlier
    replace_together(tmp_path, later)
    assert contents(tmp_path) == earlier | later


def test_a_folder_in_a_files_place_is_named_and_kept(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(OSError) as raised:
        replace_together(tmp_path, {"a": b"", "b": b""})
    assert raised.value.filename == str(tmp_path / "b") and list(tmp_path.iterdir()) == [tmp_path / "b"]
