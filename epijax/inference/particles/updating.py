"""How much of a filter's work still stands when the data grow."""

import equinox as eqx
import numpy as np

from epijax.core.transforms.rewiring import changed
from epijax.inference.density.problem import Study
from epijax.inference.particles.state_space import StateSpace
from epijax.inference.particles.streams import Stream

_COMPLETE = 1 - 1e-9


def settled_cells(study: Study, space: StateSpace) -> int:
    """The cells of time up to each series' last report, short of any whose counts are still being filled in."""
    counts = []
    for seen, stream in zip(study.observations, space.streams, strict=True):
        counts.append(int(stream.layout.last_seen) + 1)
        if seen.truncation is not None:
            reported = stream.layout.reported
            counts.append(0 if reported is None else int((reported < _COMPLETE).argmax()))
    return min(counts)


def first_revised_cell(earlier: StateSpace, later: StateSpace) -> int:
    """The first cell of time in which a filter would do anything else than it did."""
    if not eqx.tree_equal(_settings(earlier), _settings(later)):
        return 0
    cells = min(earlier.length, later.length)
    differs = np.zeros(cells + 1, bool)
    differs[-1] = True
    for old, new in zip(_by_cell(earlier), _by_cell(later), strict=True):
        if old.shape[1:] != new.shape[1:]:
            return 0
        differs[:-1] |= ~np.isclose(old[:cells], new[:cells], rtol=1e-8, atol=0).reshape(cells, -1).all(axis=1)
    return int(differs.argmax())


def _settings(space: StateSpace) -> object:
    """All that does not change from one cell of time to the next."""
    problem = space.problem
    bare = [
        changed(
            seen, waited=None, noise=changed(seen.noise, tested=None) if hasattr(seen.noise, "tested") else seen.noise
        )
        for seen in problem.observations
    ]
    return problem.model, bare, space.width, [(stream.lags, stream.layout.members) for stream in space.streams]


def _by_cell(space: StateSpace) -> list[np.ndarray]:
    series = zip(space.streams, space.problem.observations, strict=True)
    return [column for stream, seen in series for column in _columns(stream, getattr(seen.noise, "tested", None))]


def _columns(stream: Stream, tested: np.ndarray | None) -> list[np.ndarray]:
    layout, ending = stream.layout, np.asarray(stream.ending)
    rows = len(layout.values)
    nodes = [None if values is None else values.T for values in (layout.nodes, layout.log_weights)]
    by_row = [np.ones(rows) if x is None else x for x in (layout.observed, layout.values, layout.terms, tested, *nodes)]
    is_reported = (ending >= 0) & layout.observed.reshape(rows, -1).any(axis=1)[ending]
    ones = np.ones(len(ending))
    return [
        *(values[ending].reshape(len(ending), -1) * is_reported[:, None] for values in by_row),
        np.where(layout.row_of_cell < rows, layout.row_of_cell, -1),
        layout.weekday_of_cell,
        ones if layout.reported is None else layout.reported,
    ]
