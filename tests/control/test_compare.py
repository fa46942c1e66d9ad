"""Scenarios side by side."""

import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from benchmarks.control_problems import small_sir


def test_what_is_averted_is_counted_on_paired_draws(scipy_sir):
    model = ej.models.SIR(beta=dist.Uniform(0.4, 0.8), gamma=0.25, initial={"I": 0.01})
    scenarios = {name: {"beta": ej.Reduce(values=cut, every=60)} for name, cut in [("baseline", 0), ("masks", 0.05)]}
    comparison = ej.compare(model, 60, scenarios=scenarios, fatality=0.01, draws=200)
    table = comparison.to_frame()
    averted = table.loc[("masks", "infections")]
    ends = [np.diff([scipy_sir([0, 60], [beta * kept])[0][-1] for kept in (1, 0.95)])[0] for beta in (0.8, 0.4)]
    assert ends[0] < averted["averted_lower"] < averted["averted"] < averted["averted_upper"] < ends[1]
    assert averted["averted_upper"] - averted["averted_lower"] < (averted["upper"] - averted["lower"]) / 4
    assert table.loc[("masks", "deaths"), "averted"] == pytest.approx(0.01 * averted["averted"])
    assert [line.get_label() for line in comparison.plot().lines] == ["baseline", "masks"]


@pytest.mark.parametrize("control", [ej.Reduce(max=0.5, every=20), ej.Block(start=5, length=30, strength=(0, 0.5))])
def test_a_plan_is_lifted_at_its_own_end_in_a_longer_comparison(control, scipy_sir):
    plan = ej.optimize(small_sir(), 20, controls={"beta": control}, minimize=ej.TotalInfections(), starts=1)
    infections = ej.compare(small_sir(), 60, scenarios={"baseline": plan}).outcomes["baseline"]["infections"]
    betas = [0.5 if control.start else 0.25, 0.25, 0.5]
    assert infections == pytest.approx(0.99 - scipy_sir([0, 5, 20, 60], betas)[0][-1])


def test_a_scenario_needs_values():
    with pytest.raises(ej.InputError, match="left open"):
        ej.compare(small_sir(), 100, scenarios={"baseline": {"beta": ej.Reduce()}})
