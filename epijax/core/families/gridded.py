"""What age and space share: a model repeated in the cells of a regular grid, with rates that vary among them."""

import abc
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.families.base import Family
from epijax.core.families.profiles import Profile, refuse_negative
from epijax.core.flows import Flow, State, add_up
from epijax.core.model import Model, Parameter, Transform
from epijax.core.parameters import get_parameter, with_parameters
from epijax.core.transforms.rewiring import moves_between_groups
from epijax.core.transforms.shapes import PerGroup
from epijax.core.validation.values import require_model
from epijax.runtime.arrays import Array, along_first_axis, namespace
from epijax.runtime.errors import InputError
from epijax.runtime.trees import changed

FEWEST_CELLS = 4


class Gridded(Family, Transform):
    """`base` in each cell. Compartments hold people, and gain the grid as their last axes.

    Attributes:
        profiles: for some of the base's parameters, a factor that varies over the grid.
        density, seed: the shapes in which the population, and the people in `initial`, are spread.
        given_on: the cells on which the user gave any arrays. `cells` differs from it in a coarser copy.
    """

    size: tuple[float, ...] = eqx.field(static=True)
    cells: tuple[int, ...] = eqx.field(static=True)
    given_on: tuple[int, ...] = eqx.field(static=True)
    grid_tolerance: float = eqx.field(static=True)
    profiles: Mapping[str, Profile]
    density: Profile | None
    seed: Profile | None

    __advances_with_time__ = False
    """Whether people move along the grid as time passes, as they do in age."""

    @property
    @abc.abstractmethod
    def axis_names(self) -> tuple[str, ...]:
        """The names of the grid's axes."""

    @property
    def widths(self) -> tuple[float, ...]:
        """The size of a cell along each axis."""
        return tuple(length / count for length, count in zip(self.size, self.cells, strict=True))

    @property
    def axes(self) -> Mapping[str, tuple[Hashable, ...]]:
        own = zip(self.axis_names, self.cells, self.widths, strict=True)
        return {**self.base.axes, **{name: tuple(((np.arange(n) + 0.5) * width).tolist()) for name, n, width in own}}

    def __without_grid__(self) -> Model:
        return self.base

    def coarser(self) -> "Gridded":
        """The same model on half as many cells along each axis, against which the grid is judged."""
        return changed(self, cells=tuple(count // 2 for count in self.cells))

    def on_cells(self, name: str, profile: Profile) -> Float[Array, "*cell"]:
        """A profile's mean in each cell."""
        return profile.means(name, self.size, self.cells, self.given_on)

    def factors(self) -> dict[str, Float[Array, "*cell"]]:
        """The factor on each varying parameter, by cell."""
        return {name: self.on_cells(f"profiles[{name!r}]", profile) for name, profile in self.profiles.items()}

    def tabulated(self) -> "Gridded":
        """The same model with every function evaluated by cell, once and not at every step."""
        start = {name: getattr(self, name) for name in ("density", "seed")}
        start = {name: shape and Profile(self.on_cells(name, shape)) for name, shape in start.items()}
        profiles = {name: Profile(factor) for name, factor in self.factors().items()}
        return changed(self, profiles=profiles, given_on=self.cells, **start)

    def default_density(self) -> Float[Array, "*cell"]:
        """The population's shape where none is given."""
        return np.ones(self.cells)

    def start(self) -> dict[str, Any]:
        whole = self.base.start()
        density = self.default_density() if self.density is None else self.on_cells("density", self.density)
        seed = density if self.seed is None else self.on_cells("seed", self.seed)
        xp = namespace(whole, density, seed)

        def spread(people: PerGroup, shape: Float[Array, "*cell"]) -> Array:
            return xp.tensordot(xp.asarray(people, float), shape / shape.sum(), axes=0)

        first, *others = self.compartments
        seeded = [name for name in others if name in self.infected]
        placed = {name: spread(whole[name], seed if name in seeded else density) for name in others}
        people = [name for name in seeded if name not in self.reservoirs]
        rest = spread(whole[first] + add_up(whole[name] for name in people), density)
        return {first: rest - add_up(placed[name] for name in people)} | placed

    def in_each_cell(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """`function(the base with one cell's parameters, that cell of each array)`, stacked on the grid's axes."""

        def one(factors: Mapping[str, Array], *own: PyTree) -> PyTree:
            scaled = {name: get_parameter(self.base, name) * factor for name, factor in factors.items()}
            return function(with_parameters(self.base, scaled), *own)

        for _ in self.cells:
            one = jax.vmap(one, in_axes=-1, out_axes=-1)
        return one(self.factors(), *arrays)

    def over_grid(self, values: Array) -> Array:
        """Values by cell, ready to broadcast against a compartment."""
        return values.reshape((1,) * len(self.base.shape) + self.cells)

    def pooled(self, values: Array) -> Array:
        """The sum over the grid."""
        return values.sum(axis=tuple(range(-len(self.cells), 0)))

    def check(self) -> None:
        model = self.at(0.0)
        for name, factor in model.factors().items():
            refuse_negative(f"profiles[{name!r}]", factor)
        for name in ("density", "seed"):
            if (shape := getattr(model, name)) is not None:
                refuse_negative(name, values := np.asarray(model.on_cells(name, shape)))
                if values.sum() == 0:
                    raise InputError(f"{name} must be above 0 somewhere on the grid; it is 0 in every cell.")
        first = np.asarray(model.start()[self.compartments[0]])
        if first.min() < -1e-9 * abs(first).max():
            raise InputError(
                f"seed puts more infected people in a cell than live there, leaving {self.compartments[0]} at "
                f"{first.min():.4g}. Widen the seed, or lower initial."
            )


def coarse_grid_message(cells: tuple[int, ...], allowed: float, error: float, quantity: str = "a peak") -> str:
    """Why a grid is too coarse, and what would do."""
    factor = 1.2 * math.sqrt(error / allowed) if np.isfinite(error) else 4
    wanted = [math.ceil(count * factor) for count in cells]
    return (
        f"The grid is too coarse: its error is about {error:.2g} of {quantity}, above grid_tolerance={allowed:g}. "
        f"Try cells={wanted[0] if len(wanted) == 1 else tuple(wanted)}, or raise grid_tolerance."
    )


def local_rates(flows: Mapping[str, Flow], y: State, described: dict[str, Flow]) -> dict[str, jax.Array]:
    """The rates of one cell's flows. The flows themselves are noted in `described`."""
    for name, flow in flows.items():
        if moves_between_groups(flow):
            raise InputError(f"A model on a grid may not move people between groups as well; got the flow {name!r}.")
        described[name] = changed(flow, rate=None)
    return {name: jnp.broadcast_to(flow.rate, np.shape(y.total)) for name, flow in flows.items()}


def by_cell(values: PerGroup, like: Array) -> jax.Array:
    """A value by group, repeated in every cell."""
    return jnp.broadcast_to(along_first_axis(jnp.asarray(values), like), like.shape)


def grid_options(
    verb: str,
    model: Model,
    cells: tuple[int, ...],
    tolerance: float,
    profiles: Mapping[str, Parameter] | None,
    density: Parameter,
    seed: Parameter,
) -> dict[str, Any]:
    """The checked fields that every `Gridded` has, other than `size`."""
    require_model(model, verb)
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real) or not float(tolerance) > 0:
        raise InputError(f"grid_tolerance must be a number above 0, or inf; got {tolerance!r}.")
    if not isinstance(profiles or {}, Mapping):
        raise InputError(f"profiles must be a dict by parameter, such as {{'beta': function}}; got {profiles!r}.")
    for name in profiles or {}:
        get_parameter(model, name)
        if name.split(".")[0] in ("population", "initial"):
            raise InputError(f"profiles may not hold {name}; give its shape as density= or seed=.")
    shapes = {"density": density, "seed": seed}
    return {
        "base": model,
        "cells": cells,
        "given_on": cells,
        "grid_tolerance": float(tolerance),
        "profiles": {
            name: Profile.of(f"profiles[{name!r}]", given, len(cells)) for name, given in (profiles or {}).items()
        },
        **{name: None if given is None else Profile.of(name, given, len(cells)) for name, given in shapes.items()},
    }
