"""How a model's flows scale with its compartments, read from their trace. Nothing compiles.

A flow has degree k in some compartments if multiplying them by c multiplies it by c**k. Transforms use
this to skip work that would cancel out; where no degree can be shown, they take a slower, general route.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from epijax.core.flows import Infection, State
from epijax.core.model import Model
from epijax.runtime.arrays import float_spec
from epijax.runtime.code_changes import cached_by_shape
from epijax.runtime.jaxprs import Operation, Trace
from epijax.runtime.trees import has_shape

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
    trace: Trace

    def of(self, names: Collection[str], *, seed: Degree = 1) -> dict[str, Degree]:
        """Each flow's degree in these compartments together, while `y.total` stays as it is."""
        seeds = [seed if name in names else 0 for name in self.compartments]
        return dict(zip(self.flows, self.trace.propagate(_degree, seeds, 0), strict=True))

    def in_people(self, leaves: Collection[int]) -> dict[str, Degree]:
        """Each flow's degree in the whole state and in the model's leaves with these indices, all together."""
        seeds: list[Degree] = [1] * (len(self.compartments) + 1)
        seeds += [0, *(int(index in leaves) for index in self.array_leaves)]
        return dict(zip(self.flows, self.trace.propagate(_degree, seeds, 0), strict=True))

    def depends_on(self, names: Collection[str]) -> dict[str, bool]:
        """Whether each flow reads any of these compartments."""
        return {flow: degree is None for flow, degree in self.of(names, seed=None).items()}


@cached_by_shape
def degrees_of(model: Model, shape: tuple[int, ...]) -> Degrees:
    """The degrees of a model without schedules, whose compartments have this shape."""
    compartments = tuple(model.compartments)
    ends: dict[str, Ends] = {}

    def rates(sizes: Sequence[jax.Array], total: jax.Array, t: jax.Array, model: Model) -> list[jax.Array]:
        flows = model.flows(t, State(dict(zip(compartments, sizes, strict=True)), total))
        ends.update({name: Ends(own.source, own.target, isinstance(own, Infection)) for name, own in flows.items()})
        return [jnp.asarray(flow.rate) for flow in flows.values()]

    trace = Trace(rates, [float_spec(*shape)] * len(compartments), float_spec(*shape), float_spec(), model)
    array_leaves = tuple(index for index, leaf in enumerate(jax.tree.leaves(model)) if has_shape(leaf))
    return Degrees(compartments, tuple(ends), tuple(ends.values()), array_leaves, trace)


def _degree(operation: Operation, inputs: Sequence[Any]) -> Degree:
    name = operation.name
    if None in inputs:
        return None
    if not any(inputs):
        return 0
    if name in ("mul", "dot_general"):
        return sum(inputs)
    if name == "div":
        return inputs[0] - inputs[1]
    if name == "integer_pow":
        return inputs[0] * operation.params["y"]
    if (name in _SUMS and len(set(inputs)) == 1) or (name in _LINEAR_IN_FIRST and not any(inputs[1:])):
        return inputs[0]
    return None
