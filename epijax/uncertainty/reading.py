"""What is read from each run on the device: series for bands, and the user's functions of a run."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.core.transforms.parts import parts_of
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import float_type
from epijax.runtime.errors import InputError
from epijax.solve.steppers.grid import Times

Output = Callable[[Trajectory], Any]


class Reading:
    """A function from a run to `{"series": one vector, "outputs": {name: array}}`.

    Two readings are equal if they compute the same thing. So a new lambda with the same body reuses compiled
    code, and an old one whose global variables have changed does not.

    Attributes:
        shapes: of each series, in the order that they take in the vector.
        needs: the compartments and flows that are read, and so must be solved to the tolerance.
    """

    def __init__(
        self, model: Model, times: Times, series: tuple[str, ...], outputs: Mapping[str, Output], by_group: bool = False
    ) -> None:
        if not isinstance(outputs, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in outputs.items()):
            raise InputError(
                f"An output must be a function of a run, such as lambda run: run['I'].max(); got {outputs!r}."
            )
        self.series, self.outputs, self.by_group = series, dict(outputs), by_group
        count = len(times.values)
        self._states = {name: (count, *model.shape) for name in model.compartments}
        self._flows = {name: (count - 1, *flow.shape) for name, flow in structure_of(model).flows.items()}
        known = self._states | self._flows
        whole = {name: known[parts_of(name, known)[0]] for name in series}
        self.shapes = {name: shape if by_group else shape[:1] for name, shape in whole.items()}

        def read(arrays: list[Any]) -> Any:
            named = dict(zip(known, arrays, strict=True))
            states, flows = ({name: named[name] for name in part} for part in (self._states, self._flows))
            order, axes = tuple(model.compartments), tuple(model.axes.items())
            return self(Trajectory(jnp.asarray(times.values), states, flows, order=order, axes=axes))

        traced = jax.make_jaxpr(read)([jax.ShapeDtypeStruct(shape, float_type()) for shape in known.values()])
        used = {id(var) for var in [*traced.jaxpr.outvars, *(var for eqn in traced.jaxpr.eqns for var in eqn.invars)]}
        self.needs = tuple(name for name, var in zip(known, traced.jaxpr.invars, strict=True) if id(var) in used)
        if not self.needs:
            raise InputError("Nothing is read from the runs: no output uses a compartment or a flow, and none is kept.")
        digest = hashlib.sha256(repr((list(known), list(outputs), str(traced.jaxpr))).encode())
        for constant in _constants(traced):
            digest.update(np.asarray(constant).tobytes())
        self._digest = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reading) and self._digest == other._digest

    def __call__(self, run: Trajectory) -> dict[str, Any]:
        def filled(held: Mapping[str, Any], shapes: Mapping[str, Any]) -> dict[str, Any]:
            return {name: held[name] if name in held else jnp.full(shape, jnp.nan) for name, shape in shapes.items()}

        run = dataclasses.replace(run, states=filled(run.states, self._states), flows=filled(run.flows, self._flows))
        series = [run[name] if parts_of(name, self._states) else run.flow(name) for name in self.series]
        flat = [values.ravel() if self.by_group else values.reshape(len(values), -1).sum(axis=1) for values in series]
        outputs = {name: _evaluate(name, function, run) for name, function in self.outputs.items()}
        return {"series": jnp.concatenate([jnp.zeros(0), *flat]), "outputs": outputs}

    def cells(self, name: str) -> slice:
        """Where a series lies in the vector."""
        first = sum(math.prod(self.shapes[other]) for other in self.series[: self.series.index(name)])
        return slice(first, first + math.prod(self.shapes[name]))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.shapes.values()))


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The values built into a jaxpr, which its text leaves out. A jitted function inside it keeps its own."""
    yield from getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for param in jax.tree.leaves([eqn.params for eqn in jaxpr.eqns]):
        if hasattr(param, "eqns"):
            yield from _constants(param)


def _evaluate(name: str, function: Output, run: Trajectory) -> Any:
    try:
        value = function(run)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} must be traceable by JAX: use jax.numpy in place of NumPy, math or float(), "
            f"and jnp.where in place of `if`. It raised {type(error).__name__}."
        ) from error
    try:
        if value is not None:
            return jnp.asarray(value, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must return a number or an array; got {type(value).__name__}.")
