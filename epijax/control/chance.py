"""Making a chance constraint hold on draws that the plan has not seen.

A plan's own draws flatter it: with 26 levels to bend around 200 draws, 90% there is much less elsewhere. So the
search bounds a smoothed quantile of its own draws plus a margin, and a second set of draws sets the margin.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from epijax.control.lagrangian import Lagrangian, Point
from epijax.control.problem import Split, Term
from epijax.control.source import Source, count_of, rows_of
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError

_MOST_CALIBRATION_DRAWS = 2000
_CONFIDENCE = 0.9
_MARGIN_TOLERANCE = 3e-3


def split_draws(source: Source, draws: int, held_out: int, probabilities: Sequence[float]) -> Split:
    """Three sets with no draw in common. A small posterior is shared out among them."""
    if not source.available:
        return Split()
    training = int(min(draws, source.available / (3 if probabilities else 2)))
    rest = min(source.available - training, held_out + _MOST_CALIBRATION_DRAWS)
    held_out = int(min(held_out, np.ceil(rest * 5 / 9) if probabilities and source.available < np.inf else rest))
    calibration = int(min(rest - held_out, _MOST_CALIBRATION_DRAWS)) if probabilities else 0
    for probability in probabilities:
        if not training or probability**calibration > 1 - _CONFIDENCE:
            needed = int(np.ceil(np.log(1 - _CONFIDENCE) / np.log(probability)))
            raise InputError(
                f"probability={probability} needs at least {needed} draws to be checked on, beside those optimised on "
                f"and held out; there are {calibration}. Ask for a lower probability, or sample more draws."
            )
    ends = np.cumsum([0, training, calibration, held_out])
    taken = source.take(int(ends[-1]))
    return Split(*(rows_of(taken, slice(*ends[at : at + 2])) if ends[at + 1] > ends[at] else None for at in range(3)))


def assured_rank(count: int, probability: float) -> int:
    """The index of the sorted draw that lies above the true quantile, with 90% confidence (Wilks 1941)."""
    return int(np.searchsorted(special.bdtr(np.arange(count), count, probability), _CONFIDENCE))


def calibration_values(lagrangian: Lagrangian, point: Point) -> list[np.ndarray]:
    """Each formula's value on each of the calibration draws."""
    draws, size = lagrangian.problem.draws.calibration, lagrangian.problem.count
    count = count_of(draws)
    chunks = [
        lagrangian.read(point.position, point.dials, point.duals, rows_of(draws, np.arange(at, at + size) % count))
        for at in range(0, count, size)
    ]
    return [np.concatenate(parts)[:count] for parts in zip(*(chunk.values for chunk in chunks), strict=True)]


def _worst(term: Term, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Each draw's worst miss. A draw that could not be solved misses."""
    return np.nan_to_num(term.compressed(values, scale).reshape(len(values), -1).max(axis=1), nan=50.0, posinf=50.0)


def assured_miss(term: Term, values: np.ndarray, scale: np.ndarray) -> float:
    """The miss that a chance constraint stays below with its probability, from its values on independent draws."""
    return float(np.sort(_worst(term, values, scale))[assured_rank(len(values), float(term.probability))])


def calibrated(lagrangian: Lagrangian, point: Point) -> Point:
    """The point with each chance constraint's margin moved on, and in the first rounds its smoothing set."""
    chance = {number: term for number, term in enumerate(lagrangian.problem.traced[1]) if term.probability is not None}
    if not chance:
        return point
    elsewhere = calibration_values(lagrangian, point) if point.rounds else None
    margins, widths, moves = list(point.dials.margins), list(point.dials.widths), {}
    residual, violation, unsettled = point.residual, point.violation, 0.0
    for number, term in chance.items():
        scale, level = point.dials.scales[number], float(term.probability)
        if point.rounds <= 2:
            reach = min(level, 1 - level) / 2
            band = np.quantile(_worst(term, point.reading.values[number + 1], scale), [level - reach, level + reach])
            widths[number] = as_floats(np.clip((band[1] - band[0]) / 3, 0.005, 1.0))
        if elsewhere is None:
            continue
        miss, multiplier = assured_miss(term, elsewhere[number + 1], scale), float(point.duals.multipliers[number])
        gap = miss + _MARGIN_TOLERANCE - float(point.reading.excesses[number])
        if abs(gap) > _MARGIN_TOLERANCE and (miss > 0 or multiplier > 0):
            last_gap, last_move = point.last_moves.get(number, (gap, 0.0))
            secant = last_move / (last_gap - gap) if last_gap != gap else 0.0
            move = np.clip(gap * (np.clip(secant, 0.1, 3.0) if secant > 0 else 0.6), -1.0, 1.0)
            margins[number], moves[number] = as_floats(margins[number] + move), (gap, move)
            unsettled = max(unsettled, min(abs(gap), 1.0))
            violation, residual = max(violation, miss), max(residual, abs(gap) * multiplier)
    dials = point.dials._replace(margins=margins, widths=widths)
    return dataclasses.replace(
        point, dials=dials, residual=residual, violation=violation, unsettled=unsettled, last_moves=moves
    )
