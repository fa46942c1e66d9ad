"""The structure of a tree as JSON, for the parts whose code is that of epijax and its libraries."""

import collections
import importlib
import sys
import types
from typing import Any

import jax
import numpy as np

LIBRARIES = ("epijax", "numpyro", "optax")


class ForeignError(Exception):
    """The tree holds code or an object that a name cannot stand for, such as a user's own model."""


def _name(thing: Any) -> list[str]:
    module, name = thing.__module__, thing.__qualname__
    if module.partition(".")[0] not in LIBRARIES or getattr(sys.modules[module], name, None) is not thing:
        raise ForeignError(name)  # a closure has state of its own
    return [module, name]


def outline(node: Any) -> Any:
    """Everything in `node`, such that two trees with one outline give the same traced code."""
    if node is None or type(node) in (bool, int, float, str):
        return node
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"treedef": outline(jax.tree.unflatten(node, [0] * node.num_leaves))}
    if isinstance(node, np.ndarray | np.generic) and node.dtype.kind in "biuf":
        return {"array": node.tolist(), "dtype": node.dtype.name, "shape": node.shape}
    if isinstance(node, type | types.FunctionType):
        return {"code": _name(node)}
    if type(node) in (list, tuple):
        return {type(node).__name__: [outline(item) for item in node]}
    if type(node) in (dict, collections.OrderedDict):
        return {type(node).__name__: [[outline(key), outline(value)] for key, value in node.items()]}
    kind = _name(type(node))
    if not hasattr(node, "_asdict") and not hasattr(node, "__dict__"):
        raise ForeignError(kind[1])
    fields = node._asdict() if hasattr(node, "_asdict") else vars(node)
    return {"class": kind, "fields": {name: outline(fields[name]) for name in sorted(fields)}}


def rebuild(drawn: Any) -> Any:
    """The tree with this outline. It may hold containers, records and plain values."""
    if not isinstance(drawn, dict):
        return drawn
    match drawn:
        case {"treedef": tree}:
            return jax.tree.structure(rebuild(tree))
        case {"list": items}:
            return [rebuild(item) for item in items]
        case {"tuple": items}:
            return tuple(rebuild(item) for item in items)
        case {"dict": pairs}:
            return {rebuild(key): rebuild(value) for key, value in pairs}
        case {"class": [module, name], "fields": fields} if module.partition(".")[0] in LIBRARIES:
            kind, values = getattr(importlib.import_module(module), name), {k: rebuild(v) for k, v in fields.items()}
            if issubclass(kind, tuple):
                return kind(**values)
            record = object.__new__(kind)  # as JAX rebuilds it: the checks in __init__ would refuse placeholders
            vars(record).update(values)
            return record
    raise ForeignError(str(drawn))
