"""From the decision variables, and one draw of the unknowns, to a run: the shooting step of the method."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTreeDef, Shaped

from epijax.control.problem.parameterisation import MovableBlock, Parameterisation, Pieces
from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import Array, float_spec
from epijax.runtime.code_changes import cache_of_traces
from epijax.runtime.kernels import TRACING
from epijax.runtime.trees import has_shape
from epijax.solve.engine import Method, integrate, reference_solution
from epijax.solve.steppers.grid import Times

Policy = Float[Array, " variable"]
"""The decision variables of all the controls, in one vector."""
Draws = dict[str, Array] | None
"""One draw of the unknowns, or several stacked on a first axis; None for a model that has none."""

_NO_TIMES = np.empty(0)


class ControlledRun(Trajectory):
    """A run under a policy, with what the ready-made objectives need besides.

    Attributes:
        model: the model with the controls in it. Its clock is `offset` ahead of the run's.
        between: the compartments at evenly spaced times inside each output interval, (interval, time, group).
        corners: the compartments where a `Block` starts or ends, at `corner_times`.
        now: the time up to which the run is past changing.
        pieces: for each control, the times at which its level changes and the levels between them.
    """

    model: Model = eqx.field(default=None, repr=False)
    between: Mapping[str, Array] = eqx.field(default_factory=dict, repr=False)
    corners: Mapping[str, Array] = eqx.field(default_factory=dict, repr=False)
    corner_times: Array | None = eqx.field(default=None, repr=False)
    pieces: Mapping[str, Pieces] = eqx.field(default_factory=dict, repr=False)
    offset: float = eqx.field(static=True, default=0.0, repr=False)
    now: float = eqx.field(static=True, default=0.0, repr=False)


def end_of(run: ControlledRun) -> tuple[Array, dict[str, Array]]:
    """The model's time and state at the end of a run. Every control's level is 0 from that instant."""
    return run.offset + run.t[-1], {name: path[-1] for name, path in run.states.items()}


class Dynamics(eqx.Module):
    """A model, with or without priors, and the controls on it.

    Attributes:
        offset: the model's time at which the plan's clock starts.
        now: on the plan's clock, the time up to which a revised plan has already been carried out.
        fitted_to_now: the model was fitted to data up to `now`, so it already reflects the controls until then.
        subdivisions: the parts into which each output interval is cut, to see between output times.
    """

    model: Model
    controls: tuple[Parameterisation, ...]
    times: Times = eqx.field(static=True)
    offset: float = eqx.field(static=True, default=0.0)
    method: Method = eqx.field(static=True, default=Method())
    subdivisions: int = eqx.field(static=True, default=1)
    now: float = eqx.field(static=True, default=0.0)
    fitted_to_now: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        """The number of decision variables."""
        return sum(math.prod(control.shape) for control in self.controls)

    @property
    def reference_subdivisions(self) -> int:
        """The parts into which the reference solution cuts each output interval."""
        if self.model.__is_discrete_time__:
            return self.subdivisions
        return max(8 if self.model.__is_ode__ else 2, 2 * self.subdivisions)

    def split(self, vector: Shaped[Array, " variable"]) -> list[tuple[Parameterisation, Array]]:
        """Each control, with its part of a vector in its own shape."""
        ends = np.cumsum([0, *(math.prod(control.shape) for control in self.controls)])
        return [(own, vector[ends[at] : ends[at + 1]].reshape(own.shape)) for at, own in enumerate(self.controls)]

    def run(self, policy: Policy, draw: Draws) -> ControlledRun:
        """The fast, differentiable run."""
        method = dataclasses.replace(self.method, substeps=math.ceil(self.method.substeps / self.subdivisions))
        model, is_ode = self._realised(draw), self.model.__is_ode__
        solve = functools.partial(integrate, batched=draw is not None)
        controlled = self._controlled(model, policy, self._fine_times() if is_ode and not method.stiff else _NO_TIMES)
        past, start = self._past(), None
        if self.offset and is_ode:  # the past does not depend on the controls, so gradients need not pass through it
            before = solve(model, Times(self.offset, self.times.every).values, self.method)
            past, start = _NO_TIMES, controlled.start() | {name: path[-1] for name, path in before.states.items()}
        return self._through(controlled, policy, past, lambda times: solve(controlled, times, method, start=start))

    def reference_run(self, policy: Policy, draw: Draws, *, stiff: bool = False) -> ControlledRun:
        """The same run by a tight adaptive solve, from t = 0."""
        model = self._controlled(self._realised(draw), policy, _NO_TIMES)
        return self._through(model, policy, self._past(), lambda times: reference_solution(model, times, stiff=stiff))

    def abstract_run(self, draw: Draws) -> ControlledRun:
        """The run of one draw, with shapes in place of its arrays. Nothing compiles."""
        leaves, treedef = jax.tree.flatten((dataclasses.replace(self, method=Method()), draw))
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        return _abstract_run(treedef, shapes)

    def _realised(self, draw: Draws) -> Model:
        if draw is None:
            return self.model
        from epijax.inference.priors.sites import realise  # numpyro is slow to import

        return realise(self.model, draw, self.offset + self.times.until)

    def _controlled(self, model: Model, policy: Policy, landed_on: np.ndarray) -> Model:
        since = self.offset + self.now * self.fitted_to_now
        for control, values in self.split(policy):
            model = control.effect(model, control.level(values, self.offset, landed_on), since)
        return model

    def _past(self) -> np.ndarray:
        """Output times before the plan starts. A family takes as many steps in each interval, however long it is."""
        every = self.times.every / (1 if self.model.__is_ode__ else self.subdivisions)
        return Times(self.offset, every).values[:-1] if self.offset else _NO_TIMES

    def _fine_times(self) -> np.ndarray:
        """The output times and those between them, on the model's clock."""
        times, shares = self.times.values, np.arange(self.subdivisions) / self.subdivisions
        return self.offset + np.append(times[:-1, None] + np.outer(np.diff(times), shares), times[-1])

    def _through(
        self, model: Model, policy: Policy, past: np.ndarray, solve: Callable[[Array], Trajectory]
    ) -> ControlledRun:
        """Solve through the `past`, the fine times and the blocks' corners, and sort the result into a run."""
        parts = self.split(policy)
        pieces = {control.name: control.pieces(values) for control, values in parts}
        blocks = [control.name for control in self.controls if isinstance(control, MovableBlock)]
        fine, outputs = self._fine_times(), self.times.values
        corners, corner_times = {}, None
        if blocks and model.__is_ode__:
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

        def by_interval(rows: Array) -> Array:
            return rows.reshape(len(outputs) - 1, self.subdivisions, *rows.shape[1:])

        return ControlledRun(
            jnp.asarray(outputs, float),
            {name: path[:: self.subdivisions] for name, path in states.items()},
            {name: by_interval(moved).sum(axis=1) for name, moved in flows.items()},
            controls={control.name: control.in_run(values, outputs) for control, values in parts},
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


def _after(rows: int, run: Trajectory) -> tuple[dict[str, Array], dict[str, Array]]:
    return jax.tree.map(lambda values: values[rows:], (dict(run.states), dict(run.flows)))


@cache_of_traces
def _abstract_run(treedef: PyTreeDef, leaves: tuple[object, ...]) -> ControlledRun:
    arrays, rest = eqx.partition(jax.tree.unflatten(treedef, leaves), has_shape)

    def empty_run(arrays: tuple[Dynamics, Draws], policy: Policy) -> ControlledRun:
        dynamics, draw = eqx.combine(arrays, rest)
        model = dynamics._controlled(dynamics._realised(draw), policy, _NO_TIMES)

        def zeros(times: Array) -> Trajectory:
            states = {name: jnp.zeros((len(times), *model.shape)) for name in model.compartments}
            flows = {name: jnp.zeros((len(times) - 1, *flow.shape)) for name, flow in structure_of(model).flows.items()}
            return Trajectory(times, states, flows)

        return dynamics._through(model, policy, _NO_TIMES, zeros)

    with TRACING:
        return eqx.filter_eval_shape(empty_run, arrays, float_spec(rest[0].size))
