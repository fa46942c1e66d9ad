import dataclasses
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.checks import Check
from epijax.cli.demo import simulated_cases
from epijax.cli.fitting import Fitting
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.inference.sample import Settings, sample_study
from epijax.report import wording
from epijax.report.findings import Findings
from epijax.report.recording import recording_warnings

DISAGREE = Check("rhat", "The chains disagree.")
START = dist.LogNormal(-1.0, 0.5)


def approximate(cases):
    problem = Fitting(2e6, ascertainment=0.3).problem(cases)
    return sample_study(Study.checked(*problem, "sample"), Settings(method="laplace"))


def with_ridge_warning(days, hidden):
    """A fit whose first days are missing, so that it cannot tell the first cases from the first beta."""
    cases = simulated_cases()[:days].astype(float)
    cases.iloc[:hidden] = np.nan
    posterior = approximate(cases)
    (ridge,) = [check for check in posterior.diagnostics.checks if "initial.I and beta.start" in check.message]
    return posterior, ridge


def findings_with(posterior, *checks, days=28):
    return Findings.of(dataclasses.replace(posterior, diagnostics=Diagnostics(checks=checks)), days)


@pytest.mark.slow
def test_a_ridge_at_the_start_of_a_long_series_puts_only_r0_in_doubt():
    posterior, ridge = with_ridge_warning(days=140, hidden=7)
    findings = findings_with(posterior, ridge)
    assert wording.trust(findings)[:2] == ("limited", "Do not rely on R0 or the earliest Rt.")
    assert "checks" not in wording.headline(findings)
    for others in [(ridge, DISAGREE), (dataclasses.replace(ridge, parameters=("initial.I", "cases.ascertainment")),)]:
        assert wording.trust(findings_with(posterior, *others)).level == "poor"


@pytest.mark.slow
def test_the_same_ridge_in_a_short_series_puts_the_whole_fit_in_doubt():
    assert wording.trust(findings_with(*with_ridge_warning(days=7, hidden=4))).level == "poor"


def test_a_warning_about_the_input_does_not_hide_a_failed_check(school):
    def verdict(*own):
        return wording.trust(findings_with(school, Check("looks_cumulative", "It looks so."), *own, days=0))[:2]

    assert verdict() == ("poor", "Check the input before you rely on this fit.")
    assert verdict(DISAGREE) == ("poor", "Do not rely on this fit as it stands.")


def test_forecast_runs_that_were_lost_reach_the_verdict(school):
    posterior = dataclasses.replace(school)  # with replays of its own
    posterior.replay()[1].ok[:3] = False
    with pytest.warns(ej.EpijaxWarning, match="3 of 2000 forecast runs"):
        findings = Findings.of(posterior, 7)
    assert [text[:9] for text in findings.warnings] == ["3 of 2000"]
    assert wording.trust(findings)[:2] == ("limited", "Treat the forecast with care.")


def test_a_warning_is_recorded_even_where_it_is_not_shown():
    messages = []
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ej.EpijaxWarning)
        with recording_warnings(messages):
            warnings.warn("ours", ej.EpijaxWarning, stacklevel=1)
            warnings.warn("another library's", RuntimeWarning, stacklevel=1)
    assert (messages, [str(one.message) for one in shown]) == ([Check("input", "ours")], ["another library's"])


@pytest.mark.parametrize(
    ("changes", "words", "r0_is_early"),
    [
        ({"beta": ej.RandomWalk(START)}, "transmission carries on at its present level", True),
        ({"beta": ej.FromR0(ej.MeanReverting(START))}, "transmission drifts back towards a usual level", True),
        ({"beta": ej.DampedTrend(START)}, "the latest trend in transmission goes on and fades", True),
        ({"beta": ej.Waves(0.25, latent_days=0, infectious_days=4)}, "rise and fall about a usual level", True),
        ({"gamma": ej.RandomWalk(START)}, "gamma carries on", False),
        ({}, "the model goes on holding", False),
    ],
)
def test_the_answer_says_what_the_prior_assumes(school, changes, words, r0_is_early):
    study = Study.checked(ej.with_parameters(school.model, changes), school.observations, "sample")
    findings = dataclasses.replace(Findings.of(school, 7), posterior=dataclasses.replace(school, study=study))
    *_, r0, outlook = wording.answer(findings)
    assert words in outlook and ("R0 rests on the first period" in r0) == r0_is_early


@pytest.mark.parametrize(("weeks", "words"), [(3, "slows"), (15, "turns down"), (20, None)])
@pytest.mark.slow
def test_waves_are_cautioned_against_only_while_cases_rise(weeks, words):
    findings = Findings.of(approximate(simulated_cases().resample("W").sum()[:weeks]), 28)
    caution = wording.forecast_caution(findings)
    assert caution is None if words is None else words in caution and "--transmission walk" in caution
