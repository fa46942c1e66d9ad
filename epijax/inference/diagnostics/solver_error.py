"""Checking the fixed grid of a fit against a tight adaptive solve."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from epijax.core.trajectory import Trajectory
from epijax.inference.density.coordinates import AtPoint, Frame, Target
from epijax.inference.density.log_density import Density
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import SolveError
from epijax.runtime.kernels import Kernel
from epijax.solve.accuracy import discrepancy, tolerance
from epijax.solve.engine import Method, reference_solution


def _tight_run(fixed: tuple[Target, bool], stop: Any, point: Any) -> tuple[Any, Any]:
    target, stiff = fixed
    with AtPoint(target, point):
        model, _ = target.problem.sample_priors()
    run = reference_solution(model, target.problem.times.values, stiff=stiff, keep=target.problem.keep, stop=stop)
    return run.states, run.flows


def reference_kernel(density: Density, *, stiff: bool = False) -> Kernel:
    """Start compiling the tight solve."""
    return Kernel(_tight_run, (density.target, stiff or density.method.stiff), density.study.stop, density.origin)


def solver_error(density: Density, frame: Frame, positions: Iterable[np.ndarray]) -> float:
    """The largest gap between the fit's runs at these positions and tight ones, as a share of a peak."""
    kernel, worst = reference_kernel(density), 0.0
    for position in positions:
        details = density.details(frame, position)
        for attempt in range(2):
            states, flows = jax.tree.map(np.asarray, kernel(density.study.stop, as_floats(details.point)))
            tight = Trajectory(None, states, flows)
            if all(np.isfinite(values).all() for values in tight.states.values()) or attempt:
                break
            kernel = reference_kernel(density, stiff=True)
        with np.errstate(invalid="ignore"):
            worst = max(worst, float(discrepancy(tight, details.run)))
    return worst


def finer_method(method: Method, error: float) -> Method:
    """The next method to try, or an error if there is none."""
    finer = method.refined(error)
    if finer is None:
        cause = f"it is off by {error:.1g} of a peak" if np.isfinite(error) else "it is not finite, or is negative"
        raise SolveError(
            f"No solver held the fitted model to a tolerance of {tolerance():g}: {cause}. "
            "Try ej.simulate with values that the priors allow, to see why."
        )
    return finer
