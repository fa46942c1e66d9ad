import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.core.parameters import unknowns
from epijax.core.validation.values import prepare
from epijax.inference.priors.sites import prepare_with_priors
from epijax.solve.engine import Method, integrate
from tests.models.equations import run_of, slope_of

LABELS, SIZES = ["young", "old"], np.array([1000.0, 4000.0])
C = np.array([[2.0, 0.3], [0.7, 1.1]])
SIR = ej.models.SIR(0.5, 0.2, initial={"I": 10})
STATE = np.array([[700.0, 3000.0], [200.0, 150.0], [100.0, 850.0]])


def by_age(model=SIR, **options):
    return ej.stratify(model, **{"groups": LABELS, "population": SIZES, "contacts": C} | options)


def sir_slopes(force, gamma, state):
    return [-force * state[0], force * state[0] - gamma * state[1], gamma * state[1]]


class OwnTotal(ej.Model):
    """SIR as a user might write it: adding up N, with imported cases."""

    beta: ej.Parameter
    imports: ej.CountParameter = 0.0

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        everyone = jax.numpy.array([y["S"], y["I"], y["R"]]).sum()
        return {
            "infection": ej.Infection("S", "I", self.beta * y["S"] * y["I"] / everyone),
            "importation": ej.Infection("S", "I", self.imports),
            "recovery": ej.Flow("I", "R", 0.2 * y["I"]),
        }


def test_force_of_infection_has_the_stated_orientation():
    beta, gamma = np.array([0.5, 0.3]), np.array([0.2, 0.4])
    model = by_age(ej.models.SIR(beta, 0.1), parameters={"gamma": {"old": 0.4, "young": 0.2}})
    np.testing.assert_allclose(slope_of(model)(STATE), sir_slopes(beta * (C @ (STATE[1] / SIZES)), gamma, STATE))


def test_mass_action_keeps_its_meaning_for_the_whole_population():
    model = by_age(ej.models.SIR(0.5 / SIZES.sum(), 0.2, mass_action=True))
    np.testing.assert_allclose(slope_of(model)(STATE), sir_slopes(0.5 * C @ (STATE[1] / SIZES), 0.2, STATE))


@pytest.mark.parametrize(("imports", "each"), [(5.0, [1, 4]), ([3.0, 7.0], [3, 7])])
def test_a_model_that_adds_up_its_own_total(imports, each):
    expected = np.array(sir_slopes(0.5 * C @ (STATE[1] / SIZES), 0.2, STATE)) + np.outer([-1, 1, 0], each)
    np.testing.assert_allclose(slope_of(by_age(OwnTotal(0.5, imports)))(STATE), expected)


def test_an_undeclared_count_by_group_warns():
    class Undeclared(OwnTotal):
        imports: ej.Parameter = 0.0

    with pytest.warns(ej.EpijaxWarning, match="imports is given by group and seems to count people"):
        prepare(by_age(Undeclared(0.5, [3.0, 7.0])), "simulate")


def test_vectors_bite_along_the_contacts():
    model = by_age(ej.models.HostVector(0.5, 0.4, 0.3, 0.2, 0.1, initial={"Sv": 9000}))
    Sv, Iv = np.array([2000.0, 5000.0]), np.array([40.0, 10.0])
    slopes = slope_of(model)([*STATE, Sv, Iv])
    np.testing.assert_allclose(-slopes[0], 0.2 * STATE[0] * (C @ (Iv / SIZES)))
    np.testing.assert_allclose(slopes[4], 0.15 * Sv * (C @ (STATE[1] / SIZES)) - 0.1 * Iv)


def test_a_matrix_parameter_is_not_taken_for_one_by_group():
    model = by_age(ej.models.SIRPH([1, 0], [[0.3, -0.3], [0, 0.2]], [0, 0.5]))
    state = np.vstack([STATE[:1] - 50, [[50, 50]], STATE[1:]])
    np.testing.assert_allclose(-slope_of(model)(state)[0], 0.5 * state[0] * (C @ (STATE[1] / SIZES)))


def test_settings_have_weights_that_can_be_scheduled_by_name():
    model = ej.with_parameters(
        by_age(contacts={"home": C, "school": C.T}), {"weights.school": ej.Steps([1, 0.25], at=[10])}
    )
    slope = slope_of(model)
    for t, weight in [(5, 1), (15, 0.25)]:
        np.testing.assert_allclose(
            slope(STATE, t), sir_slopes(0.5 * (C + weight * C.T) @ (STATE[1] / SIZES), 0.2, STATE)
        )
    with_prior = by_age(contacts={"home": C, "school": C.T}, weights={"school": dist.Uniform(0, 1)})
    assert list(unknowns(with_prior)) == ["weights.school"]


def test_a_second_axis_mixes_as_the_kronecker_product():
    rng = np.random.default_rng(0)
    state, D = rng.uniform(100, 900, (3, 2, 2)), rng.uniform(0, 1, (2, 2))
    aged = by_age(parameters={"gamma": [0.2, 0.4]})
    model = ej.stratify(aged, groups=["n", "s"], population=state.sum(0), contacts=D, parameters={"beta": [0.5, 0.3]})
    force = np.array([[0.5, 0.3]]) * (np.kron(C, D) @ (state[1] / state.sum(0)).ravel()).reshape(2, 2)
    np.testing.assert_allclose(slope_of(model)(state), sir_slopes(force, np.array([[0.2], [0.4]]), state))
    assert model.axes == {"group": ("young", "old"), "group_2": ("n", "s")}


def test_first_cases_are_shared_out_or_placed():
    def cases(model):
        return prepare(model, "simulate").start()["I"]

    regions = {"groups": ["a", "b", "c"], "population": [1000, 1000, 3000]}
    np.testing.assert_allclose(cases(by_age()), [2, 8])
    np.testing.assert_allclose(cases(by_age(ej.models.SIR(1, 1, population=SIZES, initial={"I": [3, 0]}))), [3, 0])
    np.testing.assert_allclose(cases(ej.stratify(by_age(initial={"I": {"old": 5}}), **regions)), [[0, 0, 0], [1, 1, 3]])
    np.testing.assert_allclose(cases(ej.stratify(by_age(), **regions, initial={"I": {"b": 5}})), [[0, 1, 0], [0, 4, 0]])


def test_priors_keep_their_names_and_shapes():
    model = ej.models.SIR(dist.LogNormal().expand([2]), 0.2, initial={"I": dist.LogNormal()})
    with_priors, example = prepare_with_priors(by_age(ej.with_stages(model, "I", 2)), 10, "fit")
    assert set(unknowns(with_priors)) == {"beta", "initial.I"}
    assert example.shape == (2,)


def test_labelled_tables_are_put_in_the_order_of_the_groups():
    model = by_age(contacts=pd.DataFrame(C, LABELS, LABELS).iloc[::-1, ::-1], population=pd.Series(SIZES, LABELS)[::-1])
    np.testing.assert_array_equal(model.contacts, C)
    np.testing.assert_array_equal(prepare(model, "simulate").start()["S"], SIZES - [2, 8])


def test_gradient_through_contacts_and_an_empty_source():
    def infections(v, scale):
        saturating = ej.with_incidence(ej.models.SVIR(0.5, 0.2, v, 0.3, initial={"I": 10}), ej.Saturating(0.01))
        model = prepare(by_age(saturating, contacts=scale * C), "simulate")
        return integrate(model, np.arange(21.0), Method(), keep=["R"])["R"][-1].sum()

    value = jax.jit(lambda at, along: jax.jvp(infections, tuple(at), tuple(along)))
    at = np.array([0.0, 1.0])
    for along in np.eye(2):
        difference = (float(value(at + 1e-8 * along, along)[0]) - float(value(at, along)[0])) / 1e-8
        assert float(value(at, along)[1]) == pytest.approx(difference, rel=1e-4)


def test_italy_attack_rates(public_data):
    contacts = ej.read_contacts(public_data / "contacts_prem2021_ITA.csv")
    people = pd.read_csv(public_data / "population_by_age_2020.csv", index_col="iso3c").filter(regex="^age").loc["ITA"]
    contacts, sizes = ej.regroup_contacts(contacts, people, range(0, 80, 5))
    assert np.abs(np.linalg.eigvals(contacts)).max() == pytest.approx(22.736900, abs=5e-7)
    sir = ej.models.SIR(2 * 0.2 / 22.7369, 0.2, initial={"I": 0.01})
    removed = run_of(ej.stratify(sir, groups=sizes.index, population=sizes, contacts=contacts), [600.0])["R"][0]
    rates = [removed.sum() / sizes.sum(), *(removed / sizes.to_numpy())[[0, -1]]]
    np.testing.assert_allclose(rates, [0.668820, 0.728672, 0.423648], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["a", "a"]}, "distinct labels"),
        ({"groups": "ab"}, "distinct labels"),
        ({"population": None}, "size of each of the 2 groups"),
        ({"population": [1, 2, 3]}, "size of each of the 2 groups"),
        ({"population": [100, 0]}, "above 0 in every group"),
        ({"contacts": np.ones((2, 3))}, "a row and a column for each"),
        ({"contacts": -C}, "at least 0"),
        ({"contacts": pd.DataFrame(C, ["x", "y"], ["x", "y"])}, "labelled by the groups"),
        ({"weights": {"school": 1}}, "dict of matrices"),
        ({"contacts": {"home": C}, "weights": {"school": 1}}, "must name settings"),
        ({"contacts": {"home": C}, "weights": {"home": -1}}, "weights.home must not be negative"),
        ({"parameters": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        ({"parameters": {"gamma": [1, 2, 3]}}, "a value for each of the 2 groups"),
        ({"initial": {"I": {"middle": 1}}}, "Unknown group"),
        ({"initial": {"I": [2000, 0]}}, "more people than the population"),
        ({"model": ej.models.SIR([1, 2, 3], 1)}, "beta has shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ej.InputError, match=message):
        prepare(by_age(**options), "simulate")
