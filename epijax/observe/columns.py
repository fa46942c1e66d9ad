"""Matching the columns of a table to a model's groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.data.intervals import Intervals
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError, unknown_name


def as_sums(groups: object, columns: Sequence[str]) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """A user's `groups`, checked, in a form that can key a compilation."""
    if groups is None:
        return ()
    if not isinstance(groups, Mapping) or not all(np.size(labels) for labels in groups.values()):
        raise InputError(f"groups must give labels for columns, as in {{'0-19': ['0-9', '10-19']}}; got {groups!r}.")
    for column in groups:
        if str(column) not in columns:
            raise unknown_name("column", str(column), columns, where="groups")
    return tuple((str(column), tuple(map(str, np.ravel(labels)))) for column, labels in groups.items())


def members_of(
    data: Intervals,
    sums: Mapping[str, Sequence[str]],
    axes: Mapping[str, Sequence[Any]],
    shape: tuple[int, ...],
    name: str,
) -> np.ndarray | None:
    """For each column, 1 for every group that it counts; None for one series, or for columns in the groups' order.

    Columns are matched by label wherever both sides have labels, as a table in another order would
    otherwise give a wrong fit with no sign of it.
    """
    labels = [[str(label) for label in axis] for axis in axes.values()]
    wanted = [sums.get(column, (column,)) for column in data.columns]
    named = [label for column in wanted for label in column]
    for number, known in enumerate(labels):
        if named and set(named) <= set(known):
            if len(set(named)) < len(named):
                raise InputError(f"Each group must be in one column of the data for {name!r}; got {named}.")
            label_of_group = np.array(known)[np.indices(shape)[number].ravel()]
            return as_floats([np.isin(label_of_group, column) for column in wanted])
    has_labels = any(tuple(axis) != tuple(range(len(axis))) for axis in axes.values())
    if sums or (has_labels and data.columns not in ((), tuple(map(str, range(len(data.columns)))))):
        raise InputError(
            f"The columns of the data for {name!r} must be labels of one kind of group, {dict(axes)}; got {named}. "
            "Rename them, or say with groups= which labels each one spans."
        )
    if data.values.shape[1:] not in ((), shape):
        raise InputError(
            f"The data for {name!r} must be one series, or have a column for each group; "
            f"got shape {data.values.shape} for groups of shape {shape}."
        )
    return None
