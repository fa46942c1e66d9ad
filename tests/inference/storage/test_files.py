"""Saved fits: what other tools see in them, and what `ej.load` restores or refuses."""

import dataclasses
import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from scipy import integrate, stats

import epijax as ej
from epijax.inference.density.problem import Study

FIXTURES = Path(__file__).parents[2] / "fixtures"
VERSION_1 = FIXTURES / "simulated-v1.nc"


@pytest.fixture(scope="module")
def saved(school, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    school.save(path)
    return path


@pytest.fixture
def copy(saved, tmp_path):
    return Path(shutil.copy(saved, tmp_path))


def test_a_loaded_fit_is_the_same_fit_and_nothing_compiles(school, tmp_path, compilations):
    forecast = school.forecast(7)
    compilations.clear()
    school.save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    assert compilations == []
    for field in ("draws", "scales", "statistics"):
        assert list(getattr(loaded, field)) == list(getattr(school, field))
        for name, values in getattr(school, field).items():
            np.testing.assert_array_equal(getattr(loaded, field)[name], values, strict=True)
    for field in ("diagnostics", "method", "algorithm", "seed", "origin", "horizon"):
        assert getattr(loaded, field) == getattr(school, field)
    pd.testing.assert_frame_equal(loaded.forecast(7), forecast, check_exact=True)


def test_xarray_sees_the_draws_the_data_and_the_versions(school, saved):
    with xarray.open_datatree(saved, engine="h5netcdf") as tree:
        assert (tree.attrs["format_version"], tree.attrs["seed"]) == (2, 0)
        assert (tree.attrs["epijax_version"], tree.attrs["numpy_version"]) == (ej.__version__, np.__version__)
        assert tree["posterior/beta"].dims == ("chain", "draw") and tree["sample_stats/diverging"].dtype == bool
        np.testing.assert_array_equal(tree["posterior/r0"], school["r0"])
        assert tree["observed_data/I"].sel(I_date="1978-01-27") == 298


def test_arviz_opens_the_file_and_scores_the_fit(school, saved):
    az = pytest.importorskip("arviz")
    np.testing.assert_array_equal(az.from_netcdf(saved).posterior["beta"], school["beta"])
    data = school.to_arviz()
    mean, size = school.replay()[1].expected[0][0, :14], 1 / school["overdispersion"][0, 0]
    by_scipy = stats.nbinom.logpmf(data.observed_data["I"], size, size / (size + mean))
    np.testing.assert_allclose(data.log_likelihood["I"][0, 0], by_scipy, rtol=1e-6)
    assert len(az.compare({"one": data, "other": data})) == 2


def test_arviz_is_not_given_missing_rows(school):
    az = pytest.importorskip("arviz")
    seen = school.observations[0]
    values = np.where(np.arange(14) == 3, np.nan, seen.data.values)
    seen = ej.with_parameters(seen, {"data": dataclasses.replace(seen.data, values=values)})
    data = dataclasses.replace(school, study=Study.checked(school.model, seen, "sample")).to_arviz()
    assert data.log_likelihood["I"].shape[2:] == data.observed_data["I"].shape == (13,)
    assert np.datetime64("1978-01-25") not in data.log_likelihood["I_date"].values
    assert np.isfinite(az.loo(data, pointwise=True).pareto_k).all()


def test_awkward_names_and_an_empty_walk_survive(school, tmp_path):
    model = ej.with_parameters(school.model, {"beta": ej.RandomWalk(1.0, scale=0.1, every=30)})
    seen = ej.Prevalence("I", [3.0, np.nan, 8.0], name="/ward 5% 東京 ")
    draws = {
        "beta.steps": np.zeros((4, 500, 0)),
        "gamma": school["gamma"],
        "/ward 5% 東京 .overdispersion": school["overdispersion"],
        "draw": school["beta"],
    }
    dataclasses.replace(school, study=Study.checked(model, seen, "sample"), draws=draws).save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    for name, values in draws.items():
        np.testing.assert_array_equal(loaded[name], values, strict=True)
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert len(tree["posterior"].data_vars) == 4


@pytest.fixture(scope="module")
def old():
    return ej.load(VERSION_1)


class TestVersion1:
    def test_it_gives_the_rt_and_the_forecast_that_it_gave_when_saved(self, old):
        rt, forecast = (pd.read_csv(FIXTURES / f"simulated-v1-{name}.csv", index_col=0) for name in ("rt", "forecast"))
        assert list(old.forecast(7).index.strftime("%Y-%m-%d")) == list(forecast.index)
        np.testing.assert_allclose(old.rt()[rt.columns], rt, rtol=1e-5)
        # NumPy does not promise its random streams for ever. A median of 200 draws is good to 9% of their sd.
        sd = (forecast["upper"] - forecast["lower"]).to_numpy() / 4
        assert np.all(np.abs(old.forecast(7)["median"].to_numpy() - forecast["median"]) < 0.5 * sd)

    def test_its_warnings_keep_their_text_and_gain_their_kinds(self):
        path = FIXTURES / "doubted-v1.nc"
        with h5py.File(path) as file:
            texts = json.loads(file.attrs["description"])["fit"]["diagnostics"]["fields"]["warnings"]["items"]
        doubted = ej.load(path)
        assert list(doubted.diagnostics.warnings) == texts
        assert [check.kind for check in doubted.diagnostics.checks] == ["input", "input"]
        rt = pd.read_csv(FIXTURES / "doubted-v1-rt.csv", index_col=0)
        np.testing.assert_allclose(doubted.rt()[rt.columns], rt, rtol=1e-5)

    def test_its_model_is_the_one_that_scipy_solves_from_the_raw_file(self, old):
        with h5py.File(VERSION_1) as file:
            beta, first, weekday = (file["posterior"][name][0, 0] for name in ("beta", "initial.I", "cases.weekday"))

        def slopes(t, y, beta):
            infection = beta * y[0] * y[2] / 1e6
            return [-infection, infection - y[1] / 3, y[1] / 3 - y[2] / 4, y[1] / 3]

        state, onsets = [1e6 - 1.75 * first, 0.75 * first, first, 0.0], []
        for week in range(4):
            days = integrate.solve_ivp(slopes, (0, 7), state, t_eval=range(8), args=(beta[week],), rtol=1e-10).y
            state, onsets = days[:, -1], [*onsets, *np.diff(days[3])]
        expected = onsets * weekday[pd.date_range("2001-03-01", periods=28).day_of_week]
        np.testing.assert_allclose(old.replay()[1].expected[0][0, :28], expected, rtol=1e-4)

    def test_a_new_process_gives_the_same_forecast(self, old, tmp_path):
        """Set EPIJAX_OTHER_PYTHON to run that process in another version of Python."""
        old.save(tmp_path / "again.nc")
        script = "import sys, epijax; print(epijax.load(sys.argv[1]).forecast(28).to_csv())"
        command = [os.environ.get("EPIJAX_OTHER_PYTHON", sys.executable), "-c", script, tmp_path / "again.nc"]
        printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
        np.testing.assert_allclose(pd.read_csv(io.StringIO(printed), index_col=0), old.forecast(28), rtol=1e-12)


def own_model(contacts=1.0):
    class SIR(ej.Model):
        beta: ej.Parameter
        gamma: ej.Parameter
        care: ej.Parameter

        compartments = ("S", "I", "R")

        def flows(self, t, y):
            infections = contacts * self.care * self.beta * y["S"] * y["I"] / y.total
            return {"infection": ej.Flow("S", "I", infections), "recovery": ej.Flow("I", "R", self.gamma * y["I"])}

    return SIR


def fading(t):
    return jnp.exp(-0.01 * t)


SIR = own_model()


@pytest.fixture(scope="module")
def own(school, tmp_path_factory):
    model = SIR(dist.HalfNormal(2.0), dist.HalfNormal(1.0), fading, population=763, initial={"I": 1})
    posterior = dataclasses.replace(school, study=Study.checked(model, school.observations, "sample"))
    path = tmp_path_factory.mktemp("own") / "fit.nc"
    posterior.save(path)
    return posterior, path


class TestOwnCode:
    def test_it_is_restored_when_passed_again(self, own):
        loaded = ej.load(own[1], model=[SIR], parameters={"care": fading})
        assert type(loaded.model) is SIR
        pd.testing.assert_frame_equal(loaded.forecast(7), own[0].forecast(7))

    @pytest.mark.parametrize("given", [{}, {"model": SIR}, {"parameters": {"care": fading}}])
    def test_the_error_says_what_to_pass(self, own, given):
        with pytest.raises(ej.InputError, match=r"ej.load\(path, model=SIR, parameters=\{'care': ...\}\)"):
            ej.load(own[1], **given)

    def test_a_class_that_has_changed_is_refused(self, own):
        with pytest.raises(ej.InputError, match="not those that were fitted"):
            ej.load(own[1], model=own_model(contacts=1.01), parameters={"care": fading})
        with pytest.raises(ej.InputError, match="'care', which that class does not have"):
            ej.load(own[1], model=ej.models.SIR, parameters={"care": fading})

    def test_an_instance_or_a_stray_function_is_refused(self, own, saved):
        with pytest.raises(ej.InputError, match="model must be a class"):
            ej.load(own[1], model=own[0].model)
        with pytest.raises(ej.InputError, match="Unknown function 'beta'"):
            ej.load(saved, parameters={"beta": fading})


@pytest.mark.parametrize("share", [0.0, 0.001, 0.5, 0.9999])
def test_a_truncated_file_is_refused(copy, share):
    os.truncate(copy, int(share * copy.stat().st_size))
    with pytest.raises(ej.InputError, match=r"fit\.nc: it is damaged or cut short"):
        ej.load(copy)


@pytest.mark.parametrize("part", ["draw", "description"])
def test_one_changed_byte_is_refused(school, copy, part):
    content = bytearray(copy.read_bytes())
    content[content.index(school["beta"][0, 0].tobytes() if part == "draw" else b"763.0")] ^= 1
    copy.write_bytes(content)
    with pytest.raises(ej.InputError, match="damaged"):
        ej.load(copy)


def test_a_newer_format_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ej.InputError, match=r"format version 3.*Upgrade epijax"):
        ej.load(copy)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cases.csv").write_text("date,count\n")
    h5py.File(tmp_path / "other.nc", "w").close()
    reasons = {"cases.csv": "not a fit", "other.nc": "not a fit", "absent.nc": "no such file", ".": "a folder"}
    for name, reason in reasons.items():
        with pytest.raises(ej.InputError, match=reason):
            ej.load(tmp_path / name)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(school, copy, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    before = copy.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        dataclasses.replace(school, seed=5).save(copy)
    assert copy.read_bytes() == before and list(copy.parent.iterdir()) == [copy]
