"""From the controls' values, and one draw of the unknowns, to a run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax.control.formulas import is_value
from epijax.control.levers import BlockLever, Lever
from epijax.core.families.base import Family
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import float_type
from epijax.runtime.code_changes import cache_of_traces
from epijax.runtime.kernels import TRACING
from epijax.solve.engine import Method, integrate, reference_solution
from epijax.solve.steppers.grid import Times


class ControlledRun(Trajectory):
    """A run under a policy, with what the ready-made objectives need besides.

    Attributes:
        model: the model with the controls in it. Its clock is `offset` ahead of the run's.
        between: the compartments at evenly spaced times inside each output interval, (interval, time, group).
        corners: the compartments where a `Block` starts or ends, at `corner_times`.
        now: the time up to which the run is past changing.
        pieces: for each control, the times at which its level changes and the levels between them.
    """

    model: Any = eqx.field(default=None, repr=False)
    between: Mapping[str, Any] = eqx.field(default_factory=dict, repr=False)
    corners: Mapping[str, Any] = eqx.field(default_factory=dict, repr=False)
    corner_times: Any = eqx.field(default=None, repr=False)
    pieces: Mapping[str, Any] = eqx.field(default_factory=dict, repr=False)
    offset: float = eqx.field(static=True, default=0.0, repr=False)
    now: float = eqx.field(static=True, default=0.0, repr=False)


class Course(eqx.Module):
    """A model, with or without priors, and the levers on it.

    Attributes:
        offset: the model's time at which the plan's clock starts.
        now: on the plan's clock, the time up to which a revised plan has already been carried out.
        fitted_to_now: the model was fitted to data up to `now`, so it already reflects the controls until then.
        detail: the parts into which each output interval is cut, to see between output times.
    """

    model: Model
    levers: tuple[Lever, ...]
    times: Times = eqx.field(static=True)
    offset: float = eqx.field(static=True, default=0.0)
    method: Method = eqx.field(static=True, default=Method())
    detail: int = eqx.field(static=True, default=1)
    now: float = eqx.field(static=True, default=0.0)
    fitted_to_now: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        """The number of values that the levers have between them."""
        return sum(math.prod(lever.shape) for lever in self.levers)

    def split(self, values: Any) -> list[Any]:
        """Each lever's values, from a vector of them all."""
        ends = np.cumsum([0, *(math.prod(lever.shape) for lever in self.levers)])
        return [values[ends[at] : ends[at + 1]].reshape(lever.shape) for at, lever in enumerate(self.levers)]

    def run(self, values: Any, draw: Any) -> ControlledRun:
        """The fast, differentiable run."""
        method = dataclasses.replace(self.method, substeps=math.ceil(self.method.substeps / self.detail))
        model = self._realised(draw)
        solve = functools.partial(integrate, batched=draw is not None)
        ordinary = not isinstance(model, Family)
        fine = self.offset + self._fine_times()
        controlled = self._controlled(model, values, fine if ordinary and not method.stiff else np.empty(0))
        if not (self.offset and ordinary):
            return self._through(controlled, values, self._past(), lambda times: solve(controlled, times, method))
        # The past does not depend on the controls, so gradients need not pass through it.
        past = Times(self.offset, self.times.every).values
        start = {name: path[-1] for name, path in solve(model, past, self.method).states.items()}
        start = controlled.start() | start
        return self._through(
            controlled, values, np.empty(0), lambda times: solve(controlled, times, method, start=start)
        )

    def exact_run(self, values: Any, draw: Any, *, stiff: bool = False) -> ControlledRun:
        """The same run by a tight adaptive solve, from t = 0."""
        controlled = self._controlled(self._realised(draw), values, np.empty(0))
        return self._through(
            controlled, values, self._past(), lambda times: reference_solution(controlled, times, stiff=stiff)
        )

    def outline(self, draw: Any) -> ControlledRun:
        """The run of one draw, with shapes in place of its arrays. Nothing compiles."""
        leaves, treedef = jax.tree.flatten((dataclasses.replace(self, method=Method()), draw))
        return _outline(
            treedef, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        )

    def _realised(self, draw: Any) -> Model:
        if draw is None:
            return self.model
        from epijax.inference.priors.sites import realise  # numpyro is slow to import

        return realise(self.model, draw, self.offset + self.times.until)

    def _controlled(self, model: Model, values: Any, landed_on: np.ndarray) -> Model:
        since = self.offset + self.now * self.fitted_to_now
        for lever, own in zip(self.levers, self.split(values), strict=True):
            model = lever.effect(model, lever.level(own, self.offset, landed_on), since)
        return model

    def _past(self) -> np.ndarray:
        """Output times before the plan starts. A family takes as many steps in each interval, however long it is."""
        every = self.times.every / (self.detail if isinstance(self.model, Family) else 1)
        return Times(self.offset, every).values[:-1] if self.offset else np.empty(0)

    def _fine_times(self) -> np.ndarray:
        times = self.times.values
        return np.append(times[:-1, None] + np.outer(np.diff(times), np.arange(self.detail) / self.detail), times[-1])

    def _through(self, model: Model, values: Any, past: np.ndarray, solve: Callable[[Any], Any]) -> ControlledRun:
        """Solve through the `past`, the fine times and the blocks' corners, and sort the result into a run."""
        named = list(zip(self.levers, self.split(values), strict=True))
        pieces = {lever.name: lever.pieces(own) for lever, own in named}
        blocks = [lever.name for lever in self.levers if isinstance(lever, BlockLever)]
        fine, outputs = self.offset + self._fine_times(), self.times.values
        corners: dict[str, Any] = {}
        corner_times = None
        if blocks and not isinstance(model, Family):
            ends = jnp.concatenate([*(self.offset + pieces[name][0] for name in blocks), fine[1:]])
            order = jnp.argsort(ends, stable=True)
            place, count = jnp.argsort(order) + 1, 2 * len(blocks)
            states, flows = _after(len(past), solve(jnp.concatenate([past, fine[:1], ends[order]])))
            corners = {name: path[place[:count]] for name, path in states.items()}
            corner_times = ends[:count] - self.offset
            states = {name: jnp.concatenate([path[:1], path[place[count:]]]) for name, path in states.items()}
            owners = jnp.searchsorted(place[count:], np.arange(1, len(ends) + 1), method="compare_all")
            flows = {name: jax.ops.segment_sum(moved, owners, len(fine) - 1) for name, moved in flows.items()}
        else:
            states, flows = _after(len(past), solve(np.concatenate([past, fine])))

        def by_interval(rows: Any) -> Any:
            return rows.reshape(len(outputs) - 1, self.detail, *rows.shape[1:])

        return ControlledRun(
            jnp.asarray(outputs, float),
            {name: path[:: self.detail] for name, path in states.items()},
            {name: by_interval(moved).sum(axis=1) for name, moved in flows.items()},
            controls={lever.name: lever.shown(own, outputs) for lever, own in named},
            order=tuple(model.compartments),
            axes=tuple(model.axes.items()),
            model=model,
            between={name: by_interval(path[:-1])[:, 1:] for name, path in states.items()},
            corners=corners,
            corner_times=corner_times,
            pieces=pieces,
            offset=self.offset,
            now=self.now,
        )


def _after(rows: int, run: Trajectory) -> tuple[dict[str, Any], dict[str, Any]]:
    return jax.tree.map(lambda values: values[rows:], (dict(run.states), dict(run.flows)))


@cache_of_traces
def _outline(treedef: Any, leaves: tuple[Any, ...]) -> ControlledRun:
    arrays, rest = eqx.partition(jax.tree.unflatten(treedef, leaves), is_value)

    def empty_run(arrays: Any, values: Any) -> ControlledRun:
        course, draw = eqx.combine(arrays, rest)
        model = course._controlled(course._realised(draw), values, np.empty(0))

        def zeros(times: Any) -> Trajectory:
            states = {name: jnp.zeros((len(times), *model.shape)) for name in model.compartments}
            flows = {name: jnp.zeros((len(times) - 1, *flow.shape)) for name, flow in structure_of(model).flows.items()}
            return Trajectory(times, states, flows)

        return course._through(model, values, np.empty(0), zeros)

    with TRACING:
        return eqx.filter_eval_shape(empty_run, arrays, jax.ShapeDtypeStruct((rest[0].size,), float_type()))
