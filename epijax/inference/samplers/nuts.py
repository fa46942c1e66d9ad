"""The No-U-Turn sampler: numpyro's tree builder and step-size adaptation, run in blocks.

One compiled block of transitions serves warm-up and sampling, any number of draws, and every chain. Chains
run on threads, and between blocks the host shows progress and improves the frame.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging, euclidean_kinetic_energy

from epijax.inference.density.coordinates import Frame, Target, Vector
from epijax.inference.density.log_density import Density, evaluate
from epijax.inference.samplers.whitening import better_whitening
from epijax.runtime.arrays import Scalar, as_floats
from epijax.runtime.kernels import Kernel
from epijax.runtime.threads import map_on_cores

BLOCK = 25
DEEPEST_TREE = 10


class Transitions(NamedTuple):
    """What each transition gave. The leading axes are (chain, draw)."""

    position: Any
    gradient: Any
    potential: Any
    energy: Any
    acceptance: Any
    leapfrogs: Any
    diverging: Any
    failed: Any


class _Chain(NamedTuple):
    position: Any
    potential: Any
    gradient: Any
    adaptation: Any  # numpyro's dual averaging: log step, its average, mean shortfall, count, centre


def _advance(
    target: Target,
    frame: Frame,
    stop: Scalar,
    chain: _Chain,
    randomness: tuple[jax.Array, ...],
    acceptance: Scalar,
    adapting: Scalar,
) -> tuple[_Chain, Transitions]:
    unit_mass = jnp.ones(target.size)
    adapt = dual_averaging()[1]

    def leapfrog(step: Scalar, _: object, state: IntegratorState) -> IntegratorState:
        position, momentum, _, gradient = state
        momentum = momentum - step / 2 * gradient
        position = position + step * momentum
        potential, gradient, _ = evaluate(target, frame, stop, position)
        return IntegratorState(position, momentum - step / 2 * gradient, potential, gradient)

    def transition(chain: _Chain, random: tuple[jax.Array, ...]) -> tuple[_Chain, Transitions]:
        momentum, key, jitter = random
        step = jitter * jnp.exp(jnp.where(adapting, chain.adaptation[0], chain.adaptation[1]))
        state = IntegratorState(chain.position, momentum, chain.potential, chain.gradient)
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        tree = build_tree(leapfrog, euclidean_kinetic_energy, state, unit_mass, step, key, max_tree_depth=DEEPEST_TREE)
        accepted = tree.sum_accept_probs / tree.num_proposals
        adapted = adapt(acceptance - accepted, chain.adaptation)
        adaptation = jax.tree.map(lambda new, old: jnp.where(adapting, new, old), adapted, chain.adaptation)
        failed = tree.diverging & ~(tree.z_left_grad.any() & tree.z_right_grad.any())
        moved = (tree.z_proposal, tree.z_proposal_grad, tree.z_proposal_pe, tree.z_proposal_energy)
        record = Transitions(*moved, accepted, tree.num_proposals, tree.diverging, failed)
        return _Chain(record.position, record.potential, record.gradient, adaptation), record

    return jax.lax.scan(transition, chain, randomness)


def _fresh_chain(position: Vector, potential_and_gradient: tuple[Any, Any], log_step: Scalar) -> _Chain:
    potential, gradient = potential_and_gradient
    level, zero = as_floats(log_step), as_floats(0.0)
    adaptation = (level, level, zero, zero, level)
    return _Chain(as_floats(position), as_floats(potential), as_floats(gradient), adaptation)


def _randomness(rng: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
    """Momenta, keys, and factors on the step, which break the cycles that a normal target falls into."""
    keys = rng.integers(2**32, size=(BLOCK, 2), dtype=np.uint32)
    return as_floats(rng.normal(size=(BLOCK, size))), keys, as_floats(rng.uniform(0.8, 1.1, BLOCK))


def nuts_kernel(density: Density) -> Kernel:
    """Start compiling a block of transitions."""
    chain = _fresh_chain(density.origin, (0.0, density.origin), 0.0)
    randomness = _randomness(np.random.default_rng(0), density.target.size)
    return Kernel(
        _advance, density.target, density.plain, density.study.stop, chain, randomness, as_floats(0), np.True_
    )


class Sampler:
    """Several chains in one frame. Each has its own random stream, so threads cannot change the result."""

    def __init__(
        self, density: Density, frame: Frame, rngs: list[np.random.Generator], tick: Callable[[int], None]
    ) -> None:
        self._density, self._kernel, self._rngs, self._tick = density, nuts_kernel(density), rngs, tick
        self.frame = frame
        self.leapfrogs = 0
        self._restart([self._first_position(rng) for rng in rngs], -0.25 * np.log(density.target.size))

    def _first_position(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from the normal approximation, pulled in while the real density there is far lower."""
        objective, origin = self._density.objective(self.frame), self._density.origin
        position = rng.normal(size=len(origin))
        while objective(position)[0] > objective(origin)[0] + 10 + 2 * len(origin):
            position = position / 2
        return position

    def _restart(self, positions: Sequence[np.ndarray], log_step: float) -> None:
        objective = self._density.objective(self.frame)
        self._chains = [_fresh_chain(position, objective(position), log_step) for position in positions]

    def run(self, count: int, *, adapt_to: float | None = None) -> Transitions:
        """`count` transitions of each chain; with `adapt_to`, tuning the step to that acceptance rate."""
        fixed = jax.device_put((self.frame, self._density.study.stop))
        options = (as_floats(adapt_to or 0.0), np.bool_(adapt_to is not None))
        records: list[list[Transitions]] = [[] for _ in self._chains]

        def advance(index: int, blocks: int) -> None:
            for _ in range(blocks):
                randomness = _randomness(self._rngs[index], self._density.target.size)
                self._chains[index], record = self._kernel(*fixed, self._chains[index], randomness, *options)
                records[index].append(jax.tree.map(np.asarray, record))
                self._tick(BLOCK)

        for blocks in np.diff([*range(0, -(-count // BLOCK), 5), -(-count // BLOCK)]):  # short, so Ctrl-C is prompt
            map_on_cores(lambda index, blocks=blocks: advance(index, blocks), range(len(self._chains)))  # type: ignore[misc]
        chains = [jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks) for blocks in records]
        transitions = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        if adapt_to is not None:  # one chain's tuning is noisy, so all take the median
            step = as_floats(np.median([np.asarray(chain.adaptation[1]) for chain in self._chains]))
            self._chains = [
                _fresh_chain(chain.position, (chain.potential, chain.gradient), step) for chain in self._chains
            ]
        self.leapfrogs += int(transitions.leapfrogs.sum())
        return transitions

    def improve_frame(self, seen: Transitions) -> None:
        """Whiten again, from draws and their gradients."""
        change = better_whitening(seen.position, seen.gradient)
        self.frame = self.frame._replace(matrix=as_floats(np.asarray(self.frame.matrix) @ change))
        log_step = float(self._chains[0].adaptation[1])
        self._restart([np.linalg.solve(change, np.asarray(chain.position)) for chain in self._chains], log_step)
