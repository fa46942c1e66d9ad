import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy.interpolate import BSpline

import epijax as ej
from benchmarks.workloads import italy_cases, italy_problem
from epijax.core.parameters import normalise
from epijax.inference.priors.sites import draw_priors, prepare_with_priors, realise, sites_of

MOBILITY = np.array([[0.0, 1.0], [-0.5, 0.0], [-1.0, 2.0]])

PROCESSES = {
    "walk": ej.RandomWalk(0.4),
    "bounded walk": ej.RandomWalk(0.4, below=0.5),
    "reverting": ej.MeanReverting(0.4, level=dist.LogNormal()),
    "trend": ej.DampedTrend(0.4),
    "spline": ej.RandomSpline(0.4),
    "gaussian": ej.GaussianProcess(0.4),
    "gaussian by group": ej.GaussianProcess([0.4, 0.4], length=dist.LogNormal()),
    "regression on a walk": ej.Regression(ej.RandomWalk(0.4), [0.0, -0.5, -1.0]),
}


def holding(process):
    return normalise({"beta": process})


@eqx.filter_jit
def _values(tree, draw, horizon, times):
    return realise(tree, draw, horizon)["beta"].tabulate(np.array(times))


def values(process, horizon, times, **draw):
    draw = {f"beta.{name}": np.asarray(value, float) for name, value in draw.items()}
    return np.asarray(_values(holding(process), draw, horizon, tuple(map(float, times))))


@pytest.mark.parametrize("name", PROCESSES)
def test_a_process_begins_at_its_start_and_a_longer_horizon_changes_nothing_before_it(name):
    tree, times, rng = holding(PROCESSES[name]), tuple(np.linspace(0, 19.99, 41).tolist()), np.random.default_rng(0)
    short, long = sites_of(tree, 20), sites_of(tree, 50)
    draw = {site: rng.uniform(0.1, 0.9, found["shape"]) for site, found in long.items()}
    cut = {site: draw[site][: found["shape"][0]] if found["over_time"] else draw[site] for site, found in short.items()}
    assert [site for site in short if short[site] != long[site]] == [site for site in short if site.endswith("steps")]
    early = np.asarray(_values(tree, cut, 20, times))
    np.testing.assert_allclose(early, _values(tree, draw, 50, times), rtol=1e-12)
    np.testing.assert_allclose(early[0], 0.4)
    assert early.std() > 0.01


def test_a_walk_multiplies_and_a_bounded_one_moves_its_odds():
    steps = np.log([2, 3])
    np.testing.assert_allclose(values(ej.RandomWalk(1, scale=1), 21, [6.9, 7, 14], steps=steps), [1, 2, 6])
    bounded = values(ej.RandomWalk(0.5, scale=1, below=1), 21, [6.9, 7, 14], steps=steps)
    np.testing.assert_allclose(bounded, [1 / 2, 2 / 3, 6 / 7])


def test_mean_reversion_follows_its_recurrence():
    steps, logs = [0.3, -0.1, 0.0, 0.2], [np.log(2)]
    for step in steps:
        logs.append(np.log(0.5) + np.exp(-7 / 10) * (logs[-1] - np.log(0.5)) + step)
    found = values(ej.MeanReverting(2, level=0.5, memory=10, scale=1), 35, 7 * np.arange(5), steps=steps)
    np.testing.assert_allclose(np.log(found), logs)


@pytest.mark.parametrize(("damping", "logs"), [(0.5, [0, 1, 1.5, 3.75]), (0, [0, 1, 1, 3]), (1, [0, 1, 2, 5])])
def test_a_trend_fades_by_its_damping(damping, logs):
    found = values(ej.DampedTrend(1, scale=1, damping=damping), 28, 7 * np.arange(4), steps=[1, 0, 2])
    np.testing.assert_allclose(np.log(found), logs, atol=1e-12)


def test_the_spline_matches_scipy():
    steps, times = np.random.default_rng(0).normal(size=5), np.linspace(0, 21, 30)
    curve = BSpline(7.0 * np.arange(-3, 7), np.cumsum([0, *steps]), 3)
    found = values(ej.RandomSpline(1, scale=1), 21, times, steps=steps)
    np.testing.assert_allclose(np.log(found), curve(times) - curve(0), atol=1e-12)


def test_a_spline_by_group_gives_the_same_at_one_time_as_in_a_table():
    draw = {"beta.steps": np.random.default_rng(0).normal(size=(4, 2))}
    spline = jax.device_get(eqx.filter_jit(realise)(holding(ej.RandomSpline([1, 2], scale=1)), draw, 14)["beta"])
    table = spline.tabulate(np.array([0.0, 9.5]))
    np.testing.assert_allclose([[1, 2], spline(9.5), jax.jit(lambda one, t: one(t))(spline, 9.5)], table[[0, 1, 1]])


def test_the_gaussian_process_is_a_stationary_autoregression_near_a_matern():
    tree, times = holding(ej.GaussianProcess(1, scale=0.5, length=20, every=2)), 2.0 * np.arange(31)
    draws = draw_priors(tree, 60, 20_000, 0)
    logs = np.log(jax.jit(jax.vmap(lambda draw: realise(tree, draw, 60)["beta"].tabulate(times)))(draws))
    scaled = np.sqrt(3) * times[1:16] / 20
    correlation = (1 + np.arange(1, 16) * np.tanh(scaled[0])) * np.exp(-scaled)  # of an AR(2) with a double root
    matern = (1 + scaled) * np.exp(-scaled)
    for first in (0, 15):
        found = (logs[:, first + 1 : first + 16] - logs[:, [first]]).var(axis=0)
        np.testing.assert_allclose(found, 2 * 0.5**2 * (1 - correlation), rtol=0.05)
        np.testing.assert_allclose(1 - found / (2 * 0.5**2), matern, atol=0.03)


def test_change_points_ramp_between_levels():
    changes, ramp = ej.ChangePoints([4, 2, 3], at=[10, 20], over=[4, 2]), ej.Ramp([4, 2, 2, 3], at=[10, 14, 20, 22])
    times = np.linspace(0, 30, 61)
    np.testing.assert_allclose(changes.tabulate(times), ramp.tabulate(times))
    assert sorted(np.concatenate(changes.breaks())) == [10, 14, 20, 22]


def test_change_points_out_of_order_stay_within_their_levels():
    found = ej.ChangePoints([1, 9, 0.1], at=[12, 10], over=5).tabulate(np.linspace(0, 30, 61))
    assert (found.min(), found[-1]) == pytest.approx((0.1, 0.1))


def test_a_regression_follows_its_rows_and_then_holds_the_last():
    found = values(ej.Regression(2, MOBILITY), 200, [0.5, 1.5, 2.5, 199], effects=[1.0, 0.1])
    np.testing.assert_allclose(found, 2 * np.exp([0.1, -0.5, -0.8, -0.8]))


def test_dated_covariates_are_placed_by_the_origin():
    weekly = pd.Series([9.0, 1.0, 2.0], pd.date_range("2020-02-23", periods=3, freq="7D"))
    found = values(ej.Regression(1, weekly, effects=1.0, origin="2020-02-27"), 9, [0, 2.9, 3, 8])
    np.testing.assert_allclose(np.log(found), [1, 1, 2, 2])


def realised(model, **draw):
    model, _ = prepare_with_priors(model, 14, "sample")
    return eqx.filter_jit(realise)(model, {name: np.asarray(value) for name, value in draw.items()}, 14)


def test_priors_on_r0_and_a_duration_set_the_rates():
    initial = {"I": dist.LogNormal(), "E": ej.SameAs("initial.I")}
    model = ej.models.SEIR(
        beta=ej.FromR0(dist.LogNormal()),
        sigma=1,
        gamma=ej.FromDuration(dist.LogNormal()),
        population=99,
        initial=initial,
    )
    found = realised(model, **{"beta.r0": 3.0, "gamma.duration": 5.0, "initial.I": 2.0})
    assert (found.beta, found.gamma) == pytest.approx((0.6, 0.2))


def test_r0_may_walk_in_a_model_with_groups():
    contacts = np.array([[3.0, 1.0], [0.5, 2.0]])
    plain = ej.models.SIR(beta=ej.FromR0(ej.RandomWalk(2, scale=1)), gamma=0.25, initial={"I": 1})
    model = ej.stratify(plain, groups=["a", "b"], population=[100, 300], contacts=contacts)
    beta = realised(model, **{"beta.r0.steps": np.log([0.5])}).base.beta
    np.testing.assert_allclose([beta(0.0), beta(8.0)], np.array([2, 1]) * 0.25 / np.linalg.eigvals(contacts).max())


class TwoRoutes(ej.Model):
    beta: ej.Parameter
    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        infection = ej.Infection("S", "I", (self.beta + 0.1) * y["S"] * y["I"])
        return {"infection": infection, "recovery": ej.Flow("I", "S", y["I"])}


DATED = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020-03-01", periods=3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ej.RandomWalk(0), "start must be above 0"),
        (lambda: ej.RandomWalk(1, every=0), "every must be"),
        (lambda: ej.RandomWalk([1, 2], scale=[1, 2]), "scale must be one number"),
        (lambda: ej.RandomWalk(1, below=1), "less than below=1"),
        (lambda: ej.RandomSpline(dist.LogNormal(), below=1), "less than below=1"),
        (lambda: ej.MeanReverting(0.5, level=2, below=1), "level must be less than"),
        (lambda: ej.MeanReverting(1, memory=-1), "memory must be above 0"),
        (lambda: ej.DampedTrend(1, damping=1.5), "at most 1"),
        (lambda: ej.GaussianProcess(1, length=0), "length must be above 0"),
        (lambda: ej.ChangePoints([1, 2], at=[1, 2]).check("beta"), "one more value than times"),
        (lambda: ej.ChangePoints([1, 2], at=[1], over=0).check("beta"), "over must be above 0"),
        (lambda: ej.Regression(1, [1, np.nan]), "not at t = 2"),
        (lambda: ej.Regression(-1, MOBILITY), "baseline must be above 0"),
        (lambda: ej.Regression(1, MOBILITY, effects=[1.0]), "each of its 2"),
        (lambda: ej.Regression(1, DATED), "takes origin="),
        (lambda: ej.Regression(1, DATED, origin="2020-02-01"), "must begin by t = 0"),
        (lambda: ej.Regression(1, DATED.iloc[[0, 2]], origin="2020-03-01", every=1), "none left out"),
        (lambda: ej.FromDuration(-4), "duration must be above 0"),
        (lambda: realised(TwoRoutes(ej.FromR0(dist.LogNormal()))), "proportional to beta"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ej.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "process",
    [ej.MeanReverting(np.array([0.4, 0.2]), level=dist.LogNormal()), ej.DampedTrend(0.4)],
    ids=["reverting", "trend"],
)
def test_the_steps_that_are_sampled_keep_volume_and_fix_the_path_whatever_its_memory(process):
    def sites(memory, steps=None):
        given = {"beta.memory": 40 * memory, "beta.damping": memory, "beta.steps": steps}
        with handlers.trace() as trace, handlers.substitute(data=given), handlers.seed(rng_seed=0):
            holding(process)["beta"].realise("beta", 42)
        return trace

    moved, paths = np.random.default_rng(0).normal(size=sites(0.5)["beta.steps"]["value"].shape), []
    for memory in (0.2, 0.9):
        forward, back = sites(memory)["beta.steps"]["infer"]["reparameterisation"]
        np.testing.assert_allclose(back(forward(moved)), moved)
        assert np.linalg.det(jax.jacfwd(forward)(moved).reshape(moved.size, -1)) == pytest.approx(1)
        paths.append(sites(memory, forward(moved))["beta"]["value"])
    np.testing.assert_allclose(*paths)


@pytest.mark.slow
def test_with_nothing_to_learn_the_sampler_returns_a_trends_prior():
    model = ej.models.SIR(ej.DampedTrend(0.3, scale=0.1), 0.2, population=1e6, initial={"I": 10})
    post = ej.sample(model, ej.Incidence("infection", np.ones(8), every=7, noise=ej.Normal(1e9)), draws=1000)
    assert post["beta.damping"].mean() == pytest.approx(0.5, abs=0.03)  # Beta(2, 2)
    assert post["beta.damping"].std() == pytest.approx(np.sqrt(1 / 20), rel=0.08)
    np.testing.assert_allclose(post["beta.steps"].std(axis=(0, 1)), 0.1, rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ej.MeanReverting, ej.DampedTrend, ej.GaussianProcess])
def test_each_process_converges_on_italy_with_short_trajectories(public_data, kind):
    model, seen = italy_problem(italy_cases(public_data))
    post = ej.sample(ej.with_parameters(model, {"beta": kind(model.beta.start)}), seen)
    assert post.diagnostics.max_rhat <= 1.01 and post.diagnostics.min_ess >= 400 and not post.diagnostics.divergences
    assert post.statistics["n_steps"].mean() < 60
