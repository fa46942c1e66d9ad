"""Small steps that the transforms share: changing a state or a flow, and flows per head."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from epijax.core.degrees import degrees_of
from epijax.core.flows import Flow, State
from epijax.core.model import Model, Parameter, Transform
from epijax.core.transforms.shapes import PerGroup, Sizes
from epijax.core.validation.values import require_model
from epijax.runtime.arrays import Scalar, float_type, is_traced
from epijax.runtime.errors import InputError

Node = TypeVar("Node")


def changed(module: Node, **fields: object) -> Node:
    """A copy of a flow or a model with these fields replaced, without running its `__init__` again."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module) | fields)
    return twin


def with_sizes(y: State, sizes: Sizes) -> State:
    """`y` with these compartments replaced or added, and the same `total`."""
    twin = copy.copy(y)
    State.__init__(twin, {**y, **sizes}, y.total)
    return twin


def layers(model: Model) -> list[Model]:
    """The model and every model inside it, from the outermost transform to the original."""
    return [model, *layers(model.base)] if isinstance(model, Transform) else [model]


def with_original(model: Model, original: Model) -> Model:
    """The same transforms around another innermost model."""
    return changed(model, base=with_original(model.base, original)) if isinstance(model, Transform) else original


def living(model: Model) -> tuple[str, ...]:
    """The compartments that count towards `y.total`."""
    return tuple(name for name in model.compartments if name not in (*model.dead, *model.reservoirs))


def require_ode(model: Model, verb: str) -> None:
    """Refuse a model with a solver of its own, which would be solved as an ODE once it is wrapped."""
    require_model(model, verb)
    if not model.__is_ode__:
        raise InputError(
            f"{verb} takes a model of ordinary differential equations; got {type(model).__name__}. "
            "To add a delay, apply ej.with_delay last."
        )


def require_new(model: Model, names: Iterable[str], verb: str) -> None:
    """Refuse to add a compartment that the model has already."""
    require_ode(model, verb)
    for name in names:
        if any(known == name or known.startswith(f"{name}.") for known in model.compartments):
            raise InputError(f"{verb} adds the compartment {name!r}, which the model has already; pass another name=.")


def merged(flows: Mapping[str, Flow], added: Mapping[str, Flow]) -> dict[str, Flow]:
    """Both sets of flows, where one replacing another would lose it silently."""
    for name in flows.keys() & added.keys():
        raise InputError(f"A transform adds the flow {name!r}, which the model has already. Apply it only once.")
    return {**flows, **added}


def moves_between_groups(flow: Flow) -> bool:
    """Whether the flow's rate is by route, and not by group."""
    return type(flow).leaving is not Flow.leaving or type(flow).arriving is not Flow.arriving


def next_to_nobody(total: PerGroup) -> PerGroup:
    """Too few people to change a result, but enough to keep 0 / 0 and its derivatives finite."""
    return total * (1e-18 if float_type() == np.float64 else 1e-10)


def on_axes(name: str, value: Parameter, shape: tuple[int, ...]) -> Any:
    """A parameter laid out to broadcast against compartments. A vector goes on the first axis of its length."""
    own = np.shape(value)
    if not own or (len(own) == len(shape) and all(size in (1, full) for size, full in zip(own, shape, strict=True))):
        return value
    if len(own) == 1 and own[0] in shape:
        return value.reshape([own[0] if axis == shape.index(own[0]) else 1 for axis in range(len(shape))])
    raise InputError(f"{name} must be one number or one for each group; got shape {own} for groups of shape {shape}.")


class Exits:
    """The flows out of one compartment, as they act on a part of it or on people who share its fate."""

    def __init__(self, model: Model, t: Scalar, y: State, source: str) -> None:
        self._evaluate = lambda size: model.flows(t, with_sizes(y, {source: size}))
        self._degrees = degrees_of(model, np.shape(y.total)).of([source])
        self._size = y[source] + next_to_nobody(y.total)
        self._evaluated: dict[bool, Mapping[str, Flow]] = {}

    def per_head(self, name: str) -> PerGroup:
        """A flow's rate for each person in the source, which stays finite when the source is empty."""
        linear = self._degrees[name] == 1
        if linear not in self._evaluated:
            self._evaluated[linear] = self._evaluate(jnp.ones_like(self._size) if linear else self._size)
        rate = self._evaluated[linear][name].rate
        return rate if linear else rate / self._size

    def confined(self, name: str, flow: Flow, part: str, people: PerGroup) -> Flow:
        """The flow out of the compartment `part`, which holds `people`. A traveller stays in that compartment."""
        if not moves_between_groups(flow):
            return changed(flow, source=part, rate=self.per_head(name) * people)
        target = part if flow.target == flow.source else flow.target
        return changed(flow, source=part, target=target, rate=self._evaluate(people)[name].rate)


def known_numbers(value: Parameter) -> np.ndarray | None:
    """A parameter as an array; None if it is left out, traced, a prior or a schedule."""
    try:
        return None if value is None or is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        return None


def check_range(name: str, value: Parameter, *, most: Scalar = np.inf, above_zero: bool = False) -> None:
    """Refuse numbers below 0 or above `most`."""
    numbers = known_numbers(value)
    if numbers is not None and not np.all((numbers > 0 if above_zero else numbers >= 0) & (numbers <= most)):
        rule = ("above 0" if above_zero else "at least 0") + (f" and at most {most:g}" if most < np.inf else "")
        raise InputError(f"{name} must be {rule}; got {numbers.tolist()}.")
