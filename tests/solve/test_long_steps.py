from itertools import pairwise

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.analysis import reproduction
from epijax.core.validation.values import prepare
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.solver_error import solver_error
from epijax.inference.optimisers.best_fit import accurate_mode
from epijax.runtime.kernels import Kernel
from epijax.solve import long_steps, method
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import Times
from tests import oracles

RNG = np.random.default_rng(0)
CONTACTS, SIZES = RNG.uniform(0, 0.25, (8, 8)), RNG.uniform(1e4, 1e5, (8, 8))
MOVEMENT = np.diag(RNG.uniform(1e-3, 1e-2, 7), 1) + np.diag(RNG.uniform(1e-3, 1e-2, 7), -1)
CASES = np.pad([[20.0]], (0, 7))
BETAS, BREAKS = [0.4, 20.0, 0.35], [30.31, 30.36]


def country(beta):
    seir = ej.models.SEIR(beta, 1 / 3, 0.2)
    by_age = ej.stratify(seir, groups=range(8), population=SIZES.sum(1), contacts=sparse.csr_array(CONTACTS))
    return ej.patches(by_age, groups=range(8), population=SIZES, initial={"I": CASES}, movement=MOVEMENT)


def by_scipy(days):
    """S, E, I, R, and the totals of infections and of infectious travellers."""

    def slope(t, flat, beta):
        S, E, I, _ = people = flat.reshape(6, 8, 8)[:4]
        infection = beta * S * (CONTACTS @ (I / people.sum(0)))
        change = np.stack([-infection, infection - E / 3, E / 3 - 0.2 * I, 0.2 * I])
        change += people @ MOVEMENT - people * MOVEMENT.sum(1)
        return np.append(change, [infection, I * MOVEMENT.sum(1)])

    rows = [y := np.stack([SIZES - CASES, 0 * CASES, CASES, *[0 * CASES] * 3]).ravel()]
    for beta, (begin, end) in zip(BETAS, pairwise([0, *BREAKS, days[-1]]), strict=True):
        found = solve_ivp(slope, (begin, end), y, "DOP853", args=(beta,), rtol=1e-11, atol=1e-10, dense_output=True)
        y, rows = found.y[:, -1], rows + [found.sol(day) for day in days[(days > begin) & (days <= end)]]
    return np.array(rows).reshape(-1, 6, 8, 8).swapaxes(0, 1)


def test_a_large_model_holds_its_tolerance_through_a_short_pulse_in_few_steps(monkeypatch):
    steps, call = [], Kernel.__call__

    def counted(kernel, *arguments):
        result = call(kernel, *arguments)
        steps.append(int(result[1].steps))
        return result

    monkeypatch.setattr(Kernel, "__call__", counted)
    model, exact = country(ej.Steps(BETAS, at=BREAKS)), by_scipy(np.arange(366.0))
    run = ej.simulate(model, 365)
    ours = [*(run[name] for name in "SEIR"), run.flow("infection"), run.flow("movement.I")]
    truths = [*exact[:4], *np.diff(exact[4:], axis=1)]
    error = max((np.abs(own - true).max(0) / true.max(0)).max() for own, true in zip(ours, truths, strict=True))
    assert run.ok and error < run.error < 1e-5
    assert len(steps) == 2 and sum(steps) < 365  # a step a day, and its check, would be 1,095

    cuts = long_steps.place_steps([prepare(model, "test")], Times(365.0, 1.0), None)
    assert set(BREAKS) < set(cuts) and len(cuts) < 365 / 2


class Bump(ej.Schedule):
    def __call__(self, t):
        return 0.4 + jax.numpy.exp(-((t - 50) ** 2))


@pytest.mark.parametrize(
    ("beta", "is_safe"),
    [
        (ej.Seasonal(ej.Ramp([0.4, 0.3], at=[1, 9]), 0.1, 365), True),
        (ej.Seasonal(Bump(), 0.1, 365), False),
        (lambda t: 0.4 + 0 * t, False),
    ],
)
def test_a_users_own_schedule_may_hide_a_pulse_from_long_steps(beta, is_safe):
    assert long_steps.hides_nothing(prepare(ej.models.SIR(beta, 0.2), "test")) == is_safe


def test_only_a_large_slow_model_starts_with_long_steps():
    model = prepare(country(0.4), "test")
    assert method.first_method(model, Times(730.0, 1.0), rate=1 / 3) == Method(span=3)
    assert method.first_method(model, Times(730.0, 1.0), rate=2.0) == Method()
    assert method.first_method(model, Times(100.0, 1.0), rate=1 / 3) == Method()


def test_a_fit_searches_on_even_steps_and_then_places_them(monkeypatch):
    monkeypatch.setattr(long_steps, "_FEWEST_CELLS", 1)  # the same path, in a model that compiles quickly
    monkeypatch.setattr(Study, "first_method", lambda study: Method(span=4))
    model = ej.models.SEIR(dist.LogNormal(-1.0, 0.3), 1 / 3, 0.2, population=1e6, initial={"I": 10})
    seen = ej.Incidence("onset", np.diff(oracles.seir(0.45, 1 / 3, 0.2)["onsets"]).round(), noise=ej.Poisson())
    density, mode = accurate_mode(Study.checked(model, seen, "fit"), 2, np.random.default_rng(0), for_nuts=True)
    assert 0 < len(density.method.cuts) < 90 and solver_error(density, mode.frame, [density.origin]) < 1e-5
    assert density.details(mode.frame, density.origin).values["beta"] == pytest.approx(0.45, rel=1e-4)


def test_the_largest_models_are_fitted_and_planned_without_rt_and_say_so(monkeypatch):
    monkeypatch.setattr(reproduction, "MOST_INFECTED_STATES", 1)
    model = ej.models.SEIR(0.45, 1 / 3, 0.2, population=1e6, initial={"I": 10})
    seen = ej.Incidence("onset", np.diff(oracles.seir(0.45, 1 / 3, 0.2)["onsets"]).round(), noise=ej.Poisson())
    with pytest.warns(ej.EpijaxWarning, match="leaves out R0 and Rt"):
        posterior = ej.sample(ej.with_parameters(model, {"beta": dist.LogNormal(-1.0, 0.3)}), seen, method="map")
    assert list(posterior.draws) == ["beta"] and posterior["beta"].mean() == pytest.approx(0.45, rel=1e-4)
    with pytest.raises(ej.InputError, match="infected states"):
        posterior.rt()
    with pytest.warns(ej.EpijaxWarning, match="Rt at the end is left out"):
        plan = ej.optimize(model, 21, controls={"beta": ej.Reduce(max=0.5, every=7)}, minimize=ej.TotalInfections())
    assert "Rt once lifted" not in repr(plan)
    assert plan.rt == pytest.approx(0.45 / 0.2 * plan.run["S"][-1] / 1e6)


def test_a_grid_of_any_size_keeps_its_rt():
    sir = ej.models.SIR(0.4, 0.2, population=1e6, initial={"I": 100.0})
    grid = ej.diffuse(sir, size=(32.0, 32.0), cells=128, diffusivity=0.1)
    groups = ej.stratify(sir, groups=range(128**2), population=np.full(128**2, 100.0))
    assert [reproduction.is_too_large_for_rt(prepare(own, "test")) for own in (grid, groups)] == [False, True]
