"""What a model's flows look like, found by tracing them once for each kind of model. Nothing compiles."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core as jax_core

from epijax.core.families.base import refuse_wrapped_family
from epijax.core.flows import Flow, Infection
from epijax.core.model import Model
from epijax.core.schedules import Function, is_schedule
from epijax.core.validation.flows import slips_in
from epijax.runtime.arrays import float_type
from epijax.runtime.code_changes import cache_of_traces
from epijax.runtime.errors import InputError, unknown_name

_ROUGH_PRIMITIVES = frozenset(
    [
        "lt",
        "le",
        "gt",
        "ge",
        "eq",
        "ne",
        "max",
        "min",
        "abs",
        "sign",
        "floor",
        "ceil",
        "round",
        "rem",
        "clamp",
    ]
) | {"reduce_max", "reduce_min", "sort", "lt_to", "le_to", "sqrt", "pow"}


@dataclasses.dataclass(frozen=True)
class FlowInfo:
    """One flow, without its values."""

    source: str | None
    target: str | None
    is_infection: bool
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Structure:
    """The flow graph, and what the solver must know of it.

    Attributes:
        rough: the flows may have kinks or jumps that no schedule reports, so no order of accuracy holds.
        opaque_in_time: they depend on t other than through schedules that know their breaks.
        slips: warnings about flows that can hardly be what was meant.
    """

    flows: Mapping[str, FlowInfo]
    rough: bool
    opaque_in_time: bool
    slips: tuple[str, ...] = ()


def structure_of(model: Model) -> Structure:
    """The checked structure of a normalised model."""
    leaves, treedef = jax.tree.flatten(model)
    specs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves]
    return _trace_structure(treedef, tuple(specs))


def _is_spec(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


@cache_of_traces
def _trace_structure(treedef: Any, specs: tuple[Any, ...]) -> Structure:
    arrays, rest = eqx.partition(jax.tree.unflatten(treedef, specs), _is_spec)
    outline = eqx.combine(arrays, rest)
    refuse_wrapped_family(outline)
    _check_names(outline)
    shape = outline.shape
    described: dict[str, FlowInfo] = {}

    def rates(t: Any, values: dict[str, Any], schedule_time: Any, arrays: Any) -> list[Any]:
        frozen = eqx.combine(arrays, rest).at(schedule_time)
        flows = frozen.flows(t, frozen.state(values))
        described.update(_describe(flows, outline))
        return [flow.rate for flow in flows.values()]

    scalar = jax.ShapeDtypeStruct((), float_type())
    state = {name: jax.ShapeDtypeStruct(shape, float_type()) for name in outline.compartments}
    try:
        jaxpr = jax.make_jaxpr(rates)(scalar, state, scalar, arrays).jaxpr
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{type(outline).__name__}.flows must be traceable by JAX: use jax.numpy in place of NumPy or math, "
            f"and jnp.where in place of `if`. It raised {type(error).__name__}."
        ) from error
    except (TypeError, ValueError) as error:
        if not isinstance(error, InputError) and "'dict'" in str(error):
            groups = " or ".join(str(list(labels)) for labels in outline.axes.values()) or "but there are none"
            raise InputError(f"A parameter given as a dict must be labelled by the groups, {groups}.") from error
        if isinstance(error, InputError) or not any(word in str(error) for word in ("broadcast", "shapes")):
            raise
        raise InputError(f"Mismatched shapes: {_shapes(outline)}. JAX said: {error}") from error
    time = jaxpr.invars[0]
    uses_time = any(var is time for var in [*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars)])
    has_function = bool(functions_in(outline))
    rough = has_function or _is_rough(jaxpr, jaxpr.invars[: 1 + len(state)])
    return Structure(described, rough, uses_time or has_function, slips_in(outline))


def functions_in(tree: Any) -> list[Function]:
    """The users' functions of t in `tree`, at any depth."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return [node for node in nodes if isinstance(node, Function)]


def _check_names(model: Model) -> None:
    kind = type(model).__name__
    names = model.compartments
    if not isinstance(names, tuple | list) or not names or len(set(names)) != len(names):
        raise InputError(f"{kind}.compartments must be a tuple of distinct names; got {names!r}.")
    for role in ("infected", "dead", "reservoirs"):
        for name in getattr(model, role):
            if name not in names:
                raise unknown_name("compartment", name, names, where=f"{kind}.{role}")


def _describe(flows: Any, model: Model) -> dict[str, FlowInfo]:
    if not isinstance(flows, Mapping) or not all(isinstance(flow, Flow) for flow in flows.values()):
        raise InputError(f"{type(model).__name__}.flows must return a dict of ej.Flow by name; got {flows!r}.")
    for name, flow in flows.items():
        if name in model.compartments:
            raise InputError(f"A flow and a compartment may not share a name; both are called {name!r}.")
        if flow.source is None and flow.target is None:
            raise InputError(f"Flow {name!r} needs a source or a target; both are None.")
        for end in (flow.source, flow.target):
            if end is not None and end not in model.compartments:
                raise unknown_name("compartment", end, model.compartments, where=f"flow {name!r}")
        for shape in {np.shape(flow.leaving()), np.shape(flow.arriving())} - {model.shape}:
            if len(shape) > len(model.shape) or (shape and shape != model.shape):
                raise InputError(
                    f"Flow {name!r} must have the compartments' shape; got {shape}, while {_shapes(model)}. "
                    "For many parameter values use ej.sweep; for groups use ej.stratify."
                )
    return {
        name: FlowInfo(flow.source, flow.target, isinstance(flow, Infection), np.shape(flow.rate) or model.shape)
        for name, flow in flows.items()
    }


def _shapes(model: Model) -> str:
    leaves = jax.tree.flatten_with_path(model, is_leaf=is_schedule)[0]
    sized = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.').replace('base.', '')} has shape {leaf.shape}"
        for path, leaf in leaves
        if getattr(leaf, "shape", ())
    ]
    return ", ".join([f"each compartment has shape {model.shape}", *sized])


def _is_rough(jaxpr: Any, varying_inputs: list[Any]) -> bool:
    """Whether a non-smooth operation is applied to anything that depends on `varying_inputs`."""
    varying = {id(var) for var in varying_inputs}
    for eqn in jaxpr.eqns:
        if any(id(var) in varying for var in eqn.invars):
            inner = [getattr(param, "jaxpr", param) for param in jax.tree.leaves(eqn.params)]
            nested = [item for item in inner if isinstance(item, jax_core.Jaxpr)]
            if eqn.primitive.name in _ROUGH_PRIMITIVES or any(_is_rough(item, item.invars) for item in nested):
                return True
            varying.update(id(var) for var in eqn.outvars)
    return False
