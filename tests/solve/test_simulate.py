import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.solve.engine import reference_solution
from tests import oracles


def seir(beta=0.5, sigma=1 / 3, gamma=0.2):
    return ej.models.SEIR(beta=beta, sigma=sigma, gamma=gamma, population=1e6, initial={"I": 10})


def test_shapes_and_flows_match_scipy():
    run, exact = ej.simulate(seir(), until=180), oracles.seir(0.5, 1 / 3, 0.2)
    np.testing.assert_array_equal(run.t, np.arange(181))
    assert run.ok and oracles.error_by_peak(run, exact) < 1e-5
    onsets = np.diff(exact["onsets"])
    np.testing.assert_allclose(run.flow("onset"), onsets, atol=1e-5 * onsets.max())


def test_the_default_holds_its_tolerance_over_four_decades_of_rates():
    rng = np.random.default_rng(0)
    for beta, sigma, gamma in np.exp(rng.uniform(np.log(0.01), np.log([30, 100, 10]), (40, 3))):
        exact = oracles.seir(beta, sigma, gamma, method="LSODA")
        assert oracles.error_by_peak(ej.simulate(seir(beta, sigma, gamma), until=180), exact) < 1e-5


def test_a_very_stiff_model_moves_to_an_implicit_solver():
    run = ej.simulate(seir(sigma=1e7), until=180)
    assert oracles.error_by_peak(run, oracles.seir(0.5, 1e7, 0.2, method="Radau")) < 1e-5


def pulse(t):
    return np.where((t >= 30.31) & (t < 30.36), 40.0, 0.3)


@pytest.mark.parametrize(
    ("schedule", "exact", "breaks"),
    [
        (ej.Steps([0.3, 40, 0.3], at=[30.31, 30.36]), pulse, [30.31, 30.36]),
        (lambda t: jnp.where((t >= 30.31) & (t < 30.36), 40.0, 0.3), pulse, [30.31, 30.36]),
        (
            lambda t: 0.3 + 40 * jnp.exp(-(((t - 30.4) / 0.01) ** 2)),
            lambda t: 0.3 + 40 * np.exp(-(((t - 30.4) / 0.01) ** 2)),
            [30.35, 30.4, 30.45],
        ),
        (ej.Ramp([0.6, 0.2], at=[20.5, 27]), lambda t: np.interp(t, [20.5, 27], [0.6, 0.2]), [20.5, 27]),
        (
            ej.Seasonal(mean=0.5, amplitude=0.8, period=30),
            lambda t: 0.5 + 0.4 * np.cos(2 * np.pi * t / 30),
            [],
        ),
    ],
    ids=["steps", "function", "narrow bump", "ramp", "seasonal"],
)
def test_schedules_are_followed_through_every_break(schedule, exact, breaks):
    run = ej.simulate(seir(schedule), until=180)
    assert oracles.error_by_peak(run, oracles.seir(exact, 1 / 3, 0.2, breaks=breaks)) < 1e-5


def test_a_pulse_written_in_the_flows_is_found_under_jit():
    class Pulsed(ej.Model):
        rate: ej.Parameter
        compartments = ("A", "B")

        def flows(self, t, y):
            return {"move": ej.Flow("A", "B", jnp.where((t > 3.41) & (t < 3.44), self.rate, 0.0) * y["A"])}

    left = jax.jit(lambda rate: ej.simulate(Pulsed(rate), until=10)["A"][-1])(20.0)
    assert left == pytest.approx(np.exp(-0.6), rel=1e-5)


def test_spline_is_pchip_between_its_inner_points_and_level_outside():
    at, values = [0, 10, 25, 30, 50, 70], [0.5, 0.4, 0.1, 0.15, 0.6, 0.6]
    t = np.linspace(10, 50, 81)
    np.testing.assert_allclose(ej.Spline(values, at=at)(t), PchipInterpolator(at, values)(t), atol=1e-14)
    np.testing.assert_allclose(ej.Spline(values, at=at)([-5, 99]), [0.5, 0.6])


def test_a_changed_variable_inside_a_function_is_not_served_from_old_code():
    level = 0.5

    def beta(t):
        return level + 0 * t

    ej.simulate(seir(beta), until=180)
    level = 0.3
    assert oracles.error_by_peak(ej.simulate(seir(beta), until=180), oracles.seir(0.3, 1 / 3, 0.2)) < 1e-5


def test_new_values_never_recompile():
    traces = []

    class Counted(ej.models.SIR):
        def flows(self, t, y):
            traces.append(t)
            return super().flows(t, y)

    def run(beta, day, gamma, population):
        model = Counted(ej.Steps([beta, 0.1], at=[day]), gamma, population=population, initial={"I": 1})
        return ej.simulate(model, until=50)

    run(0.5, 20.5, 0.2, 1000)
    count = len(traces)
    run(9, 7, np.float32(4), 1e8)  # needs a finer step
    run(jnp.asarray(0.3), 99.0, 1, 500.0)
    assert count and len(traces) == count


@pytest.mark.parametrize("options", [{}, {"step": 0.25}, {"solver": diffrax.Tsit5()}], ids=str)
def test_gradients_match_finite_differences_of_scipy(options):
    def exact(x):
        steps = oracles.seir(lambda t: x[0] if t < x[2] else x[1], 1 / 3, x[3], until=60, breaks=[x[2]])
        return steps["onsets"][-1]

    def total(x):
        return ej.simulate(seir(ej.Steps(x[:2], at=x[2:3]), gamma=x[3]), until=60, **options).flow("onset").sum()

    gradient = jax.jit(jax.grad(total))
    for x in np.array([[0.6, 0.2, 30.4, 0.2], [0.6, 0.2, 30.0, 0.2]]):  # the second break is on the grid
        differences = [(exact(x + 1e-5 * e) - exact(x - 1e-5 * e)) / 2e-5 for e in np.eye(4)]
        np.testing.assert_allclose(gradient(x), differences, rtol=2e-5)


def test_a_function_may_close_over_a_traced_value():
    def peak(beta):
        return ej.simulate(seir(lambda t: beta + 0 * t), until=180)["I"][50]

    above, below = (oracles.seir(0.5 + h, 1 / 3, 0.2)["I"][50] for h in (1e-6, -1e-6))
    assert jax.grad(peak)(0.5) == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_under_vmap_the_step_is_refined_and_failure_is_data():
    runs = jax.jit(jax.vmap(lambda sigma: ej.simulate(seir(sigma=sigma), until=180)))(np.array([0.3, 20, 1e7]))
    assert runs.ok.tolist() == [True, True, False]
    assert np.isnan(runs["I"][2]).all() and runs.status[2] == ej.Status.NOT_FINITE
    exact = oracles.seir(0.5, 20, 0.2)["I"]
    np.testing.assert_allclose(runs["I"][1], exact, atol=1e-5 * exact.max())


def test_a_given_step_is_kept_and_warns_with_its_true_error():
    with pytest.warns(ej.EpijaxWarning, match="error on this step"):
        run = ej.simulate(seir(3.0, 1.0, 1.0), until=40, step=1)
    assert run.status == ej.Status.INACCURATE
    assert 0.8 < run.error / oracles.error_by_peak(run, oracles.seir(3.0, 1.0, 1.0, until=40)) < 3


def test_euler_takes_plain_euler_steps():
    s, i = 990.0, 10.0
    for _ in range(5):
        s, i = s - 0.5 * s * i / 1000, i + 0.5 * s * i / 1000 - 0.2 * i
    model = ej.models.SIR(0.5, 0.2, population=1000, initial={"I": 10})
    with pytest.warns(ej.EpijaxWarning):
        run = ej.simulate(model, until=5, step=1, solver=diffrax.Euler())
    assert run["I"][-1] == pytest.approx(i, rel=1e-12)


def test_coarse_output_with_a_short_last_interval():
    run, exact = ej.simulate(seir(), until=180, every=7), oracles.seir(0.5, 1 / 3, 0.2)
    days = [*range(0, 180, 7), 180]
    np.testing.assert_array_equal(run.t, days)
    np.testing.assert_allclose(run.flow("onset"), np.diff(exact["onsets"][days]), atol=1)


def test_a_compartment_driven_negative_warns():
    class Doses(ej.Model):
        compartments = ("S", "V")

        def flows(self, t, y):
            return {"dose": ej.Flow("S", "V", 10.0)}

    with pytest.warns(ej.EpijaxWarning, match="S falls to -100"):
        assert ej.simulate(Doses(population=100), until=20).status == ej.Status.NEGATIVE


def test_growth_without_bound_is_an_error():
    class Explosive(ej.Model):
        compartments = ("X",)

        def flows(self, t, y):
            return {"birth": ej.Flow(None, "X", y["X"] ** 2)}

    with pytest.raises(ej.SolveError, match="not finite"):
        ej.simulate(Explosive(), until=2, solver=diffrax.Tsit5())


def test_the_reference_solution_is_tight_across_a_pulse_and_gives_up_on_a_stiff_model():
    check = eqx.filter_jit(lambda model: reference_solution(model, np.arange(181.0)))
    pulsed = ej.Steps([0.3, 40, 0.3], at=[30.31, 30.36])
    exact = oracles.seir(pulse, 1 / 3, 0.2, breaks=[30.31, 30.36])
    assert oracles.error_by_peak(check(prepare(seir(pulsed), "test")), exact) < 1e-8
    assert np.isnan(check(prepare(seir(pulsed, sigma=1e7), "test"))["I"][-1])
