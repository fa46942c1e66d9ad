"""Tsitouras's 5(4) method with its stages unrolled.

`diffrax.Tsit5` loops over its stages, which is 2 to 4 times slower for a small model and slower to
compile. This solver takes the same tableau and writes the stages out.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax

from epijax.core.flows import add_up

ORDER = 5


def load_diffrax() -> Any:
    """diffrax, on first use. Its import takes half a second, which a fit whose traces are on disk never pays."""
    with jax.ensure_compile_time_eval():  # or its constants would belong to the trace that first needs it
        return importlib.import_module("diffrax")


def tableau() -> Any:
    """The method's coefficients."""
    return load_diffrax().Tsit5.tableau


def stage_nodes() -> list[float]:
    """Where in a step each of the six stages falls."""
    return [0.0, *tableau().c[:-1].tolist()]


def increment(dt: Any, weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    """A step's change, for these weights on the stages' slopes."""
    return jax.tree.map(lambda *ks: add_up(dt * w * k for w, k in zip(weights, ks, strict=True)), *slopes)


def _advance(y: Any, dt: Any, weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda start, change: start + change, y, increment(dt, weights, slopes))


def take_step(field: Callable[[int, Any], tuple[Any, Any]], y: Any, dt: Any) -> tuple[Any, Any, list[Any]]:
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
