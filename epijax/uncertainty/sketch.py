"""Quantiles of more runs than memory holds, from a histogram for each output time.

Bins are evenly spaced in the logarithm, over the range that a pilot sample covers and somewhat beyond. Counts are
whole numbers, so the order in which runs are added changes nothing. The true quantile of the runs lies in a known
bin, so each estimate comes with a bound on its error that always holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from epijax.runtime.arrays import Array

BINS = 4096
_DEEPEST = 1e-9  # of the largest value at the same time; all below shares the first bin
_MARGIN = 0.15


class Bins(NamedTuple):
    """For each cell, the logarithm of the lowest inner edge, and the bins per unit of the logarithm."""

    start: Float[Array, " cell"]
    density: Float[Array, " cell"]

    @classmethod
    def around(cls, pilot: Float[np.ndarray, "run cell"]) -> "Bins":
        """Bins for values like these."""
        most = pilot.max(axis=0)
        most = np.where(most > 0, most, max(most.max(), 1e-20))
        low, high = np.log(np.maximum(pilot.min(axis=0), _DEEPEST * most)), np.log(most)
        margin = np.maximum(_MARGIN * (high - low), 1e5 * np.finfo(pilot.dtype).eps)
        return cls(low - margin, (BINS - 2) / (high - low + 2 * margin))


class Histogram(NamedTuple):
    """Counts, and each cell's least and greatest value."""

    counts: Integer[Array, "cell bin"]
    least: Float[Array, " cell"]
    most: Float[Array, " cell"]

    @classmethod
    def empty(cls, bins: Bins, dtype: type = np.int32) -> "Histogram":
        """A histogram of no runs."""
        return cls(np.zeros((len(bins.start), BINS), dtype), *(np.full_like(bins.start, x) for x in (np.inf, -np.inf)))

    def absorb(self, other: "Histogram") -> None:
        """Add another's runs to this one's NumPy arrays."""
        for combine, own, new in zip((np.add, np.minimum, np.maximum), map(np.asarray, self), other, strict=True):
            combine(own, new, out=own)

    def compact(self) -> "Histogram":
        """In NumPy, with counts in the smallest type that holds them."""
        counts, least, most = map(np.asarray, self)
        return Histogram(counts.astype(np.min_scalar_type(counts.max())), least, most)


def tally(
    bins: Bins, histogram: Histogram, values: Float[Array, "run cell"], counted: Bool[Array, " run"]
) -> Histogram:
    """Add the `counted` runs. Pure, so it runs on the device."""
    values, counted = values.T, counted[None, :]  # a cell's bins then stay in the cache
    position = (jnp.log(jnp.where(values > 0, values, 0.0)) - bins.start[:, None]) * bins.density[:, None]
    within = jnp.clip(position + 1, 0, BINS - 1).astype(jnp.int32)
    size = histogram.counts.size
    index = jnp.where(counted, within + BINS * jnp.arange(len(values), dtype=jnp.int32)[:, None], size)
    return Histogram(
        jnp.ravel(histogram.counts).at[index.ravel()].add(1, mode="drop").reshape(-1, BINS),
        jnp.minimum(histogram.least, jnp.where(counted, values, np.inf).min(axis=1)),
        jnp.maximum(histogram.most, jnp.where(counted, values, -np.inf).max(axis=1)),
    )


class Sketch(NamedTuple):
    """A finished histogram, with its bins."""

    bins: Bins
    histogram: Histogram

    def quantiles(self, cells: slice, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(level, cell) estimates of what `np.quantile` would give for all the runs, and bounds on their errors."""
        counts, least, most = (part[cells] for part in self.histogram)
        start, density = (part[cells] for part in self.bins)
        running, each = np.cumsum(counts, axis=1), np.arange(len(counts))

        def edge(index: np.ndarray) -> np.ndarray:
            inner = np.clip(np.exp(start + (index - 1) / density), least, most)
            return np.where(index == 0, least, np.where(index == BINS, most, inner))

        def ranked(ranks: np.ndarray) -> np.ndarray:
            index = np.stack([np.searchsorted(row, ranks, side="right") for row in running], axis=1)
            low, high, held = edge(index), edge(index + 1), counts[each, index]
            guess = low + (high - low) * (ranks[:, None] - (running[each, index] - held) + 0.5) / held
            # The first bin is mostly exact zeros, such as outbreaks that have died out.
            return np.stack([np.where(index == 0, low, guess), low, high])

        position = levels * (running[0, -1] - 1)
        share = (position % 1)[:, None]
        guess, low, high = (1 - share) * ranked(np.floor(position)) + share * ranked(np.ceil(position))
        return guess, np.maximum(guess - low, high - guess)


class Sample(NamedTuple):
    """(run, cell) values that are few enough to keep, whose quantiles are exact."""

    values: np.ndarray

    def quantiles(self, cells: slice, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Sketch.quantiles`."""
        exact = np.quantile(self.values[:, cells], levels, axis=0)
        return exact, np.zeros_like(exact)
