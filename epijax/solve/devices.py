"""Calling compiled code on each of this machine's devices in turn."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from epijax.runtime.kernels import TRACING
from epijax.runtime.threads import core_count

# Each is about a fifth faster. Chunks already keep every core busy, so splitting an operation only adds hand-overs.
_ON_CPU = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_turns = itertools.count()


def thread_count() -> int:
    """Enough threads to keep every core busy, or to have work waiting for every accelerator."""
    devices = jax.local_device_count()
    return max(core_count(), devices) if jax.default_backend() == "cpu" else 2 * devices


def next_device() -> contextlib.AbstractContextManager[Any]:
    """A context in which this thread computes on the device whose turn it is."""
    devices = jax.local_devices()
    if len(devices) == 1 or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    return jax.default_device(devices[next(_turns) % len(devices)])


def compiled(function: Callable[..., Any], fixed: Any) -> Callable[..., Any]:
    """`function(fixed, ...)` under jit, where `fixed` is any tree. Threads may call it at once."""
    leaves, treedef = jax.tree.flatten(fixed)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return functools.partial(
        _jitted(function), treedef, rest, [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    )


@functools.cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    def flat(treedef: Any, rest: tuple[Any, ...], arrays: list[Any], *arguments: Any) -> Any:
        merged = [other if array is None else array for array, other in zip(arrays, rest, strict=True)]
        with TRACING:
            return function(jax.tree.unflatten(treedef, merged), *arguments)

    flat.__name__ = function.__name__
    return jax.jit(flat, static_argnums=(0, 1), compiler_options=_ON_CPU if jax.default_backend() == "cpu" else None)
