"""A mixture of Student's t distributions, fitted to weighted points by expectation and maximisation.

It is the proposal of the importance sampler and of the chains. Several components follow a curved ridge, and heavy
tails keep a chain from sticking where the proposal is thinner than the posterior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, softmax

from epijax.inference.particles.points import Points

_FREEDOM = 6.0
_MOST_COMPONENTS, _ITERATIONS = 5, 25
_WIDE_SHARE, _WIDENING = 0.1, 1.7


class Mixture(NamedTuple):
    """Each component's share, centre, and the Cholesky factor of its scale."""

    shares: Float[np.ndarray, " component"]
    centres: Float[np.ndarray, "component size"]
    factors: Float[np.ndarray, "component size size"]

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        which = rng.choice(len(self.shares), count, p=self.shares)
        scores = rng.normal(size=(count, self.centres.shape[1])) / np.sqrt(
            rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        )
        return self.centres[which] + np.einsum("rij,rj->ri", self.factors[which], scores)

    def log_density(self, points: Points) -> Float[np.ndarray, " row"]:
        return np.logaddexp.reduce(self._by_component(points), axis=0)

    def _by_component(self, points: Points) -> Float[np.ndarray, "component row"]:
        size = points.shape[1]
        scores = np.linalg.solve(self.factors, points.T[None] - self.centres[..., None])
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        heights = constant + np.log(self.shares) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - (_FREEDOM + size) / 2 * np.log1p((scores**2).sum(axis=1) / _FREEDOM)

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with another that takes such a share of the draws."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(shares, np.vstack([self.centres, other.centres]), np.vstack([self.factors, other.factors]))

    @classmethod
    def around(cls, centre: np.ndarray, covariance: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], np.linalg.cholesky(covariance)[None])

    @classmethod
    def fitted(cls, points: Points, weights: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """As many components as these weights, which add up to 1, can support; and last a wide one about them all."""
        size, effective = points.shape[1], 1 / (weights**2).sum()
        mean = weights @ points
        whole = (points - mean).T * weights @ (points - mean)
        whole = (effective * whole + np.diag(np.diag(whole) + 1e-12)) / effective  # never singular
        count = int(np.clip(effective / (2 * size * (size + 3)), 1, _MOST_COMPONENTS))
        centres = points[rng.choice(len(points), count, replace=False, p=weights)]
        mixture = cls(np.full(count, 1 / count), centres, np.repeat(np.linalg.cholesky(whole)[None], count, axis=0))
        for _ in range(_ITERATIONS if count > 1 else 1):
            owned = softmax(mixture._by_component(points), axis=0) * weights + 1e-300
            shares = owned.sum(axis=1)
            centres = owned @ points / shares[:, None]
            gaps = points[None] - centres[:, None]
            scatter = effective * np.einsum("cr,cri,crj->cij", owned, gaps, gaps) + whole
            mixture = cls(shares, centres, np.linalg.cholesky(scatter / (effective * shares[:, None, None] + 1)))
        mixture = mixture._replace(shares=mixture.shares / mixture.shares.sum())
        return mixture.beside(cls.around(mean, _WIDENING**2 * whole), _WIDE_SHARE)
