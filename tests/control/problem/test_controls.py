"""Each kind of control, as a scenario and as something to optimise."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.integrate import quad

import epijax as ej
from benchmarks.control_problems import small_sir
from epijax.control.problem.definition import describe_epidemic
from epijax.solve.steppers.grid import Times


def two_ages():
    sir = ej.models.SIR(beta=0.05, gamma=0.25, initial={"I": 10}, population=1e4)
    contacts = {"home": np.array([[3.0, 1.0], [2.0, 2.0]]), "school": np.array([[6.0, 0.5], [1.0, 0.0]])}
    return ej.stratify(sir, groups=["young", "old"], population=[7e3, 3e3], contacts=contacts, name="age")


def test_scenarios_equal_the_schedules_that_they_stand_for():
    cuts = np.array([[0.1, 0.5], [0.3, 0.0]])
    price = ej.Cost({"weights.school": 2.0, "beta": [1.0, 3.0], "recovery": 0.5}, power=2, discount=0.01)
    controls = {
        "beta": ej.Reduce(values=cuts, every=10, start=5, end=22.5, by_group="age"),
        "weights.school": ej.Block(start=12.25, length=10, strength=0.8),
        "gamma": ej.Raise(values=0.5, every=40, in_force=0.25),
        "isolation": ej.Add(values=0.1, every=40, start=30, parameter="gamma"),
    }
    both = ej.compare(two_ages(), 40, scenarios={"baseline": controls}, fatality=[0.001, 0.1], outcomes={"cost": price})
    schedules = {
        "beta": ej.Steps(0.05 * (1 - np.vstack([[0, 0], cuts, [0, 0]])), at=[5, 15, 22.5]),
        "weights.school": ej.Steps([1, 0.2, 1], at=[12.25, 22.25]),
        "gamma": ej.Steps([0.3, 0.4], at=[30]),
    }
    expected = ej.simulate(ej.with_parameters(two_ages(), schedules), 40)
    run, outcomes = both.runs["baseline"], both.outcomes["baseline"]
    assert run["I"] == pytest.approx(np.asarray(expected["I"]), rel=1e-4)
    assert run.flow("infection") == pytest.approx(np.asarray(expected.flow("infection")), rel=1e-4)
    assert outcomes["deaths"] == pytest.approx(run.flow("infection").sum(axis=0) @ [0.001, 0.1])
    assert run.control("weights.school")[[11, 12, 13, 22]] == pytest.approx([0, 0.6, 0.8, 0.2])

    def worth(start, end):
        return quad(lambda t: np.exp(-0.01 * t), start, end)[0]

    cost = 2 * 0.64 * worth(12.25, 22.25) + cuts**2 @ [1, 3] @ [worth(5, 15), worth(15, 22.5)]
    cost += 0.5 * run.flow("recovery").sum(axis=1) @ [worth(day, day + 1) for day in range(40)]
    assert outcomes["cost"] == pytest.approx(cost)


def test_doses_keep_to_their_supply_and_never_drive_s_negative():
    def solve(daily):
        doses = ej.Doses(supply=ej.Steps([0, daily], at=[10]), stock=100, every=7, by_group=True)
        return ej.optimize(two_ages(), 42, controls={"doses": doses}, minimize=ej.TotalDeaths([0.0001, 0.1]))

    scarce, plenty = solve(30.0), solve(2000.0)
    given = np.cumsum(scarce.run.flow("vaccination").sum(axis=1))
    assert scarce.converged and np.all(given <= (100 + 30 * np.maximum(np.arange(1, 43) - 10, 0)) * 1.001)
    assert given[34] == pytest.approx(100 + 30 * 25, rel=1e-3)
    assert scarce.control("doses")[2:5, 1] == pytest.approx(scarce.control("doses")[2:5].sum(axis=1), rel=1e-3)
    assert plenty.run["S"].min() > -1e-6 and plenty.run["S"][-1, 1] < 1


def test_a_discrete_time_model_takes_controls():
    class Generations(ej.DiscreteModel):
        r: ej.Parameter

        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, t, y):
            return {"infection": ej.Infection("S", "I", self.r * y["I"]), "recovery": ej.Flow("I", "R", y["I"])}

    model = Generations(r=2.0, population=1e6, initial={"I": 100})
    plan = ej.optimize(
        model,
        4,
        controls={"r": ej.Reduce()},
        minimize=ej.Cost({"r": 1}, power=2),
        subject_to=[ej.AtLeast(lambda run: -run["I"][-1], -1600 * 0.8**4)],
    )
    assert plan.control("r") == pytest.approx([0.2] * 4, abs=2e-3)
    with pytest.raises(ej.InputError, match="no gradient"):
        ej.optimize(model, 4, controls={"r": ej.Block()}, minimize=ej.TotalInfections())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"controls": {"bta": ej.Reduce()}}, "Did you mean 'beta'"),
        (lambda: {"controls": {"beta": 0.5}}, "controls must be a dict"),
        (lambda: {"controls": {}}, "something to optimise"),
        (lambda: {"controls": {"initial.I": ej.Reduce()}}, "can vary in time"),
        (lambda: {"controls": {"beta": ej.Reduce(max=1.5)}}, "max must be numbers from 0 to 1; got 1.5"),
        (lambda: {"controls": {"beta": ej.Reduce(min=0.6, max=0.5)}}, "min at most max"),
        (lambda: {"controls": {"beta": ej.Reduce(every=0)}}, "every must be"),
        (lambda: {"controls": {"beta": ej.Reduce(start=100)}}, "must start before"),
        (lambda: {"controls": {"beta": ej.Reduce(max=[0.1, 0.2])}}, r"has the shape \(100,\)"),
        (lambda: {"controls": {"beta": ej.Reduce(by_group=True)}}, "no groups"),
        (lambda: {"controls": {"beta": ej.Reduce(in_force=1)}}, "must be below 1"),
        (lambda: {"controls": {"beta": ej.Reduce(values=0.2)}}, "nothing to optimise"),
        (lambda: {"controls": {"gamma": ej.Raise()}}, "needs max="),
        (lambda: {"controls": {"beta": ej.Block(start=(5, 2))}}, "lowest, highest"),
        (lambda: {"controls": {"jabs": ej.Vaccinate(max=0.1, target="R")}}, "has already"),
        (lambda: {"controls": {"jabs": ej.Doses(supply=-1)}}, "supply must be"),
        (lambda: {"minimize": "I"}, "must be a function"),
        (lambda: {"minimize": lambda run: run["I"]}, "must return one number"),
        (lambda: {"minimize": lambda run: run["X"].sum()}, "Unknown compartment"),
        (lambda: {"minimize": lambda run: max(run["I"])}, "JAX can trace"),
        (lambda: {"minimize": lambda run: (run["I"] > 0.1).sum()}, "no gradient"),
        (lambda: {"minimize": ej.TotalDeaths()}, "needs fatality="),
        (lambda: {"subject_to": [lambda run: run["I"]]}, "list of ej.AtMost"),
        (lambda: {"subject_to": [ej.AtMost(lambda run: run["I"], [1, 2])]}, "match its function's shape"),
        (lambda: {"subject_to": [ej.AtMost(lambda run: run["I"], np.nan)]}, "must be a number"),
        (lambda: {"subject_to": [ej.AtMost(ej.Peak("I"), 1, probability=90)]}, "such as 0.9; got 90"),
        (lambda: {"cvar": 1.0}, "cvar must be"),
        (lambda: {"starts": 0}, "starts must be"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(changes, message, compilations):
    usual = {"controls": {"beta": ej.Reduce()}, "minimize": ej.TotalInfections()}
    with pytest.raises(ej.InputError, match=message):
        ej.optimize(small_sir(), 100, **(usual | changes()))
    assert compilations == []


@pytest.mark.parametrize("name", ["beta", "initial.I"])
def test_a_prior_that_draws_a_negative_rate_or_size_is_refused(name):
    model = ej.with_parameters(small_sir(), {name: dist.Normal(0.1, 0.2)})
    with pytest.raises(ej.InputError, match=f"{name} must not be negative; its prior gave -0"):
        ej.compare(model, 20, scenarios={"baseline": {}}, draws=100)


def test_a_coefficient_may_be_drawn_negative():
    model = ej.with_parameters(small_sir(), {"beta": ej.Seasonal(0.5, dist.Uniform(-0.5, 0.5), period=30)})
    assert describe_epidemic(model, Times(20.0, 1.0), 0, "compare").take(100)["beta.amplitude"].min() < -0.4
