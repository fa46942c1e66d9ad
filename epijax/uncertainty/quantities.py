"""The quantities of interest, taken from each run on the device: series for bands, and the user's outputs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from epijax.core.events.switches import Switches
from epijax.core.model import Model
from epijax.core.parts import parts_of
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, float_spec
from epijax.runtime.errors import InputError
from epijax.runtime.jaxprs import UNTRACEABLE, Trace
from epijax.solve.events.agenda import abstract_switches
from epijax.solve.steppers.grid import Times

Output = Callable[[Trajectory], ArrayLike]


class Quantities:
    """A function from a run to `{"series": one vector, "outputs": {name: array}}`.

    Two are equal if they compute the same thing. So a new lambda with the same body reuses compiled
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

        def read(arrays: list[Array], switches: dict[str, Switches]) -> dict[str, Any]:
            named = dict(zip(known, arrays, strict=True))
            states, flows = ({name: named[name] for name in part} for part in (self._states, self._flows))
            order, axes = tuple(model.compartments), tuple(model.axes.items())
            return self(Trajectory(jnp.asarray(times.values), states, flows, order=order, axes=axes, switches=switches))

        trace = Trace(read, [float_spec(*shape) for shape in known.values()], abstract_switches(model, count))
        is_read, switches = trace.reads()
        self.needs = tuple(itertools.compress(known, is_read))
        if any(jax.tree.leaves(switches)):  # their times are as accurate as the compartments
            self.needs = tuple(dict.fromkeys([*self.needs, *self._states]))
        if not self.needs:
            raise InputError("Nothing is read from the runs: no output uses a compartment or a flow, and none is kept.")
        self._key = (tuple(known), tuple(outputs), trace.digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantities) and self._key == other._key

    def __call__(self, run: Trajectory) -> dict[str, Any]:
        def filled(held: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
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


def _evaluate(name: str, function: Output, run: Trajectory) -> Array:
    try:
        value = function(run)
    except UNTRACEABLE as error:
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
