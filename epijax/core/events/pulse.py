"""`Pulse`: people who move at given instants. `ej.pulse` adds one to a model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.annotations import ArrayParameter
from epijax.core.events.trigger import triggers_in
from epijax.core.flows import State, add_up
from epijax.core.numbers import check_range, known_numbers, on_axes
from epijax.core.schedules import is_schedule
from epijax.runtime.arrays import Array, Scalar, as_floats
from epijax.runtime.errors import InputError

NEVER = 1e30
"""A time that no run reaches. Infinity would make derivatives NaN."""

Ends = tuple[str | None, str | None]


class Pulse(eqx.Module):
    """The times and the size of a pulse. Its fields are parameters under its `name`, such as `campaign.share`.

    Attributes:
        routes: the name, source and target of each flow that counts it.
        regroup: for a pulse between groups, the axis, and the place on it to which each group's people go.
    """

    name: str = eqx.field(static=True)
    routes: tuple[tuple[str, Ends], ...] = eqx.field(static=True)
    at: ArrayParameter
    every: ArrayParameter = None
    share: ArrayParameter = None
    people: ArrayParameter = None
    regroup: tuple[int, tuple[int, ...]] | None = eqx.field(static=True, default=None)

    @property
    def times(self) -> Float[Array, " time"]:
        """`at` as a vector."""
        return jnp.ravel(jnp.asarray(self.at, float))

    def check(self) -> None:
        """Refuse values that make no sense."""
        check_range(f"{self.name}: at", self.at)
        check_range(f"{self.name}: every", self.every, above_zero=True)
        for field, most in (("share", 1.0), ("people", np.inf)):
            size = getattr(self, field)
            check_range(
                f"{self.name}: {field}", getattr(size, "values", None) if is_schedule(size) else size, most=most
            )
        at, every = known_numbers(self.at), known_numbers(self.every)
        if is_schedule(self.at) or (at is not None and (at.ndim > 1 or not at.size)):
            raise InputError(f"{self.name}: at must be a time or a list of times; got {self.at!r}.")
        if is_schedule(self.every) or (every is not None and (every.ndim or (at is not None and np.ptp(at) >= every))):
            raise InputError(
                f"{self.name}: every must be one number, longer than the times in at are apart; got {self.every!r}."
            )

    def occurrence(self, number: Scalar) -> tuple[Array, Array]:
        """The time of pulse `number`, from 0 in order of time, and its place in `at`. Past the last it is `NEVER`."""
        times = self.times
        cycle, turn = jnp.divmod(jnp.asarray(number).astype(int), len(times))
        place = jnp.argsort(times, stable=True)[turn] if len(times) > 1 else turn
        time = times[place] if len(times) > 1 else times[0]
        return jnp.where(cycle == 0, time, NEVER) if self.every is None else time + cycle * self.every, place

    def moved(self, y: State, place: Scalar) -> dict[str, Array]:
        """The people whom the pulse at this `place` in `at` takes along each route. Schedules must be evaluated."""
        shape = np.shape(y.total)
        size = self._size(place, shape)
        moves = np.ones(shape)
        if self.regroup is not None:
            axis, places = self.regroup
            moves = moves * self._along(np.array(places) >= 0, axis, len(shape))
        present = {name: moves * (y.total if ends[0] is None else _positive(y[ends[0]])) for name, ends in self.routes}
        if self.share is not None:
            return {name: _unit(size) * people for name, people in present.items()}
        pooled = tuple(axis for axis, own in enumerate(np.shape(size) or (1,) * len(shape)) if own == 1 != shape[axis])
        size = _positive(size)
        if self.routes[0][1][0] is None and not pooled:  # even into an empty group
            return {name: size * moves for name in present}
        everyone = jnp.sum(add_up(present.values()), axis=pooled, keepdims=True)
        taken = size if self.routes[0][1][0] is None else jnp.where(size < everyone, size, everyone)
        return {name: taken * (people / jnp.where(everyone > 0, everyone, 1.0)) for name, people in present.items()}

    def applied(self, values: Mapping[str, Any], moved: Mapping[str, Array]) -> dict[str, Array]:
        """The compartments once these people have moved."""
        after = dict(values)
        for name, (source, target) in self.routes:
            if source is not None:
                after[source] = after[source] - moved[name]
            if target is not None:
                after[target] = after[target] + self._arriving(moved[name])
        return after

    def _arriving(self, people: Array) -> Array:
        if self.regroup is None:
            return people
        axis, places = self.regroup
        matrix = as_floats(np.array(places)[:, None] == np.arange(len(places))[None, :])
        return jnp.moveaxis(jnp.tensordot(people, matrix, axes=(axis, 0)), -1, axis)

    @staticmethod
    def _along(values: np.ndarray, axis: int, rank: int) -> np.ndarray:
        return values.reshape([-1 if own == axis else 1 for own in range(rank)])

    def _size(self, place: Scalar, shape: tuple[int, ...]) -> Any:
        """The share or the people at one time. A vector is by group if it can be, and otherwise by time."""
        field = "share" if self.share is not None else "people"
        size, count = jnp.asarray(getattr(self, field), float), len(self.times)
        is_by_group = size.ndim == len(shape) or (size.ndim == 1 and len(size) in shape)
        if size.ndim and len(size) == count and not (is_by_group and (size.ndim > 1 or len(size) in shape)):
            size = size[place]
        try:
            return on_axes(field, size, shape)
        except InputError:
            groups = f", or for each of the groups {shape}" if shape else ""
            raise InputError(
                f"{self.name}: {field} must be one number, or one for each of the {count} times{groups}; "
                f"got shape {np.shape(getattr(self, field))}."
            ) from None


def _positive(values: Array) -> Array:
    return jnp.where(values < 0, 0.0, values)  # not a clip, whose derivative is halved at 0


def _unit(share: Array) -> Array:
    """A share, or NaN, which fails the run, if a prior or a schedule has left 0 to 1."""
    return jnp.where((share >= 0) & (share <= 1), share, jnp.nan)


def pulses_in(tree: PyTree) -> list[Pulse]:
    """A model's pulses, in the order in which they were added."""
    return [
        node for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pulse)) if isinstance(node, Pulse)
    ]


def has_events(tree: PyTree) -> bool:
    """Whether a model has a trigger or a pulse."""
    return bool(triggers_in(tree) or pulses_in(tree))
