"""Values that are labelled by group reach the group that they name, in whatever order they are given."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.inference.density.problem import Study

GROUPS, SIZES = ["young", "old"], [7e3, 3e3]
SIR = ej.models.SIR(beta=0.1, gamma=0.2, initial={"I": 10})
AGED = ej.stratify(SIR, groups=GROUPS, population=SIZES, contacts=np.array([[6.0, 1.0], [2.0, 3.0]]))
PLACED = ej.stratify(AGED, groups=["north", "south"], population=[6e3, 4e3], name="region")
FORMS = pytest.mark.parametrize("form", [dict, pd.Series])


def backwards(young, old, form=pd.Series):
    return form({"old": old, "young": young})


def flows_of(model):
    model = prepare(model, "a test")
    return {name: np.asarray(flow.rate) for name, flow in model.flows_at(np.float64(0.0), model.start()).items()}


BUILDERS = {
    "a parameter": lambda v: ej.with_parameters(AGED, {"gamma": v}),
    "the first cases": lambda v: ej.with_parameters(AGED, {"initial.I": v}),
    "doses": lambda v: ej.vaccinate(AGED, doses=v),
    "efficacy": lambda v: ej.vaccinate(AGED, coverage=0.5, efficacy=v),
    "deaths": lambda v: ej.with_births(AGED, mu=v),
    "quarantine": lambda v: ej.quarantine(AGED, rate=v),
    "incidence": lambda v: ej.with_incidence(AGED, ej.Saturating(v)),
    "steps": lambda v: ej.with_parameters(AGED, {"beta": ej.Steps([v, v], at=[5])}),
    "a season": lambda v: ej.with_parameters(AGED, {"beta": ej.Seasonal(v, 0.1, 30)}),
    "a duration": lambda v: ej.with_parameters(AGED, {"gamma": ej.FromDuration(v)}),
    "before the groups": lambda v: ej.stratify(
        ej.models.SIR(v, 0.2, initial={"I": v}), groups=GROUPS, population=SIZES
    ),
    "the model's own sizes": lambda v: ej.stratify(
        ej.models.SIR(0.5, 0.2, population=v if isinstance(v, list) else pd.Series(v), initial={"I": 0.01}),
        groups=GROUPS,
    ),
    "the first of two axes": lambda v: ej.with_parameters(PLACED, {"gamma": v}),
}


@FORMS
@pytest.mark.parametrize("name", BUILDERS)
def test_a_model_takes_values_by_label(name, form):
    found, expected = flows_of(BUILDERS[name](backwards(0.1, 0.7, form))), flows_of(BUILDERS[name]([0.1, 0.7]))
    for flow, rate in expected.items():
        assert_allclose(found[flow], rate, rtol=1e-12)


def test_labels_choose_between_axes_of_one_length():
    model = ej.with_parameters(PLACED, {"gamma": pd.Series({"south": 0.7, "north": 0.1})})
    assert_allclose(flows_of(model)["recovery"] / prepare(model, "a test").start()["I"], [[0.1, 0.7], [0.1, 0.7]])


def test_tables_are_matched_by_row_and_by_column():
    table = pd.DataFrame([[4.0, 3.0], [2.0, 1.0]], ["old", "young"], ["south", "north"])
    ordered = [[1, 2], [3, 4]]
    for given in (table, table.T):
        assert_array_equal(prepare(ej.with_parameters(PLACED, {"gamma": given}), "a test").base.base.gamma, ordered)
    by_table = {"population": 100 * table, "parameters": {"gamma": table}, "initial": {"I": table}}
    inner = ej.stratify(AGED, groups=["north", "south"], **by_table).base.base
    assert_array_equal([inner.population / 100, inner.gamma, inner.initial["I"]], [ordered] * 3)
    contacts = table.set_axis(["old", "young"], axis=1)
    assert_array_equal(prepare(ej.with_parameters(AGED, {"contacts": contacts}), "a test").contacts, ordered)
    steps = ej.Steps(contacts.reset_index(drop=True), at=pd.Series([5.0], index=["lockdown"]))
    assert_array_equal(prepare(ej.with_parameters(AGED, {"beta": steps}), "a test").base.beta.values, [[3, 4], [1, 2]])


def test_groups_without_labels_follow_their_sizes():
    model = ej.models.SIR(0.5, backwards(0.1, 0.7), population=pd.Series(SIZES, GROUPS))
    assert_array_equal(prepare(model, "a test").gamma, [0.1, 0.7])


@FORMS
@pytest.mark.parametrize("labels", [["young", "elderly"], ["a", "b"], ["young"]])
def test_other_labels_are_refused(labels, form):
    with pytest.raises(ej.InputError, match=r"labelled by the groups, \['young', 'old'\]"):
        ej.r0(ej.with_parameters(AGED, {"gamma": form(dict.fromkeys(labels, 0.1))}))


def test_policies_take_values_by_label():
    def outcomes(by_group):
        policy = {
            "beta": ej.Reduce(values=by_group(0.1, 0.6), by_group=True),
            "jabs": ej.Vaccinate(values=0.01, efficacy=by_group(0.2, 0.9)),
        }
        costs = {"cost": ej.Cost({"beta": by_group(1, 5), "I": by_group(2, 3)})}
        found = ej.compare(AGED, 80, scenarios={"baseline": policy}, fatality=by_group(0.001, 0.1), outcomes=costs)
        return found.to_frame()["median"]

    assert_allclose(outcomes(backwards), outcomes(lambda *values: list(values)), rtol=1e-12)
    with pytest.raises(ej.InputError, match="needs by_group=True"):
        ej.compare(AGED, 2, scenarios={"baseline": {"beta": ej.Reduce(values=backwards(0.1, 0.6))}})


def test_observations_take_values_by_label():
    cases = pd.DataFrame({"old": [1, 2, 3], "young": [4, 5, 6]})
    noise = ej.NegativeBinomial(pd.Series({"young": 0.1, "old": 0.2}))
    seen = ej.Incidence("infection", cases, ascertainment=backwards(0.3, 0.9), noise=noise)
    (seen,) = Study.checked(ej.with_parameters(AGED, {"beta": dist.LogNormal()}), seen, "fit").observations
    assert_array_equal(seen.ascertainment, [0.3, 0.9])  # by the model's groups
    assert_array_equal(seen.noise.overdispersion, [0.2, 0.1])  # by the data's columns


def test_effects_are_matched_to_covariates_by_label():
    covariates = pd.DataFrame({"work": [0.0, 1.0], "shops": [1.0, 0.0]})
    assert ej.Regression(1.0, covariates, effects=pd.Series({"shops": 2.0, "work": 3.0})).effects == [3, 2]


def test_a_sweep_matches_a_table_of_values_to_the_groups():
    table = pd.DataFrame({"old": [0.3, 0.5], "young": [0.2, 0.1]})
    by_label, in_order = (ej.sweep(AGED, {"gamma": rows}, 5) for rows in (table, [[0.2, 0.3], [0.1, 0.5]]))
    assert_array_equal(by_label["I"], in_order["I"])
