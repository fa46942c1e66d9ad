"""Fitting the part of a `Frame` that centres innovations as far as the data warrant."""

import jax
import numpy as np

from epijax.inference.density.coordinates import Frame, InnovationBlock, Site
from epijax.inference.density.log_density import Density
from epijax.inference.optimisers.minimise import Minimum, minimise
from epijax.runtime.arrays import as_floats

_MOST_ROUNDS = 8
_MORE_NOISE = 0.5


def centred_frame(density: Density, best: Minimum, is_scale: np.ndarray, reach: np.ndarray) -> tuple[Frame, Minimum]:
    """The frame, and the mode in it.

    A joint mode over innovations and the scales of their prior or of the noise is no guide: it runs off to a scale
    of zero. So the scales are held while the rest are fitted, and then moved in a frame that integrates the rest out.
    """
    objective, held = density.objective(density.plain), is_scale | _mask(density, density.target.noises)
    point, basis = best.position, _holding(best.basis, held)
    last_move = np.zeros(len(point))
    for _ in range(_MOST_ROUNDS):
        best = minimise(objective, point, basis, reach)
        frame = _conditional_frame(density, best, held, reach)
        position = np.where(_mask(density, density.target.blocks), 0.0, best.position)
        joint = minimise(density.objective(frame), position, _first_basis(density, best, held, reach), reach)
        move = (joint.position - position) * held
        if (np.abs(move) < np.maximum(0.1, 0.3 * np.linalg.norm(joint.basis, axis=1))).all():
            break
        overshoot = np.where(move * last_move < 0, 0.4 * move, 0.0)
        point, basis, last_move = density.details(frame, joint.position - overshoot).point, best.basis, move
    return frame, joint


def _mask(density: Density, sites: list[Site]) -> np.ndarray:
    mask = np.zeros(density.target.size, bool)
    mask[_coordinates(sites)] = True
    return mask


def _coordinates(sites: list[Site]) -> np.ndarray:
    return np.array([site.first + offset for site in sites for offset in range(site.size)], int)


def _holding(basis: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The part of a whitening basis that leaves these coordinates alone."""
    moved = basis[held & basis.any(axis=1)]
    return basis @ np.linalg.qr(moved.T, mode="complete")[0][:, len(moved) :] * ~held[:, None]


def _first_basis(density: Density, best: Minimum, held: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Nearly a whitening basis in the new frame, where the innovations are standard and the rest follow them."""
    is_innovation = _mask(density, density.target.blocks)
    own = np.diag(np.where(held, 0.3 * reach, 1.0))[:, held | is_innovation]
    return np.hstack([own, _holding(best.basis, is_innovation)])


def _conditionals(density: Density, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lower triangular root of the innovations' covariance, in the blocks' order, and all sites' means given them."""
    rows = basis[_coordinates(density.target.blocks)]
    rotation, upper = np.linalg.qr(rows.T)
    return upper.T, np.linalg.solve(upper, (basis @ rotation).T).T


def _likelihood_precision(root: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.maximum((np.linalg.solve(root, axes) ** 2).sum(axis=0) - 1, 0.0)


def _conditional_frame(density: Density, best: Minimum, held: np.ndarray, reach: np.ndarray) -> Frame:
    """The frame that fits the normal approximation at `best`."""
    target, scales = density.target, density.details(density.plain, best.position).scales
    root, following = _conditionals(density, best.basis)
    noisier = []
    for noise in target.noises:
        moved = best.position + _MORE_NOISE * _mask(density, [noise])
        basis = minimise(density.objective(density.plain), moved, best.basis, reach, rounds=1).basis
        noisier.append(_conditionals(density, basis)[0])
    blocks, units = [], np.zeros(0)  # each earlier innovation's scale
    for site in target.blocks:
        before, own = slice(len(units)), slice(len(units), len(units) + site.size)
        scale, standard = scales[site.name], best.position[site.span]
        axes = np.linalg.svd(root[own, own])[0]
        precision = _likelihood_precision(root[own, own], axes)
        pull = (1 + precision)[:, None] * axes.T / scale  # for a given mean
        slope = np.linalg.solve(root[before, before].T, root[own, before].T).T / units
        lost = [(precision + 0.01) / (_likelihood_precision(other[own, own], axes) + 0.01) for other in noisier]
        growth = np.clip(np.reshape(lost, (-1, site.size)), 1.0, np.exp(2 * _MORE_NOISE))
        share, power = np.minimum((growth - 1) / np.expm1(_MORE_NOISE), 1), np.maximum(np.log(growth) / _MORE_NOISE, 1)
        blocks.append(
            InnovationBlock(axes, precision / scale**2, pull @ standard, pull @ slope, scale * standard, share, power)
        )
        units = np.append(units, np.full(site.size, scale))
    shift = (following * ~held[:, None])[_coordinates(target.others)] / units
    fitted = {"blocks": tuple(blocks), "shift": shift, "noise_anchor": best.position[_coordinates(target.noises)]}
    return density.plain._replace(**jax.tree.map(as_floats, fitted))
