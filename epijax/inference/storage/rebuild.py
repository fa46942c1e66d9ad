"""Objects from their description. Nothing in a description is ever evaluated or imported."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epijax.core.schedules import Function
from epijax.inference.storage.describe import ARRAY_KINDS, construct
from epijax.inference.storage.migrations import migrated
from epijax.inference.storage.names import NUMPYRO_BASES, RENAMED_FIELDS, find_class
from epijax.runtime.errors import InputError

_UPGRADE = "It may come from a later release: upgrade epijax and numpyro."


@dataclasses.dataclass(frozen=True)
class Rebuilder:
    """Builds what `Describer` described, given the user's own `classes` and the `supplied` functions."""

    classes: Mapping[str, type]
    supplied: Mapping[str, Any]

    def build(self, node: Any) -> Any:
        """The object that this JSON describes."""
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "float":
                return float(node["value"])
            case "array":
                return _array(node)
            case "scalar":
                return _array(node)[()]
            case "timestamp":
                return pd.Timestamp(node["value"])
            case "list":
                return [self.build(item) for item in node["items"]]
            case "tuple":
                return tuple(self.build(item) for item in node["items"])
            case "dict":
                return {self.build(key): self.build(item) for key, item in node["items"]}
            case "supplied":
                return self.supplied[node["name"]]
            case "object":
                return self._object(node)
        raise InputError(f"it holds a value of the unknown kind {node['kind']!r}. {_UPGRADE}")

    def each(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The objects that these describe, under the same names."""
        return {name: self.build(value) for name, value in fields.items()}

    def _object(self, node: Mapping[str, Any]) -> Any:
        library, name = node["library"], node["class"]
        kind = self.classes[name] if library is None else find_class(library, name)
        if kind is None:
            raise InputError(f"it names the class {name!r}, which {library} does not offer for loading. {_UPGRADE}")
        fields = self.each(node["fields"])
        fields = migrated(name, fields) if library == "epijax" else fields
        if issubclass(kind, NUMPYRO_BASES):
            return construct(kind, fields)
        if kind is Function:
            return Function.wrap("A function in parameters", fields["function"])
        if issubclass(kind, tuple):
            return kind(**fields)
        built = object.__new__(kind)  # as JAX rebuilds a module: __init__ may take other arguments than its fields
        for field, value in with_defaults(kind, fields, own=library is None).items():
            object.__setattr__(built, field, value)
        return built


def with_defaults(kind: type, stored: Mapping[str, Any], *, own: bool = False) -> dict[str, Any]:
    """Every field of a dataclass: the stored value, or the default of a field added since."""
    name = kind.__name__
    values = {field if own else RENAMED_FIELDS.get((name, field), field): value for field, value in stored.items()}
    declared = {field.name: field for field in dataclasses.fields(kind)}
    advice = "Pass the class as it was when the fit was saved." if own else _UPGRADE
    for extra in values.keys() - declared.keys():
        raise InputError(f"it gives {name} the field {extra!r}, which that class does not have. {advice}")
    for field in (declared[absent] for absent in declared.keys() - values.keys()):
        if field.default_factory is not dataclasses.MISSING:
            values[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            values[field.name] = field.default
        else:
            raise InputError(f"it has no value for {name}'s field {field.name!r}, which has no default. {advice}")
    return values


def _array(node: Mapping[str, Any]) -> np.ndarray:
    dtype = np.dtype(node["dtype"])
    if dtype.kind not in ARRAY_KINDS:
        raise ValueError(f"an array of {dtype}")
    return np.array(node["values"], dtype).reshape(node["shape"])
