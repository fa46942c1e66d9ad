"""The parameters as one unconstrained vector, a *point*: their prior, their values, and the likelihood there."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpyro import handlers

from epijax.analysis.reproduction import basic_reproduction_number, reports_reproduction_number
from epijax.core.parameters import named_nodes
from epijax.core.transforms.rewiring import changed
from epijax.inference.density.coordinates import AtPoint, Target, Vector
from epijax.inference.density.problem import Problem
from epijax.inference.particles import jobs
from epijax.inference.particles.batches import filters_of
from epijax.inference.particles.bootstrap import Tally
from epijax.inference.particles.setting import Setting
from epijax.inference.particles.state_space import StateSpace
from epijax.inference.particles.walks import is_walk
from epijax.inference.priors.sites import Draw, given
from epijax.inference.samplers.approximate import points_of_the_prior
from epijax.runtime.arrays import Array, Scalar, as_floats
from epijax.runtime.errors import InputError
from epijax.runtime.kernels import compiled
from epijax.runtime.rows import map_rows, take_rows
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import Times

Points = Float[np.ndarray, "row size"]
_PRIOR_DRAWS, _CHUNK = 512, 128
_FAR = 15.0


def constrained(target: Target, point: Vector, jacobian: Vector) -> tuple[Draw, Scalar]:
    """The draw at a point, and its log prior: that of the unconstrained form where `jacobian` is 1."""
    with AtPoint(target, point, target.plain_frame()._replace(jacobian=jacobian)) as at:
        target.problem.sample_priors()
    return {site.name: at.values[site.name] for site in target.sites}, jnp.asarray(at.log_prior, float)


def _constrained_rows(target: Target, points: Array, jacobian: Vector) -> PyTree:
    return jax.vmap(lambda point: constrained(target, point, jacobian))(points)


def _at_point(space: StateSpace, particles: int, row: PyTree, stop: Scalar, jacobian: Vector) -> tuple[Tally, Scalar]:
    draw, log_prior = constrained(space.target, row["point"], jacobian)
    return jobs.only_tallies(space, particles, {"draw": draw, "key": row["key"]}, stop), log_prior


class Prior(NamedTuple):
    """Points drawn from the prior, with each coordinate's median and a spread that long tails do not sway."""

    target: Target
    points: Points
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, setting: Setting, rng: np.random.Generator) -> "Prior":
        if not setting.target.sites:
            raise InputError(
                "There is nothing to estimate but a random walk's steps. Use ej.particle_filter for those."
            )
        try:
            points = points_of_the_prior(setting.target, rng.integers(2**32, size=(_PRIOR_DRAWS, 2), dtype=np.uint32))
        except NotImplementedError:
            raise InputError("A stochastic fit starts from draws of the priors, so none can be improper.") from None
        points = points[np.isfinite(points).all(axis=1)]
        lower, centre, upper = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        return cls(setting.target, points, centre, (upper - lower) / 2)

    def draws(self, points: Points) -> Draw:
        """The values at these points."""
        return self._constrained(points, np.ones(len(self.centre)))[0]

    def draw(self, point: np.ndarray) -> Draw:
        """The values at one point."""
        return take_rows(self.draws(point[None]), (0, ...))

    def jacobian_for_a_mode(self) -> np.ndarray:
        """1 for each site whose own density grows without bound at an edge, and so may have no mode; otherwise 0."""
        size = len(self.centre)
        moves = np.multiply.outer([-_FAR, -2 * _FAR, _FAR, 2 * _FAR], np.eye(size)).reshape(-1, size)
        near_low, low, near_high, high = self._constrained(self.centre + moves, np.zeros(size))[1].reshape(4, size)
        unbounded = (low > near_low + 0.1) | (high > near_high + 0.1)
        return as_floats(np.concatenate([np.full(site.size, unbounded[site.span].any()) for site in self.target.sites]))

    def _constrained(self, points: Points, jacobian: np.ndarray) -> tuple[Draw, np.ndarray]:
        return map_rows(compiled(_constrained_rows, self.target), as_floats(points), _CHUNK, as_floats(jacobian))


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Filters of so many particles, at points. `jacobian` is as for `constrained`."""

    setting: Setting
    space: StateSpace
    particles: int
    jacobian: np.ndarray

    @property
    def stop(self) -> np.int32:
        return np.int32(self.setting.cells)

    def __call__(self, points: Points, keys: np.ndarray) -> tuple[Tally, np.ndarray]:
        """Each point's tally with its own key, and its log prior."""
        return self._filters({"point": as_floats(points), "key": keys}, self.stop, self.jacobian)

    def replicated(self, points: Points, keys: np.ndarray) -> tuple[Tally, np.ndarray]:
        """Each point's tallies with every key, as (point, key, time); and its log prior."""
        tally, log_prior = self(np.repeat(points, len(keys), axis=0), np.tile(keys, (len(points), 1)))
        return jax.tree.map(lambda x: x.reshape(len(points), len(keys), -1), tally), log_prior[:: len(keys)]

    def with_steps_for(self, draw: Draw, *, final: bool) -> "Likelihood":
        """The same, with the steps that suit these values."""
        substeps = np.asarray(self.setting.substeps(draw, final=final), np.int32)
        return dataclasses.replace(self, space=self.space._replace(substeps=substeps))

    @functools.cached_property
    def _filters(self) -> Callable[..., PyTree]:
        return filters_of(_at_point, self.space, self.particles)


def all_values(setting: Setting, draws: Draw, departures: Draw) -> tuple[Draw, Draw]:
    """Every site and R0, and the scale of each block of innovations; given each walk's (row, time, ...) departures."""
    study, draws = setting.study, dict(draws)
    for prefix, owner in setting.owners.items():
        for name, walk in named_nodes(owner).items():
            if is_walk(walk):
                by_period = departures[prefix + name][:, : setting.cells : round(walk.every / study.timeline.cell)]
                draws[f"{prefix}{name}.steps"] = np.diff(by_period, axis=1)
    bare = tuple(changed(seen, data=None, checks=()) for seen in study.observations)
    problem = Problem(study.model, bare, (), Times(study.timeline.horizon, study.timeline.cell), Method())
    values, scales = map_rows(compiled(_sites_at, (problem, reports_reproduction_number(study.example))), draws, _CHUNK)
    return {name: values[name] for name in (*study.sites, "r0") if name in values}, scales


def _sites_at(fixed: tuple[Problem, bool], draws: Draw) -> tuple[Draw, Draw]:
    problem, with_r0 = fixed

    def one(draw: Draw) -> tuple[Draw, Draw]:
        with handlers.trace() as sites, given(draw):
            model, _ = problem.sample_priors()
        marks = {name: site.get("infer") or {} for name, site in sites.items()}
        scales = {name: jnp.asarray(own["scale"], float) for name, own in marks.items() if own.get("innovations")}
        values = {name: site["value"] for name, site in sites.items()}
        return ({"r0": basic_reproduction_number(model)} if with_r0 else {}) | values, scales

    return jax.vmap(one)(draws)
