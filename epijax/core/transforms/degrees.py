"""How a model's flows scale with its compartments, read from their trace. Nothing compiles.

A flow has degree k in some compartments if multiplying them by c multiplies it by c**k. Transforms use
this to skip work that would cancel out; where no degree can be shown, they take a slower, general route.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core as jax_core

from epijax.core.flows import Infection, State
from epijax.core.model import Model
from epijax.runtime.arrays import float_type
from epijax.runtime.code_changes import cache_of_traces

Degree = int | None
_SUMS = {"add", "sub", "concatenate", "stack"}
_LINEAR_IN_FIRST = {
    *("neg", "convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
    *("reduce_sum", "slice", "gather"),
}


class Ends(NamedTuple):
    """What a flow joins."""

    source: str | None
    target: str | None
    is_infection: bool


@dataclasses.dataclass(frozen=True)
class Degrees:
    """The trace of a model's flows, with the compartments, `y.total`, t and the model's arrays as its inputs."""

    compartments: tuple[str, ...]
    flows: tuple[str, ...]
    ends: tuple[Ends, ...]
    array_leaves: tuple[int, ...]
    jaxpr: Any

    def of(self, names: Collection[str], *, seed: Degree = 1) -> dict[str, Degree]:
        """Each flow's degree in these compartments together, while `y.total` stays as it is."""
        seeds = [seed if name in names else 0 for name in self.compartments]
        seeds += [0] * (len(self.jaxpr.invars) - len(seeds))
        return dict(zip(self.flows, _propagate(self.jaxpr, seeds), strict=True))

    def in_people(self, leaves: Collection[int]) -> dict[str, Degree]:
        """Each flow's degree in the whole state and in the model's leaves with these indices, all together."""
        seeds = [1] * (len(self.compartments) + 1) + [0] + [int(index in leaves) for index in self.array_leaves]
        return dict(zip(self.flows, _propagate(self.jaxpr, seeds), strict=True))

    def depends_on(self, names: Collection[str]) -> dict[str, bool]:
        """Whether each flow reads any of these compartments."""
        return {flow: degree is None for flow, degree in self.of(names, seed=None).items()}


def degrees_of(model: Model, shape: tuple[int, ...]) -> Degrees:
    """The degrees of a model without schedules, whose compartments have this shape."""
    leaves, treedef = jax.tree.flatten(model)
    specs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if _has_shape(leaf) else leaf for leaf in leaves]
    return _trace(treedef, tuple(specs), shape)


def _has_shape(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


@cache_of_traces
def _trace(treedef: Any, specs: tuple[Any, ...], shape: tuple[int, ...]) -> Degrees:
    model = jax.tree.unflatten(treedef, specs)
    arrays, rest = eqx.partition(model, _has_shape)
    compartments = tuple(model.compartments)
    ends: dict[str, Ends] = {}

    def rates(sizes: Sequence[Any], total: Any, t: Any, arrays: Any) -> list[Any]:
        y = State(dict(zip(compartments, sizes, strict=True)), total)
        flows: Mapping[str, Any] = eqx.combine(arrays, rest).flows(t, y)
        ends.update({name: Ends(own.source, own.target, isinstance(own, Infection)) for name, own in flows.items()})
        return [jnp.asarray(flow.rate) for flow in flows.values()]

    size, time = jax.ShapeDtypeStruct(shape, float_type()), jax.ShapeDtypeStruct((), float_type())
    jaxpr = jax.make_jaxpr(rates)([size] * len(compartments), size, time, arrays).jaxpr
    array_leaves = tuple(index for index, spec in enumerate(specs) if _has_shape(spec))
    return Degrees(compartments, tuple(ends), tuple(ends.values()), array_leaves, jaxpr)


def _propagate(jaxpr: Any, seeds: Sequence[Degree]) -> list[Degree]:
    known: dict[int, Degree] = {id(var): seed for var, seed in zip(jaxpr.invars, seeds, strict=True)}
    for eqn in jaxpr.eqns:
        inputs = [known.get(id(var), 0) for var in eqn.invars]
        inner = getattr(eqn.params.get("jaxpr"), "jaxpr", eqn.params.get("jaxpr"))
        if eqn.primitive.name in ("jit", "pjit") and isinstance(inner, jax_core.Jaxpr):
            outputs = _propagate(inner, inputs)
        else:
            outputs = [_degree(eqn, inputs)] * len(eqn.outvars)
        known.update(zip(map(id, eqn.outvars), outputs, strict=True))
    return [known.get(id(var), 0) for var in jaxpr.outvars]


def _degree(eqn: Any, inputs: Sequence[Any]) -> Degree:
    name = eqn.primitive.name
    if None in inputs:
        return None
    if not any(inputs):
        return 0
    if name in ("mul", "dot_general"):
        return sum(inputs)
    if name == "div":
        return inputs[0] - inputs[1]
    if name == "integer_pow":
        return inputs[0] * eqn.params["y"]
    if (name in _SUMS and len(set(inputs)) == 1) or (name in _LINEAR_IN_FIRST and not any(inputs[1:])):
        return inputs[0]
    return None
