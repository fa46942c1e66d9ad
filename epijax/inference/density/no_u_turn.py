"""The one compiled loop that calls a fit's gradient: for transitions of the No-U-Turn sampler, or at given positions.

XLA compiles a function again at each place that calls it, and that takes seconds. So the search for the mode shares
the sampler's loop: to evaluate a position is to start a trajectory there, and take one leapfrog step of length zero.

The sampler is that of Hoffman and Gelman (2014), with the multinomial choice and the U-turn criterion of Betancourt
(2017), built a leaf at a time as by Phan, Pradhan and Jankowiak (2019). The mass is 1, as the frame does the whitening.
Number a trajectory's leaves from 0, its start, in the order in which they are reached. Each run of 2**level leaves
that begins at a multiple of 2**level is then a subtree, and the trajectory has doubled when the last is 2**depth - 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpyro.infer.hmc_util import dual_averaging

from epijax.runtime.arrays import Array, Scalar, as_floats

DEEPEST_TREE = 10
UNIFORMS = (2 * 2**DEEPEST_TREE, 4)
"""The shape of the uniform numbers for one call. A leapfrog step takes a row, and a call ends before they run out."""

_DIVERGENCE = 1000.0  # a rise in energy
_LARGEST_LOG_WEIGHT = 60.0  # float32 holds a thousand such weights, and a chain meets none once it has settled
_SUBTREES = 2 ** np.arange(1, DEEPEST_TREE + 1, dtype=np.int32)

Gradient = Callable[[Array], tuple[Array, Array, PyTree]]
"""The potential at a position, its gradient, and anything else. A failure is an infinite potential."""


class Transitions(NamedTuple):
    """What each transition gave, or each position."""

    position: Any
    gradient: Any
    potential: Any
    energy: Any
    acceptance: Any
    leapfrogs: Any
    diverging: Any
    failed: Any

    @classmethod
    def of(cls, records: Float[np.ndarray, "*row column"]) -> "Transitions":
        """From the records of `advance`, which are one array because each that it returns costs microseconds."""
        size = (records.shape[-1] - 6) // 2
        potential, energy, acceptance, leapfrogs, diverging, failed = (records[..., last] for last in range(-6, 0))
        position, gradient = records[..., :size], records[..., size : 2 * size]
        return cls(position, gradient, potential, energy, acceptance, leapfrogs.astype(int), diverging > 0, failed > 0)


class Chain(NamedTuple):
    """Where a chain is, and how it moves.

    Attributes:
        draw: its position, gradient, potential and energy, as one vector.
        adaptation: numpyro's dual averaging: the log step, its average, the mean shortfall, a count and a centre.
        adapt_to: the acceptance rate to which the step is tuned; 0 to keep the average.
        moves: False to evaluate positions instead.
    """

    draw: Any
    adaptation: Any
    adapt_to: Any
    moves: Any

    @classmethod
    def at(cls, position: Array, potential: Scalar, gradient: Array, log_step: Scalar) -> "Chain":
        """A chain that has yet to tune its step."""
        draw = as_floats(np.concatenate([position, gradient, [potential, 0.0]]))
        return cls(draw, as_floats([log_step, log_step, 0, 0, log_step]), as_floats(0.0), np.True_)


class _Leaf(NamedTuple):
    """A leapfrog step that lacks only the second half of its change in momentum."""

    position: Any
    momentum: Any
    gradient: Any
    potential: Any


class _Tree(NamedTuple):
    """A trajectory. Weights are relative to that of its start.

    Attributes:
        near, far: the position, momentum and gradient at the end that is growing, and at the other.
        step: negative while it grows backwards in time.
        chosen, weight: the draw from the doublings that are complete, and their weight.
        candidate, new_weight: the same for the doubling under way.
        first_momenta, momentum_sums: for the latest subtree of each size.
    """

    near: Any
    far: Any
    step: Any
    leaves: Any
    chosen: Any
    weight: Any
    candidate: Any
    new_weight: Any
    first_momenta: Any
    momentum_sums: Any
    accepted: Any
    diverging: Any
    failed: Any
    finished: Any


def advance(
    gradient: Gradient, chain: Chain, rows: Float[Array, "row size"], count: Scalar, uniforms: Float[Array, "step 4"]
) -> tuple[Chain, Any, PyTree]:
    """Up to `count` transitions with `rows` as their momenta; for a chain that does not move, an evaluation at each.

    Returns:
        The chain; a record for each row, with no leapfrogs if it was not reached; and the last of `gradient`'s extras.
    """
    size, adapt, adapting = rows.shape[1], dual_averaging()[1], chain.adapt_to > 0

    def has_work(carry: PyTree) -> Any:
        row, used, *_ = carry
        return (row < count) & (used + 2**DEEPEST_TREE <= len(uniforms))

    def transition(carry: PyTree) -> PyTree:
        row, used, draw, adaptation, records, extras = carry
        momentum = jnp.where(chain.moves, _row(rows, row), 0.0)
        start = jnp.stack([jnp.where(chain.moves, draw[:size], _row(rows, row)), momentum, draw[size:-2]])
        energy = draw[-2] + momentum @ momentum / 2
        # A factor on the step breaks the cycles that a normal target falls into.
        step = (0.8 + 0.3 * _row(uniforms, used)[3]) * jnp.exp(jnp.where(adapting, adaptation[0], adaptation[1]))

        def leapfrog(carry: tuple[_Tree, PyTree]) -> tuple[_Tree, PyTree]:
            random = _row(uniforms, used + carry[0].leaves)
            tree = _turned(carry[0], random[0])
            halfway = tree.near[1] - tree.step / 2 * tree.near[2]
            position = tree.near[0] + tree.step * halfway
            potential, slope, extras = gradient(position)
            leaf = _Leaf(position, halfway, slope, potential)
            # The branch also keeps XLA from copying the end of the gradient into each of the tree's operations.
            return jax.lax.cond(chain.moves, _with_leaf, _with_value, tree, leaf, energy, random[1:3]), extras

        tree = _seedling(start, jnp.append(draw[:-1], energy), jnp.where(chain.moves, step, 0.0))
        tree, extras = jax.lax.while_loop(lambda carry: ~carry[0].finished, leapfrog, (tree, extras))
        acceptance = tree.accepted / tree.leaves
        adapted = jnp.stack(adapt(chain.adapt_to - acceptance, tuple(adaptation)))
        record = jnp.append(tree.chosen, jnp.array([acceptance, tree.leaves, tree.diverging, tree.failed], float))
        records = jax.lax.dynamic_update_index_in_dim(records, record, row, 0, allow_negative_indices=False)
        draw = jnp.where(chain.moves, tree.chosen, draw)
        return row + 1, used + tree.leaves, draw, jnp.where(adapting, adapted, adaptation), records, extras

    extras = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, rows[0])[2])
    first = (np.int32(0), np.int32(0), chain.draw, chain.adaptation, jnp.zeros((len(rows), 2 * size + 6)), extras)
    *_, draw, adaptation, records, extras = jax.lax.while_loop(has_work, transition, first)
    return chain._replace(draw=draw, adaptation=adaptation), records, extras


def _row(table: Array, index: Scalar) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _seedling(start: Array, draw: Array, step: Scalar) -> _Tree:
    momenta, zero, no = jnp.tile(start[1], (DEEPEST_TREE, 1)), as_floats(0.0), np.False_
    return _Tree(start, start, step, np.int32(0), draw, zero + 1, draw, zero, momenta, momenta, zero, no, no, no)


def _is_power_of_two(number: Array) -> Array:
    return number & (number - 1) == 0


def _turned(tree: _Tree, uniform: Scalar) -> _Tree:
    """Each doubling grows from either end, with equal chance."""
    turns = _is_power_of_two(tree.leaves + 1) & (uniform < 0.5)
    near, far = jnp.where(turns, tree.far, tree.near), jnp.where(turns, tree.near, tree.far)
    return tree._replace(near=near, far=far, step=jnp.where(turns, -tree.step, tree.step))


def _with_value(tree: _Tree, new: _Leaf, *_: Array) -> _Tree:
    chosen = jnp.concatenate([new.position, new.gradient, jnp.full(2, new.potential)])
    return tree._replace(leaves=np.int32(1), chosen=chosen, finished=np.True_)


def _with_leaf(tree: _Tree, new: _Leaf, first_energy: Scalar, uniforms: Array) -> _Tree:
    """The tree with a new leaf at its `near` end."""
    (position, momentum, slope, potential), leaf = new, tree.leaves + 1
    momentum = momentum - tree.step / 2 * slope
    energy = potential + momentum @ momentum / 2
    diverging = ~(energy - first_energy <= _DIVERGENCE)
    weight = jnp.where(diverging, 0.0, jnp.exp(jnp.minimum(first_energy - energy, _LARGEST_LOG_WEIGHT)))
    new_weight = jnp.where(_is_power_of_two(leaf), 0.0, tree.new_weight) + weight
    draw = jnp.concatenate([position, slope, jnp.stack([potential, energy])])
    candidate = jnp.where(uniforms[0] * new_weight < weight, draw, tree.candidate)

    begins, ends, is_whole = leaf & (_SUBTREES - 1) == 0, (leaf + 1) & (_SUBTREES - 1) == 0, leaf < _SUBTREES
    firsts = jnp.where(begins[:, None], momentum[None], tree.first_momenta)
    firsts = jnp.where(is_whole[:, None], tree.far[1][None], firsts)
    sums = jnp.where(begins[:, None], 0.0, tree.momentum_sums) + momentum[None]
    between = sums - (firsts + momentum[None]) / 2
    turning = ends & (((firsts * between).sum(axis=1) <= 0) | (between @ momentum <= 0))

    # A doubling that turns within itself could not have been reached from there, so nothing is drawn from it.
    doubled = _is_power_of_two(leaf + 1) & ~diverging & ~(turning & ~is_whole).any()
    chosen = jnp.where(doubled & (uniforms[1] * tree.weight < new_weight), candidate, tree.chosen)
    return tree._replace(
        near=jnp.stack([position, momentum, slope]),
        leaves=leaf,
        chosen=chosen,
        weight=tree.weight + jnp.where(doubled, new_weight, 0.0),
        candidate=candidate,
        new_weight=new_weight,
        first_momenta=firsts,
        momentum_sums=sums,
        accepted=tree.accepted + jnp.minimum(weight, 1.0),
        diverging=diverging,
        failed=jnp.isinf(potential),
        finished=diverging | turning.any() | (leaf == 2**DEEPEST_TREE - 1),
    )
