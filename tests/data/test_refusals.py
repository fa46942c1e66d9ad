"""What cannot be read is refused with its cause, and with the way out."""

import gzip

import numpy as np
import pandas as pd
import pytest

from epijax.data import limits
from epijax.data.read import read_cases
from epijax.runtime.errors import InputError

GOOD = "date,n\n2020-03-01,4\n2020-03-02,5\n2020-03-03,1\n"
AMBIGUOUS = "date,n\n01/02/2020,1\n02/02/2020,2\n"


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        (AMBIGUOUS, {}, "row 2 holds '01/02/2020'.*--day-first or --month-first"),
        ("date,n\n13/02/2020,1\n02/14/2020,2\n", {}, "mixes.*row 2.*row 3"),
        ("date,n\n13/02/2020,1\n", {"day_first": False}, "month first, but row 2 holds '13/02/2020'"),
        ("date,n\n20/03/14,1\n20/03/15,2\n20/03/16,2\n", {}, "two-digit year"),
        ("date,n\n2020-03-01,1.010\n2020-03-02,2\n", {}, "row 2 holds '1.010'.*--decimal"),
        ("date;n\n2020-03-01;1,010\n2020-03-02;2\n", {}, "--decimal"),
        ("date;n;lat\n2020-03-01;1.010;52.5\n2020-03-02;2;52.5\n", {}, "--decimal"),
        ("Title\n\n" + GOOD.replace(",5", ",about 5"), {}, "row 5 holds 'about 5'"),
        *((GOOD.replace(",5", f",{cell}"), {}, "row 3 holds") for cell in ("inf", "1e999", "5²", "1_0", "#REF!", "5%")),
        (GOOD.replace("03-02", "02-30"), {}, "row 3 holds '2020-02-30'"),
        (GOOD.replace("2020-03-01", "first"), {}, "row 2 holds 'first'"),
        (GOOD.replace("2020-03-03", "3 Marhc 2020"), {}, "row 4 holds '3 Marhc 2020'"),
        (GOOD.replace("2020-03-03", "later"), {}, "row 4 holds 'later'"),
        (GOOD.replace("2020-03-02", ""), {}, "Row 3 has the count 5 but no date"),
        (GOOD.replace(",5", ",5,000"), {}, "Row 3 has more cells"),
        (GOOD.replace(",5", ',"5'), {}, "row 3 and never closes"),
        (GOOD + "2020-03-03,1\n", {}, r"2020-03-03 is in 2 rows \(4, 5\)"),
        ("week,n\n2021-W52,1\n2021-W53,1\n", {}, "row 3 holds '2021-W53'"),
        ("a,b\n1,2\n3,4\n", {}, "'a', 'b'.*--date-column"),
        ("date,n,n\n2020-03-01,4,5\n", {}, r"'n \(1\)', 'n \(2\)'"),
        (GOOD, {"column": "nn"}, "Did you mean 'n'"),
        ("date,region,n\n2020-03-01,Lazio,4\n", {"where": {"region": "Lazo"}}, "Did you mean 'Lazio'"),
        ("date,region,n\n2020-03-01,06,4\n", {"where": {"region": "6"}}, "it holds '06'"),
        (GOOD, {"start": "2021-01-01"}, "runs from 2020-03-01 to 2020-03-03"),
        (GOOD, {"end": "02/03/2020"}, "--to.*must be a date"),
        (GOOD, {"negatives": "zero"}, "negatives must be one of"),
        (GOOD, {"where": "a=b"}, "where must map"),
        (GOOD.replace("2020-03-01", "0202-03-01"), {}, r"150 years; got 0202-03-01 \(row 2\)"),
        ("day,n\n1,4\n2,5\n90000000,1\n", {"date_column": "day"}, "100,000 steps"),
        ("date,n\n2020-03-01,\n2020-03-02,NA\n", {}, "Every selected count is missing"),
        ("date,n\n", {}, "no rows"),
        ("Country,Lat,1/22/20,1/23/20\n", {"where": {"Country": "Italy"}}, "no rows.*Country, Lat, 1/22/20"),
        ("region,2020-W01,2020-W02\n\n", {}, "no rows"),
        ("region,2020-03-01,2020-03-02\nNorth,NA,NA\n", {}, "Every selected count is missing"),
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "binary"),
        (b"\xd0\xcf\x11\xe0", {}, "Excel"),
        ("<!DOCTYPE html><p>Not found", {}, "web page"),
        (gzip.compress(GOOD.encode(), mtime=0)[:-9], {}, "cut short"),
        pytest.param("a," * 30_000, {}, "20,000 columns", id="too wide"),
    ],
)
def test_refusals(read, content, keywords, message):
    with pytest.raises(InputError, match=message):
        read(content, **keywords)


def test_the_order_of_day_and_month_is_settled_by_a_flag_or_by_other_rows(read):
    assert read(AMBIGUOUS, day_first=True).index[0] == pd.Timestamp("2020-02-01")
    assert read(AMBIGUOUS, day_first=False).index[0] == pd.Timestamp("2020-01-02")
    text = "date,region,n\n01/02/2020,A,1\n02/02/2020,A,1\n13/02/2020,B,1\n"
    assert read(text, where={"region": "A"}).index[0] == pd.Timestamp("2020-02-01")


def test_paths_that_cannot_be_read(tmp_path):
    for source in (tmp_path, tmp_path / "absent.csv", 3):
        with pytest.raises(InputError):
            read_cases(source)


def test_size_is_limited_before_and_after_unpacking(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="500 MB"):
        read_cases(tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="once unpacked"):
        read(gzip.compress(GOOD.encode() * 1000, mtime=0))


def test_a_large_file_is_held_to_the_same_rules(read):
    counts = np.random.default_rng(0).integers(0, 5000, (600, 100))
    days = pd.date_range("2020-01-01", periods=600).strftime("%Y-%m-%d")
    lines = [f"{day},R{region},{n}\n" for day, row in zip(days, counts, strict=True) for region, n in enumerate(row)]

    def with_row(line):
        return "Title\ndate,region,n\n" + "".join([*lines[:50_000], line, *lines[50_001:]]) + "\nSource: simulated\n"

    assert len(with_row("")) > 1_000_000
    assert read(with_row(lines[50_000]), sum_rows=True).tolist() == counts.sum(axis=1).tolist()
    assert read(with_row(f"{days[500]},R0,{'0' * 40}7\n"), where={"region": "R0"}).iloc[500] == 7
    for line, message in [(f"{days[500]},R0,x\n", "row 50003 holds 'x'"), (f"{days[500]},R0,1,000\n", "Row 50003")]:
        with pytest.raises(InputError, match=message):
            read(with_row(line), where={"region": "R0"})
