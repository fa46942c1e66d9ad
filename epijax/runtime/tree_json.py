"""A tree as JSON, for checkpoints and for traces kept on disk.

Plain values, lists, tuples and dicts by name are written here. Each use says how to write anything else, and so what
its files may hold. Saved fits have a frozen format of their own, in `inference.storage`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxtyping import PyTree

Json: TypeAlias = dict[str, Any]


def to_json(node: PyTree, other: Callable[[Any], Json]) -> Json:
    """`node` as JSON, with `other(part)` for each part that is not plain."""
    if node is None or type(node) in (bool, int, float, str):
        return {"value": node}
    if type(node) in (list, tuple):
        return {type(node).__name__: [to_json(item, other) for item in node]}
    if type(node) is dict and all(isinstance(key, str) for key in node):
        return {"dict": {key: to_json(item, other) for key, item in node.items()}}
    return other(node)


def from_json(written: Json, other: Callable[[Json], object]) -> PyTree:
    """The inverse of `to_json`, given the inverse of its `other`."""
    match written:
        case {"value": value}:
            return value
        case {"list": items}:
            return [from_json(item, other) for item in items]
        case {"tuple": items}:
            return tuple(from_json(item, other) for item in items)
        case {"dict": items}:
            return {key: from_json(item, other) for key, item in items.items()}
    return other(written)
