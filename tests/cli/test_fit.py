import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from epijax.cli.app import main
from epijax.cli.demo import simulated_cases


@pytest.fixture
def epijax(monkeypatch, capsys):
    """Run the command in this process, where compiled code is shared. Returns the exit code and the output."""
    monkeypatch.setenv("EPIJAX_CACHE", "0")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["epijax", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def cases(tmp_path):
    simulated_cases().to_csv(tmp_path / "simulated.csv")
    return tmp_path / "simulated.csv"


def test_italy_converges_from_the_published_file(epijax, public_data, tmp_path):
    flags = f"--column nuovi_positivi --to 2020-06-28 --population 60000000 --ascertainment 0.1 --out {tmp_path}"
    code, output = epijax("fit", public_data / "italy_national.csv", *flags.split())
    summary = json.loads((tmp_path / "summary.json").read_text())
    checks = summary["diagnostics"]
    assert code == 0 and f"R0: {summary['r0']['median']:.2f}" in output
    assert checks["max_rhat"] <= 1.01 and checks["min_ess"] >= 400 and checks["divergences"] == 0
    assert summary["r0"]["lower"] < 2.288 < summary["r0"]["upper"]
    for name, first, rows in [("rt.csv", "2020-02-24", 126), ("forecast.csv", "2020-06-29", 28)]:
        table = pd.read_csv(tmp_path / name)
        assert (list(table), table["date"][0], len(table)) == (["date", "median", "lower", "upper"], first, rows)


def test_the_demo_recovers_what_it_simulated_and_says_that_it_did(epijax, tmp_path):
    code, output = epijax("demo", "--out", tmp_path)
    assert code == 0 and "simulated" in output and "simulated" in (tmp_path / "report.html").read_text()
    for folder, truth in [(tmp_path, 2.4), (tmp_path / "school", 3.222)]:
        r0 = json.loads((folder / "summary.json").read_text())["r0"]
        assert r0["lower"] < truth < r0["upper"]
    rt = pd.read_csv(tmp_path / "rt.csv")["median"]
    assert np.sign(rt[[15, 50, 85, 125]] - 1).tolist() == [1, -1, 1, -1]


def test_backtest_reads_vintages_and_writes_hubverse_files(epijax, tmp_path):
    daily = simulated_cases()
    vintages = {"2030-05-18": daily[:"2030-05-18"], "2030-05-26": daily * 2}
    pd.concat(vintages, names=["as_of"]).to_frame().assign(location="06").to_csv(tmp_path / "v.csv")
    flags = (
        f"--where location=06 --population 2e6 --ascertainment 0.6 --start 2030-05-19 --end 2030-05-19 --out {tmp_path}"
    )
    code, output = epijax("backtest", tmp_path / "v.csv", *flags.split(), "--method", "laplace")
    assert code == 0, output
    quantiles = pd.read_csv(tmp_path / "quantiles.csv", dtype={"location": str})
    assert len(quantiles) == 28 * 23 and set(quantiles["location"]) == {"06"}
    ours = pd.read_csv(tmp_path / "scores.csv").query("model == 'epijax'").dropna()
    np.testing.assert_array_equal(ours["observed"], 2 * daily["2030-05-19":])
    assert (ours["observed"] / ours["median"]).median() == pytest.approx(2, rel=0.25)  # it saw the earlier vintage


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--population -5", "--population must be a finite number above 0; got -5"),
        ("--population 1000", "--population must be above the"),
        ("--population 1e7 --ascertainment 2", "at most 1; got 2"),
        ("--population 1e7 --latent-days 0", "--latent-days must be"),
        ("--population 1e7 --delay-days -1", "--delay-days must be 0 or more"),
        ("--population 1e7 --model SEIX", "Unknown model 'SEIX'"),
        ("--population 1e7 --flow onsett", "Did you mean 'onset'"),
    ],
)
def test_bad_flags_exit_2_with_their_cause(epijax, cases, tmp_path, flags, message):
    code, output = epijax("fit", cases, "--out", tmp_path / "out", *flags.split())
    assert code == 2 and message in output


def test_a_missing_file_gives_no_traceback(tmp_path):
    command = [sys.executable, "-m", "epijax", "fit", "absent.csv", "--population", "9", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env={"EPIJAX_CACHE": "0"})
    assert done.returncode == 2 and "absent.csv" in done.stderr and "Traceback" not in done.stderr
