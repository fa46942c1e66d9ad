"""Inverse transform sampling: from a point u in the unit cube to the draw F^-1(u), for each prior's cdf F."""

import contextlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from scipy import special

from epijax.core.model import Model
from epijax.core.parameters import named_nodes
from epijax.inference.priors.sites import Draw, sample_unknowns
from epijax.runtime.arrays import Array, float_type
from epijax.runtime.kernels import TRACING, compiled
from epijax.runtime.rows import map_rows
from epijax.uncertainty.designs import Points

_ROWS = 1024

# numpyro inverts these only with TensorFlow Probability.
_BY_SCIPY = {
    dist.Gamma: lambda prior, u: special.gammaincinv(np.asarray(prior.concentration), u) / np.asarray(prior.rate),
    dist.Beta: lambda prior, u: special.betaincinv(*map(np.asarray, (prior.concentration1, prior.concentration0)), u),
}


class Marginal(NamedTuple):
    """One prior, and its columns in the cube.

    Attributes:
        kind: how its value is found: by "icdf", by "scipy", by "bisection" on its cdf, or, as for a multivariate
            prior, by a "sample" whose seed is its first column.
        is_nested: its distribution depends on another prior, as a random walk's steps do on their scale.
    """

    name: str
    shape: tuple[int, ...]
    first: int
    kind: str
    is_nested: bool

    @property
    def columns(self) -> range:
        return range(self.first, self.first + math.prod(self.shape))


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`beta`, or `beta[0]`, `beta[1]` and so on."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


class QuantileMap(eqx.Module):
    """The priors of a normalised model, up to `horizon`."""

    model: Model
    horizon: float = eqx.field(static=True)
    sites: tuple[Marginal, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, horizon: float) -> "QuantileMap":
        """Find the priors. Nothing compiles."""
        sites: list[Marginal] = []
        nodes = named_nodes(model)

        def record(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample":
                return None
            name, shape, first = site["name"], site["fn"].shape(), sum(len(known.columns) for known in sites)
            kind = "scipy" if type(nodes.get(name)) in _BY_SCIPY else _kind_of(_scalar_part(site["fn"]), shape)
            sites.append(Marginal(name, shape, first, kind, name not in nodes))
            return jnp.ones(shape)

        with TRACING:
            eqx.filter_eval_shape(handlers.substitute(sample_unknowns, substitute_fn=record), model, horizon)
        return cls(model, horizon, tuple(sites))

    @property
    def width(self) -> int:
        """The cube's dimensions."""
        return sum(len(site.columns) for site in self.sites)

    def __call__(self, points: Points) -> Draw:
        """A draw for each point, stacked on a first axis."""
        margin = np.finfo(float_type()).eps
        points = np.clip(points, margin, 1 - margin)
        for site in self.sites:
            if site.kind == "scipy":
                prior, columns = named_nodes(self.model)[site.name], slice(site.first, site.columns.stop)
                values = _BY_SCIPY[type(prior)](prior, points[:, columns].reshape(-1, *site.shape))
                points[:, columns] = values.reshape(len(points), -1)
        drawn = map_rows(compiled(_draws_at, self), points, _ROWS)
        return {site.name: drawn[site.name] for site in self.sites}  # in the model's order, which JAX does not keep


def _scalar_part(prior: dist.Distribution) -> dist.Distribution:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _kind_of(prior: dist.Distribution, shape: tuple[int, ...]) -> str:
    for kind, function in {} if prior.event_shape else {"icdf": prior.icdf, "bisection": prior.cdf}.items():
        with contextlib.suppress(NotImplementedError, ImportError):
            function(jnp.full(shape, 0.5))
            return kind
    return "sample"


def _draws_at(priors: QuantileMap, points: Array) -> Draw:
    sites = {site.name: site for site in priors.sites}

    def draw_at(point: Array) -> Draw:
        draw = {}

        def value_of(message: dict[str, Any]) -> Array | None:
            if message["type"] != "sample":
                return None
            site = sites[message["name"]]
            draw[site.name] = _quantile(message["fn"], site, point[site.first : site.columns.stop].reshape(site.shape))
            return draw[site.name]

        handlers.substitute(sample_unknowns, substitute_fn=value_of)(priors.model, priors.horizon)
        return draw

    return jax.vmap(draw_at)(points)


def _quantile(prior: dist.Distribution, site: Marginal, u: Array) -> Array:
    if site.kind == "scipy":
        return u
    if site.kind == "sample":
        return prior.sample(jax.random.key((u.ravel()[0] * 2.0**32).astype(jnp.uint32)))
    prior = _scalar_part(prior)
    if site.kind == "icdf":
        return prior.icdf(u)

    def value_at(position: Array) -> Array:
        return dist.biject_to(prior.support)(jnp.sinh(position))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = prior.cdf(value_at(middle))
        is_low = jnp.where(jnp.isnan(below), middle < 0, below < u)
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    return value_at(jax.lax.fori_loop(0, 60, halve, (jnp.full_like(u, -32.0), jnp.full_like(u, 32.0)))[0])
