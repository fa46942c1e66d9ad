"""The recent past of the flows that conditions count, as in "cases in the last 7 days".

Each step leaves a knot with a flow's running total and its rate at both ends, and the total at an earlier time is
read by cubic Hermite interpolation. Steps end at every switch, so no piece spans a kink.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from epijax.core.events.pulse import NEVER
from epijax.runtime.arrays import Array, Scalar

Totals = Mapping[str, Float[Array, "..."]]


class History(NamedTuple):
    """A ring of the latest steps.

    Attributes:
        spans: each step's start and length.
        pieces: for each flow, its total at the start of a step, its rise over it, and its rates at the two ends.
    """

    written: Int[Array, ""]
    spans: Float[jax.Array, "knot 2"]
    pieces: Mapping[str, Float[jax.Array, "knot 4 ..."]]

    @classmethod
    def empty(cls, shapes: Mapping[str, tuple[int, ...]], knots: int) -> "History":
        """Room for this many steps of flows of these shapes."""
        spans = jnp.tile(jnp.array([[NEVER, 1.0]]), (knots, 1))
        return cls(jnp.zeros((), int), spans, {name: jnp.zeros((knots, 4, *shape)) for name, shape in shapes.items()})

    def with_step(self, taken: Bool[Array, ""], start: Scalar, length: Scalar, *parts: Totals) -> "History":
        """The history with one more step, if it was `taken`. The `parts` are the four of `pieces`."""
        knots = len(self.spans)
        place = jnp.where(taken, self.written % knots, knots)
        pieces = {
            name: ring.at[place].set(jnp.stack([part[name] for part in parts]), mode="drop")
            for name, ring in self.pieces.items()
        }
        return History(self.written + taken, self.spans.at[place].set(jnp.stack([start, length]), mode="drop"), pieces)

    def reaches(self, t: Scalar) -> Bool[Array, ""]:
        """Whether the ring still holds the step in which `t` falls."""
        return (self.written <= len(self.spans)) | (self.spans[self.written % len(self.spans), 0] <= t)

    def total_at(self, name: str, t: Scalar) -> Float[Array, "..."]:
        """The people who had moved along a flow by an earlier time; nobody before the first step."""
        knots = len(self.spans)

        def halve(_: Scalar, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            has_begun = self.spans[middle % knots, 0] <= t
            return jnp.where(has_begun, middle, low), jnp.where(has_begun, high, middle)

        bounds = (jnp.maximum(self.written - knots, 0), self.written)
        place = jax.lax.fori_loop(0, math.ceil(math.log2(knots)), halve, bounds)[0] % knots
        (start, length), (total, rise, first, last) = self.spans[place], self.pieces[name][place]
        gone = jnp.where(t < start, 0.0, (t - start) / length)
        bend = length * gone * (1 - gone) * (first * (1 - gone) - last * gone)
        return jnp.where(t < start, 0.0, total + rise * gone**2 * (3 - 2 * gone) + bend)
