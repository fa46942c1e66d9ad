"""The folder that `epijax fit` and `epijax demo` write. docs/reference/output-files.md describes each file."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.data.write import csv_text
from epijax.inference.results.posterior import Posterior
from epijax.inference.storage.files import file_bytes, library_versions
from epijax.report import wording
from epijax.report.findings import BAND, Findings, SeriesFindings, finite, moment
from epijax.report.folder import replace_together
from epijax.report.methods import methods_paragraph
from epijax.report.page import Context, checked_findings, page_bytes
from epijax.report.pictures import draw_pictures, png_bytes, stacked
from epijax.report.specification import model_name
from epijax.runtime.threads import map_on_cores


def write_outputs(
    posterior: Posterior,
    folder: str | os.PathLike[str],
    *,
    forecast_days: float,
    title: str,
    notes: Sequence[str],
    assumptions: Mapping[str, str],
    command: str,
    simulated: bool = False,
    in_days: bool = False,
) -> dict[str, Any]:
    """Write all seven files or none, and return what summary.json holds.

    The options are `write_report`'s, and `in_days` says that a series without dates is numbered by day.
    """
    context = Context(title=title, notes=notes, assumptions=assumptions, command=command, simulated=simulated)
    findings = checked_findings(posterior, forecast_days, in_days=in_days)
    pictures = draw_pictures(findings)
    summary = _summary(findings, context)
    figure = stacked(pictures.over_time, str(title), _subtitle(findings, context))
    jobs = (lambda: page_bytes(findings, pictures, context), lambda: png_bytes(figure), lambda: file_bytes(posterior))
    page, png, saved = map_on_cores(lambda job: job(), jobs)  # compressing pictures leaves the interpreter free
    contents = {
        "fit.nc": saved,
        "rt.csv": _band_csv(pd.DataFrame(columns=BAND) if findings.rt is None else findings.rt),
        "forecast.csv": _band_csv(findings.series[0].forecast),
        "forecast_weekly.csv": _band_csv(findings.series[0].weekly),
        "fit.png": png,
        "report.html": page,
        "summary.json": json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n",
    }
    replace_together(folder, contents)
    return summary


def _subtitle(findings: Findings, context: Context) -> str:
    """What must travel with the figure when it is sent on alone."""
    trust = wording.trust(findings)
    verdict = wording.headline(findings) if trust.level == "good" else trust.verdict
    return f"Simulated data. {verdict}" if context.simulated else verdict


def _band_csv(table: pd.DataFrame) -> bytes:
    tidy = table[BAND].map(lambda value: float(f"{value:.12g}"))  # 265.025, not 265.02499999999986
    rows = tidy.rename_axis(["date", *table.index.names[1:]]).reset_index()
    if rows["date"].dtype.kind == "f":
        rows["date"] = rows["date"].astype(int) if np.all(rows["date"] % 1 == 0) else rows["date"].round(9)
    return csv_text(rows).encode(errors="replace")


def _summary(findings: Findings, context: Context) -> dict[str, Any]:
    posterior, provisional = findings.posterior, findings.provisional_from
    chains, draws = next(iter(posterior.draws.values())).shape[:2]
    diagnostics = dataclasses.asdict(posterior.diagnostics)
    trust = wording.trust(findings)
    return {
        "title": str(context.title),
        "simulated": bool(context.simulated),
        "answer": [wording.headline(findings), *wording.answer(findings)],
        "r0": findings.r0 or dict.fromkeys(BAND),
        "rt": {
            "date": None if findings.rt is None else moment(findings.rt.index[-1]),
            **(findings.present_rt or dict.fromkeys(BAND)),
            "probability_above_1": findings.chance_above_one,
            "trend": findings.trend,
            "provisional_from": None if provisional is None else moment(provisional),
        },
        "trust": {"level": trust.level, "verdict": trust.verdict},
        "warnings": list(findings.warnings),
        "checks": [{"kind": check.kind, "message": check.message, "help": check.help} for check in findings.checks],
        "uninformed": [] if findings.rt is None else [*map(moment, findings.rt.index[findings.rt["uninformed"]])],
        "forecast_caution": wording.forecast_caution(findings),
        "probability_extinct": findings.chance_of_extinction,
        "diagnostics": _for_json({name: value for name, value in diagnostics.items() if name != "checks"}),
        "series": [_series(series) for series in findings.series],
        "estimates": {
            str(name): {column: finite(row[column]) for column in BAND} for name, row in findings.estimates.iterrows()
        },
        "identifiability": {
            str(name): _for_json(row.to_dict()) for name, row in posterior._identifiability_without_compiling.iterrows()
        },
        "methods": methods_paragraph(posterior),
        "settings": {
            "model": model_name(posterior.model),
            "method": posterior.algorithm,
            "seed": int(posterior.seed),
            "chains": chains,
            "draws": draws,
            "forecast_days": findings.forecast_days,
            "assumptions": {str(label): str(text) for label, text in context.assumptions.items()},
            "command": context.command,
        },
        "notes": [str(note) for note in context.notes],
        "versions": library_versions(),
    }


def _for_json(entries: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: finite(value) if isinstance(value, float) else value for name, value in entries.items()}


def _series(series: SeriesFindings) -> dict[str, Any]:
    return {
        "name": series.observation.name,
        "first": moment(series.span[0]),
        "last": moment(series.span[-1]),
        "observed": series.observed,
        "missing": series.missing,
        "within_interval": series.covered,
        "forecast_total": series.total,
    }
