"""Fitting the part of a `Frame` that centres innovations as far as the data warrant.

`centred_frame` drives one series from the host. Its steps take NumPy arrays or traced ones, and a batch shares them.
"""

from typing import Any

import jax
import numpy as np

from epijax.inference.density.coordinates import Frame, InnovationBlock, Site, Target
from epijax.inference.density.log_density import Density
from epijax.inference.optimisers.minimise import Minimum, minimise
from epijax.inference.priors.sites import Draw
from epijax.runtime.arrays import Array, as_floats, namespace

MOST_ROUNDS = 8
_MORE_NOISE = 0.5


def centred_frame(density: Density, best: Minimum, is_scale: np.ndarray, reach: np.ndarray) -> tuple[Frame, Minimum]:
    """The frame, and the mode in it.

    A joint mode over innovations and the scales of their prior or of the noise is no guide: it runs off to a scale
    of zero. So the scales are held while the rest are fitted, and then moved in a frame that integrates the rest out.
    """
    target, objective = density.target, density.objective(density.plain)
    held = is_scale | mask_of(target, target.noises)
    point, basis, last_move = best.position, holding(best.basis, held & ~is_scale), np.zeros(target.size)
    for _ in range(MOST_ROUNDS):
        best = minimise(objective, point, basis, reach)
        noisier = [minimise(objective, x, best.basis, reach, rounds=1).basis for x in with_more_noise(target, best)]
        scales = density.details(density.plain, best.position).scales
        frame = conditional_frame(target, best, scales, noisier, held)
        position, first_basis = start_in_frame(target, best, held, reach)
        joint = minimise(density.objective(frame), position, first_basis, reach)
        settled, position, last_move = next_position(joint, position, held, last_move)
        if settled:
            break
        point, basis = density.details(frame, position).point, best.basis
    return frame, joint


def mask_of(target: Target, sites: list[Site]) -> np.ndarray:
    """Which coordinates belong to these sites."""
    mask = np.zeros(target.size, bool)
    mask[_coordinates(sites)] = True
    return mask


def _coordinates(sites: list[Site]) -> np.ndarray:
    return np.array([site.first + offset for site in sites for offset in range(site.size)], int)


def holding(basis: Array, held: np.ndarray) -> Any:
    """The part of a whitening basis that leaves alone these coordinates, all of which it moves."""
    if not held.any():
        return basis
    return basis @ namespace(basis).linalg.qr(basis[held].T, mode="complete")[0][:, held.sum() :] * ~held[:, None]


def with_more_noise(target: Target, best: Minimum) -> list[Any]:
    """The points at which the curvature shows how the likelihood's precision follows each noise."""
    return [best.position + _MORE_NOISE * mask_of(target, [noise]) for noise in target.noises]


def start_in_frame(target: Target, best: Minimum, held: np.ndarray, reach: Array) -> tuple[Any, Any]:
    """`best` in the new frame, where the innovations are standard and the rest follow them; and a whitening basis."""
    xp, is_innovation = namespace(best), mask_of(target, target.blocks)
    own = xp.diag(xp.where(held, 0.3 * reach, 1.0))[:, held | is_innovation]
    basis = xp.hstack([own, holding(best.basis, is_innovation & ~held)])
    return xp.where(is_innovation, 0.0, best.position), basis[:, : target.size]


def next_position(joint: Minimum, start: Array, held: np.ndarray, last_move: Array) -> tuple[Any, Any, Any]:
    """Whether the scales have settled; if not, where to go on from, damped if they swung back; and their move."""
    xp, move = namespace(joint), (joint.position - start) * held
    settled = (xp.abs(move) < xp.maximum(0.1, 0.3 * xp.linalg.norm(joint.basis, axis=1))).all()
    return settled, joint.position - xp.where(move * last_move < 0, 0.4 * move, 0.0), move


def _conditionals(target: Target, basis: Array) -> tuple[Array, Array]:
    """A lower triangular root of the innovations' covariance, in the blocks' order, and all sites' means given them."""
    linalg = namespace(basis).linalg
    rotation, upper = linalg.qr(basis[_coordinates(target.blocks)].T)
    return upper.T, linalg.solve(upper, (basis @ rotation).T).T


def _likelihood_precision(root: Array, axes: Array) -> Array:
    xp = namespace(root)
    return xp.maximum((xp.linalg.solve(root, axes) ** 2).sum(axis=0) - 1, 0.0)


def conditional_frame(target: Target, best: Minimum, scales: Draw, noisier: list[Array], held: np.ndarray) -> Frame:
    """The frame that fits the normal approximation at `best`, given the whitening bases `with_more_noise`."""
    xp = namespace(best)
    root, following = _conditionals(target, best.basis)
    roots = [_conditionals(target, basis)[0] for basis in noisier]
    blocks, units = [], np.zeros(0)  # each earlier innovation's scale
    for site in target.blocks:
        before, own = slice(len(units)), slice(len(units), len(units) + site.size)
        scale, standard = scales[site.name], best.position[site.span]
        axes = xp.linalg.svd(root[own, own])[0]
        precision = _likelihood_precision(root[own, own], axes)
        pull = (1 + precision)[:, None] * axes.T / scale  # for a given mean
        slope = xp.linalg.solve(root[before, before].T, root[own, before].T).T / units[None]
        lost = [(precision + 0.01) / (_likelihood_precision(other[own, own], axes) + 0.01) for other in roots]
        growth = xp.clip(xp.asarray(lost).reshape(len(lost), site.size), 1.0, np.exp(2 * _MORE_NOISE))
        share, power = xp.minimum((growth - 1) / np.expm1(_MORE_NOISE), 1), xp.maximum(xp.log(growth) / _MORE_NOISE, 1)
        blocks.append(
            InnovationBlock(axes, precision / scale**2, pull @ standard, pull @ slope, scale * standard, share, power)
        )
        units = xp.append(units, xp.full(site.size, scale))
    shift = (following * ~held[:, None])[_coordinates(target.others)] / units[None]
    fitted = {"blocks": tuple(blocks), "shift": shift, "noise_anchor": best.position[_coordinates(target.noises)]}
    return target.plain_frame()._replace(**jax.tree.map(as_floats, fitted))
