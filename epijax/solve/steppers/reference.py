"""The reference solver: adaptive Tsit5 steps that land on every output time and break.

A step h is accepted if its error estimate e, relative to the tolerance, is at most 1, and the next is 0.9 h e**(-1/5)
(Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4).

`diffeqsolve` gives the same answer, but takes seconds to trace and compile, and its error checks keep it out of
JAX's compilation cache. That would dominate a fit's start-up. A check needs no interpolation and no adjoint.
"""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.runtime.arrays import Array, Scalar
from epijax.solve.steppers.adaptive import MOST_STEPS, UnrolledTsit5, negligible_size
from epijax.solve.steppers.fixed import Keep, Start
from epijax.solve.steppers.grid import inside, make_grid
from epijax.solve.steppers.system import OdeSystem
from epijax.solve.steppers.tsit5 import ORDER


def solve_reference(
    model: Model, times: Float[Array, " time"], tolerance: float, *, keep: Keep, start: Start, stop: Scalar | None
) -> Trajectory:
    """Solve to a relative `tolerance` on each step. From where the steps run out, the run is NaN."""
    system, solver = OdeSystem(model, keep, start), UnrolledTsit5()
    grid = make_grid(model, times)
    edges = jnp.asarray(grid.edges, float) if stop is None else jnp.minimum(grid.edges, stop)
    vector = system.initial()
    negligible = negligible_size(vector, solver)

    def field(
        fraction: Scalar, vector: Array, span: PyTree
    ) -> Array:  # time is the fraction of a segment that has gone
        begin, length = span
        return length * system.slope(model, begin + length * inside(fraction), vector)

    def cross(carry: PyTree, span: PyTree) -> PyTree:
        def attempt(state: PyTree) -> PyTree:
            gone, vector, step, spent = state
            reached = jnp.minimum(gone + step / span[1], 1.0)
            new, error, *_ = solver.step(diffrax.ODETerm(field), gone, reached, vector, span, None, False)
            excess = jnp.abs(error) / (tolerance * (negligible + jnp.maximum(jnp.abs(vector), jnp.abs(new))))
            worst = jnp.where(jnp.isfinite(excess.sum()), excess.max(), jnp.inf)
            proposed = (reached - gone) * span[1] * jnp.clip(0.9 * worst ** (-1 / ORDER), 0.1, 5.0)
            accepted = worst <= 1
            step = jnp.where(accepted & (reached == 1), jnp.maximum(step, proposed), proposed)
            return jnp.where(accepted, reached, gone), jnp.where(accepted, new, vector), step, spent + 1

        def unfinished(state: PyTree) -> PyTree:
            return (state[0] < 1) & (state[3] < MOST_STEPS + len(edges))

        gone, vector, step, spent = jax.lax.while_loop(unfinished, attempt, (1.0 * (span[1] <= 0), *carry))
        vector = jnp.where(gone < 1, jnp.nan, vector)
        return (vector, step, spent), vector

    _, later = jax.lax.scan(cross, (vector, jnp.asarray(1e-3, float), 0), (edges[:-1], jnp.diff(edges)))
    return system.to_run(times, grid.at_outputs(later))
