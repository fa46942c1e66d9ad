"""One series, written in each way that people write it, reads the same."""

import datetime
import gzip
import io
import warnings
from random import Random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epijax.data import delimited
from epijax.data.read import read_cases
from epijax.data.table import read_table
from epijax.runtime.errors import EpijaxWarning, InputError

DATES = pd.date_range("2020-11-25", periods=8)
COUNTS = [29, 0, 998, 1010, 1234567, 12000, 40, 7]
DATE_FORMS = {
    "iso": lambda day: f"{day:%Y-%m-%d}",
    "points": lambda day: f"{day:%d.%m.%Y}",
    "day first": lambda day: f"{day:%d/%m/%Y}",
    "month first": lambda day: f"{day.month}/{day.day}/{day:%y}",
    "year first": lambda day: f"{day:%Y/%m/%d}",
    "month name": lambda day: f"{day:%d-%b-%y}",
    "long": lambda day: f"{day:%A, %B} {day.day}, {day.year}",
    "compact": lambda day: f"{day:%Y%m%d}",
    "timestamp": lambda day: f"{day:%Y-%m-%d}T{day.day % 24:02}:30:00",
    "zoned": lambda day: f"{day:%Y-%m-%d} 23:30:00-05:00",
    "clock": lambda day: f"{day:%m/%d/%Y} 1:00:00 PM",
    "serial": lambda day: str((day - pd.Timestamp("1899-12-30")).days),
    "serial with time": lambda day: f"{(day - pd.Timestamp('1899-12-30')).days}.75",
    "unix": lambda day: str(int(day.timestamp())),
}
NUMBER_FORMS = {
    "plain": (",", str),
    "point zero": (",", lambda n: f"{n}.0"),
    "commas": (",", lambda n: f"{n:,}"),
    "german": (";", lambda n: f"{n:,}".replace(",", ".")),
    "decimal comma": (";", lambda n: f"{n:,}".replace(",", ".") + ",0"),
    "spaces": (";", lambda n: f"{n:,}".replace(",", "\u202f")),
    "swiss": ("\t", lambda n: f"{n:,}".replace(",", "'")),
    "exponent": ("|", lambda n: f"{n:.8E}"),
}


def as_csv(rows, delimiter=","):
    return "".join(delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) + "\n" for row in rows)


def written(date=DATE_FORMS["iso"], number=str, delimiter=",", header=("date", "cases")):
    return as_csv([header, *((date(day), number(n)) for day, n in zip(DATES, COUNTS, strict=True))], delimiter)


def assert_same(series):
    assert list(series.index) == list(DATES)
    assert series.tolist() == COUNTS
    assert (series.attrs["interval"], series.attrs["unit"], series.attrs["spans"]) == (1, "day", {})


CLEAN = written()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
BODY = "".join(LINES)
FILES = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": written(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "descending": HEADER + "".join(LINES[::-1]),
    "shuffled": HEADER + "".join(LINES[1::2] + LINES[::2]),
    "case and spaces": " DATE , Cases\xa0\n" + BODY.replace(",", " ,  ").replace("\n", " \n"),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "full-width digits": CLEAN.replace("9", "９"),
    "title": "Cases by day, all ages\n\n" + CLEAN,
    "title as wide as the table": "Cases, by day\n" + CLEAN,
    "metadata": "Updated:,2020-12-03\nPopulation,83000\n,\n" + CLEAN,
    "comments": "# one; two; three\n# four\n" + CLEAN,
    "sep line": "sep=;\n" + written(delimiter=";"),
    "units": HEADER + "(day),(people)\n" + BODY,
    "hashtags": HEADER + "#date,#affected\n" + BODY,
    "no header": BODY,
    "unnamed dates": ",cases\n" + BODY,
    "row numbers": ",date,cases\n" + "".join(f"{i},{line}" for i, line in enumerate(LINES)),
    "empty columns": "".join(f",{line.strip()},,\n" for line in [HEADER, *LINES]),
    "blank rows": HEADER + "\n" + "".join(LINES[:3]) + ",\n  \n" + "".join(LINES[3:]) + "\n,\n",
    "total": CLEAN + f"Total,{sum(COUNTS)}\n",
    "unlabelled total": CLEAN + f",{sum(COUNTS)}\n",
    "subtotal": HEADER + "".join(LINES[:2]) + "Subtotal,29\n" + "".join(LINES[2:]),
    "header again": HEADER + "".join(LINES[:2]) + HEADER + "".join(LINES[2:]),
    "legend": CLEAN + "\n* provisional, may change, see notes\nSource: the ministry,2020\n-----\nAll ages\n",
    "japanese dates": written(lambda day: f"{day.year}年{day.month}月{day.day}日").encode("cp932"),
    "german month names": written(lambda day: f"{day.day}. {'November' if day.month == 11 else 'Dez.'} 2020"),
    "a serial among dates": CLEAN.replace("2020-11-26", "44161"),
    "year, month and day": "year,month,day,cases\n" + BODY.replace("-", ","),
}


@pytest.fixture(params=["small", "large"])
def either_parser(request, monkeypatch):
    """Large files take a faster parser, which must read the same."""
    if request.param == "large":
        split = delimited.split_columns

        def split_as_large(content, delimiter):
            with monkeypatch.context() as patch:
                patch.setattr(delimited, "SMALL_BYTES", len(content) - 1)
                return split(content, delimiter)

        monkeypatch.setattr("epijax.data.table.split_columns", split_as_large)


@pytest.mark.parametrize("form", FILES)
def test_file_forms(read, either_parser, form):
    assert_same(read(FILES[form]))


@pytest.mark.parametrize("form", DATE_FORMS)
def test_date_forms(read, either_parser, form):
    assert_same(read(written(date=DATE_FORMS[form])))


@pytest.mark.parametrize("form", NUMBER_FORMS)
def test_number_forms(read, either_parser, form):
    delimiter, number = NUMBER_FORMS[form]
    assert_same(read(written(number=number, delimiter=delimiter)))


@pytest.mark.parametrize(
    ("encoding", "column", "region"),
    [
        ("cp1252", "Fälle", "Thüringen"),
        ("cp1252", "casi", "Valle d’Aosta"),
        ("cp1252", "décès", "Île-de-France"),
        ("cp932", "感染者数", "東京都"),
        ("utf-16", "Fälle", "東京都"),
    ],
)
def test_names_survive_their_encoding(read, encoding, column, region):
    rows = "".join(f"{name},{line}" for line in LINES for name in (region, "other"))
    series = read(f"region,date,{column}\n{rows}".encode(encoding), where={"region": region})
    assert_same(series)
    assert series.name == column


def test_any_other_encoding_can_be_named(read):
    assert read(written(header=("date", "случаи")).encode("cp1251"), encoding="cp1251").name == "случаи"
    with pytest.raises(InputError, match="--encoding"):
        read(CLEAN, encoding="klingon")


def test_what_was_skipped_is_on_record(read):
    notes = " ".join(read("Weekly bulletin\n" + CLEAN + "Total,1\nSource: the ministry\n").attrs["notes"])
    for part in ("row 1 'Weekly bulletin'", "row 11 'Total 1'", "row 12 'Source: the ministry'", "'date'", "'cases'"):
        assert part in notes


@pytest.mark.parametrize(
    ("text", "keywords", "expected"),
    [
        ("Datum;Fälle\n25.11.2020;1.010\n26.11.2020;12\n", {}, [1010, 12]),
        ("Datum,Fälle\n25.11.2020,1.010\n26.11.2020,12\n", {}, [1010, 12]),
        ("date,n\n2020-11-25,1.010\n2020-11-26,998\n", {}, [1010, 998]),
        ("date,n\n2020-11-25,1.010\n2020-11-26,2.5\n", {}, [1.01, 2.5]),
        ("date;n\n2020-11-25;1,010\n2020-11-26;2,5\n", {}, [1.01, 2.5]),
        ("date\tn\n2020-11-25\t1,010\n2020-11-26\t12\n", {}, [1010, 12]),
        ('date,n\n2020-11-25,"1,23,456"\n2020-11-26,12\n', {}, [123456, 12]),
        ("date,n\n2020-11-25,1.010\n2020-11-26,2\n", {"decimal": ","}, [1010, 2]),
        ("date;n\n2020-11-25;1.010\n2020-11-26;2\n", {"decimal": "."}, [1.01, 2]),
    ],
)
def test_three_digits_after_a_separator(read, text, keywords, expected):
    assert read(text, **keywords).tolist() == expected


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_xlsx(read):
    rows = [[None, day.to_pydatetime(), count] for day, count in zip(DATES, COUNTS, strict=True)]
    data = [["Cases by day"], [], [None, "Date", "Cases"], *rows, [None, "Total", "=SUM(C4:C11)"]]
    assert_same(read(workbook(About=[["Provisional figures"]], Data=data)))
    two = workbook(North=data, South=[["date", "n"], [datetime.date(2020, 1, 1), 1.234], ["2020-01-02", 500]])
    assert read(two, sheet="south").tolist() == [1.234, 500]
    with pytest.raises(InputError, match=r"'North', 'South'.*--sheet"):
        read(two)
    with pytest.raises(InputError, match="damaged xlsx"):
        read(two[:500])


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"date": DATES, "cases": COUNTS}),
        pd.DataFrame({"date": DATES.date, "cases": pd.array(COUNTS, "Int64")}),
        pd.DataFrame({"date": DATES.astype(str), "cases": list(map(str, COUNTS))}).astype("category"),
        pd.DataFrame({"cases": np.array(COUNTS, float)}, index=DATES.tz_localize("Asia/Tokyo")),
        pd.Series(COUNTS, index=DATES.to_period("D")),
        io.StringIO(CLEAN),
    ],
)
def test_frames_series_and_open_files(data):
    assert_same(read_cases(data))


def test_a_table_is_parsed_once_and_reads_like_its_file():
    text = "Title\nStand;Land;Datum;Fälle\n01.12.2020;06;25.11.2020; 1.010\n\n02.12.2020;06;25.11.2020;1.020\n"
    table = read_table(io.StringIO(text))
    assert table.loc[3].tolist() == ["01.12.2020", "06", "25.11.2020", "1.010"]
    assert table.index.tolist() == [3, 5]
    for as_of, count in [("2020-12-01", 1010), (pd.Timestamp("2020-12-02"), 1020)]:
        series = read_cases(table, where={"Stand": as_of, "Land": "06"})
        assert series.to_dict() == {pd.Timestamp("2020-11-25"): count}
        assert "Title" in series.attrs["notes"][0]


@pytest.mark.parametrize("seed", range(200))
def test_random_series_in_random_forms(seed):
    random = Random(seed)
    largest = random.choice([20, 3000, 10**5, 10**8])
    counts = [None if random.random() < 0.1 else random.randint(0, largest) for _ in range(random.randint(30, 60))]
    first = datetime.date(2002, 1, 1) + datetime.timedelta(random.randrange(8000))
    interval, packed = random.choice([1, 7]), random.random() < 0.5
    date_form, number_form = random.choice(list(DATE_FORMS)), random.choice(list(NUMBER_FORMS))
    layout = random.choice(["long", "column per region", "column per date"])
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    blank = random.choice(["", "NA", "n/a", "-"])
    title = random.choice(["", "Bulletin\n", "Cases, by région\n\n"])
    legend = random.choice(["", "\nSource: simulated\n"])
    days = pd.date_range(first, periods=len(counts), freq=f"{interval}D")
    if layout == "column per date" and date_form == "unix":
        date_form = "iso"
    if date_form == "serial with time" and number_form in ("german", "decimal comma"):
        date_form = "serial"  # its decimal point would contradict the counts
    delimiter, number = NUMBER_FORMS[number_form]
    cells = [
        (DATE_FORMS[date_form](day), blank if n is None else number(n)) for day, n in zip(days, counts, strict=True)
    ]
    random.shuffle(cells)
    keywords = {"where": {"région": "NA"}}
    if layout == "long":
        rows = [("date", "région", "cases"), *(row for day, n in cells for row in [(day, "NA", n), (day, "06", "1")])]
    elif layout == "column per region":
        rows, keywords = [("date", "06", "Genève"), *((day, "1", n) for day, n in cells)], {"column": "genève"}
    else:
        rows = [("région", *(day for day, _ in cells)), ("NA", *(n for _, n in cells)), ("06", *"1" * len(cells))]
    text = title + as_csv(rows, delimiter) + legend
    content = (text.replace("\u202f", "\xa0") if encoding == "cp1252" else text).encode(encoding)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpijaxWarning)  # a random series may look cumulative
        series = read_cases(io.BytesIO(gzip.compress(content) if packed else content), **keywords)
    assert list(series.index) == list(days)
    np.testing.assert_array_equal(series, np.array(counts, float))
    assert series.attrs["interval"] == interval
