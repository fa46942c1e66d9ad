"""Keeping traced functions on disk. JAX's own cache spares a later process the compiling, but not the tracing.

An entry is named by everything that can change a trace: the function, its static inputs, the shapes, epijax's
source and the libraries' versions. A user's own code cannot be named so, and is traced every time.
"""

import contextlib
import functools
import hashlib
import json
import os
import tempfile
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from epijax.runtime import settings
from epijax.runtime.tree_json import ForeignError, outline, rebuild

_TRACED_THROUGH = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "optax", "numpyro", "numpy", "scipy")


def traced_once(function: Callable[..., Any], arguments: tuple[Any, ...], static: Any) -> Callable[..., Any]:
    """`function`, or its trace for arguments like these from disk. `static` is all that it closes over."""
    if settings.trace_folder is None:
        return function
    inputs, layout = jax.tree.flatten(arguments)
    try:
        identity = [_environment(), outline(static), outline(layout), [str(jax.typeof(leaf)) for leaf in inputs]]
        path = settings.trace_folder / hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        content = _read(path) or _write(path, _export(function, layout, inputs))
        header, _, program = content.partition(b"\n")
        results, exported = rebuild(json.loads(header)), jax.export.deserialize(bytearray(program))
    except ForeignError:
        return function

    # The first process runs the stored form too, so that the next finds it compiled.
    @functools.wraps(function)
    def stored(*arguments: Any) -> Any:
        return jax.tree.unflatten(results, exported.call(*jax.tree.leaves(arguments)))

    return stored


@functools.cache
def _environment() -> list[Any]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    options = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return [source.hexdigest(), [metadata.version(name) for name in _TRACED_THROUGH], jax.default_backend(), options]


def _export(function: Callable[..., Any], layout: Any, inputs: list[Any]) -> bytes:
    header = []

    def flat(*leaves: Any) -> list[Any]:
        outputs, results = jax.tree.flatten(function(*jax.tree.unflatten(layout, leaves)))
        header.append(json.dumps(outline(results)).encode())
        return outputs

    try:
        program = jax.export.export(jax.jit(flat))(*inputs).serialize()
    except (NotImplementedError, ValueError) as error:  # such as diffeqsolve's callbacks; a real fault recurs in jit
        raise ForeignError(str(error)) from error
    return header[0] + b"\n" + bytes(program)


def _read(path: Path) -> bytes | None:
    try:
        return zlib.decompress(path.read_bytes())  # its checksum finds damage
    except (OSError, zlib.error):
        return None


def _write(path: Path, content: bytes) -> bytes:
    with contextlib.suppress(OSError):  # a full disk costs time, not correctness
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "draft").write_bytes(zlib.compress(content, 1))
            Path(scratch, "draft").replace(path)
    return content
