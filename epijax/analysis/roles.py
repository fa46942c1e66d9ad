"""The part that each compartment plays in an epidemic, read from the flow graph alone."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.analysis.existence import UndefinedError
from epijax.core.flows import Flow, net_change
from epijax.core.model import Model
from epijax.core.schedules import schedules_in
from epijax.core.transforms.shapes import PerGroup, Sizes
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, float_spec
from epijax.runtime.jaxprs import Trace

Edge = tuple[str | None, str | None]


@dataclasses.dataclass(frozen=True)
class Roles:
    """Compartments by role, each in the model's order.

    Attributes:
        carriers: the infected, and reservoirs that only they fill.
        entries: the carriers in which new infections arrive.
        susceptible: the sources of infections.
        after: those that people reach by having been infected, the dead aside.
        healthy: those that may hold people when there is no disease.
        home: for a compartment, the first susceptible one of its population: hosts or vectors, females or males.
        moves_without_disease: whether any flow can act when there is no disease.
    """

    carriers: tuple[str, ...]
    entries: tuple[str, ...]
    susceptible: tuple[str, ...]
    after: tuple[str, ...]
    healthy: tuple[str, ...]
    home: Mapping[str, str]
    moves_without_disease: bool


def reachable(starts: Iterable[str | None], edges: Collection[Edge]) -> set[str | None]:
    """`starts`, and all that the edges lead to from them."""
    found = set(starts)
    while new := {target for source, target in edges if source in found and target is not None} - found:
        found |= new
    return found


def roles_of(model: Model) -> Roles:
    """The roles in a normalised model. It is an error if the model does not say what is infected."""
    flows = structure_of(model).flows
    infections = {name: flow for name, flow in flows.items() if flow.is_infection}
    kind = type(model).__name__
    infected = set(model.infected)
    if not infected:
        raise UndefinedError(f"{kind} names no infected compartments. List them, as in infected = ('E', 'I').")
    if not infections:
        raise UndefinedError(f"{kind} has no flow of new infections. Write those as ej.Infection, not ej.Flow.")
    for name, flow in infections.items():
        if flow.target not in infected:
            raise UndefinedError(f"The infection {name!r} leads to {flow.target!r}, which {kind}.infected must list.")

    def ordered(names: Collection[str | None]) -> tuple[str, ...]:
        return tuple(name for name in model.compartments if name in names)

    edges = [(flow.source, flow.target) for flow in flows.values() if flow.target not in model.dead]
    links = [(a, b) for a, b in edges if a and b and (a in model.reservoirs) == (b in model.reservoirs)]
    susceptible = ordered({flow.source for flow in infections.values()} - infected)
    home: dict[str, str] = {}
    for first in susceptible:
        if first not in home:
            home |= dict.fromkeys(ordered(reachable([first], links + [(b, a) for a, b in links])), first)
    shed = _shed_by_infected(model, [name for name in model.reservoirs if name not in home and name not in infected])
    carriers = infected | shed
    well = [(a, b) for a, b in edges if a not in carriers and b not in carriers]
    exits = {b for a, b in edges if a in carriers} - set(susceptible)
    after = (reachable(carriers, edges) - reachable(home.values(), well) | exits) - carriers
    healthy = reachable({None, *model.compartments} - after - carriers - set(model.dead), well)
    ends = [(flow.source, flow.target) for flow in flows.values()]
    return Roles(
        carriers=ordered(carriers),
        entries=ordered({flow.target for flow in infections.values()}),
        susceptible=susceptible,
        after=ordered(after),
        healthy=ordered(healthy),
        home=home,
        moves_without_disease=any(a in healthy and b not in carriers for a, b in ends),
    )


def _shed_by_infected(model: Model, candidates: Sequence[str]) -> set[str]:
    """The reservoirs among `candidates` whose inflow is computed from the infected: bacteria that they shed."""

    def inflows(infected: dict[str, jax.Array], name: str) -> list[PerGroup]:
        frozen = model.at(0.0)
        y = frozen.state(dict.fromkeys(model.compartments, jnp.ones(model.shape)) | infected)
        y.total = jnp.ones(model.shape)
        return [flow.rate for flow in frozen.flows(0.0, y).values() if flow.target == name]

    infected = dict.fromkeys(model.infected, float_spec(*model.shape))
    traces, seeds = {name: Trace(inflows, infected, name) for name in candidates}, [True] * len(infected)
    return {name for name, trace in traces.items() if any(trace.propagate(lambda _, read: any(read), seeds, False))}


def infected_people(model: Model) -> tuple[str, ...]:
    """The carriers other than vectors and reservoirs."""
    return tuple(name for name in roles_of(model).carriers if name not in model.reservoirs)


def is_autonomous(model: Model) -> bool:
    """Whether the rates are the same at all times."""
    return not (schedules_in(model) or structure_of(model).opaque_in_time)


def all_but_dead(model: Model) -> tuple[str, ...]:
    """The compartments that can be steady, reservoirs included. The dead only add up."""
    return tuple(name for name in model.compartments if name not in model.dead)


def pack(values: Sizes, names: Sequence[str]) -> Float[jax.Array, " _"]:
    """The named compartments as one vector, group by group within each."""
    return jnp.concatenate([jnp.ravel(values[name]) for name in names])


def net_vector(flows: Iterable[Flow], names: Sequence[str], shape: tuple[int, ...]) -> Float[jax.Array, " _"]:
    """The rates of change that `flows` give the named compartments, packed."""
    return pack(net_change(flows, names, shape), names)


def unpack(vector: Float[Array, " _"], names: Sequence[str], shape: tuple[int, ...]) -> dict[str, Any]:
    """The inverse of `pack`."""
    return dict(zip(names, vector.reshape(len(names), *shape), strict=True))


def positions(chosen: Collection[str], names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    """Where the `chosen` compartments lie in a vector packed from `names`."""
    return np.flatnonzero(np.repeat([name in chosen for name in names], np.prod(shape, dtype=int)))
