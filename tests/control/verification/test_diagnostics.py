"""The warnings of `optimize`, `compare` and `tradeoff`."""

import warnings

import numpyro.distributions as dist
import pytest

import epijax as ej
from benchmarks.control_problems import budget_plan

CUTS = {"beta": ej.Reduce(max=0.5, every=7)}
BUDGET = ej.Cost({"beta": 1})
WITHIN = ej.AtMost(BUDGET, 2)  # as in the trade-off, which then shares the compiled code
VERBS = {
    "optimize": lambda model: ej.optimize(
        model, 7, controls=CUTS, minimize=ej.TotalInfections(), subject_to=[WITHIN], draws=4, held_out=0, starts=1
    ),
    "compare": lambda model: ej.compare(model, 7, scenarios={"baseline": {"beta": ej.Reduce(values=0.5)}}, draws=4),
    "tradeoff": lambda model: ej.tradeoff(
        model, 7, controls=CUTS, harm=ej.TotalInfections(), cost=BUDGET, budgets=[2], draws=4, starts=1
    ),
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_rebound_and_a_rate_that_falls_back_unaided_are_warned_of(verb):
    beta = ej.FromR0(ej.MeanReverting(dist.LogNormal(1.0, 0.01), scale=0.01))
    with warnings.catch_warnings(record=True, action="always") as caught:
        VERBS[verb](ej.models.SIR(beta, 0.2, population=1e6, initial={"I": 10}))
    for words in ("will grow again", "returns to a level unaided"):
        assert sum(words in str(warning.message) for warning in caught) == 1


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(ej.EpijaxWarning) as caught:
        plan = budget_plan(max_evaluations=2)
    assert not plan.converged and "NOT converged" in repr(plan)
    assert any("did not converge" in str(warning.message) for warning in caught)


def test_pushing_the_wave_past_the_horizon_is_warned_of():
    with pytest.warns(ej.EpijaxWarning, match="ends with Rt at"):
        plan = budget_plan(50)
    assert plan.rt == pytest.approx(2 * plan.run["S"][-1])
