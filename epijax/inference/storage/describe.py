"""A model, its priors and its data as plain JSON. `rebuild` reads it back.

Numbers, text, booleans and None stand for themselves. Anything else is an object with a `kind`.
"""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import distributions

from epijax.core.model import Model
from epijax.core.schedules import Function
from epijax.inference.storage.names import NUMPYRO_BASES, library_of
from epijax.observe.observations import Observation

ARRAY_KINDS = "biufU"

# Constructor arguments that numpyro keeps under another name, and those that only restate another.
_KEPT_AS = {"base_distribution": "base_dist", "transform": "_inv"}
_RESTATED = ("covariance_matrix", "precision_matrix")


class Describer:
    """Describes objects, and notes what of them a file cannot hold.

    Attributes:
        classes: the names of the user's own classes.
        supplied: functions and other objects that must be passed again, by the parameter's name.
    """

    def __init__(self) -> None:
        self.classes: list[str] = []
        self.supplied: dict[str, Any] = {}

    def describe(self, node: Any, name: str = "") -> Any:
        """`node` as JSON. `name` is what the user calls it."""
        if type(node) is float and not math.isfinite(node):
            return {"kind": "float", "value": str(node)}
        if node is None or type(node) in (bool, int, float, str):
            return node
        if isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype.kind in ARRAY_KINDS:
            return _array(node)
        if isinstance(node, pd.Timestamp):
            return {"kind": "timestamp", "value": node.isoformat()}
        if isinstance(node, NUMPYRO_BASES):
            arguments = arguments_of(node)
            return self._passed_again(node, name) if arguments is None else self._object(node, arguments, name)
        if isinstance(node, Function):  # its fingerprint holds for one process only
            return self._object(node, {}, name) | {"fields": {"function": self.describe(node.function, name)}}
        if dataclasses.is_dataclass(node) and not isinstance(node, type):
            return self._object(node, fields_of(node), name)
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            return self._object(node, dict(zip(node._fields, node, strict=True)), name)
        if isinstance(node, Mapping):
            pairs = [[self.describe(key), self.describe(item, f"{name}.{key}")] for key, item in node.items()]
            return {"kind": "dict", "items": pairs}
        if isinstance(node, list | tuple):
            items = [self.describe(item, f"{name}.{index}") for index, item in enumerate(node)]
            return {"kind": "list" if isinstance(node, list) else "tuple", "items": items}
        return self._passed_again(node, name)

    def _object(self, node: Any, fields: Mapping[str, Any], name: str) -> dict[str, Any]:
        kind = type(node)
        library = library_of(kind)
        if library is None and kind.__name__ not in self.classes:
            self.classes.append(kind.__name__)
        prefix = "" if isinstance(node, Model) else f"{node.name if isinstance(node, Observation) else name}."
        described = {field: self.describe(value, prefix + field) for field, value in fields.items()}
        return {"kind": "object", "library": library, "class": kind.__name__, "fields": described}

    def _passed_again(self, node: Any, name: str) -> dict[str, Any]:
        key, number = name, 1
        while self.supplied.setdefault(key, node) is not node:
            number += 1
            key = f"{name} ({number})"
        return {"kind": "supplied", "name": key}


def fields_of(record: Any, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """A dataclass's fields, by name."""
    return {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.name not in without}


def _array(node: Any) -> dict[str, Any]:
    array = np.asarray(node)
    values = array.ravel().tolist()
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        values = [value if math.isfinite(value) else str(value) for value in values]
    dtype = "str" if array.dtype.kind == "U" else array.dtype.name
    kind = "scalar" if isinstance(node, np.generic) else "array"
    return {"kind": kind, "dtype": dtype, "shape": list(array.shape), "values": values}


def construct(kind: type, arguments: Mapping[str, Any]) -> Any:
    """A numpyro object. Its arguments were validated when it was first made, and validating compiles."""
    validates = "validate_args" in inspect.signature(kind).parameters
    return kind(**arguments, **({"validate_args": False} if validates else {}))


def arguments_of(node: Any) -> dict[str, Any] | None:
    """The arguments that make this numpyro object again, or None if they cannot be told.

    Arguments are numpyro's public interface, so they outlast its releases where its attributes might not.
    """
    try:
        names = [name for name in inspect.signature(type(node).__init__).parameters if name != "self"]
        unwanted = ("validate_args", "args", "kwargs", *(_RESTATED if "scale_tril" in names else ()))
        kept = {name: name if hasattr(node, name) else _KEPT_AS.get(name) for name in names if name not in unwanted}
        arguments = {name: getattr(node, attribute) for name, attribute in kept.items() if attribute}
        return arguments if _same(construct(type(node), arguments), node) else None
    except (TypeError, ValueError, AttributeError, AssertionError, NotImplementedError):
        return None


def _same(copy: Any, node: Any) -> bool:
    if isinstance(node, distributions.Distribution) and copy.shape() != node.shape():
        return False
    if isinstance(node, distributions.MultivariateNormal):  # the original may have cached the other matrices
        copy, node = (copy.loc, copy.scale_tril), (node.loc, node.scale_tril)
    pairs = zip(jax.tree.leaves(copy), jax.tree.leaves(node), strict=True)
    return all(np.allclose(first, second, rtol=1e-12, atol=0) for first, second in pairs)
