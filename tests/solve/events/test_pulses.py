import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

SIR = ej.models.SIR(beta=0.4, gamma=0.2, population=1e6, initial={"I": 100})


def by_scipy(times, share, until=80):
    def slope(t, y):
        return [-0.4 * y[0] * y[1] / 1e6, 0.4 * y[0] * y[1] / 1e6 - 0.2 * y[1]]

    y, moved = np.array([1e6 - 100, 100]), []
    for start, end in zip([0, *times], [*times, until], strict=True):
        y = solve_ivp(slope, (start, end), y, "DOP853", rtol=1e-12, atol=1e-9).y[:, -1]
        if end < until:
            moved.append(share * y[0])
            y[0] -= moved[-1]
    return y, moved


def test_a_campaign_and_its_gradients_agree_with_scipy():
    def run(x):
        return ej.simulate(ej.pulse(SIR, "S", "R", at=[x[0], 40.5], share=x[1], name="campaign"), 80)

    x = np.array([30.0, 0.2])
    last, moved = by_scipy([30, 40.5], 0.2)
    np.testing.assert_allclose([run(x)["S"][-1], run(x)["I"][-1]], last, rtol=1e-5)
    np.testing.assert_allclose(run(x).flow("campaign"), np.bincount([29, 40], moved, 80), rtol=1e-6)
    assert run(x)["S"][30] == pytest.approx(4 * moved[0], rel=1e-6)
    ends = [[by_scipy([own[0], 40.5], own[1])[0][1] for own in (x + h, x - h)] for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(lambda x: run(x)["I"][-1])(x), -np.diff(ends)[:, 0] / 2e-5, rtol=1e-4)


def test_pulses_at_one_time_act_in_order_and_take_no_more_than_there_are():
    still = ej.models.SIR(beta=0.0, gamma=0.0, population=1000, initial={"I": 100})
    model = ej.pulse(still, "S", "R", at=0, share=0.5, name="first")
    model = ej.pulse(model, None, "S", at=[0, 2], people=[50, 7], name="arrivals")
    run = ej.simulate(ej.pulse(model, "S", None, at=2, people=1e4, name="cull"), 3)
    assert run["S"].tolist() == [500, 500, 0, 0]
    assert [run.flow(name).tolist() for name in ("first", "arrivals", "cull")] == [[450, 0, 0], [50, 7, 0], [0, 507, 0]]


def test_school_years_move_up_and_doses_are_shared_by_group():
    still = ej.models.SIR(beta=0.0, gamma=0.0, initial={"I": [10, 0, 0]})
    school = ej.stratify(still, groups=["a", "b", "c"], population=[110, 300, 600], contacts=np.eye(3))
    dosed = ej.pulse(school, "S", "R", at=1, people=100)
    everyone = ["S", "I", "R"]
    run = ej.simulate(ej.pulse(dosed, everyone, everyone, at=2, share=1, to_group={"a": "b", "b": "c"}), 2)
    np.testing.assert_allclose(run["R"], [[0, 0, 0], [10, 30, 60], [0, 10, 90]])
    np.testing.assert_allclose(run["I"][-1], [0, 10, 0])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("S", "V"), {"share": 0.1}, "Unknown compartment 'V' in the pulse 'jab'"),
        (("S", "R"), {"share": 1.2}, "jab: share must be at least 0 and at most 1"),
        (("S", "R"), {"people": -1}, "jab: people must be at least 0"),
        (("S", "R"), {}, "either share= or people="),
        ((None, "R"), {"share": 0.1}, "needs people="),
        (("S", "R"), {"share": [0.1, 0.2, 0.3]}, "one for each of the 2 times"),
    ],
)
def test_bad_pulses_are_refused(arguments, options, message):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(ej.pulse(SIR, *arguments, at=[1, 2], name="jab", **options), 10)
