"""The filter against sums over every state of a small ward."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from benchmarks.stochastic_workloads import WARD_CASES, ward, ward_day, ward_exactly

VALUES = {"beta": 0.7, "gamma": 0.3}
OPTIONS = {"stochastic": "euler", "step": 1, "particles": 4000, "replicates": 24}
EXACT = ward_exactly(ward_day(**VALUES))
DAYS = pd.date_range("2024-03-01", periods=len(WARD_CASES))


def filtered_ward(cases=WARD_CASES, values=VALUES, **options):
    seen = pd.Series(cases, DAYS[: len(cases)])
    return ej.particle_filter(*ward(1.0, 1.0, seen), parameters=values, **OPTIONS | options)


@pytest.fixture(scope="module")
def filtered():
    return filtered_ward()


def test_the_likelihood_and_its_terms_are_the_exact_ones(filtered):
    assert abs(filtered.log_likelihood - EXACT["terms"].sum()) < 4 * filtered.error < 0.06
    rows = filtered.rows()
    assert list(rows.index) == list(DAYS[np.isfinite(WARD_CASES)])
    np.testing.assert_allclose(rows["log_likelihood"], EXACT["terms"][np.isfinite(WARD_CASES)], atol=0.03)
    assert rows["log_likelihood"].sum() == pytest.approx(filtered.log_likelihood)
    assert rows["effective"].between(500, 4000).all()


def test_the_stated_error_is_the_spread_between_seeds_and_a_seed_fixes_the_result(filtered):
    others = [filtered_ward(seed=seed, replicates=8) for seed in range(1, 41)]
    misses = np.array([one.log_likelihood for one in others]) - EXACT["terms"].sum()
    assert np.sqrt(np.mean(misses**2) / np.mean([one.error**2 for one in others])) == pytest.approx(1, abs=0.35)
    np.testing.assert_array_equal(filtered_ward().replicates, filtered.replicates)


def test_the_mean_likelihood_is_unbiased_with_a_handful_of_particles_for_each_parameter_set():
    betas = np.array([0.5, 0.7, 1.2])
    with pytest.warns(ej.EpijaxWarning, match="of 3 parameter sets"):
        sets = filtered_ward(values={"beta": betas, "gamma": 0.3}, particles=16, replicates=1000)
    exact = np.array([ward_exactly(ward_day(beta, 0.3))["terms"].sum() for beta in betas])
    assert (np.abs(sets.log_likelihood - exact) < 4 * sets.error).all()
    assert (sets.error < 0.1).all()
    assert sets.rows().index.names == ["set", "date"]
    with pytest.raises(ej.InputError, match="one parameter set"):
        sets.band("I")


def test_bands_are_given_the_data_so_far(filtered):
    band, below = filtered.band("I"), np.cumsum(EXACT["filtered"][1:], axis=1)
    for column, share in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        margin = 5 * np.sqrt(share * (1 - share) / 5000)
        assert ((below < share - margin).sum(axis=1) <= band[column]).all()
        assert (band[column] <= (below < share + margin).sum(axis=1)).all()
    assert filtered.band("infection")["lower"].iloc[3] >= 1  # three were reported


def test_paths_are_given_all_the_data(filtered):
    paths, sizes = filtered.paths(4000), np.arange(21)
    np.testing.assert_allclose(paths["I"].mean(axis=0), EXACT["smoothed"] @ sizes, atol=0.15)
    assert np.abs((EXACT["smoothed"] - EXACT["filtered"]) @ sizes).max() > 0.5
    np.testing.assert_array_equal(np.diff(paths["I"]), paths.flow("infection") - paths.flow("recovery"))


def test_the_score_is_the_gradient_of_the_exact_log_likelihood(filtered):
    score = filtered.score()
    for name, value in VALUES.items():
        up, down = (ward_exactly(ward_day(**VALUES | {name: value + h}))["terms"].sum() for h in (1e-5, -1e-5))
        assert abs(score["gradient"][name] - (up - down) / 2e-5) < 4 * score["error"][name] < 0.3


def test_new_rows_carry_the_filter_on(filtered, monkeypatch):
    early = filtered_ward(WARD_CASES[:5])  # its last row is missing
    early.band("I")
    begun, run = [], type(early._run).__call__
    monkeypatch.setattr(type(early._run), "__call__", lambda *a, **k: begun.append(int(a[2])) or run(*a, **k))
    later = early.update(ward(1.0, 1.0, pd.Series(WARD_CASES, DAYS))[1])
    assert set(begun) == {4}
    np.testing.assert_array_equal(later.replicates, filtered.replicates)
    pd.testing.assert_frame_equal(later.band("I"), filtered.band("I"))
    revised = np.append(2, WARD_CASES[1:])
    again = early.update(ward(1.0, 1.0, pd.Series(revised, DAYS))[1])
    np.testing.assert_array_equal(again.replicates, filtered_ward(revised).replicates)


def test_a_case_after_a_fade_out_kills_every_particle_and_is_named():
    with pytest.warns(ej.EpijaxWarning, match=r"died on 2024-03-03, where 'infection' is 1\..*with_imports") as caught:
        dead = filtered_ward(np.array([0, 0, 1, 0.0]), {"beta": 1e-9, "gamma": 30.0})
    assert caught[0].message.kind == "particles_died"
    assert (dead.log_likelihood, dead.error) == (-np.inf, np.inf)
    assert dead.rows()["log_likelihood"].tolist() == pytest.approx([0, 0, -np.inf])
    assert len(dead.band("I")) == 2
    with pytest.raises(ej.SolveError, match="2024-03-03"):
        dead.paths()


def test_an_outlier_is_named():
    with pytest.warns(ej.EpijaxWarning, match="on 2024-03-04, where 'infection' is 90. That looks like an outlier"):
        doubtful = filtered_ward(np.array([1, 0, 2, 90, 1, 0.0]))
    assert [check.kind for check in doubtful.checks] in (["monte_carlo_error"], ["particles_died"])


MODEL, SEEN = ward(0.7, 0.3)


class RunningTotal(ej.Observation):
    def quantity(self, run):
        return run.flow(self.source).cumsum()


def sir(**changes):
    return ej.with_parameters(MODEL, changes)


@pytest.mark.parametrize(
    ("model", "seen", "options", "message"),
    [
        (MODEL, SEEN, {"stochastic": "exact"}, '"binomial" or "euler"'),
        (MODEL, SEEN, {"particles": 1}, "particles must be a whole number"),
        (MODEL, SEEN, {"parameters": {"bta": 1.0}}, "Did you mean 'beta'"),
        (MODEL, SEEN, {"parameters": {"beta": [1, 2], "gamma": [1, 2, 3]}}, "as many rows"),
        (MODEL, SEEN, {"parameters": {"beta": -1.0}}, "beta must"),
        (sir(beta=dist.Uniform(0, 1)), SEEN, {}, "needs a value for beta"),
        (sir(beta=ej.DampedTrend(0.5, scale=0.1)), SEEN, {}, "beta: .* cannot follow DampedTrend"),
        (sir(beta=ej.RandomWalk(0.5, scale=0.1, every=2.5)), SEEN, {}, "every must be a multiple of 1"),
        (ej.models.SIR(beta=0.5, gamma=0.2, initial={"I": 0.01}), SEEN, {}, "count whole people"),
        (ej.pulse(MODEL, "S", "R", at=[3], share=0.3), SEEN, {}, "a trigger or a pulse"),
        (ej.diffuse(MODEL, diffusivity=1.0, size=10.0, cells=8), SEEN, {}, "flows in continuous time"),
        (MODEL, RunningTotal("infection", WARD_CASES, noise=ej.Poisson()), {}, "RunningTotal.quantity must"),
    ],
)
def test_what_a_filter_cannot_take_is_refused_by_name(model, seen, options, message, compilations):
    with pytest.raises(ej.InputError, match=message):
        ej.particle_filter(model, seen, **options)
    assert not any("call" in str(name) for name in compilations)


def test_options_of_a_stochastic_fit_are_refused_elsewhere():
    model = sir(beta=dist.Uniform(0, 1))
    with pytest.raises(ej.InputError, match="step is for stochastic fits"):
        ej.fit(model, SEEN, step=0.5)
    with pytest.raises(ej.InputError, match="leave out method='laplace'"):
        ej.sample(model, SEEN, stochastic="euler", method="laplace")
