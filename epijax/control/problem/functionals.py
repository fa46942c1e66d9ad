"""A user's function of the run, traced and split into its structure and its numbers.

The structure keys the compiled code and the numbers are its arguments. So a fresh lambda, or a changed
weight or array that it closes over, neither recompiles nor meets stale code. Tracing also finds each `max`
and `min` over an array, for which the solver can put a smooth approximation.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epijax.core.trajectory import Trajectory
from epijax.runtime.arrays import Array, as_floats
from epijax.runtime.code_changes import cache_of_traces
from epijax.runtime.errors import InputError
from epijax.runtime.jaxprs import UNTRACEABLE, Operation, Trace
from epijax.runtime.purity import definition_if_pure
from epijax.runtime.trees import has_shape

RunFunction = Callable[[Trajectory], ArrayLike]
"""An objective, a constraint's function or an outcome, as a user writes it."""
Maximum = Callable[[int, Array], Array]
"""Gives the maximum along the last axis, from the number of the `max` in the function and its operand."""

_EXTREMA = {"reduce_max": 1.0, "reduce_min": -1.0}


@dataclasses.dataclass(frozen=True)
class _Structure:
    key: Hashable
    trace: Trace = dataclasses.field(compare=False)
    fields_read: frozenset[str] = dataclasses.field(compare=False)


class Functional(eqx.Module):
    """A function of runs that are shaped like the one on which it was traced.

    Attributes:
        shape: of the result.
        maxima: the shape of the operand of each `max` or `min`, with the axes that it reduces joined into the last.
    """

    constants: list[np.ndarray]
    numbers: Array
    structure: _Structure = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    maxima: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def trace(cls, name: str, function: RunFunction, example: Trajectory) -> "Functional":
        """Trace `function` on a run, which may have shapes in place of its arrays. Errors call it `name`."""
        if (definition := definition_if_pure(function, unlisted=["model"])) is None:
            return cls._trace(name, function, example)
        return _traced_once(_Pure(definition, id(example), name, function, example))

    @classmethod
    def _trace(cls, name: str, function: RunFunction, example: Trajectory) -> "Functional":
        paths, treedef = jax.tree.flatten_with_path(example)

        def on_leaves(*leaves: object) -> jax.Array:  # a warm start would feel each further walk through the run
            return jnp.asarray(_checked_result(name, function(jax.tree.unflatten(treedef, leaves))), float)

        try:
            trace = Trace(on_leaves, *(leaf for _, leaf in paths))
        except UNTRACEABLE as error:
            raise InputError(
                f"{name} must be a function of the run that JAX can trace: use jax.numpy in place of NumPy or math, "
                f"and jnp.where in place of `if`. It raised {type(error).__name__}."
            ) from error
        read = frozenset(path[0].name for path, _ in itertools.compress(paths, trace.reads()))
        maxima = tuple(_operand_shape(operation) for operation in trace.operations() if _is_extremum(operation))
        constants, numbers = list(map(np.array, trace.constants())), as_floats(trace.numbers())
        return cls(constants, numbers, _Structure(trace.structure(), trace, read), trace.result.shape, maxima)

    def reads(self, *fields: str) -> bool:
        """Whether the function looks at any of these fields of the run."""
        return not self.structure.fields_read.isdisjoint(fields)

    def __call__(self, run: Trajectory, maximum: Maximum | None = None) -> jax.Array:
        numbers = itertools.count()

        def replace(operation: Operation, operands: Sequence[ArrayLike]) -> Array | None:
            if maximum is None or not _is_extremum(operation):
                return None
            sign, axes = _EXTREMA[operation.name], operation.params["axes"]
            flat = jnp.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(_operand_shape(operation))
            return (sign * maximum(next(numbers), sign * flat)).astype(flat.dtype)

        inputs = list(filter(has_shape, jax.tree.leaves(run)))
        return jnp.asarray(self.structure.trace.evaluate(inputs, self.constants, self.numbers, replace)[0])


@dataclasses.dataclass(frozen=True)
class _Pure:
    """A function and a run to trace it on. Holding the run keeps its id its own."""

    definition: Hashable
    run_id: int
    name: str = dataclasses.field(compare=False)
    function: RunFunction = dataclasses.field(compare=False)
    example: Trajectory = dataclasses.field(compare=False)


@cache_of_traces
def _traced_once(pure: _Pure) -> Functional:
    return Functional._trace(pure.name, pure.function, pure.example)


def _is_extremum(operation: Operation) -> bool:
    return operation.name in _EXTREMA and jnp.issubdtype(operation.outputs[0].dtype, np.floating)


def _operand_shape(operation: Operation) -> tuple[int, ...]:
    result = operation.outputs[0].shape
    return (*result, math.prod(operation.inputs[0].shape) // max(1, math.prod(result)))


def _checked_result(name: str, result: object) -> object:
    leaves = jax.tree.leaves(result)
    if isinstance(result, dict) or not leaves or not all(eqx.is_array_like(leaf) for leaf in leaves):
        raise InputError(f"{name} must return a number or an array; got {type(result).__name__}.")
    if any(isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, np.floating) for leaf in leaves):
        raise InputError(
            f"{name} must return a quantity that varies smoothly, such as run['I']; got the result of a comparison "
            "or a count, which has no gradient. Give a bound to ej.AtMost, or use jax.nn.sigmoid."
        )
    return result
