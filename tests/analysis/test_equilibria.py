"""Equilibria, their stability and their branches."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import epijax as ej
from epijax import models


def sir(beta, mu=4e-5):
    return models.SIR(beta, 0.2, mu=mu, population=1e6)


class Treated(ej.Model):
    """SIS with a treatment that saturates, which has a backward bifurcation."""

    beta: ej.Parameter
    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "I", self.beta * y["S"] * y["I"]),
            "recovery": ej.Flow("I", "S", y["I"] * (0.1 + 0.9 / (1 + 10 * y["I"]))),
        }


@pytest.mark.parametrize(("beta", "mu"), [(3.0, 4e-5), (0.5, 1e-6), (0.2001, 4e-5), (500, 0.1)])
def test_endemic_sir(beta, mu):
    state, r0 = ej.equilibrium(sir(beta, mu)), beta / (0.2 + mu)
    assert_allclose([state["S"], state["I"]], [1e6 / r0, mu * 1e6 * (1 - 1 / r0) / (0.2 + mu)], rtol=1e-7)
    assert state.endemic and state.stable
    assert_allclose(np.poly(state.eigenvalues)[1:3], [mu * r0, mu * (beta - 0.2 - mu)], rtol=1e-6)


def test_below_the_threshold_it_is_the_disease_free_state():
    state = ej.equilibrium(sir(0.1))
    assert (state["S"], state["I"], bool(state.endemic), state.stable) == (1e6, 0, False, True)


def test_at_the_threshold_there_is_no_endemic_state():
    assert not ej.equilibrium(sir(0.25, mu=0.05)).endemic


def test_two_sexes_keep_their_own_people():
    state = ej.equilibrium(models.TwoSexSIS(0.6, 0.3, 0.1, 0.2, 0.01, population=1e3, initial={"S.m": 300, "I.m": 100}))
    to_female, to_male = 0.6 / 0.11, 0.3 / 0.21
    excess = to_female * to_male - 1
    assert_allclose(state["I.f"], 600 * 400 * excess / (to_male * (600 + 400 * to_female)))
    assert_allclose(state["I.m"], 600 * 400 * excess / (to_female * (400 + 600 * to_male)))


def test_rabies_is_steady_where_it_cycles_too():
    for capacity, stable in [(100, True), (2000, False)]:
        state = ej.equilibrium(models.FoxRabies(0.02, 0.1, 0.1, 0.2, capacity, 0.05, initial={"S": 50}))
        S, E, I = (float(state[name]) for name in "SEI")
        death = 0.05 + 0.2 * (S + E + I) / capacity
        assert_allclose([0.02 * I + death, 0.02 * S * I, 0.1 * E], [0.25, (0.1 + death) * E, (0.1 + death) * I])
        assert I > 0 and state.stable == stable


@pytest.mark.parametrize("model", [models.SIR(0.5, 0.2), models.SIRD(0.5, 0.2, 0.05, mu=0.01)])
def test_no_equilibrium_is_invented(model):
    with pytest.raises(ej.UndefinedError, match="no steady state with infection"):
        ej.equilibrium(model)


def test_gradients_in_a_batch():
    def infected(beta, population):
        return ej.equilibrium(models.SIS(beta, 0.2, population=population))["I"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(infected, (0, 1)), (0, None)))(np.array([0.1, 0.5]), 100.0)
    assert_allclose(values, [0, 60])
    assert_allclose(slopes, [[0, 100 * 0.2 / 0.25], [0, 0.6]], rtol=1e-7)


def test_a_backward_bifurcation_has_an_unstable_branch():
    found = ej.bifurcation(Treated(1.0), "beta", np.linspace(0.3, 1.2, 20))
    for beta, states in zip(found.values, found.equilibria, strict=True):
        roots = np.roots([-10 * beta, 9 * beta - 1, beta - 1])
        levels = [0, *sorted(root.real for root in roots if not root.imag and root.real > 0)]
        assert_allclose([state["I"] for state in states], levels, atol=1e-9)
        assert [state.stable for state in states] == {1: [True], 2: [False, True], 3: [True, False, True]}[len(levels)]
    assert set(found.to_frame().groupby("beta").size()) == {1, 2, 3}
    assert [line.get_label() for line in found.plot().lines] == ["stable", "unstable"]
    pyplot.close("all")


def test_phase_plane_has_a_field_only_where_the_pair_decides_its_own_future():
    model = models.SEIRS(0.5, 0.3, 0.2, 0.02, initial={"I": 0.01})
    assert "S steady" not in ej.phase_plane(model, until=100).get_legend_handles_labels()[1]
    ax = ej.phase_plane(models.SIRS(0.5, 0.2, 0.02, initial={"I": 0.01}), until=100)
    lines = {line.get_label(): line for line in ax.lines}
    assert {"S steady", "I steady", "unstable"} <= set(lines)
    assert_allclose(lines["stable"].get_xydata(), [[0.4, 0.6 * 0.02 / 0.22]])
    pyplot.close("all")


class RandomGraph(ej.Model):
    """Every flow that could be, so that one compilation serves every graph: most rates are 0."""

    between: ej.Parameter
    beta: ej.Parameter
    deaths: ej.Parameter
    births: ej.Parameter

    compartments = ("S", "V", "R", "A", "B", "C")
    infected = ("A", "B", "C")

    def flows(self, t, y):
        names = self.compartments
        flows = {"birth": ej.Flow(None, "S", self.births)}
        for i, source in enumerate(names):
            flows[f"death.{source}"] = ej.Flow(source, None, self.deaths[i] * y[source])
            for j, target in enumerate(names):
                if i != j and (i >= 3 or j < 3):
                    flows[f"{source}{target}"] = ej.Flow(source, target, self.between[i, j] * y[source])
                elif i < 2 and j >= 3:
                    force = sum(self.beta[i, j - 3, k] * y[name] for k, name in enumerate(self.infected)) / y.total
                    flows[f"{source}{target}"] = ej.Infection(source, target, force * y[source])
        return flows


@pytest.mark.filterwarnings("ignore:R0 is 0")
def test_r0_exceeds_1_exactly_when_the_disease_free_state_is_unstable():
    random = np.random.default_rng(3)

    def jacobian(model, state):
        """By the complex step, in NumPy."""
        nudged = state[:, None] + 1e-30j * np.eye(6)
        flows = model.flows(0.0, model.state(dict(zip(model.compartments, nudged, strict=True)))).values()
        changes = [sum(f.rate * ((f.target == n) - (f.source == n)) for f in flows) for n in model.compartments]
        return np.imag(changes) / 1e-30

    unstable = []
    for _ in range(300):
        between = random.lognormal(-2, 1.5, (6, 6)) * (random.random((6, 6)) < 0.35)
        beta = random.lognormal(-1, 1, (2, 3, 3)) * (random.random((2, 3, 3)) < 0.3)
        model = RandomGraph(between, beta, random.lognormal(-3, 1, 6), random.uniform(1, 50), population=100)
        healthy = between[:3, :3] * (1 - np.eye(3))
        free = np.linalg.solve(np.diag(healthy.sum(axis=1) + model.deaths[:3]) - healthy.T, [model.births, 0, 0])
        growth = np.linalg.eigvals(jacobian(model, np.append(free, np.zeros(3)))).real.max()
        unstable.append(growth > 0)
        assert (float(ej.r0(model)) > 1) == unstable[-1]
    assert 60 < sum(unstable) < 240
