import io
import sys

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli.app import main
from epijax.cli.model_spec import build_model
from tests import oracles

SEIR = ["seir", "-p", "beta=0.5", "-p", "sigma=1/3", "--set", "gamma=0.2", "--population", "1e6"]
USER_FILE = """
import epijax as ej

class Decay(ej.Model):
    rate: ej.Parameter
    compartments = ("A", "B")

    def flows(self, t, y):
        return {"decay": ej.Flow("A", "B", self.rate * y["A"])}

model = ej.stratify(Decay(0.1), groups=["x", "y"], population=[10, 30])
"""


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(USER_FILE)
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0\n")
    (tmp_path / "empty.py").write_text("")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["epijax", "simulate", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_a_built_in_model_with_figures(command, tmp_path):
    code, out, _ = command(*SEIR, "--initial", "I=10", "--plot", "run.png", "--diagram", "flows.svg")
    table, exact = pd.read_csv(io.StringIO(out)), oracles.seir(0.5, 1 / 3, 0.2)
    assert code == 0
    assert list(table)[:5] == ["t", "S", "E", "I", "R"]
    np.testing.assert_allclose(table["I"], exact["I"], rtol=1e-5)
    np.testing.assert_allclose(table["onset"], [np.nan, *np.diff(exact["onsets"])], atol=0.1)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert "recovery" in (tmp_path / "flows.svg").read_text()


def test_forgetting_the_first_cases_warns(command):
    code, _, error = command(*SEIR)
    assert code == 0
    assert "add --initial E=" in error


def test_a_model_in_a_file_by_group(command):
    assert command("mine.py", "-p", "rate=0.5", "--population", "400", "--until", "2", "--out", "run.csv")[0] == 0
    table = pd.read_csv("run.csv", index_col=["t", "group"])
    np.testing.assert_allclose(table.loc[2, "A"], np.array([100, 300]) / np.e, rtol=1e-5)


def test_a_class_in_a_file_with_a_schedule(command):
    model = build_model("mine.py:Decay", ["rate=Steps([0.5, 1/4], at=[3])", "rate.at.0=7", "initial.B=2"], 10)
    assert isinstance(model.rate, ej.Steps)
    assert (model.rate.values, model.rate.at, model.start()) == ([0.5, 0.25], [7], {"A": 8, "B": 2})


def test_a_class_is_asked_for_its_arguments_and_not_its_fields():
    model = build_model("AgeOfInfectionSIR", ["beta=0.5", "gamma=0.2", "oldest=20", "cells=10"], 100, ["I=1"])
    assert (model.shape, model.base.beta, model.base.start()["S"]) == ((10,), 0.5, 99)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["SEIRR"], "Did you mean 'SEIR'"),
        (["SIR", "-p", "beta=1"], "add --set gamma=VALUE"),
        ([*SEIR, "-p", "gama=1"], "Did you mean 'gamma'"),
        ([*SEIR, "-p", "beta=1"], "gives beta twice"),
        ([*SEIR, "-p", "mu=print(1)"], "must be NAME=VALUE"),
        ([*SEIR, "--initial", "I=1,000"], "as 1000 or 0.5"),
        ([*SEIR, "-p", "population=5"], "both give population"),
        ([*SEIR, "--initial", "I=1", "-p", "initial.I=2"], "both give initial.I"),
        ([*SEIR, "-p", "mu"], "must be NAME=VALUE"),
        ([*SEIR, "-p", "mu=-1"], "mu must not be negative"),
        ([*SEIR, "-p", "mu=LogNormal(0, 1)"], "needs a number for mu"),
        ([*SEIR, "--initial", "X=1"], "Unknown compartment 'X'"),
        ([*SEIR, "--until", "0"], "until must be"),
        ([*SEIR, "--plot", "run.txt"], "--plot must end in"),
        (["absent.py"], "No such model file"),
        (["broken.py"], "failed at line 2: ZeroDivisionError"),
        (["empty.py"], "it has none"),
        (["mine.py:Other"], "Unknown model 'Other'"),
    ],
)
def test_bad_input_exits_2(command, arguments, message):
    code, out, error = command(*arguments)
    assert (code, out) == (2, "")
    assert message in error
