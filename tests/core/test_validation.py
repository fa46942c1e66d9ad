"""Mistakes that would otherwise run and give a number."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import epijax as ej
from epijax.core.schedules import Function
from epijax.core.validation.values import prepare

pytestmark = pytest.mark.filterwarnings("error::epijax.runtime.errors.EpijaxWarning")


def seir(changes=lambda y: {}, initial=None, **declared):
    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "E", 0.5 * y["S"] * y["I"] / y.total),
            "onset": ej.Flow("E", "I", 0.3 * y["E"]),
            "recovery": ej.Flow("I", "R", 0.2 * y["I"]),
        } | changes(y)

    body = {"compartments": ("S", "E", "I", "R", "Dead"), "infected": ("E", "I"), "flows": flows} | declared
    return type("Mine", (ej.Model,), body)(population=1e3, initial={"I": 10} if initial is None else initial)


def test_a_name_without_its_comma_is_one_name():
    model = prepare(seir(dead="Dead", reservoirs="R", initial={"I": 10, "Dead": 100, "R": 5}), "a test")
    assert model.state(model.start()).total == 900
    with pytest.raises(ej.InputError, match="needs a comma"):
        seir(dead=property(lambda self: "Dead"))


@pytest.mark.parametrize(
    "changes",
    [
        lambda y: {"recovery": ej.Flow("I", "R", 0.2)},
        lambda y: {"waning": ej.Flow("R", "S", 0.01)},
        lambda y: {"infection": ej.Infection("S", "E", 0.5 * y["I"] / y.total)},
    ],
)
def test_a_rate_per_head_is_warned_of(changes):
    for model in (seir(changes), ej.stratify(seir(changes), groups=["a", "b"], population=[400, 600])):
        with pytest.warns(ej.EpijaxWarning, match="rate per head"):
            prepare(model, "simulate")


def test_an_infection_of_the_infected_is_refused_or_warned_of():
    with pytest.raises(ej.InputError, match=r"'onset' .* must be an ej\.Flow"):
        ej.r0(seir(lambda y: {"onset": ej.Infection("E", "I", 0.3 * y["E"])}))
    with pytest.warns(ej.EpijaxWarning, match="source comes first"):
        prepare(seir(lambda y: {"infection": ej.Infection("I", "S", y["S"] * y["I"] / y.total)}), "simulate")


def test_doses_imports_and_superinfection_pass():
    def changes(y):
        return {
            "doses": ej.Flow("S", "R", 2.0),
            "imports": ej.Infection("S", "E", 0.1),
            "again": ej.Infection("E", "I", 0.1 * y["E"] * y["I"] / y.total),
        }

    prepare(seir(changes, initial={}), "simulate")


def test_a_run_with_nobody_infected_is_warned_of():
    model = ej.models.SIR(ej.Steps([0.5, 0.2], at=[3]), 0.2, population=1e3)
    with pytest.warns(ej.EpijaxWarning, match="Nobody is infected"):
        ej.simulate(model, 5)
    assert_allclose(ej.r0(model), 2.5)


@pytest.mark.parametrize("value", [30, ej.Steps([0.1, 30], at=[2])])
def test_a_percentage_as_ascertainment_is_warned_of(value):
    with pytest.warns(ej.EpijaxWarning, match=r"For 30%, write 0\.3"):
        ej.Incidence("onset", [1, 2, 3], ascertainment=value)


@pytest.mark.parametrize("value", [1.5, ej.Steps([0.5, 1.5], at=[3]), ej.Seasonal(0.8, 0.5, 30)])
def test_a_probability_above_1_is_refused_however_it_is_set(value):
    bitten = ej.models.HostVector(0.3, 0.5, 0.4, 0.1, 0.08, population=100, initial={"I": 5, "Sv": 450})
    vaccinated = ej.vaccinate(ej.models.SIR(0.5, 0.2), rate=0.01, efficacy=0.5)
    for model, name in ((bitten, "b"), (vaccinated, "efficacy")):
        with pytest.raises(ej.InputError, match=f"{name} must be at least 0 and at most 1"):
            ej.r0(ej.with_parameters(model, {name: value}))


def _nested(table):
    return lambda t: jax.jit(lambda t: jnp.interp(t, np.arange(3.0), table["beta"]))(t)


def _in_a_module(table):
    return eqx.Partial(lambda scale, t: scale * table["beta"][0], np.ones(()))


@pytest.mark.parametrize("make", [_nested, _in_a_module])
def test_a_function_is_compiled_again_when_a_value_deep_inside_it_changes(make):
    table = {"beta": np.full(3, 0.5)}
    model = ej.models.SIR(make(table), 0.2)
    assert_allclose(ej.r0(model), 2.5)
    assert Function.wrap("beta", model.beta).fingerprint == Function.wrap("beta", model.beta).fingerprint
    table["beta"] = np.full(3, 0.8)
    assert_allclose(ej.r0(model), 4)


RESTATED = ej.models.SEIR(
    ej.FromR0(2.4),
    ej.FromDuration(2),
    ej.FromDuration(4),
    population=1e3,
    initial={"I": 8, "E": ej.SameAs("initial.I")},
)


def test_plain_r0_and_durations_are_the_rates_that_they_stand_for():
    plain = ej.models.SEIR(0.6, 0.5, 0.25, population=1e3, initial={"I": 8, "E": 8})
    assert_allclose(ej.simulate(RESTATED, 30)["I"], ej.simulate(plain, 30)["I"], rtol=1e-10)
    grouped = ej.stratify(
        ej.models.SIR(ej.FromR0(ej.Steps([2.4, 1], at=[5])), ej.FromDuration(4)),
        groups=["a", "b"],
        population=[3, 7],
        contacts=np.array([[6.0, 1.0], [2.0, 3.0]]),
    )
    assert_allclose(ej.r0(grouped), 2.4)
    found = ej.compare(RESTATED, 200, scenarios={"baseline": {}}).outcomes["baseline"]["infections"]
    assert_allclose(found, [1e3 * ej.final_size(plain) - 16], rtol=1e-4)


def test_plain_r0_can_be_differentiated():
    def growth(r0, days):
        return ej.growth_rate(ej.models.SIR(ej.FromR0(r0), ej.FromDuration(days)))

    assert_allclose(jax.grad(growth, (0, 1))(2.4, 4.0), [1 / 4, -1.4 / 16])


def test_plain_r0_is_refused_where_it_cannot_hold():
    with pytest.raises(ej.InputError, match="proportional to gamma"):
        ej.r0(ej.models.SIR(0.5, ej.FromR0(2.4)))
    with pytest.raises(ej.InputError, match="another in each row"):
        ej.sweep(RESTATED, {"gamma": [0.1, 0.2]}, 5)
    with pytest.raises(ej.InputError, match="got the prior FromR0"):
        ej.r0(ej.models.SIR(ej.FromR0(dist.LogNormal()), 0.2))
    with pytest.raises(ej.InputError, match="something to estimate"):
        ej.fit(RESTATED, ej.Incidence("onset", [1, 2, 3], noise=ej.Poisson()))


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        ("not in the model's `infected`", lambda y: {"relapse": ej.Flow("R", "I", 0.05 * y["R"])}),
        ("not in the model's `infected`", lambda y: {"carried": ej.Infection("S", "E", 1e-5 * y["S"] * y["R"])}),
        ("not proportional", lambda y: {"infection": ej.Infection("S", "E", 1e-5 * y["S"] * y["I"] ** 2)}),
        ("never ends", lambda y: {"recovery": ej.Flow("I", "R", 0 * y["I"])}),
    ],
)
def test_rt_refuses_the_flows_that_r0_refuses(reason, changes):
    model = seir(changes, initial={"E": 10})
    run = ej.simulate(model, 10)
    for verb in (ej.r0, lambda model: ej.rt(model, run)):
        with pytest.raises(ej.UndefinedError, match=reason):
            verb(model)


def test_a_sweep_refuses_a_probability_above_one_in_any_row():
    model = ej.models.SLIAR(beta=0.5, kappa=0.5, alpha=0.2, eta=0.2, p=0.6, initial={"I": 0.01})
    with pytest.raises(ValueError, match="Row 1: p must be at least 0 and at most 1"):
        ej.sweep(model, {"p": [0.5, 1.2, 0.9]}, 5)
