import jax
import numpy as np
import pytest
from scipy import sparse

import epijax as ej
from epijax.core.transforms.routes import Routes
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


def layout_of(routes):
    if routes.senders is None:
        return "scatter" if routes.table is None else "matrix"
    return "gathers" if routes.unmatched is None else "gathers and scatter"


def ring(count):
    return sum(rate * np.roll(np.eye(count), offset, axis=1) for rate, offset in [(0.1, 1), (0.02, -1), (0.05, 7)])


def star(count):
    return np.pad(np.linspace(0.01, 0.1, count - 1)[:, None], ((1, 0), (0, count - 1)))


@pytest.mark.parametrize(
    ("movement", "layout"),
    [
        (random_movement(4), "matrix"),
        (ring(80), "gathers"),
        (random_movement(80, hub=True), "gathers and scatter"),
        (star(80), "scatter"),
    ],
)
def test_every_layout_gives_the_metapopulation_equations_and_their_derivatives(movement, layout):
    count = len(movement)
    state, weights = np.random.default_rng(0).uniform(10, 90, (2, 2, count))
    model = ej.patches(SIS, groups=range(count), population=state.sum(0), movement=sparse.coo_array(movement))
    assert layout_of(model.routes) == layout
    np.testing.assert_allclose(slope_of(model)(state), expected(state, movement))
    shares = movement / np.maximum(movement.sum(1), 1e-300)[:, None]
    for jacobian in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jacobian(lambda leavers: (model.routes.spread(leavers) * weights).sum(1)))(state)
        np.testing.assert_allclose(slopes.sum(0), weights @ shares.T)


def test_routes_that_were_saved_without_permutations_still_move_people():
    senders, table = np.array([[1, 0, 0], [2, 0, 0]]), np.array([[1.0, 0.25, 0.75], [1.0, 0.0, 0.0]])
    routes = Routes(3, np.array([0, 0, 1, 2]), np.array([1, 2, 0, 0]), np.array([0.25, 0.75, 1, 1]), table, senders)
    np.testing.assert_allclose(routes.spread(np.array([4.0, 10.0, 20.0])), [30, 1, 3])
    np.testing.assert_allclose(jax.grad(lambda leavers: routes.spread(leavers)[2])(np.ones(3)), [0.75, 0, 0])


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
