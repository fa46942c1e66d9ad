"""The best single set of parameter values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from epijax.checks import Check, doubts, warn
from epijax.core.model import Model
from epijax.core.parameters import normalise
from epijax.core.trajectory import Trajectory
from epijax.inference.density.draws import collect, draws_kernel, look_up
from epijax.inference.density.log_density import Density
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.predictive import poorly_described_series
from epijax.inference.diagnostics.solver_error import finer_method, reference_kernel, solver_error
from epijax.inference.optimisers.minimise import lbfgs_kernel, minimise
from epijax.inference.optimisers.mode import Mode, UnsolvedError, find_mode
from epijax.inference.priors.sites import realise
from epijax.observe.observations import Observation
from epijax.runtime.arguments import whole_number
from epijax.runtime.arrays import as_floats
from epijax.solve.accuracy import tolerance

STARTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The mode of a posterior. `best["beta"]` is a value, and `best["r0"]` the R0 that they give.

    Attributes:
        values: each estimate, by name.
        model: the model with those values in place of its priors.
        converged: whether the search ended at a proper maximum.
        warnings: each reason not to trust the fit, in plain words.
    """

    values: dict[str, Any]
    model: Model = dataclasses.field(repr=False)
    horizon: float = dataclasses.field(repr=False)
    converged: bool
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Any:
        return look_up(self.values, name)

    @property
    def run(self) -> Trajectory:
        """The fitted model's run, up to the last observation."""
        from epijax.solve.simulate import simulate  # which imports diffrax

        return simulate(self.model, until=self.horizon)


def fit(model: Model, observations: Observation | Sequence[Observation], *, starts: int = STARTS, seed: int = 0) -> Fit:
    """Find the most probable parameter values, by L-BFGS from several starts.

    A random walk's scale has no useful joint mode, so it is set where its marginal density is highest.

    Args:
        model: a model with a prior in place of each number to estimate.
        observations: an `Incidence` or a `Prevalence`, or a list of them.
        starts: how many starting points to search from.
        seed: fixes the starting points.
    """
    study = Study.checked(model, observations, "fit")
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    density, mode = accurate_mode(study, whole_number("starts", starts), rng)
    point, converged = most_probable_point(density, mode)
    values = {name: draws[0, 0] for name, draws in collect(density, density.plain, point[None, None])[0].items()}
    concerns = study.checks + mode_warnings(density, mode._replace(converged=converged))
    described = poorly_described_series(density, density.plain, point[None])
    concerns += tuple(check for check in described if check.kind == "recent_misfit")
    warn(concerns)
    fitted = jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf,
        normalise(realise(study.model, values, study.timeline.horizon)),
    )
    return Fit(values, fitted, study.timeline.horizon, converged, doubts(concerns))


def accurate_mode(
    study: Study, starts: int, rng: np.random.Generator, meanwhile: Callable[[Density], Any] | None = None
) -> tuple[Density, Mode]:
    """The mode, on a grid that a tight solve confirms there. `meanwhile` starts other compilations."""
    method = study.first_method()
    while True:
        density = Density(study, method)
        if meanwhile is not None and method == study.first_method():
            meanwhile(density)
        lbfgs_kernel(density.target.size)
        reference_kernel(density)
        draws_kernel(density)
        try:
            mode = find_mode(density, starts, rng)
            error = solver_error(density, mode.frame, _near_the_mode(density, mode, rng))
        except UnsolvedError:
            error = np.inf
        if error <= tolerance():
            return density, mode
        method = finer_method(method, error)


def _near_the_mode(density: Density, mode: Mode, rng: np.random.Generator) -> list[np.ndarray]:
    """The mode and a few plausible draws about it: refining now is cheaper than after sampling."""
    objective = density.objective(mode.frame)
    worst_plausible = objective(density.origin)[0] + 10 + density.target.size
    draws = rng.normal(size=(8, density.target.size))
    return [density.origin, *(draw for draw in draws if objective(draw)[0] < worst_plausible)]


def most_probable_point(density: Density, mode: Mode) -> tuple[np.ndarray, bool]:
    """The mode of the parameters themselves, where `mode` is that of their unconstrained forms.

    A prior that is infinite at the edge of its range, such as the default on the overdispersion, may leave
    no such mode. That parameter then keeps its unconstrained one.
    """
    start = density.details(mode.frame, density.origin).point
    free = np.diag(mode.reach)[:, ~mode.is_scale]
    jacobian = np.zeros(len(start))
    while True:
        objective = density.objective(density.plain._replace(jacobian=as_floats(jacobian)))
        found = minimise(objective, start, 0.1 * free, mode.reach, rounds=8)
        ran_off = np.abs(found.position - start) > 8 * mode.reach
        unbounded = ran_off & (np.abs(objective(found.position)[1]) > 1e-3) & (jacobian == 0)
        if not unbounded.any():
            return found.position, found.converged or bool(mode.converged and ran_off.any())
        for site in density.target.sites:
            jacobian[site.span] = max(jacobian[site.first], unbounded[site.span].any())


def mode_warnings(density: Density, mode: Mode) -> tuple[Check, ...]:
    """What the search for the mode says against trusting it."""
    concerns = []
    if not mode.converged:
        message = "The search for the best fit did not converge, so the estimates may be wrong."
        concerns.append(Check("mode_not_found", message))
    if mode.rival is not None:
        best = density.details(mode.frame, density.origin)
        gaps = np.abs(mode.rival - best.point) / mode.reach
        name = max(density.target.sites, key=lambda site: gaps[site.span].max(initial=0)).name
        one, other = best.values[name], density.details(density.plain, mode.rival).values[name]
        message = (
            f"Two separate sets of values fit the data about equally well: {name} near {np.mean(one):.3g}, and near "
            f"{np.mean(other):.3g}. The result may describe only the first. A tighter prior would settle it."
        )
        concerns.append(Check("second_mode", message))
    return tuple(concerns)
