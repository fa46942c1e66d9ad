"""The posterior density and its gradient, for compiled code and for ordinary Python."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.core.trajectory import Status, Trajectory
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector, to_point
from epijax.inference.density.problem import Study
from epijax.inference.priors.sites import Draw
from epijax.observe.noise.base import Noise
from epijax.runtime.arrays import Array, Scalar, as_floats, float_type
from epijax.runtime.kernels import Kernel, Packed
from epijax.runtime.threads import map_on_cores
from epijax.solve.accuracy import status_of
from epijax.solve.engine import Method, finer_method

_ROWS = 32  # positions in one call


class Details(NamedTuple):
    """What one evaluation of the density came across."""

    point: Any
    values: Draw
    scales: Draw
    run: Trajectory
    expected: tuple[Any, ...]
    noise: tuple[Noise, ...]


def potential(position: Vector, target: Target, frame: Frame, stop: Scalar, batched: bool) -> tuple[Any, Details]:
    """The negative log density of the data up to `stop`, and the details. `batched` suits a large vmap."""
    point, log_determinant = to_point(target, frame, position)
    with AtPoint(target, point, frame) as at:
        outcome = target.problem.outcome(stop, batched=batched)
    log_likelihood = sum(rows.sum() for rows in target.problem.log_likelihoods(outcome, stop))
    noise = tuple(seen.noise for seen in outcome.observations)
    details = Details(point, at.values, at.scales, outcome.run, outcome.expected, noise)
    return -(at.log_prior + log_determinant + log_likelihood), details


@eqx.filter_jit(inline=True)  # type: ignore[call-overload]
def evaluate(
    target: Target, frame: Frame, stop: Scalar, position: Vector, batched: bool = False
) -> tuple[Any, Any, Details]:
    """The negative log density of the data up to `stop`, its gradient, and the details.

    A failed solve gives infinity and a gradient of exactly zero, which a sampler rejects.
    """
    (value, details), gradient = jax.value_and_grad(potential, has_aux=True)(position, target, frame, stop, batched)
    solved = (status_of(details.run) == Status.OK) | (stop <= 0)
    good = solved & jnp.isfinite(value + gradient.sum())
    return jnp.where(good, value, jnp.inf), jnp.where(good, gradient, 0.0), details


def _evaluate_rows(
    target: Target, frame: Frame, stop: Scalar, positions: Float[Array, "draw size"], count: Scalar
) -> tuple[Any, Packed]:
    """The gradient and value at each of the first `count` positions, and the details at the last of them."""

    def one(position: Vector) -> tuple[Any, Packed]:
        value, gradient, details = evaluate(target, frame, stop, position)
        details = details._replace(run=Trajectory(None, details.run.states, details.run.flows, None, None))
        return jnp.append(gradient, value), Packed.of(details)

    def add_row(index: jax.Array, carry: tuple[Any, Packed]) -> tuple[Any, Packed]:
        row, details = one(positions[index])
        return carry[0].at[index].set(row), details

    row, details = jax.tree.map(lambda spec: jnp.zeros(spec.shape, spec.dtype), jax.eval_shape(one, positions[0]))
    return jax.lax.fori_loop(0, count, add_row, (jnp.tile(row, (len(positions), 1)), details))


class Objective:
    """The negative log density and its gradient, in one frame. A call costs more than a small model's gradient."""

    def __init__(self, kernel: Kernel, frame: Frame, stop: Scalar) -> None:
        self._kernel, self._fixed = kernel, (frame, stop)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self.at_each(np.asarray(position)[None])
        return float(values[0]), gradients[0]

    def at_each(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and gradients at rows of positions."""
        chunks = [positions[first : first + _ROWS] for first in range(0, len(positions), _ROWS)]
        rows = np.concatenate(map_on_cores(self._rows, chunks) if chunks[1:] else [self._rows(positions)])
        return rows[:, -1], rows[:, :-1]

    def details(self, position: np.ndarray) -> Details:
        """The details at a position, as NumPy arrays."""
        return self._call(np.asarray(position)[None])[1].unpack()

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(self._call(positions)[0])[: len(positions)]

    def _call(self, positions: np.ndarray) -> tuple[Any, Packed]:
        padded = np.zeros((_ROWS, positions.shape[1]), float_type())
        padded[: len(positions)] = positions
        return self._kernel(*self._fixed, padded, np.int32(len(positions)))


class Density:
    """`evaluate`, compiled once, for use from ordinary Python."""

    def __init__(self, study: Study, method: Method) -> None:
        self.study, self.method = study, method
        self.target = Target.of(study, method)
        self.plain = jax.device_put(self.target.plain_frame())
        positions = np.tile(self.origin, (_ROWS, 1))
        self._kernel = Kernel(_evaluate_rows, self.target, self.plain, study.stop, positions, np.int32(0))

    @property
    def origin(self) -> np.ndarray:
        return as_floats(np.zeros(self.target.size))

    def refined(self, error: float) -> "Density":
        """The same density by a method that should remove this error of the solver's."""
        return Density(self.study, finer_method(self.method, error))

    def objective(self, frame: Frame, stop: float | None = None) -> Objective:
        """The function of a position, for the data up to `stop`."""
        return Objective(self._kernel, *jax.device_put((frame, self.study.stop if stop is None else as_floats(stop))))

    def details(self, frame: Frame, position: np.ndarray) -> Details:
        """The details at a position, as NumPy arrays."""
        return Objective(self._kernel, frame, self.study.stop).details(position)
