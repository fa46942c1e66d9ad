"""Which compartments could fall below zero: those with an outflow that need not stop when they are empty.

A batch watches these even if they are not kept. Most models have none, and so pay nothing for the check.
"""

from collections.abc import Sequence

from epijax.core.model import Model
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, float_spec
from epijax.runtime.code_changes import cached_by_shape
from epijax.runtime.jaxprs import Operation, Trace

_ZERO_IF_ANY_IS = {"mul", "dot_general"}
_ZERO_IF_ALL_ARE = {"add", "add_any", "sub", "max", "min", "concatenate", "stack"}
_ZERO_IF_FIRST_IS = {"div", "neg", "tanh", "expm1", "log1p", "sqrt", "square", "convert_element_type", "copy"}
_ZERO_IF_FIRST_IS |= {"broadcast_in_dim", "reshape", "transpose", "squeeze", "slice", "gather"}


@cached_by_shape
def could_go_negative(model: Model) -> tuple[str, ...]:
    """The compartments of a normalised model that cannot be shown to stay at or above zero."""
    names = model.compartments
    sources = {name: flow.source for name, flow in structure_of(model).flows.items() if flow.source}

    def outflows(sizes: list[Array], t: Array, model: Model) -> list[Array]:
        flows = model.flows_at(t, dict(zip(names, sizes, strict=True)))
        return [flows[name].rate for name in sources]

    trace = Trace(outflows, [float_spec(*model.shape)] * len(names), float_spec(), model)
    stops = {name: trace.propagate(_is_zero, [name == other for other in names], False) for name in names}
    return tuple(dict.fromkeys(source for index, source in enumerate(sources.values()) if not stops[source][index]))


def _is_zero(operation: Operation, inputs: Sequence[bool]) -> bool:
    return (
        (operation.name in _ZERO_IF_ANY_IS and any(inputs))
        or (operation.name in _ZERO_IF_ALL_ARE and all(inputs))
        or (operation.name in _ZERO_IF_FIRST_IS and inputs[0])
    )
