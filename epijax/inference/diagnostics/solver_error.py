"""Checking the fixed grid of a fit against the reference solution."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from epijax.core.trajectory import Trajectory
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector
from epijax.inference.density.log_density import Density
from epijax.runtime.arrays import Array, Scalar, as_floats, namespace
from epijax.runtime.kernels import Kernel
from epijax.solve.accuracy import discrepancy
from epijax.solve.engine import reference_solution

DRAWS_CHECKED = 16


def rows_to_check(rows: Float[Array, "draw size"]) -> Array:
    """The places of draws spread along the chains, and of as many from the far edge, where rates are most extreme."""
    xp = namespace(rows)
    spread = np.linspace(0, len(rows) - 1, DRAWS_CHECKED // 2).astype(int)
    farthest = xp.argsort(xp.linalg.norm(rows - rows.mean(axis=0)[None], axis=1))[-DRAWS_CHECKED // 2 :]
    return xp.concatenate([spread, farthest])


def reference_run(fixed: tuple[Target, bool], stop: Scalar, point: Vector) -> tuple[Any, Any]:
    """The compartments and flows of the reference solution at a point, by an explicit or a stiff solver."""
    target, stiff = fixed
    with AtPoint(target, point):
        model, _ = target.problem.sample_priors()
    run = reference_solution(model, target.problem.times.values, stiff=stiff, keep=target.problem.keep, stop=stop)
    return run.states, run.flows


def reference_kernel(density: Density, *, stiff: bool = False) -> Kernel:
    """Start compiling the reference solution."""
    return Kernel(reference_run, (density.target, stiff or density.method.stiff), density.study.stop, density.origin)


def solver_error(density: Density, frame: Frame, positions: Iterable[np.ndarray]) -> float:
    """The largest gap between the fit's runs at these positions and reference ones, as a share of a peak."""
    kernel, worst = reference_kernel(density), 0.0
    for position in positions:
        details = density.details(frame, position)
        for attempt in range(2):
            states, flows = jax.tree.map(np.asarray, kernel(density.study.stop, as_floats(details.point)))
            reference = Trajectory(None, states, flows)
            if all(np.isfinite(values).all() for values in reference.states.values()) or attempt:
                break
            kernel = reference_kernel(density, stiff=True)
        with np.errstate(invalid="ignore"):
            worst = max(worst, float(discrepancy(reference, details.run)))
    return worst
