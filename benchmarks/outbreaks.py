"""Simulated outbreaks with a known Rt, reported as agencies report them. Nothing here uses epijax.

Whole people pass through an SEIR chain with 3 latent and 4 infectious days, in binomial steps of three hours. Rt
moves between levels on random days, within 1 to 10 days. Reports are negative binomial about the onsets, with a
random day-of-week effect.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

POPULATION = 5e8  # so large that Rt is the transmission rate alone
KINDS = (
    "clean",
    "closed weekends",
    "turns weekly",
    "holiday at the end",
    "backlog",
    "lasting jump",
    "filling in, delay given",
    "filling in, from revisions",
    "small counts hidden",
    "imported",
    "quiet start",
    "two waves",
)
_STEPS = 8
_AHEAD = 7
_FILLING_IN = np.array([0.1, 0.35, 0.62, 0.82, 0.93, 0.98])  # by age in days; its mean is 2.2 and its sd 1.5
REPORTING_DELAY = "2.2,1.5"


class Outbreak(NamedTuple):
    """A file's table, the flags that it needs, and the truth."""

    table: pd.DataFrame
    flags: dict[str, object]
    rt: np.ndarray
    next_week: float


def onsets(
    rng: np.random.Generator, rt: np.ndarray, first: float, exposed: np.ndarray, infectious: np.ndarray
) -> np.ndarray:
    """Daily onsets from about `first` a day, with people arriving as `exposed` or `infectious` on each day."""
    e, i, daily = rng.poisson(3 * first * np.sqrt(rt[0])), rng.poisson(4 * first / np.sqrt(rt[0])), np.zeros(len(rt))
    for day, value in enumerate(rt):
        e += int(exposed[day])
        for arriving in rng.multinomial(int(infectious[day]), np.full(_STEPS, 1 / _STEPS)):
            onset, recovered = rng.binomial(e, 1 / 3 / _STEPS), rng.binomial(i, 1 / 4 / _STEPS)
            e, i = e + rng.poisson(value * i / 4 / _STEPS) - onset, i + onset + arriving - recovered
            daily[day] += onset
    return daily


def _levels(rng: np.random.Generator, days: int, *, growing: bool) -> np.ndarray:
    """Rt that crosses 1 once, from the fifth week to two weeks before the end."""
    up, down = rng.uniform(1.1, 1.35), rng.uniform(0.7, 0.92)
    change = rng.uniform(28, days - 24)
    levels = [down, up] if growing else [up, down]
    return np.interp(np.arange(days + _AHEAD) + 1, [change, change + rng.uniform(1, 10)], levels)


def _epidemic(rng: np.random.Generator, kind: str, *, high: bool, growing: bool) -> tuple[np.ndarray, ...]:
    """Rt, local onsets and known imports, through the week after the data."""
    days = 168 if kind in ("quiet start", "two waves") else 84
    rt, (exposed, imports) = _levels(rng, days, growing=growing), np.zeros((2, days + _AHEAD))
    least = 300.0 if high else 5.0 if kind == "small counts hidden" else 15.0
    least = 15.0 if high and kind == "small counts hidden" else least
    if kind == "imported":
        rt = np.where(rt > 1, rt - 0.3, rt - 0.35)
        imports = rng.poisson(least * 0.7, len(rt)).astype(float)
        return rt, onsets(rng, rt, least * 0.7 / (1 - min(rt[0], 0.8)), exposed, imports), imports
    if kind == "lasting jump":
        rt[days - rng.integers(7, 14) :] = rng.uniform(1.6, 2.2)
    if days == 84:
        growth = np.cumsum((rt - 1) / 7)
        return rt, onsets(rng, rt, least * np.exp(-min(0, growth[:days].min())), exposed, imports), imports
    start, time = int(rng.integers(105, 126)), np.arange(days + _AHEAD) + 1
    rt = np.where(time > start, rng.uniform(1.5, 1.9), 0.4)
    if not growing:
        rt = np.where(time > start, np.interp(time, start + 25 + np.array([0, rng.uniform(1, 7)]), [rt[-1], 0.8]), rt)
    exposed = rng.poisson(rng.uniform(0.03, 0.3) * (kind == "quiet start"), len(rt)).astype(float)
    exposed[start] += 60 if high else 15
    if kind == "two waves":
        rt[:28] = np.interp(time[:28], [rng.uniform(18, 27), 28], [1.6, 0.4])
    return rt, onsets(rng, rt, (40.0 if high else 10.0) * (kind == "two waves"), exposed, imports), imports


def _published(counts: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """Daily rows in which the cases of closed days come out with the next report."""
    totals = np.maximum.accumulate(np.where(closed, 0, np.cumsum(counts)))
    return np.diff(totals, prepend=0)


def outbreak(kind: str, number: int) -> Outbreak:
    """Outbreaks of one kind take turns at high and low counts, and at growing and falling as they end."""
    rng = np.random.default_rng([KINDS.index(kind), number])
    rt, local, imports = _epidemic(rng, kind, high=number % 2 == 0, growing=number % 4 < 2)
    days, row = len(rt) - _AHEAD, np.arange(len(rt))
    dates = pd.date_range(pd.Timestamp("2030-01-07") + pd.Timedelta(days=int(rng.integers(7))), periods=len(rt))
    weekday, size = np.exp(rng.normal(0, 0.12, 7)), 1 / rng.uniform(0.005, 0.05)
    mean = local * (weekday / weekday.mean())[dates.day_of_week]
    counts = rng.poisson(mean * rng.gamma(size, 1 / size, len(rt))).astype(float)
    closed = {
        "closed weekends": dates.day_of_week >= 5,
        "turns weekly": (row > rng.integers(20, 56)) & (dates.day_of_week != rng.integers(5)),
        "holiday at the end": (row >= days - rng.integers(1, 6)) & (row < days),
    }.get(kind, np.zeros(len(rt), bool))
    counts = _published(counts, np.asarray(closed))
    if kind == "backlog":
        place = days - rng.integers(1, 15)
        counts[place] += np.round(rng.uniform(4, 12) * max(mean[place], 5))
    table, flags = pd.DataFrame({"date": dates[:days], "cases": counts[:days].astype(int)}), {}
    if kind == "imported":
        table["imported"] = imports[:days].astype(int)
    if kind == "small counts hidden":
        table["cases"] = table["cases"].astype(str).mask(table["cases"].between(1, 4), "<5")
    if kind.startswith("filling in"):
        waits = np.cumsum([rng.multinomial(n, np.diff(_FILLING_IN, prepend=0, append=1)) for n in table["cases"]], 1)

        def release(stop: int) -> pd.DataFrame:
            so_far = waits[row[:stop], np.minimum(stop - 1 - row[:stop], len(_FILLING_IN))]
            return pd.DataFrame({"as_of": dates[stop - 1], "date": dates[:stop], "cases": so_far})

        table = pd.concat(map(release, range(days - 14, days + 1)))
        if kind.endswith("given"):
            table, flags = release(days).drop(columns="as_of"), {"reporting_delay": REPORTING_DELAY}
    return Outbreak(table, flags, rt[:days], float(counts[days:].sum()))
