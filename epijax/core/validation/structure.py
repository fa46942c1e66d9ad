"""What a model's flows look like, found by tracing them once for each kind of model. Nothing compiles."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.core.flows import Flow, Infection
from epijax.core.model import ROLES, Model, Transform, models_in
from epijax.core.parts import parts_of
from epijax.core.schedules import Function, is_schedule
from epijax.core.validation.flows import flow_warnings
from epijax.runtime.arrays import Array, float_spec
from epijax.runtime.code_changes import cached_by_shape
from epijax.runtime.errors import InputError, unknown_name
from epijax.runtime.jaxprs import UNTRACEABLE, Trace

_ROUGH_OPERATIONS = {
    *("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "max", "min", "reduce_max", "reduce_min", "sort"),
    *("abs", "sign", "floor", "ceil", "round", "rem", "clamp", "sqrt", "pow"),
}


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
        warnings: of likely mistakes in the flows.
    """

    flows: Mapping[str, FlowInfo]
    rough: bool
    opaque_in_time: bool
    warnings: tuple[str, ...] = ()


@cached_by_shape
def structure_of(model: Model) -> Structure:
    """The checked structure of a normalised model."""
    refuse_wrapped_family(model)
    _check_names(model)
    described: dict[str, FlowInfo] = {}

    def rates(t: Array, values: dict[str, Array], schedule_time: Array, traced: Model) -> list[Array]:
        frozen = traced.at(schedule_time)
        flows = frozen.flows(t, frozen.state(values))
        described.update(_describe(flows, model))
        return [flow.rate for flow in flows.values()]

    state = dict.fromkeys(model.compartments, float_spec(*model.shape))
    try:
        trace = Trace(rates, float_spec(), state, float_spec(), model)
    except UNTRACEABLE as error:
        raise InputError(
            f"{type(model).__name__}.flows must be traceable by JAX: use jax.numpy in place of NumPy or math, "
            f"and jnp.where in place of `if`. It raised {type(error).__name__}."
        ) from error
    except KeyError as error:
        if not isinstance(model, Transform) or error.args[0] in (known := structure_of(model.base).flows):
            raise
        split = parts_of(str(error.args[0]), known)
        hint = (
            f"A transform inside it has split that into {', '.join(split)}." if split else f"It has {', '.join(known)}."
        )
        raise InputError(
            f"{type(model).__name__}.flows asks for {error}, which is not a flow of its base. {hint}"
        ) from error
    except (TypeError, ValueError) as error:
        if not isinstance(error, InputError) and "'dict'" in str(error):
            groups = " or ".join(str(list(labels)) for labels in model.axes.values()) or "but there are none"
            raise InputError(f"A parameter given as a dict must be labelled by the groups, {groups}.") from error
        if isinstance(error, InputError) or not any(word in str(error) for word in ("broadcast", "shapes")):
            raise
        raise InputError(f"Mismatched shapes: {_shapes(model)}. JAX said: {error}") from error
    uses_time, has_function = trace.reads()[0], bool(functions_in(model))
    rough = has_function or not _ROUGH_OPERATIONS.isdisjoint(trace.operations_on(1 + len(state)))
    return Structure(described, rough, uses_time or has_function, flow_warnings(model))


def functions_in(tree: PyTree) -> list[Function]:
    """The users' functions of t in `tree`, at any depth."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return [node for node in nodes if isinstance(node, Function)]


def refuse_wrapped_family(model: Model) -> None:
    """Refuse a transform of a family, which would otherwise be solved as if it were an ODE."""
    for outer in reversed(models_in(model)):
        for inner in vars(outer).values():
            if isinstance(inner, Model) and not inner.__is_ode__:
                raise InputError(
                    f"{type(outer).__name__} cannot be applied to {type(inner).__name__}, which is not a system of "
                    "ODEs. Transform the ODE model first and add delay, age or space last, or write the change into "
                    "`flows`."
                )


def _check_names(model: Model) -> None:
    kind = type(model).__name__
    names = model.compartments
    if not isinstance(names, tuple | list) or not names or len(set(names)) != len(names):
        raise InputError(f"{kind}.compartments must be a tuple of distinct names; got {names!r}.")
    for role in ROLES:
        for name in getattr(model, role):
            if name not in names:
                raise unknown_name("compartment", name, names, where=f"{kind}.{role}")


def _describe(flows: object, model: Model) -> dict[str, FlowInfo]:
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
