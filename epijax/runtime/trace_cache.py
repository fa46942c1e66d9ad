"""Keeping traced functions on disk. JAX's own cache spares a later process the compiling, but not the tracing.

An entry is named by everything that can change a trace: the function, its static inputs, the shapes, epijax's
source and the libraries' versions. A user's own code cannot be named so, and is traced every time.
"""

import collections
import contextlib
import functools
import hashlib
import importlib
import json
import os
import sys
import types
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epijax.runtime import settings
from epijax.runtime.arrays import Array
from epijax.runtime.files import write_atomically
from epijax.runtime.threads import current_device, on_cpu
from epijax.runtime.tree_json import Json, from_json, to_json

_TRACED_THROUGH = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "optax", "numpyro", "numpy", "scipy")
_NAMEABLE = ("epijax", "numpyro", "optax")


class ForeignError(Exception):
    """A tree holds code or an object that a name cannot stand for, such as a user's own model."""


def traced_once(function: Callable[..., Any], arguments: tuple[Any, ...], static: PyTree) -> Callable[..., Any]:
    """`function`, or its trace for arguments like these from disk. `static` is all that it closes over."""
    if settings.trace_folder is None:
        return function
    inputs, layout = jax.tree.flatten(arguments)
    try:
        types_of_inputs = [str(jax.typeof(leaf)) for leaf in inputs]
        identity = [_environment(), current_device().platform, describe(static), describe(layout), types_of_inputs]
        path = settings.trace_folder / hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        content = _read(path) or _write(path, _export(function, layout, inputs))
        header, _, program = content.partition(b"\n")
        results, exported = rebuild(json.loads(header)), jax.export.deserialize(bytearray(program))
    except ForeignError:
        return function

    # The first process runs the stored form too, so that the next finds it compiled.
    @functools.wraps(function)
    def stored(*arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(results, exported.call(*jax.tree.leaves(arguments)))

    return stored


def describe(tree: PyTree) -> Json:
    """Everything in `tree`, such that two trees with one description give the same traced code."""
    return to_json(tree, _describe_object)


def rebuild(description: Json) -> PyTree:
    """The tree with this description. It may hold containers, records and plain values."""
    return from_json(description, _rebuild_object)


def _name(code: type | types.FunctionType) -> list[str]:
    module, name = code.__module__, code.__qualname__
    if module.partition(".")[0] not in _NAMEABLE or getattr(sys.modules[module], name, None) is not code:
        raise ForeignError(name)  # a closure has state of its own
    return [module, name]


def _describe_object(node: object) -> Json:
    if isinstance(node, PyTreeDef):
        return {"treedef": describe(jax.tree.unflatten(node, [0] * node.num_leaves))}
    if isinstance(node, np.ndarray | np.generic) and node.dtype.kind in "biuf":
        return {"array": node.tolist(), "dtype": node.dtype.name, "shape": node.shape}
    if isinstance(node, type | types.FunctionType):
        return {"code": _name(node)}
    if isinstance(node, dict) and type(node) in (dict, collections.OrderedDict):
        return {f"{type(node).__name__} items": describe(list(node.items()))}
    kind = _name(type(node))
    if not hasattr(node, "_asdict") and not hasattr(node, "__dict__"):
        raise ForeignError(kind[1])
    fields = node._asdict() if hasattr(node, "_asdict") else vars(node)
    return {"class": kind, "fields": describe(dict(sorted(fields.items())))}


def _rebuild_object(description: Json) -> object:
    match description:
        case {"treedef": tree}:
            return jax.tree.structure(rebuild(tree))
        case {"dict items": items}:
            return dict(rebuild(items))
        case {"class": [module, name], "fields": fields} if module.partition(".")[0] in _NAMEABLE:
            kind = getattr(importlib.import_module(module), name)
            if issubclass(kind, tuple):
                return kind(**rebuild(fields))
            record = object.__new__(kind)  # as JAX rebuilds it: the checks in __init__ would refuse placeholders
            vars(record).update(rebuild(fields))
            return record
    raise ForeignError(str(description))


@functools.cache
def _environment() -> list[Any]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    options = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return [source.hexdigest(), [metadata.version(name) for name in _TRACED_THROUGH], options]


def _export(function: Callable[..., Any], layout: PyTreeDef, inputs: list[Array]) -> bytes:
    header = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        outputs, results = jax.tree.flatten(function(*jax.tree.unflatten(layout, leaves)))
        header.append(json.dumps(describe(results)).encode())
        return outputs

    try:
        program = jax.export.export(jax.jit(flat), platforms=["cpu"] if on_cpu() else None)(*inputs).serialize()
    except (NotImplementedError, ValueError) as error:  # such as diffeqsolve's callbacks; a real fault recurs in jit
        raise ForeignError(str(error)) from error
    return header[0] + b"\n" + bytes(program)


def _read(path: Path) -> bytes | None:
    try:
        return zlib.decompress(path.read_bytes())  # its checksum finds damage
    except (OSError, zlib.error):
        return None


def _write(path: Path, content: bytes) -> bytes:
    with contextlib.suppress(OSError), write_atomically(path) as draft:  # a full disk costs time, not correctness
        draft.write_bytes(zlib.compress(content, 1))
    return content
