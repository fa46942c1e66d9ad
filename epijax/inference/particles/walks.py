"""A `RandomWalk` as part of a particle's state.

Each particle holds the walk's departure from its start, on the unbounded scale, and adds a normal step to it as each
period begins. The filter thus integrates the steps out, and only the start and the scale are left to estimate.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.core.schedules import Schedule
from epijax.core.transforms.rewiring import changed
from epijax.core.unknown import Unknown
from epijax.inference.priors.processes import RandomWalk, _bounded, _unbounded
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.trees import Tree


class WalkLevel(Schedule):
    """The value of a walk in one particle, within one period. `origin` is its start on the unbounded scale."""

    origin: Array
    departure: Array
    scale: Array
    below: Array | None
    name: str = eqx.field(static=True)
    every: float = eqx.field(static=True)

    def __call__(self, t: Scalar) -> jax.Array:
        return _bounded(self.origin + self.departure, self.below)


class ParticleWalk(Unknown):
    """A walk whose only sites are its start and its scale."""

    walk: RandomWalk

    def realise(self, name: str, horizon: float) -> WalkLevel:
        walk = self.walk
        origin = _unbounded(jnp.asarray(walk._value(name, "start")), walk.below)
        scale = jnp.reshape(walk._value(name, "scale"), ())
        return WalkLevel(origin, jnp.zeros_like(origin), scale, walk.below, name, walk.every)


def is_walk(node: object) -> bool:
    """Whether this is a plain random walk. A subclass may have a path of its own."""
    return type(node) is RandomWalk


def _is_level(node: object) -> bool:
    return isinstance(node, WalkLevel)


def with_particle_walks(tree: Tree) -> Tree:
    """`tree` with each of its walks left to the particles."""
    return jax.tree.map(lambda node: ParticleWalk(node) if is_walk(node) else node, tree, is_leaf=is_walk)


def levels_in(tree: PyTree) -> dict[str, WalkLevel]:
    """The walks of a tree whose priors have values, by name."""
    return {node.name: node for node in jax.tree.leaves(tree, is_leaf=_is_level) if _is_level(node)}


def at_departures(tree: Tree, departures: dict[str, Array]) -> Tree:
    """That tree, as one particle has it."""

    def moved(node: PyTree) -> PyTree:
        return changed(node, departure=departures[node.name]) if _is_level(node) else node

    return jax.tree.map(moved, tree, is_leaf=_is_level) if departures else tree
