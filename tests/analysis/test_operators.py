"""Rt with age, space and delayed flows under saturating incidence, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epijax as ej

ALPHA, N = 0.02, 1e3
SIZES = {"population": N, "initial": {"I": 10.0}}
SATURATING = ej.with_incidence(ej.models.SIR(0.6, 0.2, **SIZES), ej.Saturating(ALPHA))
# Rt needs no solution of the model, so any states serve.
S, I = np.array([990.0, 700.0, 300.0, 200.0]), np.array([10.0, 200.0, 50.0, 0.0])
EXPECTED = 3 * S / N / (1 + ALPHA * I)


def rt(model, **states):
    return ej.rt(model, ej.Trajectory(np.arange(4.0), states, {}))


def spread(shares, **sizes):
    return {name: np.outer(size, shares) for name, size in sizes.items()}


@pytest.mark.parametrize("resets", [(), "infection"])
def test_age_that_changes_no_rate_leaves_rt_as_it_is(resets):
    model = ej.with_age(SATURATING, oldest=8, cells=4, resets=resets)
    assert_allclose(rt(model, **spread([0.4, 0.3, 0.2, 0.1], S=S, I=I, R=N - S - I)), EXPECTED, rtol=1e-6)


def test_in_space_each_place_saturates_by_its_own_density():
    model = ej.diffuse(SATURATING, size=2, cells=4, diffusivity={"I": 0.1})
    states = spread([0.25] * 4, S=S) | spread([0.4, 0.3, 0.2, 0.1], I=I)
    states["R"] = N / 4 - states["S"] - states["I"]
    laplacian = (np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([1, 2, 2, 1])) / 0.5**2
    stays = np.linalg.inv(0.2 * np.eye(4) - 0.1 * laplacian)
    new = 0.6 * (S / N)[:, None] / (1 + ALPHA * states["I"] / 0.5)
    assert_allclose(rt(model, **states), [max(np.linalg.eigvals(np.diag(f) @ stays).real) for f in new], rtol=1e-6)


class FixedLatency(ej.DelayModel):
    power: float = 1.0
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def past(self):
        return {"ready": ej.Past("infection", 3.0, cohort="E")}

    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "E", 0.6 * y["S"] * y["I"] ** self.power / y.total / (1 + ALPHA * y["I"])),
            "onset": ej.Flow("E", "I", y["ready"]),
            "recovery": ej.Flow("I", "R", 0.2 * y["I"]),
        }


def test_a_fixed_latency_leaves_rt_as_it_is():
    assert_allclose(rt(FixedLatency(**SIZES), S=S, E=I / 2, I=I, R=N - S - 1.5 * I), EXPECTED, rtol=1e-6)


class SaturatingRenewal(ej.DelayModel):
    """SIR with gamma = 0.2, in which I, the past infections and the past recoveries all measure prevalence."""

    weights: ej.ArrayParameter
    compartments = ("S", "I", "R")
    infected = ("I",)

    def past(self):
        return {"ready": ej.Past("infection", ej.GammaKernel(5.0, 5.0), cohort="I"), "seen": ej.Past("recovery", 0.0)}

    def flows(self, t, y):
        prevalence = self.weights[0] * y["I"] + 5 * (self.weights[1] * y["ready"] + self.weights[2] * y["seen"])
        return {
            "infection": ej.Infection("S", "I", 3 * y["S"] * y["ready"] / y.total / (1 + ALPHA * prevalence)),
            "recovery": ej.Flow("I", "R", y["ready"]),
        }


@pytest.mark.parametrize("weights", np.eye(3))
def test_the_renewal_equation_of_sir_has_its_rt(weights):
    assert_allclose(rt(SaturatingRenewal(weights, **SIZES), S=S, I=I, R=N - S - I), EXPECTED, rtol=1e-6)


def test_a_power_law_has_no_rt():
    with pytest.raises(ej.UndefinedError, match="power incidence"):
        rt(FixedLatency(1.5, **SIZES), S=S, E=I / 2, I=I, R=N - S - 1.5 * I)
    model = ej.with_age(ej.with_incidence(SATURATING.base, ej.PowerLaw(1.5)), oldest=8, cells=4)
    with pytest.raises(ej.UndefinedError, match="power incidence"):
        rt(model, **spread([0.25] * 4, S=S, I=I, R=N - S - I))
