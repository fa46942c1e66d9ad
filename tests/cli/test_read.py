import gzip
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from epijax.cli.app import app
from epijax.runtime.errors import InputError

TOTALS = """region;when;total;tests
A;01/03/2020;0;9
A;02/03/2020;1.010;9
A;03/03/2020;1.000;9
A;04/03/2020;1.500;9
B;04/03/2020;7;9
"""
FLAGS = ["--column", "total", "--date-column", "when", "--where", "region=A", "--cumulative"]


def run(*arguments, content=TOTALS):
    return CliRunner().invoke(app, ["read", "-", *arguments], input=content, catch_exceptions=False)


def test_the_series_goes_to_stdout_and_the_choices_to_stderr():
    result = run(*FLAGS, "--day-first", "--from", "2020-03-02", "--to", "2020-03-04")
    assert result.stdout == "date,count\n2020-03-02,1010\n2020-03-03,\n2020-03-04,500\n"
    assert "note: Took the counts from 'total'." in result.stderr
    assert result.stderr.count("warning: Set to missing 1 negative count: 2020-03-03") == 1


def test_month_first_and_repeated_where():
    result = run(*FLAGS[:-1], "--where", "region=B", "--sum", "--gaps", "zero", "--month-first")
    assert result.stdout.splitlines()[-1] == "2020-04-03,1507"


def test_numbers_without_dates():
    assert run(content="week,deaths\n2,2.5\n1,8\n").stdout == "date,count\n1,8\n2,2.5\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--day-first", "--month-first"], "not both"),
        (["--where", "region"], "COLUMN=VALUE"),
        (["--day-first", "--negatives", "error"], "2020-03-03"),
    ],
)
def test_bad_flags(arguments, message):
    with pytest.raises(InputError, match=message):
        run(*FLAGS, *arguments)


@pytest.mark.parametrize(
    ("arguments", "status", "shown"),
    [
        (["--help"], 0, "read"),
        (["read", "-", *FLAGS, "--day-first"], 0, "2020-03-04,500"),
        (["read", "-", *FLAGS], 2, "error: Day and month are ambiguous"),
    ],
)
def test_the_command_runs_without_importing_jax(arguments, status, shown):
    command = [sys.executable, "-X", "importtime", "-m", "epijax", *arguments]
    done = subprocess.run(command, input=gzip.compress(TOTALS.encode()), capture_output=True, timeout=120)
    output = (done.stdout + done.stderr).decode()
    imported = {line.split("|")[-1].strip() for line in output.splitlines() if line.startswith("import time")}
    assert done.returncode == status
    assert shown in output and "Traceback" not in output
    assert "typer" in imported and not imported & {"jax", "jaxlib"}
