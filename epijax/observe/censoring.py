"""The chance of a value that is known only to lie in a range, from the noise's density alone.

For counts it is the sum of the density over the range. For a wide range, or continuous noise, it is the integral
over the range widened by a half at each end, by Gauss-Legendre quadrature. Unlike a difference of two distribution
functions, neither underflows when the mean is far from the range, and both have a gradient for every noise.
"""

import numpy as np

from epijax.runtime.arrays import as_floats

_MOST_SUMMED, _NODES = 128, 32
_NO_WEIGHT = -1e30  # not minus infinity, whose gradient is NaN


def quadrature(low: np.ndarray, high: np.ndarray, *, for_counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """(node, row) values and the logarithms of their weights. A row whose bounds are equal has only that value."""
    widths = high - low + 1
    summed = (widths == 1) | (for_counts & (widths <= _MOST_SUMMED))
    count = max(int(widths[summed].max(initial=1)), 1 if summed.all() else _NODES)
    steps = np.arange(count)[:, None]
    points, weights = (values[:, None] for values in np.polynomial.legendre.leggauss(count))
    first = np.maximum(low - 0.5, -0.5 if for_counts else 0.0)
    half = (high + 0.5 - first) / 2
    nodes = np.where(summed, np.minimum(low + steps, high), first + half * (points + 1))
    nodes = np.where(summed, nodes, nodes.round()) if for_counts else nodes
    with np.errstate(invalid="ignore", divide="ignore"):
        log_weights = np.where(summed, np.where(steps < widths, 0.0, _NO_WEIGHT), np.log(half * weights))
    return as_floats(nodes), as_floats(log_weights)


def with_more_nodes(
    values: np.ndarray, nodes: np.ndarray | None, log_weights: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A series' `quadrature`, or its plain values if it has none, with nodes of no weight added to make `count`."""
    if nodes is None or log_weights is None:
        nodes, log_weights = values[None], np.zeros_like(values[None])
    spare = [(0, count - len(nodes)), *[(0, 0)] * values.ndim]
    return np.pad(nodes, spare, mode="edge"), np.pad(log_weights, spare, constant_values=_NO_WEIGHT)
