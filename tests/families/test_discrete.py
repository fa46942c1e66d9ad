import numpy as np
import pytest

import epijax as ej

RATES = {"beta": 0.9, "kappa": 0.4, "gamma": 0.25, "d": 0.5, "theta": 0.7, "epsilon": 0.3}


def model(recruitment, r, **changes):
    options = RATES | {"r": r, "b": 0.002, "population": 300.0, "initial": {"I": 5.0}} | changes
    return ej.models.DiscreteSEIR(**options, recruitment=recruitment)


def people(recruitment, r):
    run = ej.simulate(model(recruitment, r), 400)
    return sum(np.asarray(run[name]) for name in run.compartments)


def test_a_step_is_transmission_then_survival_then_recruitment():
    run = ej.simulate(model("ricker", 0.05, d=0.02), 400)
    beta, kappa, gamma, _, theta, epsilon = RATES.values()
    s, e, i, r = 295.0, 0.0, 5.0, 0.0
    for t in range(1, 60):
        n = s + e + i + r
        ill = s * (theta * (1 - np.exp(-beta * i / n)) + (1 - theta) * (1 - np.exp(-beta * epsilon * e / n)))
        s, e, i, r = 0.98 * np.array([s - ill, e + ill - kappa * e, i + kappa * e - gamma * i, r + gamma * i])
        s += 0.05 * n * np.exp(-0.002 * n)
        np.testing.assert_allclose([np.asarray(run[name])[t] for name in "SEIR"], [s, e, i, r], rtol=1e-11)


def test_the_population_tends_to_its_known_limit():
    assert people("constant", 40.0)[-1] == pytest.approx(40 / 0.5)
    assert people("beverton-holt", 1.5)[-1] == pytest.approx((3 - 1) / 0.002)
    assert people("beverton-holt", 0.4)[-1] < 1e-9
    assert people("ricker", 1.5)[-1] == pytest.approx(np.log(3) / 0.002)


def test_ricker_recruitment_doubles_its_period_past_the_threshold():
    threshold = 0.5 * np.exp(2 / 0.5)
    below, above = people("ricker", 0.9 * threshold), people("ricker", 1.1 * threshold)
    assert below[-1] == pytest.approx(below[-2], rel=1e-6)
    assert above[-1] == pytest.approx(above[-3], rel=1e-6)
    assert abs(above[-1] / above[-2] - 1) > 0.1


def test_r0_is_the_radius_of_f_times_the_inverse_of_one_minus_t():
    beta, kappa, gamma, d, theta, epsilon = RATES.values()
    new = (1 - d) * beta * np.array([[(1 - theta) * epsilon, theta], [0, 0]])
    rest = (1 - d) * np.array([[1 - kappa, 0], [kappa, 1 - gamma]])
    expected = abs(np.linalg.eigvals(new @ np.linalg.inv(np.eye(2) - rest))).max()
    assert ej.r0(model("ricker", 1.5)) == pytest.approx(expected, rel=1e-9)


def test_longer_intervals_add_up_their_steps():
    daily, weekly = (ej.simulate(model("ricker", 0.05, d=0.02), 400, every=every) for every in (1, 8))
    np.testing.assert_allclose(weekly["I"], np.asarray(daily["I"])[::8])
    np.testing.assert_allclose(weekly.flow("onset"), np.reshape(np.asarray(daily.flow("onset")), (-1, 8)).sum(axis=1))


def test_bad_input_is_refused():
    with pytest.raises(ej.InputError, match="whole numbers"):
        ej.simulate(model("constant", 1.0), 10, every=0.5)
    with pytest.raises(ej.InputError, match="gamma must be at least 0 and at most 1"):
        ej.simulate(model("constant", 1.0, gamma=1.5), 10)
    with pytest.raises(ej.InputError, match="recruitment must be one of"):
        model("logistic", 1.0)
