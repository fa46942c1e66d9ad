"""`epijax backtest`: how the forecasts of `epijax fit` would have done."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import epijax as ej
from epijax.cli.cluster import Scheduler, executor_at
from epijax.cli.fit import OutFolder
from epijax.cli.fitting import Fitting
from epijax.cli.groups import with_flags
from epijax.cli.selection import CaseFile, Selection, with_selection
from epijax.runtime.errors import InputError


def _date_option(flag: str, help_text: str) -> Any:
    return Option(flag, formats=["%Y-%m-%d"], metavar="DATE", help=help_text)


@with_selection
@with_flags("fitting", Fitting)
def backtest(
    file: CaseFile,
    out: OutFolder,
    start: Annotated[datetime, _date_option("--start", "The first reference date.")],
    end: Annotated[datetime, _date_option("--end", "The last reference date.")],
    fitting: Fitting,
    selection: Selection,
    every: Annotated[int, Option("--every", metavar="DAYS", min=1, help="The days between reference dates.")] = 7,
    window: Annotated[int, Option("--window", metavar="DAYS", min=2, help="Fit only the latest days.")] = 364,
    truth: Annotated[str | None, Option("--truth", metavar="FILE", help="Score against this file's counts.")] = None,
    target: Annotated[str | None, Option("--target", help="The hubverse target. [default: the column]")] = None,
    checkpoint: Annotated[
        Path | None, Option("--checkpoint", metavar="DIR", help="Keep finished fits, to resume.")
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Forecast from past dates, using only what was known then, and score the forecasts.

    A file with an as_of column holds vintages: each forecast uses the last one dated before its own date.
    Writes quantiles.csv, in the hubverse's columns, and scores.csv.
    """
    if end < start:
        raise InputError(f"--end must not be before --start; got {end:%Y-%m-%d} and {start:%Y-%m-%d}.")
    if selection.negatives == "spread":
        raise InputError("--negatives spread would let later corrections into earlier forecasts; use missing or error.")
    import pandas as pd

    from epijax.data.write import write_csv

    table = selection.table(file)
    vintages = selection.releases(table)
    latest = vintages[max(vintages)] if vintages else selection.read(table)
    cases = latest if truth is None else selection.read(truth)
    out.mkdir(parents=True, exist_ok=True)

    with executor_at(scheduler) as executor:
        result = ej.backtest(
            cases,
            fitting.problem,
            reference_dates=[*pd.date_range(start, end, freq=f"{every}D"), end],
            days=fitting.forecast,
            window=window,
            vintages=vintages,
            method=fitting.method.value,  # type: ignore[arg-type]
            seed=fitting.seed,
            target=target,
            location="+".join(value for values in selection.keywords()["where"].values() for value in values),
            executor=executor,
            checkpoint=checkpoint,
        )
    write_csv(result.quantiles, out / "quantiles.csv")
    write_csv(result.scores, out / "scores.csv")
    summary = result.summary()
    print(summary.to_string(float_format="{:.3f}".format) if len(summary) else "No target has been observed yet.")
