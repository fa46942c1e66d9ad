import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej
from tests.families.references import erlang_seir, gap

TIMES = np.arange(61.0)
SEED = {"initial": {"I": 1e-3}}


def assert_matches(run, reference):
    assert max(gap(run[name], values) for name, values in zip("SIR", reference, strict=True)) < 1e-5


def test_an_exponential_interval_gives_sir_with_births_and_a_lockdown_off_the_grid():
    lockdown = ej.Steps([3.2, 1.2], at=[12.37])
    model = ej.models.Renewal(lockdown, ej.GammaKernel(4.0, 4.0), mu=0.02, **SEED)
    assert_matches(ej.simulate(model, 60), erlang_seir(0.8, [], [0.25], TIMES, mu=0.02, jump=(12.37, 0.3)))
    assert ej.r0(model) == pytest.approx(0.8 / 0.27, rel=1e-6)


def test_the_seir_kernel_gives_seir_in_kermack_and_mckendricks_form():
    kernel = ej.FunctionKernel(lambda s: (jnp.exp(-s / 2) - jnp.exp(-s / 4)) / (1 / 4 - 1 / 2), until=80)
    model = ej.models.Renewal(3.2 / 50, kernel, mass_action=True, memory=80, population=50, initial={"I": 0.05})
    assert_matches(ej.simulate(model, 60), 50 * np.array(erlang_seir(0.8, [0.5], [0.25], TIMES)))


def test_a_history_of_growth_starts_sir_with_its_infected():
    history = {"infection": lambda t: 8e-4 * jnp.exp(0.55 * t)}  # I(0) = 8e-4 / (0.55 + 0.25)
    run = ej.simulate(ej.models.Renewal(3.2, ej.GammaDelay(mean=4.0, sd=4.0), history=history), 60)
    assert_matches(run, erlang_seir(0.8, [], [0.25], TIMES))


def test_a_singular_interval_keeps_the_growth_rate_and_the_final_size():
    run = ej.simulate(ej.models.Renewal(2.0, ej.GammaKernel(3.0, 4.0), initial={"I": 1e-12}), 200)
    growth = (2 ** (16 / 9) - 1) * 3 / 16  # the Euler-Lotka equation
    cases = np.asarray(run.flow("infection"))
    assert np.log(cases[25] / cases[24]) == pytest.approx(growth, rel=1e-4)
    assert run["S"][-1] == pytest.approx(brentq(lambda s: np.log(s) + 2 * (1 - s), 0.01, 0.9), rel=1e-5)


def test_the_renewal_form_of_erlang_seir_gives_the_same_run():
    seir = ej.models.SEIR(0.8, 0.5, 0.25, mu=0.01, initial={"E": 1e-3})
    run = ej.simulate(ej.renewal_form(ej.with_stages(ej.with_stages(seir, "E", 2), "I", 3)), 60)
    reference = erlang_seir(0.8, [1.0] * 2, [0.75] * 3, TIMES, mu=0.01)
    assert_matches({"S": run["S"], "I": np.add(run["E"], run["I"]), "R": run["R"]}, reference)


def test_the_renewal_form_has_the_known_kernel():
    ages = np.array([0.0, 1.0, 4.0, 20.0])
    kernel = ej.renewal_form(ej.models.SEIR(0.8, 0.5, 0.25)).infectiousness(ages)
    np.testing.assert_allclose(kernel, 0.8 * 0.5 * (np.exp(-ages / 2) - np.exp(-ages / 4)) / (0.25 - 0.5), atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        ej.models.HostVector(0.3, 0.5, 0.4, 0.1, 0.08, initial={"Sv": 5}),
        ej.models.SIRPH([1.0], [[0.2]], [[0.6], [0.1]], initial={"S.2": 0.4}),
    ],
)
def test_several_populations_have_no_single_kernel(model):
    with pytest.raises(ej.InputError, match="needs one population"):
        ej.renewal_form(model).infectiousness([1.0])


def test_the_endemic_state_has_the_roots_of_sir():
    found = ej.delay_stability(ej.models.Renewal(2.5, ej.GammaDelay(mean=5.0, sd=5.0), mu=0.01, **SEED))
    infected = 0.01 * (1 - 0.42) / 0.21
    assert (found.state["S"], found.state["I"]) == pytest.approx((0.42, infected))
    for root in np.linalg.eigvals([[-0.01 - 0.5 * infected, -0.21], [0.5 * infected, 0]]):
        assert abs(found.roots - root).min() < 1e-7


def test_a_course_of_infection_that_changes_or_is_cut_off_is_refused():
    with pytest.raises(ej.InputError, match="change with time or with the state"):
        ej.simulate(ej.renewal_form(ej.models.SIR(0.5, ej.Steps([0.2, 0.4], at=[5]), **SEED)), 20)
    with pytest.raises(ej.InputError, match=r"with 0\.14 of its mass left"):
        ej.simulate(ej.renewal_form(ej.models.SIR(0.5, 0.2, **SEED), memory=10), 20)
