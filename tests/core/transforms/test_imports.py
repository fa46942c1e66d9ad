import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.core.validation.values import prepare
from epijax.inference.density.problem import Study
from epijax.solve.engine import Method, integrate

DATES = pd.date_range("2030-01-07", periods=30)


def seir(beta=0.125):
    return ej.models.SEIR(beta, 1 / 3, 1 / 4, population=1e10)


def test_imports_infect_others_and_are_not_local_transmission():
    model = ej.with_imports(seir(), 20.0)
    run = ej.simulate(model, 400)
    assert run.flow("onset")[-1] == pytest.approx(20 * 0.5 / (1 - 0.5), rel=1e-4)
    np.testing.assert_allclose([ej.r0(model), ej.rt(model, run)[-1]], 0.5, rtol=1e-4)


def test_a_series_arrives_on_its_days_and_then_goes_on_at_its_recent_mean():
    imports = pd.Series(np.arange(30.0), DATES)
    arrived = ej.simulate(ej.with_imports(seir(), imports), 70).flow("importation")
    np.testing.assert_allclose(arrived, np.append(imports, np.full(40, 22.5)), atol=1e-6)


def test_a_series_keeps_its_dates_when_the_model_starts_earlier():
    imports = pd.Series(np.arange(30.0), DATES)
    seen = ej.Incidence("onset", imports, start=5)
    model = Study.checked(ej.with_imports(seir(dist.LogNormal()), imports), seen, "fit").model
    again = Study.checked(model, seen, "fit").model
    assert [float(one.imports(5 + 12.5)) for one in (model, again)] == [12, 12]


def test_bad_imports_are_refused():
    cases = pd.Series(5.0, DATES)
    with pytest.raises(ej.InputError, match=r"same dates as the cases.*2030-01-08.*2030-01-07"):
        ej.fit(ej.with_imports(seir(dist.LogNormal()), cases.shift(1, freq="D")), ej.Incidence("onset", cases))
    with pytest.raises(ej.InputError, match="got nan on 2030-01-09"):
        ej.with_imports(seir(), cases.mask(DATES[2] == DATES))
    with pytest.raises(ej.InputError, match="needs a number of imports"):
        ej.simulate(ej.with_imports(seir()), 10)
    with pytest.raises(ej.InputError, match="Unknown infected compartment 'R'"):
        ej.with_imports(seir(), 1.0, into="R")


def test_a_wave_from_nothing_is_warned_of_unless_imports_are_estimated():
    seen = ej.Incidence("onset", np.append(np.zeros(40), np.round(3 * 1.1 ** np.arange(30))))
    model = ej.models.SEIR(ej.RandomWalk(dist.LogNormal()), 1 / 3, 1 / 4, population=1e6, initial={"I": 1})
    kinds = [
        [check.kind for check in Study.checked(one, seen, "fit").checks] for one in (model, ej.with_imports(model))
    ]
    assert kinds == [["possible_imports"], ["imports"]]


def test_a_batch_has_gradients_when_a_flow_is_the_same_in_every_run():
    model = prepare(ej.with_imports(seir(), pd.Series(np.arange(30.0), DATES)), "test")

    def cases(beta, batched):
        run = integrate(ej.with_parameters(model, {"beta": beta}), np.arange(8.0), Method(), batched=batched)
        return run.flow("onset").sum() + run.flow("importation").sum()

    betas = np.array([0.1, 0.3])
    slopes = jax.jit(jax.grad(lambda betas: jax.vmap(cases, (0, None))(betas, True).sum()))(betas)
    value = jax.jit(cases, static_argnums=1)
    np.testing.assert_allclose(slopes, [(value(b + 1e-6, False) - value(b - 1e-6, False)) / 2e-6 for b in betas], 1e-6)


@pytest.mark.parametrize("index", [DATES, range(1, 31)])
def test_a_series_is_added_to_a_model_whose_first_cases_are_unknown(index):
    model = ej.models.SEIR(0.125, 1 / 3, 1 / 4, population=1e6, initial={"I": dist.LogNormal(3, 1)})
    imported = ej.with_parameters(ej.with_imports(model, pd.Series(np.arange(30.0), index)), {"initial.I": 1})
    np.testing.assert_allclose(ej.simulate(imported, 30).flow("importation"), np.arange(30), atol=1e-9)
