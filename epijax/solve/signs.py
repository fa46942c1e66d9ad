"""Which compartments could fall below zero: those with an outflow that need not stop when they are empty.

A batch watches these even if they are not kept. Most models have none, and so pay nothing for the check.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend import core as jax_core

from epijax.core.model import Model
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import float_type
from epijax.runtime.code_changes import cache_of_traces

_ZERO_IF_ANY_IS = {"mul", "dot_general"}
_ZERO_IF_ALL_ARE = {"add", "add_any", "sub", "max", "min", "concatenate", "stack"}
_ZERO_IF_FIRST_IS = {"div", "neg", "tanh", "expm1", "log1p", "sqrt", "square", "convert_element_type", "copy"}
_ZERO_IF_FIRST_IS |= {"broadcast_in_dim", "reshape", "transpose", "squeeze", "slice", "gather"}


def could_go_negative(model: Model) -> tuple[str, ...]:
    """The compartments of a normalised model that cannot be shown to stay at or above zero."""
    leaves, treedef = jax.tree.flatten(model)
    specs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves]
    sources = tuple((name, flow.source) for name, flow in structure_of(model).flows.items() if flow.source)
    return _unproven(treedef, tuple(specs), sources)


@cache_of_traces
def _unproven(treedef: Any, specs: tuple[Any, ...], sources: tuple[tuple[str, str], ...]) -> tuple[str, ...]:
    outline = jax.tree.unflatten(treedef, specs)
    arrays, rest = eqx.partition(outline, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    names = outline.compartments

    def outflows(sizes: list[Any], t: Any, arrays: Any) -> list[Any]:
        flows = eqx.combine(arrays, rest).flows_at(t, dict(zip(names, sizes, strict=True)))
        return [flows[name].rate for name, _ in sources]

    sizes = [jax.ShapeDtypeStruct(outline.shape, float_type())] * len(names)
    jaxpr = jax.make_jaxpr(outflows)(sizes, jax.ShapeDtypeStruct((), float_type()), arrays).jaxpr
    stops = {name: _zeros(jaxpr, [name == other for other in names]) for name in names}
    return tuple(dict.fromkeys(source for index, (_, source) in enumerate(sources) if not stops[source][index]))


def _zeros(jaxpr: Any, zero_inputs: Sequence[bool]) -> list[bool]:
    """Which outputs must be zero when these leading inputs are."""
    zero = {id(var) for var, is_zero in zip(jaxpr.invars, zero_inputs, strict=False) if is_zero}
    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, [id(var) in zero for var in eqn.invars]
        inner = getattr(eqn.params.get("jaxpr"), "jaxpr", eqn.params.get("jaxpr"))
        if name in ("jit", "pjit") and isinstance(inner, jax_core.Jaxpr):
            outputs = _zeros(inner, inputs)
        else:
            outputs = [
                (name in _ZERO_IF_ANY_IS and any(inputs))
                or (name in _ZERO_IF_ALL_ARE and all(inputs))
                or (name in _ZERO_IF_FIRST_IS and inputs[0])
            ]
        zero.update(id(var) for var, is_zero in zip(eqn.outvars, outputs, strict=False) if is_zero)
    return [id(var) in zero for var in jaxpr.outvars]
