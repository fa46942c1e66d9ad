"""`epijax fit`: from a file of cases to R0, Rt and a forecast."""

import shlex
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import epijax as ej
from epijax.checks import warn
from epijax.cli.fitting import Fitting
from epijax.cli.groups import with_flags
from epijax.cli.region_flags import Places, Target, date_option
from epijax.cli.selection import CaseFile, Selection, with_selection
from epijax.cli.series import read_series
from epijax.cli.startup import import_while_compiling
from epijax.cli.whole_people import for_whole_people, low_counts
from epijax.report.recording import recording_warnings
from epijax.runtime.errors import InputError

OutFolder = Annotated[Path, Option("--out", metavar="DIR", file_okay=False, help="The folder for the results.")]


@with_selection
@with_flags("fitting", Fitting)
@with_flags("places", Places)
def fit(
    file: CaseFile,
    out: OutFolder,
    fitting: Fitting,
    selection: Selection,
    places: Places,
    imported_column: Annotated[
        str | None,
        Option("--imported-column", metavar="NAME", help="The column of imported cases; --column has the local ones."),
    ] = None,
    stochastic: Annotated[
        bool, Option("--stochastic", help="Fit the model in whole people, for counts so low that chance matters.")
    ] = False,
    window: Annotated[
        int | None,
        Option(
            "--window",
            metavar="DAYS",
            min=2,
            help="Fit only the latest days. [default: all; 182 for weekly counts with --by]",
        ),
    ] = None,
    reference_date: Annotated[
        datetime | None,
        date_option("--reference-date", "Use only what was known before this date, and write quantiles.csv for a hub."),
    ] = None,
    target: Target = None,
) -> None:
    """Estimate R0, Rt and beta(t) from a file of cases, and forecast.

    Closed days, backlogs and quiet periods are recognised, and named. In a file with an as_of column, revisions
    show how counts are filled in. Writes summary.json, rt.csv, forecast.csv, forecast_weekly.csv, fit.png, fit.nc
    and report.html. With --by it fits every region, and adds total.csv, quantiles.csv and a folder for each.
    """
    places.check(fitting)
    if reference_date is not None and selection.negatives == "spread":
        raise InputError(
            "--negatives spread would let later corrections into an earlier forecast; use missing or error."
        )
    if reference_date is not None and fitting.method == "map":
        raise InputError("--reference-date writes quantiles, which --method map does not give. Use nuts or laplace.")
    source = "standard input" if file == "-" else Path(file).name
    command = shlex.join(["epijax", *sys.argv[1:]])
    if places.by is not None:
        if stochastic:
            raise InputError("--stochastic fits one region at a time. Choose it with --where, in place of --by.")
        from epijax.cli.country import Country

        country = Country.read(file, selection, places, fitting, window, imported_column)
        return country.fit(out, reference_date, target, source=source, command=command)

    import pandas as pd

    from epijax.data.history import last_days

    fitting = for_whole_people(fitting) if stochastic else fitting
    before = None if reference_date is None else pd.Timestamp(reference_date)
    cases, imported, releases = read_series(file, selection, imported_column, before)
    if window is not None:
        cases, imported = (x if x is None else last_days(x, cases.index[-1], window) for x in (cases, imported))
    if before is not None:
        from epijax.forecast.hubverse import on_the_grid

        [before] = on_the_grid([before], cases)
    raised = list(cases.attrs["checks"])
    with recording_warnings(raised):
        model, observation = fitting.problem(cases, imported, releases)
    out.mkdir(parents=True, exist_ok=True)  # a folder that cannot be made should fail before the fit, not after

    import_while_compiling("epijax.report.outputs")
    with recording_warnings(raised):  # some faults of a model show only when it runs
        if stochastic:
            posterior = ej.sample(model, observation, stochastic="binomial", seed=fitting.seed)
        else:
            warn(low_counts(model, observation, fitting))
            posterior = ej.sample(model, observation, method=fitting.method.value, seed=fitting.seed)  # type: ignore[arg-type]

    from epijax.inference.results.posterior import with_checks
    from epijax.report.outputs import write_outputs

    posterior = with_checks(posterior, raised)
    chosen = f" ({', '.join(selection.where)})" if selection.where else ""
    summary = write_outputs(
        posterior,
        out,
        forecast_days=fitting.forecast,
        title=f"{cases.name}{chosen} in {source}",
        notes=cases.attrs["notes"],
        assumptions=fitting.describe(model, observation),
        command=command,
        in_days=True,
    )
    if before is not None:
        from epijax.data.write import write_csv
        from epijax.forecast.backtest import forecast_from
        from epijax.forecast.hubverse import quantile_rows

        ends, draws = forecast_from(posterior, before, fitting.forecast)
        write_csv(quantile_rows(ends, draws, target or str(cases.name), selection.location), out / "quantiles.csv")
    print(headline(posterior, summary, out))


def headline(posterior: "ej.Posterior", summary: dict[str, Any], out: Path) -> str:
    """The answer in a few lines, for the terminal."""

    def estimate(row: dict[str, float]) -> str:
        interval = (
            "" if posterior.algorithm == "map" else f" (95% credible interval {row['lower']:.2f} to {row['upper']:.2f})"
        )
        return f"{row['median']:.2f}{interval}"

    lines = []
    if summary["rt"]["date"] is not None:
        from numpy import quantile

        band = dict(zip(("median", "lower", "upper"), quantile(posterior["r0"], [0.5, 0.025, 0.975]), strict=True))
        rt = posterior.rt()
        when = f"{rt.index[-1]:%Y-%m-%d}" if posterior.origin else f"day {rt.index[-1]:g}"
        first, last = (", but the data say little of it" if mark else "" for mark in rt["uninformed"].iloc[[0, -1]])
        lines += [f"R0: {estimate(band)}{first}", f"Rt on {when}: {estimate(rt.iloc[-1])}{last}"]
    checks = posterior.diagnostics
    if checks.max_rhat is not None:
        lines.append(f"R-hat {checks.max_rhat:.3f}, ESS {checks.min_ess:.0f}, divergences {checks.divergences}")
    if summary["warnings"]:
        lines.append(f"{summary['trust']['verdict']} Read the warnings above.")
    if summary["forecast_caution"]:
        lines.append(summary["forecast_caution"])
    return "\n".join([*lines, f"Report: {out / 'report.html'}"])
