import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, linalg, stats

import epijax as ej
from tests import oracles


def seir(population, seeds):
    return ej.models.SEIR(beta=0.5, sigma=1 / 3, gamma=0.2, population=population, initial={"I": seeds})


def test_the_mean_approaches_the_ode_as_the_population_grows():
    exact = oracles.seir(0.5, 1 / 3, 0.2, until=60, population=1.0, infected=0.01)["I"]
    gaps = []
    for population in (100, 10_000, 10**8):
        runs = ej.simulate_stochastic(seir(population, population // 100), 60, runs=128)
        gaps.append(np.abs(runs["I"].mean(axis=0) / population - exact).max() / exact.max())
        people = np.stack([runs[name] for name in "SEIR"])
        assert runs.ok.all() and (people >= 0).all() and (people % 1 == 0).all()
        assert (people.sum(axis=0) == population).all()
        np.testing.assert_array_equal(runs.flow("onset") - runs.flow("recovery"), np.diff(runs["I"]))
    assert gaps[0] > 0.2 > 0.02 > gaps[1] and gaps[2] < 0.005
    assert gaps[2] < 1.2 * runs.error[0]
    with pytest.warns(ej.EpijaxWarning, match="The step moves the mean"):
        ej.simulate_stochastic(ej.with_parameters(seir(1000, 1), {"beta": 4.0}), 60, runs=1, step=1)


def final_sizes(susceptible, r0):
    """The exact distribution of the infections that follow one case, from the chain of events."""
    reach = np.zeros((susceptible + 1, susceptible + 3))
    reach[susceptible, 1] = 1
    for left in range(susceptible, -1, -1):
        infects = r0 * left / (r0 * left + susceptible + 1)
        for cases in range(susceptible + 1, 0, -1):
            reach[left - 1, cases + 1] += reach[left, cases] * infects
            reach[left, cases - 1] += reach[left, cases] * (1 - infects)
    return reach[::-1, 0]


def test_the_exact_method_has_the_exact_distribution_of_final_sizes():
    model = ej.models.SIR(beta=2.0, gamma=1.0, population=10, initial={"I": 1})
    runs = ej.simulate_stochastic(model, 40, runs=10_000, method="exact", every=20)
    counts = np.bincount(runs.flow("infection").sum(axis=1).astype(int), minlength=10)
    assert stats.chisquare(counts, 10_000 * final_sizes(9, 2.0)).pvalue > 0.001


@pytest.mark.parametrize(("r0", "cases"), [(2.0, 1), (4.0, 1), (1.5, 2), (0.7, 1)])
def test_extinction_is_one_over_r0_for_each_first_case(r0, cases):
    model = ej.models.SIR(beta=0.2 * r0, gamma=0.2, population=1e6, initial={"I": cases})
    extinct = ej.extinction(model, runs=3000, outbreak=150 if r0 > 1 else 2000)
    assert abs(extinct.value - min(1, r0**-cases)) <= 3 * extinct.error


def test_extinction_warns_of_runs_that_are_not_settled():
    model = ej.models.SIR(beta=0.002, gamma=0.001, population=1e6, initial={"I": 1})
    with pytest.warns(ej.EpijaxWarning, match="neither died out nor reached 500"):
        ej.extinction(model, runs=20)


class Ward(ej.Model):
    """Arrivals, and two competing ways out."""

    arrivals: ej.Parameter
    compartments = ("H", "R", "D")

    def flows(self, t, y):
        return {
            "admission": ej.Flow(None, "H", self.arrivals),
            "recovery": ej.Flow("H", "R", 0.3 * y["H"]),
            "death": ej.Flow("H", "D", 0.1 * y["H"]),
        }


@pytest.mark.parametrize("method", ["binomial", "exact"])
@pytest.mark.slow
def test_births_competing_flows_and_schedules_have_the_right_mean_and_variance(method):
    model = Ward(ej.Ramp([0.0, 20.0], at=[1.5, 4.25]), initial={"H": 30})
    runs = ej.simulate_stochastic(model, 5, runs=1000, method=method)

    def died_within(time):
        return 0.25 * (1 - np.exp(-0.4 * time))

    later = integrate.quad(lambda t: np.interp(t, [1.5, 4.25], [0, 20]) * died_within(5 - t), 0, 5, points=[1.5, 4.25])
    mean, variance = np.add(stats.binom.stats(30, died_within(5)), later[0])
    deaths = runs["D"][:, -1]
    assert abs(deaths.mean() - mean) < 4 * stats.sem(deaths) + 0.005 * mean
    assert deaths.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))
    assert not runs.flow("admission")[:, 0].any()


@pytest.mark.slow
def test_noise_on_a_rate_is_a_gamma_process():
    base = ej.models.SIR(beta=0.0, gamma=0.2, population=1e8, initial={"I": 1e8})
    noisy = ej.with_rate_noise(base, {"recovery": 0.5})
    left = ej.simulate_stochastic(noisy, 3, runs=2000, method="euler", step=0.25)["I"][:, -1]
    assert stats.kstest(-np.log(left / 1e8) / 0.2, stats.gamma(3 / 0.25, scale=0.25).cdf).pvalue > 0.001
    with pytest.raises(ej.InputError, match="Noise on a rate"):
        ej.simulate_stochastic(noisy, 3, method="exact")
    with pytest.raises(ej.InputError, match="Did you mean 'recovery'"):
        ej.simulate_stochastic(ej.with_rate_noise(base, {"recover": 0.5}), 3)


def test_travellers_are_whole_people_who_follow_the_movement_matrix():
    movement = np.array([[0, 0.2, 0.1], [0, 0, 0.3], [0.05, 0, 0]])
    base = ej.models.SIS(beta=0.0, gamma=0.0, initial={"I": 10})
    model = ej.patches(base, groups=["a", "b", "c"], population=[60, 25, 15], movement=movement)
    runs = ej.simulate_stochastic(model, 3, runs=1000, method="exact")
    assert (runs["I"] % 1 == 0).all() and (runs["I"].sum(axis=-1) == 10).all()
    assert ((runs["S"] + runs["I"])[:, 0] == [60, 25, 15]).all()
    expected = np.array([6, 2.5, 1.5]) @ linalg.expm(3 * (movement - np.diag(movement.sum(axis=1))))
    assert np.all(np.abs(runs["I"][:, -1].mean(axis=0) - expected) < 4 * stats.sem(runs["I"][:, -1]))


def test_stochasticity_adds_to_the_uncertainty_of_a_prior():
    model = ej.models.SIR(beta=0.0, gamma=dist.Exponential(1.0), population=9, initial={"I": 9})
    ensemble = ej.propagate(model, 1, outputs={"left": lambda run: run["I"][-1]}, stochastic="exact", design="random")
    # exp(-gamma) is uniform, and a binomial count with a uniform chance is uniform too.
    assert stats.chisquare(np.bincount(ensemble["left"].astype(int), minlength=10)).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ej.simulate_stochastic(seir(1, 0.01), 10), "count whole people"),
        (lambda: ej.simulate_stochastic(seir(100, 1), 10, method="gillespie"), "Unknown stochastic method"),
        (lambda: ej.simulate_stochastic(seir(100, 1), 10, seed=-1), "seed must be a whole number"),
        (lambda: ej.extinction(seir(100, 0)), "someone in its `infected`"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ej.InputError, match=message):
        call()
