import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.solve.engine import Method, integrate
from tests.families.references import by_steps, erlang_seir, gap

TIMES = np.arange(41.0)
SEED = {"initial": {"I": 1e-3}}
SIR = ej.models.SIR(0.8, 0.25, **SEED)


def cooke(delay, history=lambda t: 1e-3):
    def field(now, then):
        return [-0.8 * now[0] * then[1], 0.8 * now[0] * then[1] - 0.25 * now[1]]

    return by_steps(field, [1 - 1e-3, 1e-3], lambda t: [0.0, history(t)], delay, TIMES)[1]


def behaviour(tau, alpha=10.0):
    """Equations 9 to 11 of Kuniya (2021)."""
    return ej.models.DelayedBehaviourSIR(2.02, 1.0, alpha, tau, mu=0.01, initial={"I": 0.005, "R": 0.47})


def test_no_delay_gives_the_ode():
    assert gap(ej.simulate(ej.with_delay(SIR, 0.0), 40)["I"], erlang_seir(0.8, [], [0.25], TIMES)[1]) < 1e-5


@pytest.mark.parametrize("delay", [0.13, 2.0, 3.37])
def test_a_fixed_delay_matches_the_method_of_steps(delay):
    assert gap(ej.simulate(ej.with_delay(SIR, delay), 40)["I"], cooke(delay)) < 1e-5


def test_a_history_may_be_a_function():
    run = ej.simulate(ej.with_delay(SIR, 3.0, history={"I": lambda t: 2e-3 * jnp.exp(t / 2)}), 40)
    assert gap(run["I"], cooke(3.0, lambda t: 2e-3 * np.exp(t / 2))) < 1e-5


def test_the_gradient_by_the_delay_is_right_on_and_off_the_grid():
    slope = jax.jit(jax.grad(lambda delay: ej.simulate(ej.with_delay(SIR, delay), 40)["I"][20]))
    for delay in (2.0, 3.37):
        assert slope(delay) == pytest.approx((cooke(delay + 1e-4)[20] - cooke(delay - 1e-4)[20]) / 2e-4, rel=1e-4)
    assert np.isnan(slope(-1.0))


def test_the_scheme_has_at_least_fourth_order():
    model = prepare(ej.with_delay(SIR, 4.0), "test")
    times, exact = TIMES[::4], cooke(4.0)[::4]
    coarse, fine = jax.jit(lambda: [integrate(model, times, Method(count), keep=["I"])["I"] for count in (2, 4)])()
    assert np.log2(gap(coarse, exact) / gap(fine, exact)) > 4


def test_a_distributed_delay_matches_its_chain_and_keeps_the_threshold():
    def chain(y, _):  # an exponential delay of mean 3 is one more compartment
        return [-0.8 * y[0] * y[2], 0.8 * y[0] * y[2] - 0.25 * y[1], (y[1] - y[2]) / 3]

    model = ej.with_delay(SIR, ej.GammaKernel(3.0, 3.0))
    assert gap(ej.simulate(model, 40)["I"], by_steps(chain, [0.999, 1e-3, 1e-3], float, 40, TIMES)[1]) < 1e-5
    assert ej.r0(model) == pytest.approx(3.2, rel=1e-9)
    for r0 in (0.97, 1.03):
        infected = np.asarray(ej.simulate(ej.with_parameters(model, {"beta": r0 / 4, "initial.I": 1e-9}), 40)["I"])
        assert (infected[-1] > infected[-2]) == (r0 > 1)


class FixedLatency(ej.DelayModel):
    """A model of the user's own, in which a flow is delayed."""

    beta: ej.Parameter
    latency: ej.Parameter
    mu: ej.Parameter

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def past(self):
        return {"ready": ej.Past("infection", self.latency, decay=self.mu)}

    def flows(self, t, y):
        return {
            "infection": ej.Infection("S", "E", self.beta * y["S"] * y["I"]),
            "onset": ej.Flow("E", "I", y["ready"]),
            "recovery": ej.Flow("I", "R", 0.25 * y["I"]),
            "death": ej.Flow("E", None, self.mu * y["E"]),
        }


def test_a_delayed_flow_loses_nobody_and_has_its_r0():
    def field(now, then):
        return [-0.8 * now[0] * now[1], 0.8 * then[0] * then[1] * np.exp(-0.1 * 2.5) - 0.25 * now[1]]

    model = FixedLatency(0.8, 2.5, 0.1, **SEED)
    run = jax.device_get(ej.simulate(model, 40))
    assert gap(run["I"], by_steps(field, [0.999, 1e-3], lambda t: [0, 0], 2.5, TIMES)[1]) < 1e-5
    assert sum(run[name][-1] for name in "SEIR") + run.flow("death").sum() == pytest.approx(1, abs=1e-13)
    assert ej.r0(model) == pytest.approx(3.2 * np.exp(-0.25), rel=1e-6)
    assert ej.r0(FixedLatency(0.8, 2.5, 0.0, **SEED)) == pytest.approx(3.2, rel=1e-6)


def test_delayed_behaviour_is_stable_at_14_and_oscillates_at_16():
    for tau, stable in [(14.0, True), (16.0, False)]:
        found = ej.delay_stability(behaviour(tau))
        assert found.state["I"] == pytest.approx(0.004716981, rel=1e-7)
        assert found.stable == stable
        infected = np.asarray(ej.simulate(behaviour(tau), 1200, every=2)["I"])
        assert (np.ptp(infected[-100:]) < 0.5 * np.ptp(infected[100:200])) == stable
        assert infected[-265:].mean() == pytest.approx(0.004716981, rel=0.02)


def test_the_hopf_point():
    point = ej.hopf_point(behaviour(14.0), "tau", between=(0, 30))
    assert (point.value, point.period) == pytest.approx((15.2055, 52.976), rel=1e-5)
    with pytest.raises(ej.UndefinedError, match="stable throughout"):
        ej.hopf_point(behaviour(14.0), "tau", between=(0, 10))


def test_the_boundary_solves_the_characteristic_equation():
    boundary = ej.hopf_boundary(behaviour(14.0), "tau", between=(0, 30), along={"alpha": [0.1, 10.0, 40.0]})
    assert np.isnan(boundary.value[0])
    for alpha, tau, period in zip(boundary.along[1:], boundary.value[1:], boundary.period[1:], strict=True):
        root, infected = 2j * np.pi / period, 0.01 / (2.02 + 0.01 * alpha)
        force, caution = 2.02 * infected / (1 + alpha * infected), 1.01 * alpha * infected / (1 + alpha * infected)
        caution *= np.exp(-root * tau) / (1 + root)
        assert abs((root + 0.01 + force) * (root + caution) + force * (1.01 - caution)) < 1e-8
    assert (boundary.plot().get_xlabel(), boundary.names) == ("alpha", ("alpha", "tau"))


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        (ej.GammaKernel(4.0, 1.3, shift=1.2), stats.gamma(a=(4 / 1.3) ** 2, scale=1.3**2 / 4, loc=1.2)),
        (ej.GammaKernel(2.0, 3.0), stats.gamma(a=4 / 9, scale=4.5)),
        (ej.LogNormalKernel(np.exp(1.125), np.sqrt(np.expm1(0.25)) * np.exp(1.125)), stats.lognorm(0.5, scale=np.e)),
        (ej.HistogramKernel([0.25, 0.75], edges=[1.0, 2.0, 5.0]), stats.uniform(1, 4)),
        (ej.FunctionKernel(ej.Ramp([0, 7, 0], at=[1, 2, 5]), until=6), stats.triang(0.25, loc=1, scale=4)),
    ],
)
def test_a_kernel_integrates_as_its_distribution(kernel, exact):
    lags, masses = prepare(ej.with_delay(SIR, kernel), "test").delay.atoms(np.array([2.7]))
    assert masses[lags < 2.7].sum() == pytest.approx(exact.cdf(2.7), abs=1e-7)
    assert lags @ masses == pytest.approx(exact.mean(), rel=1e-7)


@pytest.mark.parametrize(
    ("delay", "exact"),
    [
        (ej.GammaDelay(mean=2.0, sd=3.0), stats.gamma(a=4 / 9, scale=4.5)),
        (ej.LogNormalDelay(mean=np.exp(0.5), sd=np.sqrt(np.e * np.expm1(1))), stats.lognorm(1.0)),
    ],
)
def test_a_reporting_delay_serves_as_a_kernel(delay, exact):
    lags, masses = prepare(ej.with_delay(SIR, delay), "test").past()["past I"].atoms(np.array([2.7]))
    assert masses[lags < 2.7].sum() == pytest.approx(exact.cdf(2.7), abs=1e-7)


class GammaWait(ej.DelayModel):
    wait: ej.Parameter
    compartments = ("S", "I")
    infected = ("I",)

    def past(self):
        return {"then": ej.Past("I", ej.GammaDelay(mean=self.wait, sd=self.wait))}

    def flows(self, t, y):
        return {"infection": ej.Infection("S", "I", 0.5 * y["S"] * y["then"] / y.total)}


def test_a_delay_that_the_model_makes_may_hold_a_prior():
    # With an exponential wait w, the growth rate r solves r (1 + r w) = 0.5, so w = 4 gives 0.25.
    model = GammaWait(dist.LogNormal(1, 1), population=1e12, initial={"I": 1e3})
    days = np.arange(1.0, 13)
    infected = 1e3 * (4 * np.exp(0.25 * days) - np.exp(-0.5 * days)) / 3
    fitted = ej.fit(model, ej.Prevalence("I", np.round(infected), noise=ej.Poisson()))
    assert fitted["wait"] == pytest.approx(4, rel=2e-3)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (GammaWait(-1.0, **SEED), "mean must be above 0"),
        (GammaWait(ej.Steps([1, 2], at=[5]), **SEED), "same at all times"),
        (ej.with_delay(SIR, ej.DiscreteDelay([0.5, 0.5], first_lag=1)), "ej.HistogramKernel .* got DiscreteDelay"),
        (ej.with_delay(SIR, -1.0), "delay must not be negative"),
        (behaviour(-2.0), "must not be negative"),
        (ej.with_delay(SIR, ej.Steps([1, 2], at=[5])), "same at all times"),
        (ej.with_delay(SIR, 9.0, memory=5), "memory=5 cuts off delay"),
        (
            ej.with_delay(SIR, ej.GammaKernel(5, 4), memory=20),
            f"with {stats.gamma.sf(20, 25 / 16, scale=3.2):.2g} of its mass",
        ),
        (ej.with_delay(SIR, ej.GammaKernel(5, 0)), "sd must be above 0"),
        (ej.with_delay(SIR, ej.HistogramKernel([1.2, -0.2], edges=[0, 1, 2])), "must not be negative"),
        (ej.with_delay(SIR, ej.HistogramKernel([0.5, 0.3], edges=[0, 1, 2])), "cut off with mass left"),
        (ej.with_delay(SIR, ej.FunctionKernel(ej.Ramp([1, -1, 0], at=[0, 1, 2]), until=3)), "must not be negative"),
        (ej.with_delay(SIR, ej.FunctionKernel(lambda s: jnp.exp(-s), until=3)), "0.05 of its mass left"),
        (ej.with_delay(SIR, 1.0, history={"S": 1.0}), "Unknown delayed compartment"),
        (ej.diffuse(ej.with_delay(SIR, 1.0), size=1, cells=4, diffusivity=1), "cannot be applied to DelayedInfection"),
    ],
)
def test_bad_delays_are_refused_with_the_reason(model, reason):
    with pytest.raises(ej.InputError, match=reason):
        ej.simulate(model, 40)


def test_a_model_that_adds_up_its_own_total_draws_a_warning_and_no_other_does():
    two_sexes = ej.models.TwoSexSIS(0.6, 0.3, 0.1, 0.2, initial={"S.m": 0.5})
    with pytest.warns(ej.EpijaxWarning, match="would count the past infected"):
        prepare(ej.with_delay(two_sexes, 1.0), "test")
    with pytest.warns(ej.EpijaxWarning, match="would count the weighted infected"):
        prepare(ej.with_age(two_sexes, oldest=4, cells=4, infectivity=2.0), "test")
    saturating = ej.with_incidence(SIR, ej.Saturating(3.0))
    by_group = ej.stratify(saturating, groups=["a", "b"], population=[1, 3], contacts=[[2, 1], [0.5, 3]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prepare(ej.with_delay(by_group, 1.0), "test")


def test_a_bad_delay_is_refused_beside_a_prior():
    model = ej.with_delay(ej.models.SIR(dist.HalfNormal(1), 0.2, **SEED), -1.0)
    with pytest.raises(ej.InputError, match="delay must not be negative"):
        ej.fit(model, ej.Incidence("infection", np.ones(9)))
