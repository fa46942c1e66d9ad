"""Checking the fixed grid of a fit against the reference solution."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from epijax.core.trajectory import Trajectory
from epijax.inference.density.coordinates import AtPoint, Frame, Target, Vector
from epijax.inference.density.log_density import Density
from epijax.runtime.arrays import Scalar, as_floats
from epijax.runtime.kernels import Kernel
from epijax.solve.accuracy import discrepancy
from epijax.solve.engine import reference_solution


def _reference_run(fixed: tuple[Target, bool], stop: Scalar, point: Vector) -> tuple[Any, Any]:
    target, stiff = fixed
    with AtPoint(target, point):
        model, _ = target.problem.sample_priors()
    run = reference_solution(model, target.problem.times.values, stiff=stiff, keep=target.problem.keep, stop=stop)
    return run.states, run.flows


def reference_kernel(density: Density, *, stiff: bool = False) -> Kernel:
    """Start compiling the reference solution."""
    return Kernel(_reference_run, (density.target, stiff or density.method.stiff), density.study.stop, density.origin)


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
