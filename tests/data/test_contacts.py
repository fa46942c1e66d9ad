import io

import numpy as np
import pandas as pd
import pytest

import epijax as ej

LONG = "age_of_individual,age_of_contact,contacts\n10+,10+,4\n10+,5-9,3\n5-9,10+,2\n5-9,5-9,1.5\n"
AGES = ["0-4", "5-9", "10+"]
MATRIX = pd.DataFrame([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]], AGES, AGES)
SIZES = np.array([10.0, 30, 60])


def read(text, **options):
    return ej.read_contacts(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("age,5-9,10+\n5-9,1.5,2\n10+,3,4\n", ["5-9", "10+"]),
        (",young,old\nyoung,1.5,2\nold,3,4\n", ["young", "old"]),
        ("age,old,young\nyoung,2,1.5\nold,4,3\n", ["young", "old"]),
        ("age;a;b\na;1,5;2\nb;3;4\n", ["a", "b"]),
        ("a,b\n1.5,2\n3,4\n", ["a", "b"]),
        ("1.5,2\n3,4\n", [0, 1]),
        (",0,20\n0,1.5,2\n20,3,4\n", ["0", "20"]),
        ("age,0,20\n0,1.5,2\n20,3,4\n", ["0", "20"]),
        (LONG, ["5-9", "10+"]),
        ("age_cotactee,age_contactor,mean_number_of_contacts\na,a,1.5\nb,a,2\na,b,3\nb,b,4\n", ["a", "b"]),
        ("age.group,contact.age.group,contacts\na,a,1.5\na,b,2\nb,a,3\nb,b,4\n", ["a", "b"]),
    ],
)
def test_layouts(text, labels):
    pd.testing.assert_frame_equal(read(text), pd.DataFrame([[1.5, 2], [3, 4]], labels, labels, dtype=float))


def test_orientation_can_be_stated():
    assert read("age,a,b\na,1,2\nb,3,4\n", rows="contact").loc["a", "b"] == 3
    columns = {"individual": "y", "contact": "x", "value": "z"}
    assert read("x,y,z\na,a,1\na,b,2\nb,a,3\nb,b,4\n", columns=columns).loc["a", "b"] == 3


def test_a_total_is_not_taken_for_a_setting():
    with pytest.warns(ej.EpijaxWarning, match="count each contact twice"):
        settings = read("setting,individual,contact,contacts\nhome,a,a,1\nwork,a,a,2\nall,a,a,3\n")
    assert {name: matrix.iloc[0, 0] for name, matrix in settings.items()} == {"home": 1, "work": 2}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,a,b,c\na,1,2,3\nb,3,4,5\n", {}, "as many columns as rows"),
        ("age,a,b\na,1,\nb,3,4\n", {}, "row 2 of column 'b' holds ''"),
        ("age,a,b\na,1,-2\nb,3,4\n", {}, "at least 0"),
        ("age,a,c\na,1,2\nb,3,4\n", {}, "the same groups"),
        (LONG + "5-9,5-9,7\n", {}, "more than one row"),
        (LONG.removesuffix("5-9,5-9,1.5\n"), {}, "has none"),
        (LONG, {"where": {"country": "ITA"}}, "Unknown column"),
        (LONG, {"where": {"contacts": "9"}}, "Unknown value"),
        (LONG, {"rows": "contact"}, "for square tables"),
    ],
)
def test_bad_files(text, options, message):
    with pytest.raises(ej.InputError, match=message):
        read(text, **options)


def test_regrouping_averages_individuals_and_adds_contacts():
    contacts, sizes = ej.regroup_contacts(
        {"home": MATRIX}, pd.Series({"age0": 10, "age5": 30, "age10": 45, "age15": 15}), [0, 10]
    )
    assert sizes.to_dict() == {"0-9": 40, "10+": 60}
    np.testing.assert_allclose(contacts["home"], [[(10 * 3 + 30 * 9) / 40, (10 * 3 + 30 * 6) / 40], [15, 9]])
    by_name, _ = ej.regroup_contacts(MATRIX, SIZES, {"old": ["10+"], "young": ["0-4", "5-9"]})
    np.testing.assert_allclose(by_name.iloc[::-1, ::-1], contacts["home"])


def test_reciprocal_contacts_balance_and_keep_the_total():
    totals = SIZES[:, None] * ej.reciprocal_contacts(MATRIX, SIZES).to_numpy()
    np.testing.assert_allclose(totals, totals.T)
    assert totals[0, 1] == pytest.approx((10 * 2 + 30 * 4) / 2)
    assert totals.sum() == pytest.approx((SIZES @ MATRIX).sum())


@pytest.mark.parametrize(
    ("population", "groups", "message"),
    [
        (SIZES, [0, 7], "ages at which a band starts"),
        (SIZES, [5, 10], "must rise from 0"),
        (SIZES, {"a": ["0-4"], "b": ["10+"]}, "exactly one new group"),
        ([1, 2], [0], "each of 3 groups"),
        (pd.Series({"0-9": 1, "10+": 2}), [0], "nest in them"),
    ],
)
def test_bad_regrouping(population, groups, message):
    with pytest.raises(ej.InputError, match=message):
        ej.regroup_contacts(MATRIX, population, groups)


def test_prem_settings_add_up_to_the_square_file(public_data):
    by_setting = public_data / "contacts_prem2021_by_setting.csv"
    settings = ej.read_contacts(by_setting, where={"iso3c": "ITA"})
    assert set(settings) == {"home", "work", "school", "others"}
    pd.testing.assert_frame_equal(sum(settings.values()), ej.read_contacts(public_data / "contacts_prem2021_ITA.csv"))
    with pytest.raises(ej.InputError, match="iso3c is one of"):
        ej.read_contacts(by_setting)
