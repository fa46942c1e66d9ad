"""Tsitouras's 5(4) method with its stages unrolled.

`diffrax.Tsit5` loops over its stages, which is 2 to 4 times slower for a small model and slower to
compile. This solver takes the same tableau and writes the stages out.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from epijax.core.flows import add_up

_TABLEAU = diffrax.Tsit5.tableau
_STAGE_WEIGHTS = [[float(weight) for weight in row] for row in _TABLEAU.a_lower]
_ERROR_WEIGHTS = [float(weight) for weight in _TABLEAU.b_error]
ORDER = 5
NODES = (0.0, *(float(node) for node in _TABLEAU.c[:-1]))
"""Where in a step each of the six stages falls."""


def _increment(dt: Any, weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *ks: add_up(dt * w * k for w, k in zip(weights, ks, strict=True)), *slopes)


def _advance(y: Any, dt: Any, weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    return jax.tree.map(lambda start, change: start + change, y, _increment(dt, weights, slopes))


def take_step(field: Callable[[int, Any], tuple[Any, Any]], y: Any, dt: Any) -> tuple[Any, Any, list[Any]]:
    """One step. `field(stage, y)` gives the slope of `y`, and other rates to integrate beside it.

    Returns the new `y`, the integrals of the other rates over the step, and the stages' slopes.
    """
    slopes: list[Any] = []
    rates = []
    for stage, weights in enumerate([None, *_STAGE_WEIGHTS[:-1]]):
        slope, rate = field(stage, y if weights is None else _advance(y, dt, weights, slopes))
        slopes.append(slope)
        rates.append(rate)
    return _advance(y, dt, _STAGE_WEIGHTS[-1], slopes), _increment(dt, _STAGE_WEIGHTS[-1], rates), slopes


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """The same step as a diffrax solver, with its error estimate and interpolation, for `diffeqsolve`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        dt = terms.contr(t0, t1)
        slope_at = jax.jit(lambda t, y: terms.vf(t, y, args), inline=True)  # traced once, not once a stage
        times = [t1 if node == 1 else t0 + node * (t1 - t0) for node in NODES]
        y1, _, slopes = take_step(lambda stage, y: (slope_at(times[stage], y), None), y0, dt)
        slopes.append(slope_at(t1, y1))
        dense = {"y0": y0, "y1": y1, "k": jax.tree.map(lambda *ks: dt * jnp.stack(ks), *slopes)}
        return y1, _increment(dt, _ERROR_WEIGHTS, slopes), dense, None, diffrax.RESULTS.successful
