"""Draws that need no Markov chain: normal approximations, the mode alone, and the prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from epijax.checks import Check
from epijax.inference.density.coordinates import Frame, Target
from epijax.inference.density.log_density import Density
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.inference.diagnostics.model_checks import LARGEST_PARETO_K, pareto_k
from epijax.inference.optimisers.best_fit import mode_warnings, most_probable_point
from epijax.inference.optimisers.mode import Mode
from epijax.inference.samplers.drawn import Drawn
from epijax.runtime.arrays import as_floats
from epijax.runtime.kernels import Kernel

Generators = list[np.random.Generator]
Tick = Callable[[int], None]

_VARIATIONAL_RATES = (0.5,) * 10 + tuple(1 / np.arange(3, 18))  # the second part averages out the noise


def by_laplace(density: Density, mode: Mode, rngs: Generators, draws: int, tick: Tick) -> Drawn:
    """Draws from the normal that has the posterior's mode and curvature."""
    return _normal_draws(density, mode.frame, rngs, draws, "Laplace")


def by_variational_inference(density: Density, mode: Mode, rngs: Generators, draws: int, tick: Tick) -> Drawn:
    """Draws from the full-rank normal that maximises the evidence lower bound.

    It is found by natural-gradient steps from the Laplace approximation. The expected Hessian comes from
    gradients by Stein's lemma, so the compiled gradient is all that is needed.
    """
    frame, size = mode.frame, density.target.size
    for rate in _VARIATIONAL_RATES:
        half = rngs[0].normal(size=(max(64, size), size))
        positions = np.concatenate([half, -half])
        values, gradients = density.objective(frame).at_each(positions)
        excess = np.where(np.isfinite(values)[:, None], gradients - positions, 0.0)  # over a standard normal's
        hessian = excess.T @ positions / len(positions)
        change, axes = np.linalg.eigh(hessian / 2 + hessian.T / 2)
        root = axes / np.sqrt(np.clip(1 + rate * change, 0.5, 4.0))
        move = -rate * root @ root.T @ excess.mean(axis=0)
        move /= max(1.0, np.abs(move).max())
        frame = frame._replace(
            offset=as_floats(frame.offset + frame.matrix @ move), matrix=as_floats(frame.matrix @ root)
        )
    return _normal_draws(density, frame, rngs, draws, "variational")


def _normal_draws(density: Density, frame: Frame, rngs: Generators, draws: int, kind: str) -> Drawn:
    positions = np.stack([rng.normal(size=(draws, density.target.size)) for rng in rngs])
    log_density = -density.objective(frame).at_each(np.concatenate(positions))[0].reshape(len(rngs), draws)
    k = pareto_k((log_density + 0.5 * (positions**2).sum(axis=-1)).ravel())
    concerns = []
    if not k <= LARGEST_PARETO_K:
        message = (
            f"The {kind} approximation is a poor match for the posterior (Pareto k {k:.2f}, above "
            f"{LARGEST_PARETO_K}), so its intervals may be wrong. Use the method nuts."
        )
        concerns.append(Check("pareto_k", message))
    if failed := int(np.isinf(log_density).sum()):
        message = f"The model could not be solved at {failed} of the {kind} approximation's draws."
        concerns.append(Check("failed_solves", message))
    return Drawn(frame, positions, Diagnostics(pareto_k=k, checks=tuple(concerns)), {"lp": log_density})


def by_mode(density: Density, mode: Mode, rngs: Generators, draws: int, tick: Tick) -> Drawn:
    """The most probable point, as a single draw."""
    point, converged = most_probable_point(density, mode)
    concerns = mode_warnings(density, mode._replace(converged=converged or not mode.converged, second=None))
    return Drawn(density.plain, point[None, None], Diagnostics(checks=concerns), {})


def _prior_points(target: Target, keys: jax.Array) -> Any:
    def point(key: jax.Array) -> Any:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        trace = handlers.trace(handlers.seed(lambda: target.problem.sample_priors(), key)).get_trace()
        parts = []
        for site in target.sites:
            drawn = trace[site.name]
            if site.is_block:
                parts.append(
                    drawn["infer"]["reparameterisation"].from_innovations(drawn["value"]) / drawn["infer"]["scale"]
                )
            else:
                parts.append(biject_to(drawn["fn"].support).inv(drawn["value"]))
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    return jax.vmap(point)(keys)


def points_of_the_prior(target: Target, keys: np.ndarray) -> np.ndarray:
    """A point drawn from the priors for each key."""
    return np.asarray(Kernel(_prior_points, target, keys)(keys))


def from_the_prior(density: Density, rngs: Generators, draws: int) -> Drawn:
    """Independent draws from the priors."""
    keys = np.concatenate([rng.integers(2**32, size=(draws, 2), dtype=np.uint32) for rng in rngs])
    points = points_of_the_prior(density.target, keys)
    return Drawn(density.plain, points.reshape(len(rngs), draws, -1), Diagnostics(), {})
