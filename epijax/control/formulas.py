"""A user's function of the run, traced and split into its structure and its numbers.

The structure keys the compiled code and the numbers are its arguments. So a fresh lambda, or a changed
weight or array that it closes over, neither recompiles nor meets stale code. Tracing also finds each `max`
and `min` over an array, for which the search can put a smooth stand-in.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core as jax_core

from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import EpijaxError, InputError

_EXTREMA = {"reduce_max": 1.0, "reduce_min": -1.0}
Maximum = Callable[[int, Any], Any]
"""Gives the maximum along the last axis, from the number of the `max` in the function and its operand."""


def is_value(leaf: Any) -> bool:
    """Whether this is an array, or stands for one."""
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_number(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, jax_core.Literal) and not aval.shape and jnp.issubdtype(aval.dtype, np.floating)


def _is_extremum(equation: Any) -> bool:
    return equation.primitive.name in _EXTREMA and jnp.issubdtype(equation.outvars[0].aval.dtype, np.floating)


def _operand_shape(equation: Any) -> tuple[int, ...]:
    result = equation.outvars[0].aval.shape
    return (*result, math.prod(equation.invars[0].aval.shape) // max(1, math.prod(result)))


def _atoms(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from equation.invars
    yield from jaxpr.outvars


def _key(node: Any, *, with_numbers: bool = True) -> Hashable:
    """Something that is equal for two jaxprs, or two of their parameters, only if they compute the same."""
    if isinstance(node, jax_core.Jaxpr | jax_core.ClosedJaxpr):
        jaxpr: Any = node if isinstance(node, jax_core.Jaxpr) else node.jaxpr
        defined = [*jaxpr.constvars, *jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars)]
        place = {id(var): index for index, var in enumerate(defined)}
        wiring = tuple(
            place[id(atom)]
            if not isinstance(atom, jax_core.Literal)
            else (atom.aval, _key(np.asarray(atom.val)) if with_numbers or not _is_number(atom) else None)
            for atom in _atoms(jaxpr)
        )
        steps = tuple((equation.primitive, len(equation.invars), _key(equation.params)) for equation in jaxpr.eqns)
        constants = _key([np.asarray(value) for value in getattr(node, "consts", ())]) if with_numbers else None
        return tuple(var.aval for var in defined), wiring, steps, constants
    if isinstance(node, dict):
        return tuple((name, _key(value)) for name, value in node.items())
    if isinstance(node, list | tuple):
        return tuple(_key(item) for item in node)
    if isinstance(node, np.ndarray):
        return node.shape, node.dtype, node.tobytes()
    if hasattr(node, "call_wrapped"):  # a custom derivative rule: a new wrapper on each trace
        return str(node.debug_info)
    return node if isinstance(node, Hashable) else repr(node)


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    shape: tuple[int, ...] = dataclasses.field(compare=False)
    maxima: tuple[tuple[int, ...], ...] = dataclasses.field(compare=False)
    reads: frozenset[str] = dataclasses.field(compare=False)


class Formula(eqx.Module):
    """A function of runs that are shaped like the one on which it was traced."""

    program: _Program = eqx.field(static=True)
    constants: list[Any]
    numbers: Any

    @classmethod
    def trace(cls, name: str, function: Callable[[Any], Any], outline: Any) -> "Formula":
        """Trace `function` on a run with shapes in place of its arrays. Errors call it `name`."""
        paths, treedef = jax.tree.flatten_with_path(outline)
        inputs = [(path[0].name, leaf) for path, leaf in paths if is_value(leaf)]

        def on_arrays(*arrays: Any) -> Any:
            given = iter(arrays)
            run = jax.tree.unflatten(treedef, [next(given) if is_value(leaf) else leaf for _, leaf in paths])
            return jnp.asarray(_checked_result(name, function(run)), float)

        try:
            closed = jax.make_jaxpr(on_arrays)(*(leaf for _, leaf in inputs))
        except EpijaxError:
            raise
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{name} must be a function of the run that JAX can trace: use jax.numpy in place of NumPy or math, "
                f"and jnp.where in place of `if`. It raised {type(error).__name__}."
            ) from error
        jaxpr = closed.jaxpr
        used = {id(atom) for atom in _atoms(jaxpr)}
        program = _Program(
            _key(jaxpr, with_numbers=False),
            jaxpr,
            closed.out_avals[0].shape,
            tuple(_operand_shape(equation) for equation in jaxpr.eqns if _is_extremum(equation)),
            frozenset(field for (field, _), var in zip(inputs, jaxpr.invars, strict=True) if id(var) in used),
        )
        numbers = as_floats([float(atom.val) for atom in _atoms(jaxpr) if _is_number(atom)])
        return cls(program, [np.array(constant) for constant in closed.consts], numbers)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.program.shape

    @property
    def maxima(self) -> tuple[tuple[int, ...], ...]:
        """The shape of the operand of each `max` or `min`, with the axes that it reduces joined into the last."""
        return self.program.maxima

    def reads(self, *fields: str) -> bool:
        """Whether the function looks at any of these fields of the run."""
        return not self.program.reads.isdisjoint(fields)

    def __call__(self, run: Any, maximum: Maximum | None = None) -> Any:
        jaxpr = self.program.jaxpr
        arrays = [leaf for leaf in jax.tree.leaves(run) if is_value(leaf)]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*self.constants, *arrays], strict=True))
        numbers, maxima = iter(range(len(self.numbers))), iter(range(len(self.maxima)))

        def read(atom: Any) -> Any:
            if _is_number(atom):
                return self.numbers[next(numbers)].astype(atom.aval.dtype)
            return atom.val if isinstance(atom, jax_core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if maximum is not None and _is_extremum(equation):
                results: Sequence[Any] = [_extremum(equation, operands[0], maximum, next(maxima))]
            else:
                primitive = equation.primitive
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
                results = results if primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return jnp.asarray(read(jaxpr.outvars[0]))


def _extremum(equation: Any, operand: Any, maximum: Maximum, number: int) -> Any:
    sign, axes = _EXTREMA[equation.primitive.name], equation.params["axes"]
    flat = jnp.moveaxis(operand, axes, range(-len(axes), 0)).reshape(_operand_shape(equation))
    return (sign * maximum(number, sign * flat)).astype(operand.dtype)


def _checked_result(name: str, result: Any) -> Any:
    leaves = jax.tree.leaves(result)
    if isinstance(result, dict) or not leaves or not all(eqx.is_array_like(leaf) for leaf in leaves):
        raise InputError(f"{name} must return a number or an array; got {type(result).__name__}.")
    if any(isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, np.floating) for leaf in leaves):
        raise InputError(
            f"{name} must return a quantity that varies smoothly, such as run['I']; got the result of a comparison "
            "or a count, which has no gradient. Give a bound to ej.AtMost, or use jax.nn.sigmoid."
        )
    return result
