"""Tsitouras's 5(4) method with its stages unrolled.

    k_i = f(t + c_i h, y + h sum_j a_ij k_j),    y(t + h) = y + h sum_i b_i k_i

Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption, Computers
and Mathematics with Applications 62, 770-775.

`diffrax.Tsit5` loops over its stages, which is 2 to 4 times slower for a small model and slower to
compile. This solver takes the same tableau and writes the stages out.
"""

import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
from jaxtyping import PyTree

from epijax.core.flows import add_up
from epijax.runtime.arrays import Scalar

ORDER = 5


def load_diffrax() -> ModuleType:
    """diffrax, on first use. Its import takes half a second, which a fit whose traces are on disk never pays."""
    with jax.ensure_compile_time_eval():  # or its constants would belong to the trace that first needs it
        return importlib.import_module("diffrax")


def tableau() -> Any:
    """The method's coefficients."""
    return load_diffrax().Tsit5.tableau


def stage_nodes() -> list[float]:
    """Where in a step each of the six stages falls."""
    return [0.0, *tableau().c[:-1].tolist()]


def increment(dt: Scalar, weights: Sequence[float], slopes: Sequence[PyTree]) -> PyTree:
    """A step's change, for these weights on the stages' slopes."""
    return jax.tree.map(lambda *ks: add_up(dt * w * k for w, k in zip(weights, ks, strict=True)), *slopes)


def _advance(y: PyTree, dt: Scalar, weights: Sequence[float], slopes: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda start, change: start + change, y, increment(dt, weights, slopes))


def take_step(
    field: Callable[[int, PyTree], tuple[PyTree, PyTree]], y: PyTree, dt: Scalar
) -> tuple[PyTree, PyTree, list[PyTree]]:
    """One step. `field(stage, y)` gives the slope of `y`, and other rates to integrate beside it.

    Returns the new `y`, the integrals of the other rates over the step, and the stages' slopes.
    """
    *stage_weights, last = (row.tolist() for row in tableau().a_lower)
    slopes: list[Any] = []
    rates = []
    for stage, weights in enumerate([None, *stage_weights]):
        slope, rate = field(stage, y if weights is None else _advance(y, dt, weights, slopes))
        slopes.append(slope)
        rates.append(rate)
    return _advance(y, dt, last, slopes), increment(dt, last, rates), slopes
