"""`epijax analyze`."""

import json

import pytest

from epijax.cli.app import main

SIR = ["SIR", "-p", "beta=0.2574", "-p", "gamma=0.1", "--initial", "I=0.01"]


@pytest.fixture
def analyze(capsys, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["epijax", "analyze", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            raise SystemExit(main())
        return stopped.value.code or 0, *capsys.readouterr()

    return run


def test_the_classic_sir_as_json_and_as_text(analyze):
    code, out, _ = analyze(*SIR, "--critical", "gamma", "--json")
    found = json.loads(out)
    assert code == 0
    expected = {"r0": 2.574, "herd_immunity": 1 - 1 / 2.574, "final_size": 0.903171, "critical_gamma": 0.2574}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["peak"] == pytest.approx({"size": 0.2480922, "time": 31.875}, rel=2e-5)
    assert found["equilibrium"] is None and list(found["undefined"]) == ["equilibrium"]
    lines = {line.split()[0]: line for line in analyze(*SIR)[1].splitlines()}
    assert lines["r0"].split() == ["r0", "2.574"]
    assert "none. An endemic equilibrium does not exist" in lines["equilibrium"]


def test_a_model_in_a_file_with_figures(analyze, tmp_path):
    source, plane, branch = tmp_path / "mine.py", tmp_path / "plane.png", tmp_path / "branch.svg"
    source.write_text("import epijax as ej\nmodel = ej.models.SIRS(0.5, 0.2, 0.02, initial={'I': 0.01})\n")
    figures = ["--phase-plane", plane, "--until", 100, "--bifurcation", branch, "--vary", "beta=0:1"]
    code, out, _ = analyze(source, "--only", "final_size", *figures)
    assert code == 0 and "renew the susceptibles" in out and len(out.splitlines()) == 1
    assert plane.read_bytes().startswith(b"\x89PNG") and "<svg" in branch.read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--critical", "gama"], "Did you mean 'gamma'"),
        (["--only", "R0"], "Unknown quantity"),
        (["--period", "-1"], "--period must be"),
        (["--phase-plane", "plane.txt"], "must end in"),
        (["--vary", "beta=0:1"], "go together"),
        (["--bifurcation", "b.png", "--vary", "beta=1:0"], "LOW below HIGH"),
    ],
)
def test_bad_input_exits_with_2(analyze, options, message):
    code, out, err = analyze(*SIR, *options)
    assert (code, out) == (2, "") and message in " ".join(err.split())
