"""Findings in plain words."""

import math
from typing import Any, NamedTuple

import pandas as pd

from epijax.report.findings import BAND, Estimate, Findings, SeriesFindings, finite

METHODS = {
    "nuts": "full Bayesian sampling (NUTS)",
    "laplace": "a normal approximation at the best fit (Laplace)",
    "vi": "a normal approximation (variational inference)",
    "map": "the single best fit (MAP)",
    "prior": "draws from the priors alone",
}


class Trust(NamedTuple):
    """Whether to trust a fit. `level` is "good", "limited" or "poor"."""

    level: str
    verdict: str
    detail: str


def number(value: Any) -> str:
    """Three significant figures, or a whole number with separators; a dash for none."""
    if finite(value) is None:
        return "–"
    if 1e-4 <= abs(value) < 99.95 and value != round(value):
        return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}"
    return f"{value:,.0f}" if value == 0 or 1e-4 <= abs(value) < 1e12 else f"{value:.2e}"


def ratio(value: Any) -> str:
    """A reproduction number, to two places."""
    return "–" if finite(value) is None else f"{value:,.2f}"


def day(label: Any) -> str:
    """A row's label: a date in words, or the series' own number."""
    return f"{label.day} {label:%B %Y}" if isinstance(label, pd.Timestamp) else f"time {label:.10g}"


def _on(label: Any) -> str:
    return f"{'on' if isinstance(label, pd.Timestamp) else 'at'} {day(label)}"


def span(length: float, *, dated: bool) -> str:
    """A length of time."""
    return f"{length:g} {'day' if dated else 'time unit'}{'' if length == 1 else 's'}"


def percent(chance: float) -> str:
    """A chance, never rounded to a certainty."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def _with_interval(estimate: Estimate, write: Any = number) -> str:
    median, lower, upper = (estimate[column] for column in BAND)
    return write(median) + ("" if lower is None else f" (95% interval {write(lower)} to {write(upper)})")


def headline(findings: Findings) -> str:
    """The answer in one sentence."""
    if findings.posterior.algorithm == "prior":
        return "This is what the priors imply, before any data."
    if findings.trend is None or findings.rt is None:
        return "There is no reproduction number to say whether infections are growing."
    when = _on(findings.rt.index[-1])
    if findings.trend == "unclear":
        return f"It is unclear whether the epidemic was growing or shrinking {when}."
    return f"The epidemic was {findings.trend} {when}."


def answer(findings: Findings) -> list[str]:
    """The sentences that follow the headline."""
    sentences = []
    if findings.rt is not None and findings.present_rt is not None:
        text = (
            f"As the data end, each case infects {_with_interval(findings.present_rt, ratio)} others on average. "
            "That is Rt: infections grow while it is above 1."
        )
        if findings.chance_above_one is not None:
            text += f" The chance that it is above 1 is {percent(findings.chance_above_one)}."
        sentences.append(text)
    if findings.provisional_from is not None:
        sentences.append(
            f"Rt is provisional from {day(findings.provisional_from)}: the latest infections have barely shown "
            "in the data, and new data will revise it."
        )
    if findings.r0 is not None:
        sentences.append(
            f"At the start, one case among people with no immunity would have infected "
            f"{_with_interval(findings.r0, ratio)} others. That is R0."
        )
    return sentences + [_outlook(findings, series) for series in findings.series if len(series.forecast)]


def _outlook(findings: Findings, series: SeriesFindings) -> str:
    name, last = series.observation.name, series.forecast.index.get_level_values(0)[-1]
    if series.total is not None:
        length = series.forecast.index.get_level_values(0).nunique() * series.observation.data.regular
        period = span(length, dated=findings.posterior.origin is not None)
        return f"The forecast of {name} over the {period} to {day(last)} is {_with_interval(series.total)} in all."
    if series.forecast.index.nlevels > 1:
        return f"The forecast of {name} in each group, up to {day(last)}, is below."
    final = {column: finite(series.forecast[column].iloc[-1]) for column in BAND}
    return f"The forecast of {name} {_on(last)} is {_with_interval(final)}."


def trust(findings: Findings) -> Trust:
    """Whether to trust the fit, and why."""
    algorithm = findings.posterior.algorithm
    if findings.warnings:
        return Trust("poor", "Do not rely on this fit as it stands.", "It failed these checks:")
    if algorithm == "prior":
        return Trust("limited", "This is not a fit.", "The observed values were ignored, to show what is assumed.")
    if algorithm == "map":
        detail = "It says nothing of the uncertainty, which may be large. Sample with NUTS before deciding anything."
        return Trust("limited", "This is a single best fit, with no intervals.", detail)
    covered = sum(series.covered or 0 for series in findings.series)
    observed = sum(series.observed for series in findings.series)
    detail = (
        f"{covered:,} of {observed:,} observed values lie within the fit's 95% interval. "
        "No check can tell whether the assumptions below are true, and the answer rests on them."
    )
    if algorithm == "nuts":
        return Trust("good", "The fit passed its checks.", f"The sampler's chains agree, and {detail}")
    detail = f"Its intervals may differ from those of full sampling with NUTS. {detail}"
    return Trust("limited", "This is an approximate fit, which passed its checks.", detail)
