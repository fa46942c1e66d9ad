import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epijax as ej
from benchmarks.workloads import italy_cases, italy_problem, school_problem
from epijax.data.examples import BOYS_IN_BED
from epijax.inference.density.log_density import Density
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import convergence
from epijax.inference.diagnostics.model_checks import meaningless_r0, pareto_k


def in_bed(beta, gamma):
    def slope(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return solve_ivp(slope, (0, 14), [762, 1], t_eval=np.arange(1, 15), rtol=1e-10, atol=1e-10, method="LSODA").y[1]


def school_log_likelihood(beta, gamma, spread):
    return stats.nbinom.logpmf(BOYS_IN_BED, 1 / spread, 1 / (1 + spread * in_bed(beta, gamma))).sum()


def school_log_posterior(beta, gamma, spread):
    prior = stats.truncnorm.logpdf(beta, -2, np.inf, 2, 1) + stats.truncnorm.logpdf(gamma, -0.8, np.inf, 0.4, 0.5)
    return prior + stats.expon.logpdf(spread, scale=0.2) + school_log_likelihood(beta, gamma, spread)


def maximise(function, start):
    options = {"xatol": 1e-6, "fatol": 1e-9}
    found = optimize.minimize(lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


def test_fit_finds_the_mode_that_scipy_finds():
    best = ej.fit(*school_problem())
    expected, _ = maximise(school_log_posterior, [1.7, 0.5, 0.1])
    assert best.converged
    np.testing.assert_allclose([best["beta"], best["gamma"], best["overdispersion"]], expected, rtol=1e-3)
    np.testing.assert_allclose(best.run["I"][1:], in_bed(best["beta"], best["gamma"]), rtol=1e-4)


def test_the_profile_likelihood_matches_scipys():
    table = ej.profile(*school_problem(), "gamma", values=[0.4, 0.55])
    _, top = maximise(school_log_likelihood, [1.7, 0.5, 0.1])
    for gamma, row in table.iterrows():
        _, value = maximise(lambda beta, spread, gamma=gamma: school_log_likelihood(beta, gamma, spread), [1.7, 0.1])
        assert row["log_likelihood"] == pytest.approx(value - top, abs=1e-3)
    assert table["inside"].tolist() == [False, True]


def test_the_numpyro_model_has_the_same_density():
    model = ej.numpyro_model(*school_problem())
    value = jax.jit(lambda values: log_density(model, (), {}, values)[0])
    assert value({"beta": 1.8, "gamma": 0.5, "I.overdispersion": 0.2}) == pytest.approx(
        school_log_posterior(1.8, 0.5, 0.2)
    )


def test_the_whitened_numpyro_model_has_the_same_posterior_and_is_nearly_a_standard_normal():
    model = ej.numpyro_model(*school_problem(), whitened=True)

    @jax.jit
    def at(position):
        def logs(position):
            sites = log_density(model, (), {}, {"position": position})[1]
            return jax.numpy.log(jax.numpy.stack([sites[k]["value"] for k in ("beta", "gamma", "I.overdispersion")]))

        return log_density(model, (), {}, {"position": position})[0], logs(position)

    (top, centre), (lower, moved) = at(np.zeros(3)), at(np.array([0.1, -0.2, 0.2]))
    assert top - lower == pytest.approx(0.09 / 2, rel=0.2)
    expected = [school_log_posterior(*np.exp(logs)) + logs.sum() for logs in map(np.asarray, (centre, moved))]
    assert top - lower == pytest.approx(expected[0] - expected[1], abs=1e-3)


def test_the_gradient_matches_finite_differences(public_data):
    study = Study.checked(*italy_problem(italy_cases(public_data)), "sample")
    density = Density(study, study.first_method())
    rng = np.random.default_rng(0)
    block = density.target.plain_frame().blocks[0]
    block = block._replace(**{name: rng.uniform(0, 1, getattr(block, name).shape) for name in ("precision", "pull")})
    objective = density.objective(density.plain._replace(blocks=(block,)))
    point = rng.normal(-1, 0.1, density.target.size)
    differences = [
        (objective(point + step)[0] - objective(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))
    ]
    np.testing.assert_allclose(objective(point)[1], differences, rtol=1e-5, atol=1e-4)


def test_a_seed_fixes_the_draws_on_any_number_of_cores(school, monkeypatch):
    monkeypatch.setattr("epijax.runtime.threads.core_count", lambda: 1)
    np.testing.assert_array_equal(ej.sample(*school_problem(), seed=0)["beta"], school["beta"])
    assert not np.array_equal(ej.sample(*school_problem(), seed=1)["beta"], school["beta"])


def school_with(cases, mean=2.0):
    model, seen = school_problem()
    model = ej.with_parameters(model, {"beta": dist.TruncatedNormal(mean, 1.0, low=0.0)})
    return model, ej.Prevalence("I", cases, noise=seen.noise)


def test_new_data_priors_and_draws_need_no_compilation(school, compilations):
    problem = school_with(BOYS_IN_BED.iloc[:12].mask(lambda cases: cases == 76), mean=1.9)
    compilations.clear()  # making a numpyro distribution compiles a few operations
    posterior = ej.sample(*problem, chains=2, draws=1000)
    assert posterior["beta"].shape == (2, 1000) and not compilations


def test_too_few_draws_warn_in_plain_words(school):
    with pytest.warns(ej.EpijaxWarning) as caught:
        posterior = ej.sample(*school_problem(), chains=2, draws=20)
    assert any("independent ones" in str(warning.message) for warning in caught)
    assert posterior.diagnostics.min_ess < 400 and posterior.diagnostics.warnings


@pytest.mark.filterwarnings("ignore::epijax.EpijaxWarning")
@pytest.mark.parametrize("method", ["laplace", "vi"])
def test_approximations_are_close_and_say_how_close(method):
    posterior = ej.sample(*school_problem(), method=method)
    assert abs(posterior["r0"].mean() - 3.222) < 0.25 * 0.276
    assert posterior["r0"].std() == pytest.approx(0.276, rel=0.25)
    k = posterior.diagnostics.pareto_k
    assert 0 < k < 1.5 and bool(posterior.diagnostics.warnings) == (k > 0.7)


def test_the_mode_alone_claims_no_interval():
    rt = ej.sample(*school_problem(), method="map").rt()
    assert rt["median"].iloc[0] == pytest.approx(3.2, abs=0.05) and rt["lower"].isna().all()


def test_prior_draws_follow_the_priors():
    prior = ej.sample(*school_problem(), method="prior")
    assert stats.kstest(prior["beta"].ravel(), stats.truncnorm(-2, np.inf, 2, 1).cdf).pvalue > 1e-3
    assert prior.fitted()["upper"].iloc[5] > 500 and prior.fitted()["lower"].iloc[5] == 0


def test_the_predictive_band_covers_the_data(school):
    fitted = school.fitted()
    assert fitted["observed"].between(fitted["lower"], fitted["upper"]).sum() >= 13
    draw = {name: school[name][1, 7] for name in ("beta", "gamma", "overdispersion")}
    assert school.log_likelihood()["I"][1, 7].sum() == pytest.approx(school_log_likelihood(*draw.values()))


def test_a_grid_too_coarse_is_refined():
    true = ej.models.SEIR(1.5, 30.0, 0.5, population=1e4, initial={"I": 5})
    cases = np.random.default_rng(0).poisson(ej.simulate(true, until=14).flow("onset"))
    model = ej.with_parameters(true, {"beta": dist.LogNormal(0.0, 1.0)})
    posterior = ej.sample(model, ej.Incidence("onset", cases, noise=ej.Poisson()), method="laplace")
    assert posterior.method.substeps > 4 and posterior.diagnostics.solver_error < 1e-5
    assert abs(posterior["beta"].mean() - 1.5) < 4 * posterior["beta"].std() < 0.05


def test_confounded_parameters_and_a_poor_fit_are_named():
    model = ej.models.SIR(0.4, 0.2, population=1e9, initial={"I": dist.LogNormal(5.0, 1.0)})
    cases = np.random.default_rng(0).poisson(30 * np.exp(0.2 * np.arange(14)) * np.tile([0.5, 1.5], 7))
    seen = ej.Incidence("infection", cases, noise=ej.Poisson(), ascertainment=dist.LogNormal(-1.5, 0.7))
    with pytest.warns(ej.EpijaxWarning) as caught:
        ej.sample(model, seen, method="laplace")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "cannot tell initial.I and infection.ascertainment apart" in messages
    assert "does not describe 'infection'" in messages


def test_zero_likelihood_names_the_observation():
    model, seen = school_problem()
    with pytest.raises(ej.InputError, match="'I' has zero likelihood at every start: it is 3 on 1978-01-22"):
        ej.fit(ej.with_parameters(model, {"initial.I": 0}), seen)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, s: ej.sample(m, BOYS_IN_BED), "needs an observation.*got Series"),
        (lambda m, s: ej.sample(m, [s, s]), "distinct names"),
        (lambda m, s: ej.sample(m, s, method="mcmc"), "method must be one of"),
        (lambda m, s: ej.sample(m, s, chains=0), "chains must be a whole number of at least 1; got 0"),
        (lambda m, s: ej.fit(m, ej.Incidence("onset", [1, 2], noise=s.noise)), "Unknown flow 'onset'"),
        (lambda m, s: ej.fit(m, ej.Prevalence("I", [np.nan] * 3, noise=s.noise)), "all 3 are missing"),
        (lambda m, s: ej.fit(ej.with_parameters(m, {"gamma": -1}), s), "gamma must not be negative"),
        (lambda m, s: ej.fit(ej.with_parameters(m, {"initial.I": 800}), s), "more people than the population"),
        (
            lambda m, s: ej.fit(ej.models.SIR(1, 1), ej.Prevalence("I", [1], noise=ej.Poisson())),
            "something to estimate",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(call, message, compilations):
    problem = school_problem()
    compilations.clear()
    with pytest.raises(ej.InputError, match=message):
        call(*problem)
    assert not compilations


def test_one_failed_fit_does_not_lose_the_rest_and_a_job_resumes(school, tmp_path, monkeypatch):
    model, seen = school_problem()
    problems = {
        "whole": (model, seen),
        "empty": (ej.with_parameters(model, {"initial.I": 0}), seen),
        "short": school_with(BOYS_IN_BED.iloc[:11]),
    }
    with pytest.warns(ej.EpijaxWarning, match="empty: the fit failed"):
        fits = ej.sample_each(problems, checkpoint=tmp_path)
    assert list(fits) == ["whole", "short"] and "zero likelihood" in fits.failures["empty"]
    np.testing.assert_array_equal(fits["whole"]["beta"], school["beta"])
    monkeypatch.setattr("epijax.inference.many.sample_study", None)
    with pytest.warns(ej.EpijaxWarning):
        pd.testing.assert_frame_equal(ej.sample_each(problems, checkpoint=tmp_path)["short"].rt(), fits["short"].rt())


def test_rhat_and_ess_agree_with_arviz():
    rng = np.random.default_rng(0)
    draws = np.zeros((4, 1000))
    for step in range(1, 1000):
        draws[:, step] = 0.8 * draws[:, step - 1] + rng.standard_t(3, 4) + [0, 0, 0, 0.15]
    rhat, ess = convergence(draws[..., None])
    assert rhat[0] == pytest.approx(float(arviz.rhat(draws)), abs=1e-3)
    theirs = min(arviz.ess(draws, method="bulk"), *(arviz.ess(draws, method="quantile", prob=p) for p in (0.05, 0.95)))
    assert ess[0] == pytest.approx(float(theirs), rel=0.05)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    ratios = stats.genpareto.rvs(shape, size=400_000, random_state=0)
    assert pareto_k(np.log(ratios)) == pytest.approx(shape, abs=3 * (1 + shape) / np.sqrt(1897))


def test_an_r0_that_is_zero_or_missing_is_explained():
    assert not meaningless_r0(np.array([[0.5, 2.0]]))
    assert "Use Rt" in meaningless_r0(np.zeros((1, 2)))[0].message
    assert "1 of 2" in meaningless_r0(np.array([[np.nan, 2]]))[0].message


def test_covariates_with_another_origin_than_the_datas_are_refused():
    model, seen = school_problem()
    mobility = pd.Series(0.0, pd.date_range("1978-01-01", periods=60))
    shifted = ej.with_parameters(model, {"beta": ej.Regression(1.5, mobility, origin="1978-01-22")})
    with pytest.raises(ej.InputError, match=r"origin of beta .* 1978-01-21; got 1978-01-22"):
        ej.fit(shifted, seen)
    aligned = ej.with_parameters(model, {"beta": ej.Regression(1.5, mobility, origin="1978-01-21")})
    assert Study.checked(aligned, seen, "fit").timeline.horizon == 14
