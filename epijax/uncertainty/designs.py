"""Sampling designs on the unit cube: a scrambled Sobol sequence, a Latin hypercube, or independent points.

Point number k depends on the design and the seed, not on how points are asked for.
"""

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from epijax.runtime.errors import InputError, unknown_name

DESIGNS = ("sobol", "lhs", "random")
_SOBOL_BITS = 30

Points = Float[np.ndarray, "point dimension"]


class Design:
    """`count` points with `width` coordinates. `design[a:b]` makes some; in rising order is quickest."""

    def __init__(self, kind: str, count: int, width: int, seed: int) -> None:
        if kind not in DESIGNS:
            raise unknown_name("design", kind, DESIGNS)
        if kind == "sobol" and (width > qmc.Sobol.MAXDIM or count > 2**_SOBOL_BITS):
            raise InputError(f"A Sobol design cannot hold {count:,} points in {width:,} dimensions; use 'random'.")
        self.kind, self.width, self.seed = kind, width, seed
        if kind == "sobol":
            self._sobol = qmc.Sobol(width, bits=_SOBOL_BITS, rng=seed)
        elif kind == "lhs":  # its points are not a sequence, so all are made at once
            self._points = qmc.LatinHypercube(width, rng=seed).random(count)

    def __getitem__(self, span: slice) -> Points:
        count = span.stop - span.start
        if self.kind == "lhs":
            return self._points[span]
        if self.kind == "random":
            bits = np.random.PCG64(self.seed).advance(span.start * self.width)
            return np.random.Generator(bits).random((count, self.width))
        if span.start < self._sobol.num_generated:
            self._sobol.reset()
        if skipped := span.start - self._sobol.num_generated:
            self._sobol.fast_forward(skipped)
        # The first point comes alone, or SciPy would warn of a chunk that is not a power of two.
        return np.concatenate([self._sobol.random(1), self._sobol.random(count - 1)]) + 0.5 ** (_SOBOL_BITS + 1)
