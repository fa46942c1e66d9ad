"""When a run is under restriction: while any `Reduce` or `Block` is above 0, or a trigger of the model is on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epijax.control.problem.controls import Block, Reduce
from epijax.control.problem.definition import ControlProblem
from epijax.control.problem.dynamics import Policy
from epijax.control.problem.events import AddedRule, Choices
from epijax.core.events.trigger import rules_in
from epijax.core.trajectory import Trajectory

_LEAST_LEVEL = 1e-3  # an optimiser leaves levels just above 0


class Restrictions(NamedTuple):
    """For each draw, rising times, and whether a restriction holds in any group between each and the next."""

    edges: Float[np.ndarray, "draw edge"]
    holds: Bool[np.ndarray, "draw piece"]

    @classmethod
    def of(cls, problem: ControlProblem, policy: Policy, run: Trajectory) -> "Restrictions":
        """Those in the reference run of a policy, or in a batch of them."""
        count = np.size(run.status)
        starts, ends = [np.zeros((count, 1))], [np.zeros((count, 1))]

        def add(edges: np.ndarray, holds: np.ndarray) -> None:
            """Pieces with time as the last axis, after any draws and groups."""
            starts.append(edges[..., :-1].reshape(count, -1))
            ends.append(np.where(holds, edges[..., 1:], edges[..., :-1]).reshape(count, -1))

        for name in rules_in(problem.dynamics.model):
            edges, tiers = map(np.asarray, run.switches[name].pieces())
            add(edges, tiers > 0)
        for control, values in problem.dynamics.split(policy):
            if not isinstance(problem.controls[control.name], Reduce | Block):
                continue
            if isinstance(control, AddedRule):
                edges, tiers = map(np.asarray, run.switches[control.rule_name].pieces())
                add(
                    edges.clip(control.start, control.end),
                    control.filled(values).values[tiers.astype(int)] > _LEAST_LEVEL,
                )
            elif not isinstance(control, Choices):
                edges, levels = map(np.asarray, control.pieces(values))
                add(np.tile(edges, (count, 1)), levels.reshape(len(levels), -1).max(axis=1) > _LEAST_LEVEL)
        times = np.hstack([*starts, *ends])
        order = np.argsort(times, axis=1, kind="stable")
        in_force = np.cumsum(np.where(order < times.shape[1] // 2, 1, -1), axis=1)
        return cls(np.take_along_axis(times, order, axis=1), in_force[:, :-1] > 0)

    def days(self) -> Float[np.ndarray, " draw"]:
        """The time under restriction."""
        return (np.diff(self.edges) * self.holds).sum(axis=1)

    def shares(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " interval"]:
        """The share of each interval that is under restriction, on average over the draws."""
        so_far = np.cumsum(np.pad(np.diff(self.edges) * self.holds, ((0, 0), (1, 0))), axis=1)
        mean = np.mean([np.interp(times, *own) for own in zip(self.edges, so_far, strict=True)], axis=0)
        return np.diff(mean) / np.diff(times)
