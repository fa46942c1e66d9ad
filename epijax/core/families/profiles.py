"""Values that vary with age, place or lag. They are kept apart from schedules, which vary with time."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.core.annotations import ArrayParameter
from epijax.core.model import Parameter
from epijax.core.schedules import Function, Ramp, Schedule, Spline, Steps
from epijax.runtime.arrays import Array, Scalar, as_floats, is_traced, namespace
from epijax.runtime.errors import InputError

_CURVES = {curve.__name__: curve for curve in (Steps, Ramp, Spline)}


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Profile(eqx.Module):
    """A function of the coordinates, a curve through `values` `at` points, or `values` by cell."""

    values: ArrayParameter = None
    at: ArrayParameter = None
    function: Any = None
    kind: str = eqx.field(static=True, default="cells")
    fingerprint: str = eqx.field(static=True, default="", repr=False)

    @classmethod
    def of(cls, name: str, given: Parameter, dimensions: int = 1) -> "Profile":
        """Whatever a user gave for the argument `name`."""
        if isinstance(given, Profile):
            return given
        if type(given) in _CURVES.values() and dimensions == 1:
            if all(eqx.is_array_like(leaf) for leaf in (*_items(given.values), *_items(given.at))):
                given.check(name)
            return cls(given.values, given.at, kind=type(given).__name__)
        if isinstance(given, Schedule):
            raise InputError(
                f"{name} must be a function, an array or, along one axis, Steps, Ramp or Spline; got {given!r}."
            )
        if callable(given) and not hasattr(given, "log_prob"):
            try:
                wrapped = (
                    given if isinstance(given, eqx.Module) else Function.wrap(name, lambda x: given(*[x] * dimensions))
                )
            except TypeError as error:
                raise InputError(f"{name} must be a function of {dimensions} coordinate(s); got: {error}") from error
            except InputError as error:
                raise InputError(str(error).replace("a function of t", "a function")) from error
            return cls(function=given, kind="function", fingerprint=getattr(wrapped, "fingerprint", ""))
        return cls(given)

    def value(self, *points: Array) -> Array:
        """A function's or a curve's values at these coordinates, which have one shape."""
        if self.kind == "function":
            flat = [jnp.ravel(axis) for axis in points]
            return jax.vmap(lambda *at: jnp.asarray(self.function(*at), float))(*flat).reshape(np.shape(points[0]))
        if self.kind == "cells":
            return self.values + 0 * points[0]
        return _CURVES[self.kind](self.values, at=self.at)(points[0])

    def means(
        self, name: str, size: Sequence[Scalar], cells: Sequence[int], given_on: Sequence[int]
    ) -> Float[Array, "*cell"]:
        """The mean in each cell of a regular grid. Values by cell must be `given_on` that many cells."""
        if self.kind == "cells":
            if np.shape(self.values) not in ((), tuple(given_on)):
                raise InputError(
                    f"{name} must be a function, a curve such as ej.Ramp, or an array of the grid's shape "
                    f"{tuple(given_on)}; got shape {np.shape(self.values)}."
                )
            return _regridded(namespace(self).broadcast_to(as_floats(self.values), tuple(given_on)), cells)
        nodes, weights = gauss(8 if len(cells) == 1 else 2)
        axes = [(np.arange(n)[:, None] + nodes).ravel() * (length / n) for length, n in zip(size, cells, strict=True)]
        values = self.value(*namespace(axes).meshgrid(*axes, indexing="ij"))
        for axis, count in enumerate(cells):
            split = values.reshape(*values.shape[:axis], count, len(nodes), *values.shape[axis + 1 :])
            values = namespace(values).moveaxis(split, axis + 1, -1) @ weights
        return values


def _items(values: Parameter) -> list[Parameter]:
    return list(values) if isinstance(values, list | tuple) else [values]


def _regridded(values: Array, cells: Sequence[int]) -> Array:
    """Means on other cells over the same span. Only positive terms are added, so zeros stay zeros."""
    xp = namespace(values)
    for axis, count in enumerate(cells):
        old = values.shape[axis]
        if old == count:
            continue
        edges = np.arange(count + 1) * old / count
        sources = np.floor(edges[:-1, None]).astype(int) + np.arange(-(-old // count) + 1)
        overlap = np.minimum(sources + 1, edges[1:, None]) - np.maximum(sources, edges[:-1, None])
        gathered = xp.moveaxis(values, axis, -1)[..., np.minimum(sources, old - 1)]
        shares = np.broadcast_to(np.maximum(overlap, 0) * count / old, gathered.shape)
        values = xp.moveaxis((gathered * shares).sum(axis=-1), -1, axis)
    return values


def refuse_negative(name: str, values: Parameter) -> None:
    """Refuse known values below 0. NaN, which stands for a prior, passes."""
    if not is_traced(values) and np.any(np.asarray(values) < 0):
        raise InputError(f"{name} must not be negative; got {np.nanmin(np.asarray(values)):.6g}.")
