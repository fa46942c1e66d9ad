"""The reproduction number of a family whose next-generation matrix is not that of an ODE model."""

import functools

import equinox as eqx
import jax
import numpy as np

from epijax.analysis.existence import Reason
from epijax.analysis.operators.delay import delay_radius, refuse_delay_without_disease
from epijax.analysis.operators.grid import age_radius, diffusion_radius
from epijax.analysis.roles import roles_of
from epijax.core.families.ageing import Aged
from epijax.core.families.delay import DelayModel
from epijax.core.families.diffusion import Diffused
from epijax.core.families.gridded import Gridded, coarse_grid_message
from epijax.core.model import Model
from epijax.core.transforms.shapes import Sizes
from epijax.runtime.arrays import Scalar, is_traced
from epijax.runtime.errors import SolveError


@functools.singledispatch
def require_infection(model: Model) -> None:
    """Raise `UndefinedError` unless the model says enough about infection to have a reproduction number."""
    roles_of(model.__without_grid__())


@functools.singledispatch
def operator_radius(model: Model, t: Scalar, values: Sizes | None) -> tuple[jax.Array, Reason]:
    """R0 for `values` None, and otherwise Rt; with any reason that it does not exist."""
    raise NotImplementedError(f"{type(model).__name__} has no next-generation operator.")


@functools.singledispatch
def check_grid(model: Model, radius: Scalar) -> None:
    """On a grid, refuse an R0 that differs too much from that on half as many cells."""


@check_grid.register(Gridded)
def _compare_with_coarser(model: Gridded, radius: Scalar) -> None:
    if np.isfinite(model.grid_tolerance) and not is_traced(radius):
        error = abs(float(_compiled_radius(model.coarser())) - float(radius)) / 3
        if error > model.grid_tolerance * float(radius):
            raise SolveError(coarse_grid_message(model.cells, model.grid_tolerance, error / float(radius), "R0"))


_compiled_radius = eqx.filter_jit(lambda model: operator_radius(model, 0.0, None)[0])
require_infection.register(DelayModel, refuse_delay_without_disease)
operator_radius.register(DelayModel, delay_radius)
operator_radius.register(Aged, age_radius)
operator_radius.register(Diffused, diffusion_radius)
