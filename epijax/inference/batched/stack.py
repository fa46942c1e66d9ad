"""Series of one form, stacked so that every array has the series as its first axis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.analysis.reproduction import reports_reproduction_number
from epijax.inference.density.coordinates import AtPoint, Target, Vector
from epijax.inference.density.problem import Study
from epijax.inference.optimisers.centring import mask_of
from epijax.inference.optimisers.mode import scale_coordinates
from epijax.inference.priors.sites import Draw
from epijax.runtime.arrays import Array, along_first_axis, as_floats
from epijax.runtime.kernels import compiled
from epijax.runtime.threads import on_cpu


class Member(NamedTuple):
    """One series of a batch. Its random `key` is its own, so its neighbours cannot change its draws."""

    study: Study
    target: Target
    key: np.ndarray


class Stack(eqx.Module):
    """What compiled code sees of a batch. Under `each_series` it holds one series."""

    target: Target
    stop: Any
    key: Any
    scales: tuple[bool, ...] = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    has_r0: bool = eqx.field(static=True)

    @classmethod
    def of(cls, members: Sequence[Member], *, starts: int, chains: int, draws: int) -> "Stack":
        """These series on the current device."""
        first, has_r0 = members[0].target, reports_reproduction_number(members[0].study.example)
        is_scale = scale_coordinates(first, _on_host(compiled(_scales_at, first)), as_floats(np.zeros(first.size)))
        target, stop, key = jax.tree.map(
            _stacked,
            *((member.target, member.study.stop, member.key) for member in members),
        )
        return cls(target, stop, key, tuple(is_scale.tolist()), starts, chains, draws, has_r0)

    @property
    def is_scale(self) -> np.ndarray:
        """Which coordinates set the scale of innovations."""
        return np.array(self.scales)

    @property
    def is_scale_or_noise(self) -> np.ndarray:
        """Which set the scale of innovations, or of the noise that they are fitted through."""
        return self.is_scale | mask_of(self.target, self.target.noises)

    def random_key(self, purpose: int) -> jax.Array:
        """One series' key for one of the fit's stages."""
        return jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), purpose)


def _stacked(*leaves: np.ndarray) -> object:
    if not eqx.is_array(leaves[0]):
        return leaves[0]
    return jax.device_put(as_floats(np.stack(leaves)) if eqx.is_inexact_array(leaves[0]) else np.stack(leaves))


def _scales_at(target: Target, point: Vector) -> Draw:
    with AtPoint(target, point) as at:
        target.problem.sample_priors()
    return at.scales


def _on_host(function: Callable[[Any], PyTree]) -> Callable[[Any], PyTree]:
    return lambda argument: jax.device_get(function(argument))


def kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(stack, ...)`, compiled. Each call is one dispatch, and its arguments must be on the device."""

    @functools.wraps(function)
    def call(stack: Stack, *arguments: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):  # a GPU would otherwise keep 10 bits of a float32
            return compiled(function, stack, small_operations=True)(*arguments)

    return call


def each_series(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A `kernel` that is written for one series."""

    @functools.wraps(function)
    def mapped(stack: Stack, *arguments: PyTree) -> PyTree:
        return eqx.filter_vmap(function)(stack, *arguments)

    return kernel(mapped)


def map_factorising(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`vmap`, for a function that factorises matrices. On a CPU it takes the series in turn.

    jaxlib shares a batch of factorisations among its threads and waits for them on one of those threads, so as many
    batches as there are cores wait for ever.
    """
    if not on_cpu():
        return eqx.filter_vmap(function)(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return jax.lax.map(lambda row: function(*eqx.combine(row, rest)), arrays)


def each_factorising(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`each_series`, by `map_factorising`."""
    return kernel(functools.wraps(function)(lambda *arguments: map_factorising(function, *arguments)))


def where(chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    """The `new` rows where they are `chosen`, in every array."""
    return jax.tree.map(lambda new, old: jnp.where(along_first_axis(chosen, new), new, old), new, old)
