"""Places to start a search from, in the unit cube."""

import numpy as np

from epijax.control.course import Course
from epijax.control.levers import BlockLever

_LEVELS = (0.0, 0.1, 0.3, 0.6, 1.0)
_WINDOWS = ((0.0, 0.25), (0.12, 0.37), (0.25, 0.5), (0.5, 0.75), (0.0, 0.5), (0.25, 1.0), (0.5, 1.0))
_BLOCK_TRIALS = 96
_LEAST_DISTANCE = 0.05


def candidates(course: Course, count: int, seed: int) -> np.ndarray:
    """Steady levels, early and late pushes, then random ones; for blocks, a spread of dates and sizes."""
    has_block = any(isinstance(lever, BlockLever) for lever in course.levers)
    count = max(len(_LEVELS) + len(_WINDOWS), 2 * count, has_block * _BLOCK_TRIALS)
    random = np.random.default_rng(seed)
    columns = []
    for lever in course.levers:
        if isinstance(lever, BlockLever):  # a Latin hypercube: far from the wave a block has no gradient at all
            columns.append((np.argsort(random.random((count, 3)), axis=0) + 0.5) / count)
            continue
        when = (np.arange(lever.shape[0]) + 0.5) / lever.shape[0]
        drawn = [(*np.sort(random.random(2)), random.random()) for _ in range(count - len(_LEVELS) - len(_WINDOWS))]
        pushes = [*((0, 1, level) for level in _LEVELS), *((*window, 0.7) for window in _WINDOWS), *drawn]
        profiles = np.array([level * ((when >= first) & (when < last)) for first, last, level in pushes])
        columns.append(np.repeat(profiles, np.prod(lever.shape[1:], dtype=int), axis=1))
    return np.concatenate(columns, axis=1)


def most_promising(positions: np.ndarray, scores: np.ndarray, count: int, free: np.ndarray) -> list[np.ndarray]:
    """The `count` positions with the lowest scores that are not close to each other in their `free` coordinates."""
    chosen: list[np.ndarray] = []
    for position in positions[np.argsort(scores, kind="stable")[: np.isfinite(scores).sum()]]:
        if len(chosen) < count and all(np.abs(position - other)[free].max() > _LEAST_DISTANCE for other in chosen):
            chosen.append(position)
    return chosen
