import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import dblquad, quad

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.solve.engine import Method, integrate
from tests.families.references import erlang_seir, gap

TIMES = np.arange(41.0)
SEED = {"initial": {"I": 1e-3}}


def totals(run, name):
    return np.asarray(run[name]).sum(axis=1)


def assert_conserved_and_non_negative(run):
    np.testing.assert_allclose(sum(totals(run, name) for name in run.compartments), 1, atol=1e-12)
    assert min(np.min(np.asarray(run[name])) for name in run.compartments) >= 0


def two_stages(cells):
    """Recovery at the hazard of two stages at the rate 0.5, which an ODE can state too."""
    return ej.models.AgeOfInfectionSIR(0.8, 0.5, recovery=lambda a: a / (2 + a), oldest=32, cells=cells, **SEED)


def test_constant_rates_by_age_of_infection_give_sir():
    run = ej.simulate(ej.models.AgeOfInfectionSIR(0.8, 0.25, oldest=12, cells=8, **SEED), 40)
    assert gap(totals(run, "I"), erlang_seir(0.8, [], [0.25], TIMES)[1]) < 1e-5
    assert_conserved_and_non_negative(run)
    ax = ej.plot_map(run, "I")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "age")
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.asarray(run["I"]).T)


def test_age_of_infection_converges_at_second_order():
    exact = erlang_seir(0.8, [], [0.5, 0.5], TIMES)[1]
    solve = jax.jit(lambda: [integrate(model, TIMES, Method(2), keep=["I"]) for model in models])
    models = [prepare(two_stages(cells), "test") for cells in (128, 256)]
    coarse, fine = (gap(totals(run, "I"), exact) for run in solve())
    assert np.log2(coarse / fine) > 1.9
    assert fine < 2e-3


def test_r0_by_age_of_infection():
    shapes = {"infectivity": lambda a: a * jnp.exp(-a / 3), "recovery": lambda a: a / (2 + a)}
    model = ej.models.AgeOfInfectionSIR(2e-3, 0.5, **shapes, oldest=32, cells=256, mass_action=True, population=400)
    exact = 400 * quad(lambda a: 2e-3 * a * np.exp(-a / 3) * (1 + a / 2) * np.exp(-a / 2), 0, np.inf)[0]
    assert ej.r0(model) == pytest.approx(exact, rel=1e-3)


def test_r0_by_chronological_age_under_proportionate_mixing():
    births, mu, gamma = 5.0, 0.05, 2.0
    sir = ej.with_births(ej.models.SIR(0.1, gamma, mass_action=True, population=births / mu), mu=mu, recruitment=births)
    shapes = {"profiles": {"beta": lambda a: 0.5 + jnp.exp(-a / 10)}, "infectivity": lambda a: 1 + a * jnp.exp(-a / 8)}

    def pair(infected_at, age):
        stay = np.exp(-(mu + gamma) * (age - infected_at)) * births * np.exp(-mu * infected_at)
        return 0.1 * (0.5 + np.exp(-infected_at / 10)) * (1 + age * np.exp(-age / 8)) * stay

    exact = dblquad(pair, 0, 400, lambda age: max(0, age - 20), lambda age: age, epsrel=1e-7)[0]
    assert ej.r0(ej.with_age(sir, oldest=100, cells=200, **shapes)) == pytest.approx(exact, rel=1e-3)


def test_chronological_age_with_level_rates_gives_sir_and_keeps_its_age_distribution():
    sir = ej.models.SIR(0.8, 0.25, mu=0.05, **SEED)
    run = ej.simulate(ej.with_age(sir, oldest=60, cells=24, contacts=np.ones((24, 24))), 40)
    assert gap(totals(run, "I"), erlang_seir(0.8, [], [0.25], TIMES, mu=0.05)[1]) < 1e-5
    assert_conserved_and_non_negative(run)
    ages = sum(np.asarray(run[name])[-1] for name in "SIR")
    np.testing.assert_allclose(ages, -np.diff(np.exp(-0.125 * np.arange(24)), append=0), rtol=1e-4)


def test_contacts_are_from_the_second_age_to_the_first():
    sir = prepare(ej.with_age(ej.models.SIR(2.0, 1.0), oldest=4, cells=4, contacts=np.eye(4, k=1)), "test")
    sizes = {"S": np.full(4, 0.2), "I": np.array([0, 0, 0.2, 0]), "R": np.zeros(4)}
    np.testing.assert_allclose(jax.jit(lambda: sir.flows_at(0.0, sizes)["infection"].rate)(), [0, 0.08, 0, 0])


def drift(oldest=40, speed=2.0):
    shape = ej.Steps([0.0, 1.0], at=[10.0])
    return ej.models.AntigenicDrift(0.8, 0.25, susceptibility=shape, speed=speed, oldest=oldest, cells=80, **SEED)


def test_antigenic_drift_conserves_people_and_settles_at_its_known_level():
    run = ej.simulate(drift(), 200, every=2)
    assert_conserved_and_non_negative(run)
    assert ej.r0(drift()) == pytest.approx(0.8 / 0.25, rel=1e-9)
    # Immunity lasts 10 / 2, so in the steady state I + 5 gamma I + 1 / R0 = 1.
    assert totals(run, "I")[-1] == pytest.approx((1 - 1 / 3.2) / (1 + 5 * 0.25), rel=2e-3)


def test_ages_that_are_too_few_or_too_coarse_are_refused():
    with pytest.raises(ej.InputError, match="cuts the drift off"):
        ej.simulate(drift(oldest=4), 10)
    with pytest.raises(ej.InputError, match="cuts the infection off"):
        ej.simulate(ej.models.AgeOfInfectionSIR(1, 0.2, infectivity=ej.Ramp([1, 0], at=[0, 9]), oldest=4, cells=8), 9)
    coarse = ej.models.AgeOfInfectionSIR(
        0.8, 0.25, infectivity=[0, 4, 4, 0, 0, 0, 0, 0], oldest=12, cells=8, grid_tolerance=1e-3, **SEED
    )
    with pytest.raises(ej.SolveError, match=r"grid is too coarse.*Try cells=\d+"):
        ej.simulate(coarse, 40)
    for question in (ej.r0, ej.herd_immunity, ej.elasticities, lambda model: ej.critical_value(model, "beta")):
        with pytest.raises(ej.SolveError, match="of R0, above grid_tolerance"):
            question(coarse)
