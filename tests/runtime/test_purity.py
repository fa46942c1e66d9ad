"""A function that is not traced again must be one whose result cannot have changed."""

import math
import types

import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.runtime.purity import definition_if_pure

WEIGHT, SETTINGS, HOLDER, CALLS = 2.0, {"weight": 2.0}, types.SimpleNamespace(weight=2.0), 0


def weighted(run):
    return WEIGHT * run["I"].sum()


def through_a_helper(run):
    return jnp.log(weighted(run)) + sum(math.exp(-week) for week in range(3))


def closing_over(value):
    return lambda run: (value * run["I"]).sum()


def test_fresh_functions_of_the_same_values_are_alike():
    for make in (lambda: closing_over(2.0), lambda: closing_over(np.ones(3)), lambda: ej.Peak("I")):
        assert definition_if_pure(make()) == definition_if_pure(make()) is not None


def test_every_value_that_is_read_counts(monkeypatch):
    weights = np.ones(3)
    functions = [closing_over(weights), through_a_helper, ej.TotalDeaths(weights)]
    before = [definition_if_pure(own) for own in functions]
    weights[1] = 0.5
    monkeypatch.setitem(globals(), "WEIGHT", 3.0)
    after = [definition_if_pure(own) for own in functions]
    assert None not in before + after and all(old != new for old, new in zip(before, after, strict=True))
    alike = [*map(closing_over, [1, 1.0, True, np.float32(1), np.ones(()), (1.0,)]), ej.Peak("I"), ej.Peak("H")]
    alike += [lambda run, weight=weight: weight * run["I"].sum() for weight in (1.0, 2.0)]
    assert len({definition_if_pure(own) for own in alike} - {None}) == len(alike)


def counting(run):
    global CALLS
    CALLS += 1
    return run["I"].sum()


def importing(run):
    import random

    return random.random() * run["I"].sum()


def recursive(run):
    return recursive(run)


def with_an_attribute(run):
    return run["I"].sum()


with_an_attribute.weight = 2.0


class OwnPeak(ej.Peak):
    pass


@pytest.mark.parametrize(
    "function",
    [
        lambda run: SETTINGS["weight"] * run["I"].sum(),
        lambda run: HOLDER.weight * run["I"].sum(),
        lambda run: with_an_attribute.weight * run["I"].sum(),
        lambda run: np.random.random() * run["I"].sum(),
        lambda run: jnp.load("weights.npy") @ run["I"],
        lambda run: float(input()) * run["I"].sum(),
        lambda run: sum(run.model.burden(name) for name in "IR"),
        lambda run: run.__class__.weight,
        closing_over([1.0, 2.0]),
        counting,
        importing,
        recursive,
        OwnPeak("I"),
    ],
)
def test_what_could_change_unseen_is_refused(function):
    assert definition_if_pure(function, unlisted=["model"]) is None
