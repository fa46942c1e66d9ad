"""R0 and Rt against the formulas in the sources."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epijax as ej
from epijax import models
from epijax.analysis.existence import Why
from epijax.analysis.linearisation.matrices import spectral_radius
from epijax.analysis.reproduction import (
    basic_reproduction_number,
    effective_reproduction_number,
    rt_along_run,
)
from epijax.core.parameters import normalise

SIR = models.SIR(beta=0.5, gamma=0.2, population=1e3, initial={"I": 10})
RABIES = {"beta": 0.02, "sigma": 0.1, "delta": 0.1, "r": 0.2, "K": 100, "mu": 0.05, "initial": {"S": 1, "I": 1}}
SLIAR = {"beta": 0.4, "kappa": 0.5, "alpha": 0.25, "eta": 0.2, "p": 0.6, "epsilon": 0.1, "rho": 0.5, "delta": 0.1}
TWO_SEX = models.TwoSexSIS(0.6, 0.3, 0.1, 0.2, 0.01, population=1e3, initial={"S.m": 300, "I.m": 100})


class Waterborne(ej.Model):
    beta: ej.Parameter
    compartments = ("S", "I", "R", "W")
    infected = ("I",)
    reservoirs = ("W",)

    def flows(self, t, y):
        return {
            "infection": ej.Infection(
                "S", "I", y["S"] * (self.beta * y["I"] / y.total + 0.01 * y["W"] / (50 + y["W"]))
            ),
            "recovery": ej.Flow("I", "R", 0.25 * y["I"]),
            "shedding": ej.Flow(None, "W", 2 * y["I"]),
            "decay": ej.Flow("W", None, 0.5 * y["W"]),
        }


KNOWN = {
    "SI": (models.SI(beta=0.5, mu=0.1), 5),
    "SIR from a part-immune start": (models.SIR(0.5, 0.2, initial={"I": 0.1, "R": 0.3}), 2.5),
    "SIRD by mass action": (
        models.SIRD(0.002, 0.2, 0.05, mu=0.01, mass_action=True, population=500, initial={"I": 50}),
        1 / 0.26,
    ),
    "SEIRS": (models.SEIRS(0.5, 0.3, 0.2, 0.01, epsilon=0.4, mu=0.01), 0.5 / 0.31 * (0.4 + 0.3 / 0.21)),
    "SIRI": (models.SIRI(0.1, 0.2, 0.05, mu=0.02), 0.1 * 0.07 / (0.02 * 0.27)),
    "MSIR": (models.MSIR(0.5, 0.2, 0.1, mu=0.02, initial={"M": 0.4}), 0.5 / 0.22),
    "SIQR with no release": (models.SIQR(0.5, 0.2, q=0.1, eta=0), 2.5 * 0.2 / 0.3),
    "SVIR": (models.SVIR(0.5, 0.2, v=0.02, sigma=0.1, mu=4e-5), 0.5 / 0.20004 * (4e-5 + 0.002) / 0.02004),
    "SLIAR": (models.SLIAR(**SLIAR), 0.4 * (0.1 / 0.5 + 0.6 / 0.25 + 0.4 * 0.5 / 0.2)),
    "two-stage SLIAR": (models.TwoStageSLIAR(**SLIAR), 0.8 * (0.1 / 0.5 + 0.6 / 0.25 + 0.4 * 0.5 / 0.2)),
    "host and vector": (
        models.HostVector(0.3, 0.5, 0.4, 0.1, 0.08, population=100, initial={"I": 5, "Sv": 450, "Iv": 50}),
        np.sqrt(0.09 * 0.2 * 5 / 0.008),
    ),
    "two sexes": (TWO_SEX, np.sqrt(0.18 / (0.11 * 0.21))),
    "water": (Waterborne(0.1, population=1e3, initial={"W": 7}), (0.1 + 0.2 * 2 / 0.5) / 0.25),
    "rabies": (models.FoxRabies(**RABIES), 1.632653),
    "rabies with hunting": (models.FoxRabies(**RABIES, h=0.1), 0.816327),
    "saturating": (ej.with_incidence(SIR, ej.Saturating(0.1)), 2.5),
    "culled for ever": (ej.cull(ej.with_births(SIR, mu=0.01), rate=0.04), 0.5 / 0.25),
    "covered at the start": (ej.vaccinate(SIR, coverage=0.4, efficacy=0.5), 2.5 * (1 - 0.396 * 0.5)),
    "a schedule": (models.SIR(ej.Steps([0.5, 0.1], at=[3]), 0.2), 2.5),
}


@pytest.mark.parametrize("name", KNOWN)
def test_r0_is_the_published_formula(name):
    model, expected = KNOWN[name]
    assert_allclose(ej.r0(model), expected, rtol=1e-6 if "rabies" in name else 1e-10)


def test_a_campaign_that_reaches_everyone_gives_0_with_a_warning():
    with pytest.warns(ej.EpijaxWarning, match="nobody stays susceptible"):
        assert ej.r0(models.SIRV(0.5, 0.2, v=0.01)) == pytest.approx(0)


class Unlisted(models.SIRI):
    infected = ("I",)


class Nameless(models.SIR):
    infected = ()


class Unmarked(models.SIR):
    def flows(self, t, y):
        return {name: ej.Flow(flow.source, flow.target, flow.rate) for name, flow in super().flows(t, y).items()}


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (ej.with_incidence(SIR, ej.PowerLaw(0.7)), "power incidence"),
        (ej.with_incidence(SIR, ej.PowerLaw(1.5)), "power incidence"),
        (models.SI(beta=0.5), "never ends"),
        (models.SIRI(0.1, 0.3, 0.07), "never ends"),
        (models.FoxRabies(**RABIES, h=0.3), "dies out"),
        (models.WildlifeSIR(0.02, 0.5, 0.1, 0.01, h=0.1, population=50), "shrinks for ever"),
        (Unlisted(0.1, 0.2, 0.05), "not in the model's `infected`"),
        (Nameless(0.5, 0.2), "names no infected"),
        (Unmarked(0.5, 0.2), "ej.Infection"),
    ],
)
def test_r0_says_why_it_does_not_exist(model, reason):
    with pytest.raises(ej.UndefinedError, match=reason):
        ej.r0(model)


def test_r0_has_implicit_gradients_and_is_nan_in_a_batch_where_it_does_not_exist():
    def r0(h):
        return ej.r0(models.FoxRabies(**RABIES, h=h))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(r0)))(np.array([0.05, 0.1, 0.3]))
    assert_allclose(values, [1.632653 * 0.75, 0.816327, np.nan], rtol=1e-6)
    assert_allclose(slopes, [-1.632653 / 0.2, -1.632653 / 0.2, np.nan], rtol=1e-6)


def test_the_gradient_follows_the_conserved_population():
    def r0(population, v):
        return ej.r0(models.SVIR(0.001, 0.2, v, 0.1, mu=0.01, mass_action=True, population=population))

    slopes = jax.jit(jax.grad(r0, (0, 1)))(500.0, 0.02)
    assert_allclose(slopes, [0.001 / 0.21 * 0.4, 0.5 / 0.21 * -0.009 / 0.03**2], rtol=1e-7)


def test_spectral_radius_and_its_gradient_where_eigenvalues_tie_or_the_matrix_is_reducible():
    cycle = np.roll(np.diag([1.0, 2, 3, 4]), 1, axis=0)
    two_sexes = np.kron([[0, 1e6], [1e-6, 0]], [[1.0, 2], [3, 1]])
    reducible = np.triu(np.arange(1.0, 17).reshape(4, 4))[::-1, ::-1]
    isolated = np.diag([1, 3, 2.999999, 0])
    matrices = np.stack([cycle, two_sexes, reducible, isolated])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spectral_radius)))(matrices)
    for matrix, value, slope in zip(matrices, values, slopes, strict=True):
        roots, right = np.linalg.eig(matrix)
        top = np.argmax(roots.real)
        assert_allclose(value, roots[top].real, rtol=1e-10)
        assert_allclose(slope, np.outer(np.linalg.inv(right)[top], right[:, top]).real, rtol=1e-6, atol=1e-9)
    degenerate = np.stack([np.zeros((4, 4)), np.eye(4, k=1), 2 * np.eye(4) + np.eye(4, k=1), 2 * np.eye(4)])
    assert_allclose(jax.jit(jax.vmap(spectral_radius))(degenerate), [0, 0, 2, 2], atol=1e-10)


def test_rt_follows_the_schedule_and_the_susceptibles():
    model = models.SEIR(ej.Steps([0.6, 0.3], at=[30.5]), 0.3, 0.2, population=1e4, initial={"I": 10})
    run = ej.simulate(model, until=60)
    assert_allclose(ej.rt(model, run), np.where(np.arange(61) < 30.5, 3, 1.5) * np.asarray(run["S"]) / 1e4, rtol=1e-10)
    with pytest.raises(ej.InputError, match="lacks E"):
        ej.rt(model, ej.Trajectory(run.t, {name: run[name] for name in "SIR"}, {}))


def test_rt_counts_the_infected_in_a_denominator_that_the_model_adds_up_itself():
    values = {"S.f": 300.0, "I.f": 300.0, "S.m": 100.0, "I.m": 300.0}
    rt = jax.jit(effective_reproduction_number)(normalise(TWO_SEX), 0.0, values)
    assert_allclose(rt, np.sqrt(0.18 / (0.11 * 0.21) * 0.5 * 0.25))


def test_reproduction_by_group_is_the_column_sums():
    contacts, sizes, left = np.array([[2, 1], [0.5, 3]]), np.array([100.0, 300]), np.array([50.0, 200])
    model = normalise(ej.stratify(SIR, groups=["a", "b"], population=sizes, contacts=contacts))
    values = {"S": left, "I": np.array([10.0, 0]), "R": sizes - left - [10, 0]}
    states = {name: value[None] for name, value in values.items()}
    (rt,), _ = jax.jit(lambda model: rt_along_run(model, np.zeros(1), states, by_group=True))(model)
    assert_allclose(rt, 2.5 * left @ contacts / sizes)


@pytest.mark.parametrize("by_group", [False, True])
def test_rt_along_a_run_says_under_vmap_which_models_hide_a_carrier(by_group):
    states = {"S": np.array([0.9, 0.5]), "I": np.array([0.1, 0.2]), "R": np.array([0.0, 0.3])}

    def rt(relapse):
        return rt_along_run(normalise(Unlisted(0.5, 0.2, relapse)), np.arange(2.0), states, by_group=by_group)

    values, why = jax.jit(jax.vmap(rt))(np.array([0.0, 0.05]))
    assert_allclose(values, [2.5 * states["S"], [np.nan, np.nan]])
    assert why.tolist() == [Why.EXISTS, Why.UNLISTED]


def test_r0_lowers_for_a_gpu_and_small_models_call_no_library():
    small = normalise(models.SEIR(0.5, 0.3, 0.2, mu=0.01))
    text = jax.export.export(jax.jit(basic_reproduction_number), platforms=["cuda"])(small).mlir_module()
    assert "custom_call" not in text
    large = normalise(ej.stratify(small, groups=range(5), population=np.ones(5), contacts=np.ones((5, 5))))
    text = jax.export.export(jax.jit(basic_reproduction_number), platforms=["cuda"])(large).mlir_module()
    assert "geev" not in text and "callback" not in text


def test_new_values_do_not_compile_again(compilations):
    ej.r0(SIR)
    compilations.clear()
    assert_allclose(ej.r0(models.SIR(beta=1, gamma=0.25, population=50, initial={"I": 1})), 4)
    assert not compilations
