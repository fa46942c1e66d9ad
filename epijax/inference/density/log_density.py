"""The posterior density and its gradient, for compiled code and for ordinary Python."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.core.events.pulse import has_events
from epijax.core.trajectory import Status, Trajectory
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector, to_point
from epijax.inference.density.no_u_turn import UNIFORMS, Chain, Transitions, advance
from epijax.inference.density.problem import Outcome, Study
from epijax.inference.priors.sites import Draw
from epijax.observe.noise.base import Noise
from epijax.runtime.arrays import Array, Scalar, as_floats
from epijax.runtime.kernels import Kernel, Packed
from epijax.runtime.threads import map_on_cores
from epijax.solve.accuracy import status_of
from epijax.solve.batches.signs import could_go_negative
from epijax.solve.engine import Method, finer_method
from epijax.solve.steppers.field import only_kept

_FEW_COMPARTMENTS = 5
_ROWS, _ROWS_IF_SMALL = 32, 128  # transitions or positions in one call, which Ctrl-C cannot cut short


class Details(NamedTuple):
    """What one evaluation of the density came across."""

    point: Any
    values: Draw
    scales: Draw
    run: Trajectory
    expected: tuple[Any, ...]
    noise: tuple[Noise, ...]


def _watched(target: Target, outcome: Outcome) -> Trajectory:
    """The run; but with long steps, only what is observed or could go negative. The rest would double the cost."""
    if target.problem.method.span == 1:
        return outcome.run
    sources = [seen.source for seen in outcome.observations]
    return only_kept(outcome.model, outcome.run, [*sources, *could_go_negative(outcome.model)])


def potential(position: Vector, target: Target, frame: Frame, stop: Scalar, batched: bool) -> tuple[Any, Details]:
    """The negative log density of the data up to `stop`, and the details. `batched` suits a large vmap."""
    point, log_determinant = to_point(target, frame, position)
    with AtPoint(target, point, frame) as at:
        outcome = target.problem.outcome(stop, batched=batched)
    log_likelihood = sum(rows.sum() for rows in target.problem.log_likelihoods(outcome, stop))
    noise = tuple(seen.noise for seen in outcome.observations)
    details = Details(point, at.values, at.scales, _watched(target, outcome), outcome.expected, noise)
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


def suits_scalars(target: Target) -> bool:
    """Whether one run is faster with its state laid out as for a batch: a few numbers then stay in registers."""
    model = target.problem.model
    return not target.shape and len(model.compartments) <= _FEW_COMPARTMENTS and not has_events(model)


def _evaluate_or_sample(
    target: Target, frame: Frame, stop: Scalar, chain: Chain, rows: Array, count: Scalar, uniforms: Array
) -> tuple[Chain, Any, Packed]:
    def gradient(position: Vector) -> tuple[Any, Any, Packed]:
        value, slope, details = evaluate(target, frame, stop, position, suits_scalars(target))
        run = Trajectory(None, details.run.states, details.run.flows, None, None)
        return value, slope, Packed.of(details._replace(run=run))

    return advance(gradient, chain, rows, count, uniforms)


class Objective:
    """The negative log density and its gradient, in one frame. A call costs more than a small model's gradient."""

    def __init__(self, kernel: Kernel, frame: Frame, stop: Scalar, idle: tuple[Chain, Array], rows: int) -> None:
        self._kernel, self._fixed, self._idle, self._rows = kernel, (frame, stop), idle, rows

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self.at_each(np.asarray(position)[None])
        return float(values[0]), gradients[0]

    def at_each(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and gradients at rows of positions."""
        chunks = [positions[first : first + self._rows] for first in range(0, len(positions), self._rows)]
        calls = map_on_cores(self._records, chunks) if chunks[2:] else map(self._records, chunks)
        found = Transitions.of(np.concatenate(list(calls)))
        return found.potential, found.gradient

    def details(self, position: np.ndarray) -> Details:
        """The details at a position, as NumPy arrays."""
        return self._call(np.asarray(position)[None], *self._idle)[2].unpack()

    def transitions(self, chain: Chain, rng: np.random.Generator, most: int) -> tuple[Chain, np.ndarray]:
        """The chain after at least one transition of NUTS and at most `most`, and their records."""
        momenta = rng.normal(size=(min(most, self._rows), len(chain.draw) // 2 - 1))
        chain, records, _ = self._call(momenta, chain, as_floats(rng.random(UNIFORMS)))
        records = np.asarray(records)
        return chain, records[Transitions.of(records).leapfrogs > 0]

    def _records(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(self._call(positions, *self._idle)[1])[: len(positions)]

    def _call(self, rows: np.ndarray, chain: Chain, uniforms: Array) -> tuple[Chain, Any, Packed]:
        padded = np.zeros((self._rows, rows.shape[1]), uniforms.dtype)
        padded[: len(rows)] = rows
        return self._kernel(*self._fixed, chain, padded, np.int32(len(rows)), uniforms)


class Density:
    """`evaluate`, compiled once, for use from ordinary Python."""

    def __init__(self, study: Study, method: Method) -> None:
        self.study, self.method = study, method
        self.target = Target.of(study, method)
        is_small = suits_scalars(self.target)
        still = Chain.at(self.origin, 0.0, self.origin, 0.0)._replace(moves=np.False_)
        self.plain, self._stop, self._idle = jax.device_put(
            (self.target.plain_frame(), study.stop, (still, as_floats(np.zeros(UNIFORMS))))
        )
        self._rows = _ROWS_IF_SMALL if is_small else _ROWS
        examples = (self.plain, self._stop, still, np.tile(self.origin, (self._rows, 1)), np.int32(0), self._idle[1])
        # A small model's loops gain nothing from unrolling, which is slow to compile.
        self._kernel = Kernel(_evaluate_or_sample, self.target, *examples, brief=is_small, lengthy=method.span > 1)
        self._last = self.plain, self.plain

    @property
    def origin(self) -> np.ndarray:
        return as_floats(np.zeros(self.target.size))

    def refined(self, error: float) -> "Density":
        """The same density by a method that should remove this error of the solver's."""
        return Density(self.study, finer_method(self.method, error))

    def objective(self, frame: Frame, stop: float | None = None) -> Objective:
        """The function of a position, for the data up to `stop`."""
        last, on_device = (self.plain, self.plain) if frame is self.plain else self._last
        if frame is not last:  # copying a frame costs more than a call, and one frame tends to be used many times
            self._last = _, on_device = frame, jax.device_put(frame)
        return Objective(
            self._kernel, on_device, self._stop if stop is None else as_floats(stop), self._idle, self._rows
        )

    def details(self, frame: Frame, position: np.ndarray) -> Details:
        """The details at a position, as NumPy arrays."""
        return self.objective(frame).details(position)
