"""Which rows and columns make the series."""

import numpy as np
import pandas as pd
import pytest

from epijax.runtime.errors import InputError

REGIONS = "date,region,cases\n" + "".join(
    f"2020-03-0{day},{region},{count + day}\n"
    for day in (1, 2)
    for region, count in [("NA", 10), ("06", 20), ("6", 30)]
)
WIDE = """Province/State,Country/Region,Lat,Long,1/22/20,1/23/20,1/24/20
,Italy,41.871,12.567,0,2,7
Alberta,Canada,53.9,-116.5,0,1,1
Quebec,Canada,52.9,-73.5,0,10,30
,France,46.2,2.2,0,4,9
Reunion,France,-21.1,55.5,0,0,1
"""
LINE_LIST = "case_id,onset,age,weight\n1,2020-03-04,30,70\n2,2020-03-01,41,82\n3,2020-03-04,8,25\n"


@pytest.mark.parametrize(("region", "expected"), [("NA", [11, 12]), ("06", [21, 22]), ("6", [31, 32]), (6, [31, 32])])
def test_region_codes_stay_text(read, region, expected):
    assert read(REGIONS, where={" Region": region}).tolist() == expected


def test_mixed_regions_stop_with_the_candidates(read):
    with pytest.raises(InputError, match=r"2020-03-01.*'06', '6', 'NA'.*--where region=06.*--sum"):
        read(REGIONS)


def test_rows_are_added_only_when_asked(read):
    assert read(REGIONS, sum_rows=True).tolist() == [63, 66]
    assert read(REGIONS, where={"region": ["NA", "06"]}, sum_rows=True).tolist() == [32, 34]


def test_a_sum_with_a_part_missing_is_missing(read):
    np.testing.assert_array_equal(read(REGIONS.replace("32", ""), sum_rows=True), [63, np.nan])
    short = REGIONS.removesuffix("2020-03-02,6,32\n")
    np.testing.assert_array_equal(read(short, sum_rows=True, warns="fewer than 3 rows"), [63, np.nan])
    assert read(short, sum_rows=True, gaps="zero").tolist() == [63, 34]


def test_a_sum_does_not_quietly_count_twice(read):
    with pytest.raises(InputError, match="twice"):
        read(REGIONS.replace("NA", "Total"), sum_rows=True)
    rows = [f"2020-03-0{day},{name},{n}\n" for day in (1, 2, 3) for name, n in [("A", 3), ("B", 4), ("US", 7)]]
    read("date,region,cases\n" + "".join(rows), sum_rows=True, warns="counted twice")
    with pytest.raises(InputError, match="--where as_of=2020-03-08"):
        read("as_of,date,n\n2020-03-08,2020-03-01,3\n2020-03-15,2020-03-01,4\n2020-03-15,2020-03-08,4\n", sum_rows=True)


def test_a_region_called_total_is_data(read):
    assert read(REGIONS.replace(",6,", ",Total,"), where={"region": "total"}).tolist() == [31, 32]


def test_a_label_with_a_footnote_mark_is_not_lost_quietly(read):
    text = "date,region,n\n" + "".join(f"2020-03-0{day},Lazio{'*' * (day == 1)},1\n" for day in range(1, 6))
    assert len(read(text, where={"region": "Lazio"}, warns=r"row 2 holds 'Lazio\*'")) == 4


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"where": {"Country/Region": "italy"}}, [0, 2, 5]),
        ({"where": {"Country/Region": "Canada"}, "sum_rows": True}, [0, 11, 20]),
        ({"where": {"Country/Region": "France", "Province/State": ""}}, [0, 4, 5]),
    ],
)
def test_a_column_for_each_date(read, keywords, expected):
    series = read(WIDE, cumulative=True, **keywords)
    assert series.tolist() == expected
    assert list(series.index) == list(pd.date_range("2020-01-22", periods=3))


def test_a_column_for_each_week(read):
    series = read("region,2020-W53,2021-W01,Total\nNorth,4,5,9\nTotal,4,5,9\n")
    assert series.to_dict() == {pd.Timestamp("2021-01-03"): 4, pd.Timestamp("2021-01-10"): 5}


def test_a_column_for_each_region(read):
    text = "date,Bronx,Long Island\n2020-03-01,1,2\n2020-03-02,3,4\n"
    assert read(text, column="long island").tolist() == [2, 4]
    with pytest.raises(InputError, match=r"'Bronx', 'Long Island'.*--column"):
        read(text)


def test_labels_and_rates_are_not_counts(read):
    text = "date,week,fips,population,admitted,rate\n2020-03-01,9,06,5000,4,0.8\n2020-03-02,10,06,5000,5,1.0\n"
    assert read(text).name == "admitted"


@pytest.mark.parametrize("header", ["cases_per_day,deaths", "incidence_rate,tests", "new_this_week,tests", "icu,tests"])
def test_a_likely_column_is_never_passed_over(read, header):
    with pytest.raises(InputError, match="Several columns could hold the counts"):
        read(f"date,{header}\n2020-03-01,{'<5' if 'icu' in header else 4},40\n")


def test_counts_of_unknown_date_are_left_out_with_a_warning(read):
    assert read("date,n\n2020-03-01,4\n2020-03-02,1\nUnknown,12\n", warns=r"12.*row 4").tolist() == [4, 1]


def test_a_line_list_has_true_zeros(read):
    assert read(LINE_LIST).tolist() == [1, 0, 0, 2]
    assert read(LINE_LIST, column="onset").tolist() == [1, 0, 0, 2]
    assert read(LINE_LIST + "4,,50,90\n", warns=r"1 case with no date \(row 5\)").sum() == 3
    assert read("onset\n2020-03-04\n2020-03-01\n2020-03-04\n").tolist() == [1, 0, 0, 2]
    assert read("id,week\na,2020-W01\nb,2020-W03\n").tolist() == [1, 0, 1]


def test_a_doubtful_line_list_is_asked_about(read):
    text = LINE_LIST.replace("case_id", "ward")
    with pytest.raises(InputError, match="--line-list"):
        read(text)
    assert read(text, line_list=True).tolist() == [1, 0, 0, 2]
    with pytest.raises(InputError, match="--line-list"):
        read("date\n2020-03-01\n2020-03-02\n")


def test_two_date_columns_are_asked_about(read):
    text = "id,onset,death\n1,2020-03-01,2020-03-09\n2,2020-03-02,2020-03-11\n"
    with pytest.raises(InputError, match=r"'onset', 'death'.*--date-column"):
        read(text)
    assert read(text, date_column="death").tolist() == [1, 0, 1]


def test_zeros_are_missing_where_nobody_reported(read):
    text = "date,onset,reporting\n2020-03-01,1,True\n2020-03-02,0,False\n2020-03-03,0,True\n"
    np.testing.assert_array_equal(read(text, warns="'reporting' is false"), [1, np.nan, 0])
