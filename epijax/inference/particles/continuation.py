"""A draw's path, followed to the end of the data and carried on at random, with what it expects of each series."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.core.trajectory import Status
from epijax.core.transforms.rewiring import changed
from epijax.inference.density.problem import Outcome
from epijax.inference.particles.bootstrap import scan_cells
from epijax.inference.particles.state_space import ParticleDynamics, Particles, StateSpace, fold_in
from epijax.inference.priors.sites import Draw
from epijax.runtime.arrays import Array, Scalar
from epijax.solve.stochastic.paths import FIRST, MOVES, run_of_moves

KEY = "path.key"
"""The name under which a draw holds the key of its future."""


def outcome_along_path(space: StateSpace, draw: Draw, stop: Scalar) -> Outcome:
    """`Problem.outcome` for one draw of a stochastic fit. Its random walks are given, so `space` must not hide them."""
    dynamics, known = ParticleDynamics(space, draw), jnp.asarray(draw[MOVES], float)
    start = dynamics.start(draw[KEY], 1, {})._replace(people=jnp.asarray(draw[FIRST], float)[:, None])

    def advance(particles: Particles, cell: Scalar) -> PyTree:
        def at_random() -> Array:
            return dynamics.moves(particles, cell, fold_in(draw[KEY], cell))[1].counts

        moves = jax.lax.cond(cell < len(known), lambda: known[cell][:, None], at_random)
        particles, expected = dynamics.after(particles, space.channels.moved(particles.people, moves), moves, cell)
        return particles, jax.tree.map(lambda values: values[..., 0], (moves, expected))

    moves, by_cell = scan_cells(advance, start, 0, jnp.round(stop / space.width), space.length)[1]
    run = run_of_moves(space.channels, dynamics.model, space.problem.times.values, draw[FIRST], moves)
    run = changed(run, status=jnp.where((moves >= 0).all(), np.int32(Status.OK), np.int32(Status.NOT_FINITE)))
    layouts = space.problem.layouts
    observations = tuple(seen.for_reports(layout) for seen, layout in zip(dynamics.observations, layouts, strict=True))
    expected = tuple(values[layout.last_cell] for values, layout in zip(by_cell, layouts, strict=True))
    return Outcome(dynamics.model, observations, run, expected)
