"""From a sampler's positions to named values."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from epijax.analysis.reproduction import basic_reproduction_number, reports_reproduction_number
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector, to_point
from epijax.inference.density.log_density import Density
from epijax.inference.density.problem import Study
from epijax.inference.priors.sites import Draw
from epijax.runtime.arrays import Array, as_floats
from epijax.runtime.errors import unknown_name
from epijax.runtime.kernels import Kernel
from epijax.runtime.rows import map_rows
from epijax.runtime.trees import changed
from epijax.solve.engine import Method

_MOST_DRAWS, _MOST_PAIRS = 100, 50_000


def draws_in_a_call(study: Study) -> int:
    """Fewer where there are many groups, as each draw's reproduction number has an entry for each pair of them."""
    return max(1, min(_MOST_DRAWS, _MOST_PAIRS // math.prod(study.example.shape) ** 2))


def constrain(fixed: tuple[Target, bool], positions: Float[Array, "draw size"], frame: Frame) -> tuple[Draw, Draw, Any]:
    """The values, with R0 if asked for, the innovations' scales and the points, at rows of positions."""
    target, with_r0 = fixed

    def one(position: Vector) -> tuple[Draw, Draw, Any]:
        point, _ = to_point(target, frame, position)
        with AtPoint(target, point) as at:
            model, _ = target.problem.sample_priors()
        return ({"r0": basic_reproduction_number(model)} if with_r0 else {}) | at.values, at.scales, point

    return jax.vmap(one)(positions)


def draws_kernel(density: Density) -> Kernel:
    """Start compiling the map from positions to values."""
    positions = as_floats(np.zeros((draws_in_a_call(density.study), density.target.size)))
    problem = changed(density.target.problem, method=Method())  # so that every grid shares it
    fixed = (changed(density.target, problem=problem), reports_reproduction_number(density.study.example))
    return Kernel(constrain, fixed, positions, density.plain, brief=not density.target.shape)


def collect(density: Density, frame: Frame, positions: np.ndarray) -> tuple[Draw, Draw, Any]:
    """Every site and R0 at (chain, draw) positions, the scale of each block of innovations, and the points."""
    rows = as_floats(positions.reshape(-1, positions.shape[-1]))
    size = draws_in_a_call(density.study)  # it is 1 where a draw's R0 has the work to fill a core
    values, scales, points = jax.tree.map(
        lambda column: column.reshape(positions.shape[:2] + column.shape[1:]),
        map_rows(draws_kernel(density), rows, size, jax.device_put(frame), parallel=size == 1),
    )
    return without_padding(density.study, values), scales, points


def without_padding(study: Study, values: Draw) -> Draw:
    """The values in the sites' order, less those that the grid's padding gave them past the end of the data."""
    trimmed = {name: values[name][(..., *map(slice, site["shape"]))] for name, site in study.sites.items()}
    return trimmed | {name: column for name, column in values.items() if name not in trimmed}


def look_up(values: Mapping[str, Any], name: str) -> Any:
    """The entry called `name`, or the only one whose name ends in it: `overdispersion` for `I.overdispersion`."""
    matches = [name] if name in values else [known for known in values if known.endswith(f".{name}")]
    if len(matches) != 1:
        raise unknown_name("estimate", name, matches or values)
    return values[matches[0]]
