"""Many short chains of one series, against a posterior that is summed on a grid; and other processes' settings."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.integrate import odeint

import epijax as ej
from epijax.inference.diagnostics.convergence import convergence


def infections(beta, days):
    """In a population of a billion with one first case."""
    path = odeint(
        lambda y, t: [beta * (1 - y[0] / 1e9) * y[1], (beta * (1 - y[0] / 1e9) - 0.1) * y[1]],
        [1.0, 1.0],
        np.arange(days + 1),
        rtol=1e-12,
        atol=1e-12,
    )
    return np.diff(path[:, 0])


def problem(days):
    cases = np.random.default_rng(0).poisson(infections(0.3, days))
    model = ej.models.SIR(beta=dist.LogNormal(np.log(0.3), 0.1), gamma=0.1, population=1e9, initial={"I": 1})
    return model, ej.Incidence("infection", cases, noise=ej.Poisson(), closed=False, outliers=False)


def assert_is_exact(post, days):
    draws, cases = post["beta"].ravel(), post.observations[0].data.values
    grid = draws.mean() + draws.std() * np.linspace(-7, 7, 57)
    logs = [
        stats.poisson(infections(b, days)).logpmf(cases).sum() + stats.lognorm(0.1, scale=0.3).logpdf(b) for b in grid
    ]
    weights = np.exp(logs - np.max(logs))
    mean = np.average(grid, weights=weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    error = 4 / np.sqrt(post.diagnostics.min_ess)
    assert abs(draws.mean() - mean) < error * spread and draws.std() == pytest.approx(spread, rel=error)


@pytest.mark.slow
def test_short_chains_in_float32_give_the_exact_posterior_for_one_case_in_a_billion():
    post = ej.sample(*problem(57), chains=128, draws=16, vectorized=True)
    assert post["beta"].shape == (128, 16) and post.diagnostics.lockstep == "float32" and not post.diagnostics.checks
    assert_is_exact(post, 57)


@pytest.mark.slow
def test_counts_that_float32_cannot_resolve_are_sampled_again_in_float64():
    with pytest.warns(ej.EpijaxWarning, match="taken again in float64"):
        post = ej.sample(*problem(98), chains=128, draws=16, vectorized=True)
    assert post.diagnostics.lockstep == "float64" and not post.diagnostics.warnings
    assert_is_exact(post, 98)


def test_nested_rhat_passes_short_chains_that_mixed_and_fails_those_that_remember_their_start():
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(256, 1, 1)) + 0.3 * rng.normal(size=(256, 8, 1))  # each chain barely moves
    assert convergence(slow, lockstep=True)[0] < 1.02 and convergence(slow)[0] > 2
    offsets = np.tile([-0.5, 0.5, -0.5, 0.5], 64)[:, None, None]
    remembering = rng.normal(size=(256, 8, 1)) + offsets
    assert convergence(remembering, lockstep=True)[0] == pytest.approx(np.sqrt(1 + 1 / 3), abs=0.03)


ON_TWO_DEVICES_WITHOUT_FLOAT64 = """
import json, jax, epijax as ej
from epijax.inference.batched import attempts
from tests.inference.batched.test_many_chains import problem

devices, real = set(), attempts.fit_stack
attempts.fit_stack = lambda stack: devices.update(d.id for d in stack.stop.devices()) or real(stack)
fits = ej.fit_each({name: problem(57) for name in "abcd"}, vectorized=True, chunk=2)
print(json.dumps([sorted(devices), [float(fit["beta"]) for fit in fits.values()], str(fits["a"]["beta"].dtype)]))
"""


@pytest.mark.slow
def test_chunks_are_shared_among_devices_and_give_the_same_answers_with_float64_off():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0"}
    command, root = [sys.executable, "-c", ON_TWO_DEVICES_WITHOUT_FLOAT64], Path(__file__).parents[3]
    done = subprocess.run(command, cwd=root, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    devices, values, kind = json.loads(done.stdout)
    assert devices == [0, 1] and kind == "float32"
    np.testing.assert_allclose(values, ej.fit(*problem(57))["beta"], rtol=1e-6)
