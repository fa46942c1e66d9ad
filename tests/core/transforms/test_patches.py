import numpy as np
import pytest
from scipy import sparse

import epijax as ej
from epijax.core.validation.structure import structure_of
from epijax.core.validation.values import prepare
from tests.models.equations import slope_of

SIS = ej.models.SIS(0.5, 0.2)


def expected(state, movement, contacts=None):
    prevalence = state[1] / state.sum(0)
    net = 0.5 * state[0] * (prevalence if contacts is None else contacts @ prevalence) - 0.2 * state[1]
    return np.stack([-net, net]) + state @ (movement - np.diag(movement.sum(1)))


def random_movement(count, *, hub=False):
    rng = np.random.default_rng(count)
    movement = rng.uniform(0, 0.1, (count, count)) * (rng.uniform(size=(count, count)) < 2 / count)
    movement[:, 0] += 0.01 * hub
    movement[-1] = 0
    return movement * (1 - np.eye(count))


@pytest.mark.parametrize(
    ("count", "hub", "layout"), [(4, False, "matrix"), (80, False, "gathers"), (80, True, "scatter")]
)
def test_every_layout_gives_the_metapopulation_equations(count, hub, layout):
    movement, state = random_movement(count, hub=hub), np.random.default_rng(0).uniform(10, 90, (2, count))
    model = ej.patches(SIS, groups=range(count), population=state.sum(0), movement=sparse.coo_array(movement))
    routes = model.routes
    assert layout == ("scatter" if routes.table is None else "matrix" if routes.senders is None else "gathers")
    np.testing.assert_allclose(slope_of(model)(state), expected(state, movement))


@pytest.mark.parametrize("by_route", [False, True])
def test_ages_and_patches_compose_in_either_order(by_route):
    rng = np.random.default_rng(0)
    state, contacts, movement = rng.uniform(10, 90, (2, 3, 4)), rng.uniform(size=(3, 3)), random_movement(4)
    sizes = state.sum(0)
    ages = {"groups": range(3), "contacts": contacts}
    places = {"groups": range(4), "movement": movement, "by_route": by_route}
    ages_first = ej.patches(ej.stratify(SIS, population=sizes.sum(1), **ages), population=sizes, **places)
    places_first = ej.stratify(ej.patches(SIS, population=sizes.sum(0), **places), population=sizes.T, **ages)
    if by_route:
        shape = structure_of(prepare(places_first, "simulate")).flows["movement.S"].shape
        assert shape == (np.count_nonzero(movement), 3)
    exact = expected(state, movement, contacts)
    np.testing.assert_allclose(slope_of(ages_first)(state), exact)
    np.testing.assert_allclose(slope_of(places_first)(state.swapaxes(1, 2)).swapaxes(1, 2), exact)


def test_named_routes_a_travel_ban_and_who_moves():
    ban = ej.Steps([1, 0], at=[5])
    model = ej.patches(
        SIS, groups=["a", "b"], population=[100, 50], movement={("b", "a"): 0.1}, mobility=ban, moving="S"
    )
    slope, state = slope_of(model), [[90, 30], [10, 20]]
    np.testing.assert_allclose(slope(state, 0) - slope(state, 9), [[3, -3], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("movement", "message"),
    [
        ({("a", "c"): 1}, "Unknown patch 'c'"),
        ({("a", "b"): -1}, "at least 0"),
        ({("a", "b"): ej.Steps([1, 0], at=[1])}, "mobility="),
        (np.ones((2, 2)), "from 'a' to itself"),
        (np.zeros((3, 3)), r"shape \(2, 2\)"),
    ],
)
def test_bad_movement(movement, message):
    with pytest.raises(ej.InputError, match=message):
        ej.patches(SIS, groups=["a", "b"], population=[1, 1], movement=movement)
