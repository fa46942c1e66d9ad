"""Every measure on the peak of SIR, which has a closed form."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej

N, UNTIL = 1e6, 120
MODEL = ej.models.SIR(
    beta=dist.Uniform(0.4, 0.8), gamma=dist.Uniform(0.1, 0.25), population=N, initial={"I": dist.Uniform(50, 150)}
)
PRIORS = {"beta": stats.uniform(0.4, 0.4), "gamma": stats.uniform(0.1, 0.15), "initial.I": stats.uniform(50, 100)}
NAMES = list(PRIORS)


def peak(run):
    return run["I"].max()


def exact_peak(beta, gamma, seeds):
    threshold = N * gamma / beta
    return N - threshold * (1 + np.log((N - seeds) / threshold))


def exact_peak_at(points):
    return exact_peak(*(prior.ppf(column) for prior, column in zip(PRIORS.values(), points.T, strict=True)))


@pytest.fixture(scope="module")
def scipy_indices():
    return stats.sobol_indices(func=lambda x: exact_peak(*x), n=2**15, dists=list(PRIORS.values()), rng=1)


def test_sobol_indices_agree_with_scipy_on_the_closed_form(scipy_indices):
    table = ej.sobol(MODEL, output=peak, until=UNTIL, draws=4096, seed=0).loc[NAMES]
    for kind, expected in {"first": scipy_indices.first_order, "total": scipy_indices.total_order}.items():
        np.testing.assert_allclose(table[kind], expected, atol=0.02)
        lower, upper = (table[f"{kind}_{end}"].to_numpy()[:2] for end in ("lower", "upper"))
        assert np.all((lower < expected[:2]) & (expected[:2] < upper) & (upper - lower < 0.1))


def test_sobol_indices_over_time_follow_exponential_growth():
    table = ej.sobol(MODEL, lambda run: run["I"], until=3, draws=1000)
    for t in (1.0, 3.0):
        expected = stats.sobol_indices(
            func=lambda x, t=t: x[2] * np.exp((x[0] - x[1]) * t), n=2**14, dists=list(PRIORS.values()), rng=1
        )
        np.testing.assert_allclose(table.xs(t, level="t").loc[NAMES, "total"], expected.total_order, atol=0.02)
    assert table.loc[("beta", 0.0), "total"] == 0


def test_morris_effects_are_those_of_the_closed_form():
    table = ej.morris(MODEL, peak, UNTIL, paths=400).loc[NAMES]
    points = (np.indices([8, 8, 8]).reshape(3, -1).T + 0.5) / 8
    for column, name in enumerate(NAMES[:2]):
        low = points[points[:, column] < 0.5]
        effects = (exact_peak_at(low + 0.5 * np.eye(3)[column]) - exact_peak_at(low)) / 0.5
        row = table.loc[name]
        assert abs(row["mu"] - effects.mean()) < 4 * row["mu_star_error"] + 0.003 * row["mu_star"]  # daily output
        assert row["mu_star"] == pytest.approx(abs(row["mu"]))
        assert row["sigma"] == pytest.approx(effects.std(), rel=0.15)
    assert table.loc["initial.I", "mu_star"] < 0.01 * table.loc["beta", "mu_star"]


def test_prcc_agrees_with_the_inverse_of_the_rank_correlation_matrix():
    table = ej.prcc(MODEL, peak, UNTIL).loc[NAMES]
    points = np.random.default_rng(0).random((100_000, 3))
    precision = np.linalg.inv(stats.spearmanr(np.column_stack([points, exact_peak_at(points)])).statistic)
    expected = -precision[3, :3] / np.sqrt(precision[3, 3] * np.diag(precision)[:3])
    np.testing.assert_allclose(table["prcc"][:2], expected[:2], atol=0.01)
    assert abs(table.loc["initial.I", "prcc"]) < 4 / np.sqrt(1000) and table.loc["beta", "p_value"] < 1e-10
    assert np.all((table["lower"] < table["prcc"]) & (table["prcc"] < table["upper"]))


def test_derivatives_match_the_closed_form_and_bound_the_total_indices(scipy_indices):
    table = ej.dgsm(MODEL, peak, UNTIL, every=0.125).loc[NAMES]
    points = stats.qmc.Sobol(3, rng=1).random(2**14)
    beta, gamma, seeds = (prior.ppf(column) for prior, column in zip(PRIORS.values(), points.T, strict=True))
    slope = N * gamma / beta**2 * np.log((N - seeds) * beta / (N * gamma))
    peaks = exact_peak(beta, gamma, seeds)
    per_score = slope * 0.4 * stats.norm.pdf(stats.norm.ppf(points[:, 0]))
    expected = [slope.mean(), (slope * beta / peaks).mean(), (per_score**2).mean() / peaks.var()]
    np.testing.assert_allclose(table.loc["beta", ["derivative", "elasticity", "bound"]], expected, rtol=0.03)
    assert np.all(table["bound"][:2] > scipy_indices.total_order[:2]) and table.loc["initial.I", "bound"] < 0.01


WALK = ej.with_parameters(MODEL, {"beta": ej.RandomWalk(0.5, scale=0.2)})


def test_a_walk_is_one_parameter_that_matters_only_after_its_first_step():
    table = ej.sobol(WALK, lambda run: run["I"], until=15, draws=256)["total"]
    assert table["beta.steps"][7.0] < 1e-12 and table["beta.steps"][15.0] > 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ej.sobol(ej.models.SIR(beta=0.5, gamma=0.2), peak, 10), "at least one prior"),
        (lambda: ej.sobol(MODEL, "I", 10), "must be a function of a run"),
        (lambda: ej.sobol(MODEL, lambda run: float(run["I"].max()), 10), "traceable by JAX"),
        (lambda: ej.sobol(MODEL, lambda run: run["X"], 10), "Unknown compartment 'X'"),
        (lambda: ej.sobol(MODEL, lambda run: None, 10), "must return a number"),
        (lambda: ej.sobol(MODEL, peak, 10, draws=0), "draws must be a whole number"),
        (lambda: ej.morris(MODEL, peak, 10, levels=5), "levels must be even"),
        (lambda: ej.prcc(WALK, peak, 15), "beta.steps is not one"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ej.InputError, match=message):
        call()
