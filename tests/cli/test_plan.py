import json
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.cli.app import main
from epijax.cli.model_spec import find_model
from epijax.data.examples import BOYS_IN_BED

OWN_MODEL = """
import epijax as ej
import numpyro.distributions as dist

class Own(ej.Model):
    infection: ej.Parameter
    gamma: ej.Parameter

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "I", self.infection * y["S"] * y["I"] / y.total),
            "recovery": ej.Flow("I", "R", self.gamma * y["I"]),
        }

model = Own(infection=dist.LogNormal(0.5, 0.3), gamma=lambda t: 0.5 + 0 * t, population=763, initial={"I": 1})
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The boarding school after four days, with the wave still to come."""
    model = ej.models.SIR(beta=dist.LogNormal(0.5, 0.3), gamma=0.5, population=763, initial={"I": 1})
    in_bed = pd.Series(BOYS_IN_BED[:4], pd.date_range("1978-01-22", periods=4))
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    ej.sample(model, ej.Prevalence("I", in_bed, noise=ej.Poisson()), method="laplace", draws=200).save(path)
    return path


@pytest.fixture
def plan(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("warnings.showwarning", sys.modules["warnings"].showwarning)

    def run(fit, *flags):
        monkeypatch.setattr(sys, "argv", ["epijax", "plan", str(fit), "--out", str(tmp_path), *flags])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, capsys.readouterr()

    return run


def test_a_saved_fit_gives_a_dated_policy(saved, plan, tmp_path):
    code, printed = plan(saved, "--weeks", "2", "--draws", "40", "--cap", "120", "--levels", "0,0.2,0.4,0.6,0.8")
    table, summary = pd.read_csv(tmp_path / "plan.csv"), json.loads((tmp_path / "plan.json").read_text())
    assert code == 0 and "feasible, rounded" in printed.out and (tmp_path / "plan.png").stat().st_size > 0
    assert list(table["first_day"]) == ["1978-01-26", "1978-02-02"] and table["last_day"][1] == "1978-02-08"
    assert summary["objective"] == pytest.approx(table["level"].sum()) and summary["loss"] >= 0
    cuts = ej.Steps(1 - np.append(0, table["level"]), at=[4, 11])
    beta = np.quantile(ej.load(saved)["beta"], 0.9)
    model = ej.models.SIR(beta=ej.Steps(beta * cuts.values, at=cuts.at), gamma=0.5, population=763, initial={"I": 1})
    assert ej.simulate(model, 18)["I"].max() <= 120


def test_a_fit_of_ones_own_model_is_planned_with_its_file(plan, tmp_path):
    """The parameter shares its name with a flow, whose people the budget must not count."""
    source, fit = tmp_path / "own.py", tmp_path / "own.nc"
    source.write_text(OWN_MODEL)
    seen = ej.Prevalence("I", np.array(BOYS_IN_BED[:4]), noise=ej.Poisson())
    ej.sample(find_model(str(source)), seen, method="map").save(fit)
    flags = ("--weeks", "1", "--budget", "0.5", "--parameter", "infection")
    code, printed = plan(fit, *flags)
    assert code == 2 and "give --model FILE.py" in printed.err
    code, _ = plan(fit, *flags, "--model", str(source))
    assert code == 0 and pd.read_csv(tmp_path / "plan.csv")["level"][0] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow
def test_a_fit_that_expects_waves_to_pass_is_warned_of(plan, tmp_path):
    beta = ej.Waves(0.25, latent_days=0, infectious_days=4)
    model = ej.models.SIR(beta=beta, gamma=0.25, population=1e6, initial={"I": 100})
    seen = ej.Prevalence("I", np.round(100 * np.exp(0.05 * np.arange(1, 15))), noise=ej.Poisson())
    ej.sample(model, seen, method="map").save(tmp_path / "waves.nc")
    _, printed = plan(tmp_path / "waves.nc", "--weeks", "1", "--budget", "0.5")
    (said,) = (text for text in json.loads((tmp_path / "plan.json").read_text())["warnings"] if "unaided" in text)
    assert "--transmission walk" in said and said in printed.out


def test_an_impossible_cap_exits_1_and_says_why(saved, plan, tmp_path):
    code, printed = plan(saved, "--weeks", "2", "--draws", "40", "--cap", "20")
    assert code == 1 and "not feasible: it misses cap by" in printed.out
    assert json.loads((tmp_path / "plan.json").read_text())["feasible"] is False


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Give --cap, --budget or both"),
        (["--cap", "-1"], "--cap must be"),
        (["--cap", "100", "--probability", "90"], "--probability must be"),
        (["--cap", "100", "--probability", "0.9999"], "needs at least"),
        (["--cap", "100", "--levels", "low,high"], "--levels must be numbers"),
        (["--cap", "100", "--levels", "0.9"], "--levels must be numbers"),
        (["--cap", "100", "--compartment", "ICU"], "Unknown compartment 'ICU'"),
        (["--budget", "1", "--parameter", "contacts"], "Unknown parameter 'contacts'"),
    ],
)
def test_bad_input_exits_2(saved, plan, flags, message):
    code, printed = plan(saved, *flags)
    assert code == 2 and message in printed.err


def test_a_missing_fit_exits_2(plan, tmp_path):
    code, printed = plan(tmp_path / "absent.nc", "--cap", "100")
    assert code == 2 and "absent.nc" in printed.err
