import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.core.model import Transform
from epijax.core.parameters import named_nodes


def sir(**changes):
    return ej.models.SIR(**{"beta": 0.5, "gamma": 0.2, "population": 1000, "initial": {"I": 10}} | changes)


class Typo(ej.models.SIR):
    def flows(self, t, y):
        return {"recovery": ej.Flow("I", "Q", self.gamma * y["I"])}


class Branching(ej.models.SIR):
    def flows(self, t, y):
        return {"recovery": ej.Flow("I", "R", self.gamma if t > 3 else 0.0)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sir(gamma=-0.2), r"gamma must not be negative.*'recovery'.*-0\.2"),
        (lambda: sir(beta=-1, gamma=-1), "beta must not be negative"),
        (lambda: sir(beta=ej.Steps([0.5, -0.1], at=[3])), r"beta must not be negative.*-0\.1"),
        (lambda: sir(beta=ej.Seasonal(0.5, 1.5, 30)), r"beta must not be negative.*-0\.25"),
        (lambda: sir(beta=float("nan")), "beta must be finite; got nan"),
        (lambda: sir(beta="0.5"), "beta must be a number.*'0.5'"),
        (lambda: sir(initial={"X": 1}), "Unknown compartment 'X' in initial: choose from S, I, R"),
        (
            lambda: sir(initial={"I": 2000}),
            "more people than the population; got I=2000 with population 1000",
        ),
        (lambda: sir(initial={"S": 5, "I": 1}), "must add up to the population"),
        (lambda: sir(initial={"I": -1}), "initial.I must not be negative; got -1"),
        (lambda: sir(population=0), "population must be above 0"),
        (lambda: sir(beta=dist.HalfNormal(1)), "simulate needs a number for beta; got the prior HalfNormal"),
        (lambda: sir(beta=[0.1, 0.2]), r"beta has shape \(2,\).*ej.sweep"),
        (lambda: sir(beta=[0.1, 0.2], population=[50, 50, 50]), r"Mismatched shapes.*beta has shape \(2,\)"),
        (lambda: sir(population=[50, 50, 50], initial={"I": [1, 2]}), "must have one shape"),
        (lambda: sir(beta=ej.Steps([0.5], at=[3])), "one more value than times"),
        (lambda: sir(beta=ej.Steps([1, 2, 3], at=[5, 3])), r"must increase; got at=\[5.0, 3.0\]"),
        (lambda: sir(beta=lambda t: 1 if t < 3 else 2), "beta must be a function of t that JAX can trace"),
        (lambda: Typo(0.5, 0.2), "Unknown compartment 'Q' in flow 'recovery'"),
        (lambda: Branching(0.5, 0.2), "jnp.where in place of `if`"),
        (lambda: ej.models.SIR, "simulate needs a model"),
    ],
)
def test_bad_models_are_refused_before_anything_compiles(build, message, compilations):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(build(), until=10)
    assert not compilations


@pytest.mark.parametrize("options", [{"until": -1}, {"until": np.inf}, {"every": 0}, {"step": "1"}, {"solver": "rk4"}])
def test_bad_options_are_named(options):
    with pytest.raises(ej.InputError, match=f"{next(iter(options))} must be"):
        ej.simulate(sir(), **{"until": 10} | options)


def test_a_negative_coefficient_is_no_negative_rate(compilations):
    class Decay(ej.Model):
        log_rate: ej.Parameter
        compartments = ("A",)

        def flows(self, t, y):
            return {"loss": ej.Flow("A", None, 2.0**self.log_rate * y["A"])}

    assert ej.simulate(Decay(-2), until=4)["A"][-1] == pytest.approx(np.exp(-1))
    assert compilations


def test_the_start_is_shared_out_by_group_size():
    start = sir(population=np.array([100.0, 300.0]), initial={"I": 8.0}).start()
    np.testing.assert_allclose([start["S"], start["I"], start["R"]], [[98, 294], [2, 6], [0, 0]])


def test_a_wrapped_model_keeps_its_parameter_names():
    class Slower(Transform):
        gamma: ej.Parameter

    model = Slower(sir(beta=ej.Seasonal(0.5, 0.1, 365)), 0.1)
    assert {"beta.amplitude", "initial.I", "gamma", "base.gamma"} <= set(named_nodes(model))
    changed = ej.with_parameters(model, {"initial.I": 3, "gamma": 7})
    assert (changed.base.initial, changed.gamma, changed.base.gamma) == ({"I": 3}, 7, 0.2)
    assert model.base.initial == {"I": 10}


def test_the_tidy_frame_and_the_plot_hold_the_run():
    run = ej.simulate(sir(population=[400, 600]), until=10)
    frame = run.to_frame()
    assert list(frame) == ["t", "group", "kind", "name", "value"]
    assert frame.query("name == 'I' and t == 4 and group == 1").value.item() == run["I"][4, 1]
    assert frame.query("name == 'recovery' and t == 1 and group == 0").value.item() == run.flow("recovery")[0, 0]
    lines = run.plot().lines
    assert [line.get_label() for line in lines] == ["S", "I", "R"]
    np.testing.assert_allclose(lines[1].get_ydata(), np.sum(run["I"], axis=1))


def test_a_schedule_without_its_method_is_told_which():
    class Unfinished(ej.Schedule):
        level: ej.Parameter

    with pytest.raises(TypeError, match=r"Unfinished.*__call__"):
        Unfinished(0.5)
