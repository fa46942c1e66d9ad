"""Reading large simulated case files, against `pandas.read_csv` on the same file."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, best_seconds, print_table
from epijax.data.read import read_cases

DAYS = 1000
Case = tuple[dict[str, Any], float]  # the keywords that read a file, and the total that they must give


def _by_region(rows: int, date_format: str = "%Y-%m-%d") -> pd.DataFrame:
    regions = rows // DAYS
    return pd.DataFrame(
        {
            "date": np.repeat(pd.date_range("2020-01-01", periods=DAYS).strftime(date_format), regions),
            "region": np.tile([f"region {i}" for i in range(regions)], DAYS),
            "cases": np.random.default_rng(0).negative_binomial(2, 0.002, rows),
        }
    )


def _one_region(frame: pd.DataFrame) -> Case:
    return {"where": {"region": "region 7"}}, frame["cases"][frame["region"] == "region 7"].sum()


def one_region(path: Path, rows: int) -> Case:
    frame = _by_region(rows)
    frame.to_csv(path, index=False)
    return _one_region(frame)


def all_regions_summed(path: Path, rows: int) -> Case:
    frame = _by_region(rows)
    frame.to_csv(path, index=False)
    return {"sum_rows": True}, frame["cases"].sum()


def german_with_rates(path: Path, rows: int) -> Case:
    frame = _by_region(rows, "%d.%m.%Y")
    frame = frame.assign(rate=np.random.default_rng(1).uniform(0, 500, rows).round(4))
    frame.to_csv(path, index=False, sep=";", decimal=",")
    return _one_region(frame)


def _line_list(path: Path, rows: int, unit: str) -> Case:
    random = np.random.default_rng(0)
    onset = np.datetime64("2020-01-01") + random.integers(0, DAYS * 86400, rows).astype("timedelta64[s]")
    columns = {"case_id": np.arange(rows), "onset": onset.astype(f"datetime64[{unit}]").astype(str)}
    pd.DataFrame(columns | {"age": random.integers(0, 100, rows)}).to_csv(path, index=False)
    return {}, rows


def line_list(path: Path, rows: int) -> Case:
    return _line_list(path, rows, "D")


def line_list_with_timestamps(path: Path, rows: int) -> Case:
    return _line_list(path, rows, "s")


def measure(write: Callable[[Path, int], Case], path: Path, rows: int) -> list[Any]:
    keywords, total = write(path, rows)
    if (found := read_cases(path, **keywords).sum()) != total:
        raise AssertionError(f"{write.__name__}: read a total of {found}, not {total}")
    separator = ";" if write is german_with_rates else ","
    repeats = 1 if QUICK else 3
    ours = best_seconds(lambda: read_cases(path, **keywords), repeats)
    theirs = best_seconds(lambda: pd.read_csv(path, sep=separator, decimal="," if separator == ";" else "."), repeats)
    return [write.__name__.replace("_", " "), f"{rows:,}", ours, theirs, ours / theirs, 1e6 * ours / rows]


def main() -> None:
    warnings.simplefilter("error")
    files = (one_region, all_regions_summed, german_with_rates, line_list, line_list_with_timestamps)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        sizes = (100_000,) if QUICK else (250_000, 1_000_000, 2_000_000)
        table = [measure(write, path, rows) for write in files for rows in sizes]
    header = ["file", "rows", "read_cases (s)", "read_csv (s)", "ratio", "µs per row"]
    print_table("Reading a case file; the target is a ratio of 3 at a million rows", header, table)


if __name__ == "__main__":
    main()
