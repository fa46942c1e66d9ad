"""Reading and rewriting what JAX traces. Only this module knows how a jaxpr is laid out, so a new JAX breaks only it.

Nothing here compiles.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from epijax.runtime.arrays import Array, is_traced, to_numpy
from epijax.runtime.settings import without_collecting_garbage
from epijax.runtime.trees import has_shape

Fact = TypeVar("Fact")

UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
"""What JAX raises when code gives a traced value to NumPy, `math` or `if`."""


class Operation(NamedTuple):
    """One step of a trace: a primitive's name, such as "mul", its parameters, and the shapes that go in and out."""

    name: str
    params: Mapping[str, Any]
    inputs: Sequence[jax.core.ShapedArray]
    outputs: Sequence[jax.core.ShapedArray]


class Trace:
    """What `function(*examples)` computes.

    The *inputs* are the arrays and `jax.ShapeDtypeStruct`s among the examples' leaves, in order; other leaves are
    passed as they are. The *outputs* are the leaves of the result.

    Attributes:
        result: the result, with shapes in place of its arrays.
    """

    @without_collecting_garbage()
    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        inputs, rest = eqx.partition(examples, has_shape)
        self._layout = jax.tree.structure(inputs)
        self._closed, self.result = jax.make_jaxpr(
            lambda *inputs: function(*eqx.combine(inputs, rest)), return_shape=True
        )(*inputs)
        self._jaxpr: Jaxpr = self._closed.jaxpr

    def reads(self) -> tuple[PyTree, ...]:
        """The examples, with whether it is used in place of each input, and None in place of other leaves."""
        used = {id(atom) for atom in _operands(self._jaxpr)}
        return jax.tree.unflatten(self._layout, [id(var) in used for var in self._jaxpr.invars])

    def operations(self) -> list[Operation]:
        """The steps, in order. A jitted function, a loop or a branch is one step."""
        return [_operation(equation) for equation in self._jaxpr.eqns]

    def operations_on(self, count: int) -> set[str]:
        """The names of the operations, at any depth, on anything that depends on the first `count` inputs."""
        return set(_names_downstream(self._jaxpr, self._jaxpr.invars[:count]))

    def propagate(
        self, rule: Callable[[Operation, list[Fact]], Fact], seeds: Sequence[Fact], default: Fact
    ) -> list[Fact]:
        """Carry a fact, such as "is zero", from the inputs to each output, through jitted functions too.

        Args:
            rule: the fact about an operation's results, from those about its operands.
            seeds: the facts about the leading inputs.
            default: the fact about the other inputs, and about constants.
        """
        return _propagate(self._jaxpr, rule, seeds, default)

    def digest(self) -> str:
        """Equal for two traces in one process only if they compute the same, with the same numbers."""
        digest = hashlib.sha256(str(self._jaxpr).encode())
        for constant in _constants(self._closed):
            digest.update(str(id(constant)).encode() if is_traced(constant) else to_numpy(constant).tobytes())
        return digest.hexdigest()

    def closes_over_tracers(self) -> bool:
        """Whether the function reads a value that an outer jit, grad or vmap is tracing."""
        return is_traced(list(_constants(self._closed)))

    def structure(self) -> Hashable:
        """Equal for two traces only if they compute the same, given the same `constants` and `numbers`."""
        return _key(self._jaxpr, with_numbers=False)

    def constants(self) -> list[Array]:
        """The arrays that the function closes over."""
        return list(self._closed.consts)

    def numbers(self) -> list[float]:
        """The scalar floats written into its steps."""
        return [float(atom.val) for atom in _operands(self._jaxpr) if isinstance(atom, Literal) and _is_number(atom)]

    def evaluate(
        self,
        inputs: Sequence[Array],
        constants: Sequence[Array],
        numbers: Array,
        replace: Callable[[Operation, list[Array]], Array | None] = lambda operation, operands: None,
    ) -> list[Array]:
        """The outputs, with other `constants` and `numbers`. `replace` gives a step's result, or None to leave it."""
        known: dict[Var, Array] = dict(
            zip([*self._jaxpr.constvars, *self._jaxpr.invars], [*constants, *inputs], strict=True)
        )
        places = iter(range(len(numbers)))

        def read(atom: Var | Literal) -> Any:
            if not isinstance(atom, Literal):
                return known[atom]
            return numbers[next(places)].astype(_shape_of(atom).dtype) if _is_number(atom) else atom.val

        for equation in self._jaxpr.eqns:
            primitive, operands = equation.primitive, [read(atom) for atom in equation.invars]
            results: Any = replace(_operation(equation), operands)
            if results is None:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            known.update(zip(equation.outvars, results if primitive.multiple_results else [results], strict=True))
        return [read(atom) for atom in self._jaxpr.outvars]

    def with_reciprocals(self) -> Callable[..., PyTree]:
        """The function, with `a * (1 / b)` for each `a / b`. Its arguments must hold only arrays."""
        jaxpr = self._jaxpr.replace(eqns=[new for equation in self._jaxpr.eqns for new in _by_reciprocal(equation)])

        def rewritten(*arguments: PyTree) -> PyTree:
            outputs = jax.core.eval_jaxpr(jaxpr, self._closed.consts, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(self.result), outputs)

        return rewritten


def _shape_of(atom: Var | Literal) -> Any:
    return atom.aval


def _is_number(literal: Literal) -> bool:
    return not _shape_of(literal).shape and jnp.issubdtype(_shape_of(literal).dtype, np.floating)


def _operation(equation: JaxprEqn) -> Operation:
    inputs, outputs = ([_shape_of(atom) for atom in atoms] for atoms in (equation.invars, equation.outvars))
    return Operation(equation.primitive.name, equation.params, inputs, outputs)


def _operands(jaxpr: Jaxpr) -> list[Var | Literal]:
    return [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]


def _opened(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def _nested(equation: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    return [param for param in jax.tree.leaves(equation.params) if isinstance(param, Jaxpr | ClosedJaxpr)]


def _constants(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[Array]:
    """The values built into a jaxpr at any depth, which its text leaves out."""
    yield from getattr(jaxpr, "consts", ())
    yield from (atom.val for atom in _operands(_opened(jaxpr)) if isinstance(atom, Literal))
    for equation in _opened(jaxpr).eqns:
        for inner in _nested(equation):
            yield from _constants(inner)


def _names_downstream(jaxpr: Jaxpr, inputs: Sequence[Var]) -> Iterator[str]:
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if any(id(atom) in reached for atom in equation.invars):
            reached.update(map(id, equation.outvars))
            yield equation.primitive.name
            for inner in map(_opened, _nested(equation)):
                yield from _names_downstream(inner, inner.invars)


def _propagate(
    jaxpr: Jaxpr, rule: Callable[[Operation, list[Fact]], Fact], seeds: Sequence[Fact], default: Fact
) -> list[Fact]:
    known = dict(zip(map(id, jaxpr.invars), seeds, strict=False))
    for equation in jaxpr.eqns:
        facts = [known.get(id(atom), default) for atom in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            facts = _propagate(_opened(equation.params["jaxpr"]), rule, facts, default)
        else:
            facts = [rule(_operation(equation), facts)] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), facts, strict=True))
    return [known.get(id(atom), default) for atom in jaxpr.outvars]


def _key(node: object, *, with_numbers: bool = True) -> Hashable:
    """Something that is equal for two jaxprs, or two of their parameters, only if they compute the same."""
    if isinstance(node, Jaxpr | ClosedJaxpr):
        jaxpr = _opened(node)
        defined = [*jaxpr.constvars, *jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars)]
        place = {id(var): index for index, var in enumerate(defined)}
        wiring = tuple(
            place[id(atom)]
            if not isinstance(atom, Literal)
            else (atom.aval, _key(np.asarray(atom.val)) if with_numbers or not _is_number(atom) else None)
            for atom in _operands(jaxpr)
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
    if hasattr(node, "call_wrapped") and hasattr(node, "debug_info"):  # a derivative rule, wrapped anew by each trace
        return str(node.debug_info)
    return node if isinstance(node, Hashable) else repr(node)


def _by_reciprocal(equation: JaxprEqn) -> list[JaxprEqn]:
    name, _, inputs, outputs = _operation(equation)
    if name != "div" or not jnp.issubdtype(outputs[0].dtype, jnp.floating):
        return [equation]
    specs = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in inputs]
    divide, multiply = jax.make_jaxpr(lambda a, b: jax.lax.mul(a, jax.lax.div(b.dtype.type(1), b)))(*specs).eqns
    numerator, divisor = equation.invars
    return [
        divide.replace(invars=[divide.invars[0], divisor]),
        multiply.replace(invars=[numerator, multiply.invars[1]], outvars=equation.outvars),
    ]
