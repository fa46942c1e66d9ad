import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.solve.engine import reference_solution
from epijax.solve.families.dispatch import integrate_family
from tests.families.references import erlang_seir, gap


def sir(beta, gamma, people, cases):
    return ej.models.SIR(beta, gamma, mass_action=True, population=people, initial={"I": cases})


def test_a_level_start_gives_the_ode_in_people():
    run = ej.simulate(ej.diffuse(sir(0.8 / 5, 0.25, 30, 0.03), size=(3, 2), cells=(6, 4), diffusivity=2.0), 30)
    exact = 30 * erlang_seir(0.8, [], [0.25], np.arange(31.0))[1]
    assert run["I"].shape == (31, 6, 4)
    assert gap(np.asarray(run["I"]).sum(axis=(1, 2)), exact) < 1e-5
    ax = ej.plot_map(run, "I")
    fine = np.linspace(0, 30, 3001)
    peak = fine[erlang_seir(0.8, [], [0.25], fine)[1].argmax()]
    np.testing.assert_allclose(ax.collections[0].get_array(), peak, atol=0.1)


@pytest.mark.slow
def test_r0_with_no_flux_edges_and_with_absorbing_ones():
    base, density = sir(0.3, 0.25, 40, 0.1), 4.0
    line = {"size": 10, "cells": 64, "diffusivity": 1.5}
    assert ej.r0(ej.diffuse(base, **line)) == pytest.approx(0.3 * density / 0.25, rel=1e-7)
    absorbed = ej.diffuse(base, size=(5, 2), cells=(64, 48), diffusivity=1.5, edges="absorbing")
    assert ej.r0(absorbed) == pytest.approx(0.3 * density / (0.25 + 1.5 * np.pi**2 * (1 / 25 + 1 / 4)), rel=1e-3)


def test_r0_with_absorbing_ends_and_with_rates_that_vary_in_space():
    def line(beta, gamma):
        shapes = {"beta": beta, "gamma": gamma}
        return ej.diffuse(
            sir(0.3, 0.25, 40, 0.1), size=10, cells=64, diffusivity=1.5, edges="absorbing", profiles=shapes
        )

    assert ej.r0(line(np.ones(64), np.ones(64))) == pytest.approx(1.2 / (0.25 + 1.5 * np.pi**2 / 100), rel=1e-3)
    beta, gamma = np.random.default_rng(0).uniform(0.9, 1.1, (2, 64)) * np.linspace([0.2, 2], [2, 0.5], 64).T
    second = np.eye(64, k=1) + np.eye(64, k=-1) - np.diag([3, *[2] * 62, 3])
    operator = np.diag(1.2 * beta) @ np.linalg.inv(np.diag(0.25 * gamma) - 1.5 * 6.4**2 * second)
    assert ej.r0(line(beta, gamma)) == pytest.approx(abs(np.linalg.eigvals(operator)).max(), rel=1e-7)


def test_the_front_moves_at_its_known_speed_and_nobody_is_lost():
    model = ej.diffuse(
        sir(1.0, 0.5, 200, 0.2), size=200, cells=800, diffusivity={"I": 0.8}, seed=ej.Steps([1, 0], at=[2])
    )
    run = jax.device_get(ej.simulate(model, 140, every=10))
    places = np.array(model.axes["x"])
    fronts = [np.interp(0.6, run["S"][row] / 0.25, places) for row in (10, 14)]
    assert (fronts[1] - fronts[0]) / 40 == pytest.approx(2 * np.sqrt(0.8 * (1.0 - 0.5)), rel=0.03)
    np.testing.assert_allclose(sum(run[name].sum(axis=1) for name in "SIR"), 200, rtol=1e-12)
    assert min(run[name].min() for name in "SIR") >= 0


def test_the_scheme_has_second_order_in_space_and_fourth_in_time():
    def error(cells, substeps, decay):
        shape = {"seed": lambda x: jnp.sin(np.pi * x / 4), "edges": "absorbing"}
        model = prepare(ej.diffuse(sir(0.0, 0.9, 9, 1.0), size=4, cells=cells, diffusivity=0.1, **shape), "test")
        run = jax.device_get(solve(model, np.asarray(substeps)))
        assert run["I"][-1].sum() + run.flow("recovery").sum() + run.flow("absorption.I").sum() == pytest.approx(1)
        return abs(run["I"][-1].sum() - np.exp(-2 * (0.9 + 0.1 * decay)))

    solve = eqx.filter_jit(lambda model, substeps: integrate_family(model, np.array([0.0, 2.0]), substeps, None, None))
    assert np.log2(error(8, 16, np.pi**2 / 16) / error(16, 16, np.pi**2 / 16)) > 1.95
    on_grid = 8 * (1 - np.cos(np.pi / 8))
    assert np.log2(error(8, 2, on_grid) / error(8, 4, on_grid)) > 3.9


def test_a_grid_that_is_too_coarse_or_a_step_that_is_unstable_is_not_passed_over():
    model = ej.diffuse(sir(1.0, 0.5, 60, 0.2), size=60, cells=16, diffusivity=0.8, seed=ej.Steps([1, 0], at=[4]))
    with pytest.raises(ej.SolveError, match="grid is too coarse"):
        ej.simulate(model, 40)
    with pytest.warns(ej.EpijaxWarning, match="grid is too coarse"):  # as a fit or a plan checks its result
        jax.block_until_ready(
            eqx.filter_jit(lambda own: reference_solution(own, np.arange(41.0)))(prepare(model, "test"))
        )
        jax.effects_barrier()
    with pytest.raises(ej.SolveError, match="not finite on this step"):
        ej.simulate(ej.with_parameters(model, {"diffusivity": 2000.0}), 40, step=1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"diffusivity": -1.0}, "diffusivity must not be negative"),
        ({"edges": "open"}, "edges must be"),
        ({"size": (1, 2, 3)}, "a line or a rectangle"),
        ({"profiles": {"beta": np.ones(5)}}, "the grid's shape"),
        ({"profiles": {"beta": -np.ones(8)}}, "must not be negative"),
        ({"profiles": {"bta": np.ones(8)}}, "Did you mean 'beta'"),
        ({"seed": np.eye(8)[0]}, "more infected people in a cell than live there"),
    ],
)
def test_bad_input_is_refused(options, reason):
    with pytest.raises(ej.InputError, match=reason):
        ej.simulate(ej.diffuse(sir(1, 1, 8, 2), **{"size": 8, "cells": 8, "diffusivity": 1.0} | options), 5)
