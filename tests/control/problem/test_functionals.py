"""Users' functions are keyed by what they compute, never by their identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.control.problem.functionals import Functional

RUN = ej.Trajectory(np.arange(3.0), {"I": np.array([[1.0, 5.0], [4.0, 2.0], [3.0, 0.5]])}, {})


def traced(function):
    return Functional.trace("it", function, RUN)


def test_numbers_and_arrays_that_are_closed_over_become_arguments():
    def scaled(weight, by_time):
        return traced(lambda run: weight * jax.nn.relu(by_time @ jnp.asarray(run["I"]) - 2.0).sum())

    first, second = scaled(2.0, np.ones(3)), scaled(5.0, np.array([0.0, 1.0, 0.0]))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.jit(lambda functionals: [functional(RUN) for functional in functionals])([first, second]) == [23.0, 10.0]


@pytest.mark.parametrize(
    "make",
    [
        lambda n: lambda run: run["I"][n].sum(),
        lambda n: lambda run: (run["I"] ** (n + 1)).sum(),
        lambda n: jax.jit(lambda run: (n + 0.5) * run["I"].sum()),
        lambda n: jax.jit(lambda run: (np.full((3, 2), n + 0.5) * run["I"]).sum()),
    ],
)
def test_what_is_built_into_the_code_is_never_reused(make):
    evaluate = jax.jit(lambda functional: functional(RUN))
    assert [evaluate(traced(make(n))) for n in (1, 2)] == [make(n)(RUN) for n in (1, 2)]


def test_each_maximum_and_minimum_can_be_replaced():
    functional = traced(lambda run: run["I"].max(axis=0).sum() + 10 * jnp.min(run["I"]))
    assert functional.maxima == ((2, 3), (6,))
    assert jax.jit(lambda: functional(RUN, lambda number, values: values.max(axis=-1) + 1))() == (5 + 6) + 10 * (
        0.5 - 1
    )


def test_a_function_that_is_met_again_follows_what_it_reads():
    weights = np.ones((3, 2))

    def weighted(run):
        return (weights * run["I"]).sum()

    assert traced(weighted) is traced(weighted) and traced(weighted)(RUN) == 15.5
    weights[0] = 0.0
    assert traced(weighted)(RUN) == 9.5
