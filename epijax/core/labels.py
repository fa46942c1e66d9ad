"""Matching values that are labelled by group to a model's groups. Position counts only where labels are lacking."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.runtime.arrays import as_floats, namespace
from epijax.runtime.errors import InputError

Axes = Mapping[str, Sequence[Any]]


def is_labelled(value: object) -> bool:
    """Whether this is a dict, a Series or a DataFrame. pandas is not imported, which is slow."""
    return isinstance(value, Mapping) or (hasattr(value, "to_numpy") and hasattr(value, "axes"))


def without_labels(value: object) -> Any:
    """A dict's values, for checks to which their order does not matter; anything else as it is."""
    return list(value.values()) if isinstance(value, Mapping) else value


def names_a_group(value: object, axes: Axes) -> bool:
    """Whether any of a value's labels is a group's. Labels that only count 0, 1, ... say nothing."""
    given = {str(label) for index in _indexes(value) if not _only_counts(index) for label in index}
    return any(str(label) in given for labels in axes.values() for label in labels)


def by_label(
    name: str, value: object, axes: Axes, *, over_time: bool = False, whole: bool = False, missing: float | None = None
) -> Any:
    """A dict, a Series or a DataFrame as an array in the order of the groups; anything else as it is.

    Args:
        over_time: the rows of a DataFrame are times, and stay as they are.
        whole: repeat the values along the other kinds of group. Otherwise a vector stays one, unless an earlier
            axis has its length and would take it.
        missing: the value for groups that a dict leaves out.
    """
    if not is_labelled(value):
        return value
    if isinstance(value, Mapping) and missing is not None:
        fitting = [own for own in axes.values() if set(map(str, value)) <= set(map(str, own))]
        left_out = [label for own in fitting[:1] for label in own if str(label) not in map(str, value)]
        value = {**value, **dict.fromkeys(left_out, missing)}
    try:
        array = as_floats(without_labels(value))
    except (TypeError, ValueError):
        raise InputError(f"{name} is given by label, so it must hold a number for each; got {value!r}.") from None
    indexes = _indexes(value)
    first = int(over_time and len(indexes) == 2)
    places = []
    for dimension, index in list(enumerate(indexes))[first:]:
        place, order = _find(name, index, axes, may_be_in_order=not isinstance(value, Mapping))
        array = array.take(np.array(order, int), axis=dimension)
        places.append(place)
    known = [place for place in places if place is not None]
    if len(set(known)) < len(places) or array.ndim > len(indexes):  # in order, or a matrix between groups
        return array
    shape = tuple(len(labels) for labels in axes.values())
    if not whole and len(known) == 1 and shape.index(shape[known[0]]) == known[0]:
        return array
    array = array if known == sorted(known) else array.T
    array = array.reshape(array.shape[:first] + tuple(size if axis in known else 1 for axis, size in enumerate(shape)))
    return namespace(array).broadcast_to(array, array.shape[:first] + shape) if whole else array


def _indexes(value: object) -> list[list[object]]:
    if isinstance(value, Mapping):
        return [list(value)]
    return [list(index) for index in getattr(value, "axes", ())] if is_labelled(value) else []


def _only_counts(labels: Sequence[object]) -> bool:
    return list(labels) == list(range(len(labels)))


def _find(name: str, index: list[object], axes: Axes, *, may_be_in_order: bool) -> tuple[int | None, list[int]]:
    """The axis that these labels belong to, if any, and where each of its groups is among them."""
    given = {str(label): position for position, label in enumerate(index)}
    wanted = [[str(label) for label in labels] for labels in axes.values()]
    places = [place for place, own in enumerate(wanted) if len(own) == len(index) and set(own) == given.keys()]
    if len(places) > 1 and not _only_counts(index):
        raise InputError(f"The labels of {name} fit more than one kind of group, {list(axes)}. Give it as an array.")
    if places:
        return places[0], [given[label] for label in wanted[places[0]]]
    if may_be_in_order and (_only_counts(index) or all(map(_only_counts, axes.values()))):
        return None, list(range(len(index)))
    groups = " or ".join(map(str, wanted)) or "but there are none"
    raise InputError(f"{name} must be labelled by the groups, {groups}; got {list(map(str, index))}.")
