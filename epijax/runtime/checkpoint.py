"""A folder of finished tasks: `job.json`, which says what job it is, and one `.npz` file for each task."""

import dataclasses
import datetime
import dis
import enum
import functools
import hashlib
import json
import os
import types
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import epijax
from epijax.core.unknown import is_distribution
from epijax.runtime.arrays import float_type
from epijax.runtime.errors import InputError

FORMAT = 1


class Checkpoint:
    """The results of `count` tasks that depend on `inputs`.

    A result is made of arrays, numbers, strings and None, in lists, tuples and dicts with string keys.
    """

    def __init__(self, folder: str | os.PathLike[str], inputs: Any, count: int) -> None:
        from epijax.data.write import write_atomically

        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder; got {folder!r}.")
        self.folder = Path(folder)
        named = dict(inputs) if isinstance(inputs, Mapping) else {"inputs": inputs}
        named |= {"number of tasks": count, "precision": float_type().name, "epijax version": epijax.__version__}
        prints = {name: fingerprint(value) for name, value in named.items()}
        self._stamp = fingerprint(prints)
        record = self.folder / "job.json"
        if record.exists():
            self._check(record, prints)
        elif self.folder.is_file() or any(self.folder.glob("task-*.npz")):
            raise InputError(f"checkpoint must be a new folder, or one that holds a job.json; got {str(folder)!r}.")
        else:
            with write_atomically(record) as draft:
                draft.write_text(json.dumps({"format": FORMAT, "inputs": prints}, indent=1), encoding="utf-8")

    def _check(self, record: Path, prints: Mapping[str, str]) -> None:
        advice = "Give another folder, or delete this one to start again."
        try:
            saved = json.loads(record.read_text(encoding="utf-8"))
            if saved["format"] != FORMAT:
                raise InputError(f"{record} has format {saved['format']!r}; this epijax reads {FORMAT}. {advice}")
            changed = [name for name in {**saved["inputs"], **prints} if saved["inputs"].get(name) != prints.get(name)]
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{record} is not the record of an epijax job. {advice}") from None
        if changed:
            raise InputError(f"{self.folder} holds a job with other inputs (changed: {', '.join(changed)}). {advice}")

    def _path(self, index: int) -> Path:
        return self.folder / f"task-{index:06d}.npz"

    def save(self, index: int, result: Any) -> None:
        """Keep a result. The file is whole or absent, whenever the process dies."""
        from epijax.data.write import write_atomically

        arrays: dict[str, Any] = {}
        outline = json.dumps({"job": self._stamp, "task": index, "result": _outline(result, arrays)})
        with write_atomically(self._path(index)) as draft:
            np.savez(draft, outline=np.array(outline), **arrays)

    def load(self, index: int) -> tuple[Any] | None:
        """`(result,)`, or None if the task has no file that is whole and its own."""
        try:
            with self._path(index).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                saved = json.loads(str(arrays["outline"]))
                is_own = (saved["job"], saved["task"]) == (self._stamp, index)
                return (_filled(saved["result"], arrays),) if is_own else None
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, ValueError, KeyError, TypeError):
            return None


def _outline(node: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(node, np.ndarray | np.generic | jax.Array) and not np.asarray(node).dtype.hasobject:
        arrays[name := f"array_{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
        return {"dict": {key: _outline(value, arrays) for key, value in node.items()}}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(item, arrays) for item in node]}
    if node is None or isinstance(node, str | int | float):
        return {"value": node}
    raise TypeError(f"A checkpoint holds arrays, numbers and strings in dicts, lists and tuples; got {node!r}.")


def _filled(outline: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    ((kind, content),) = outline.items()
    if kind == "dict":
        return {key: _filled(value, arrays) for key, value in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_filled(item, arrays) for item in content)
    return arrays[content] if kind == "array" else content


def fingerprint(thing: Any) -> str:
    """A digest of data, models, priors and functions that is the same in every process.

    A function counts with its code and the variables that it reads; a user's class with its methods.
    """
    digest = hashlib.sha256()

    def add(node: Any, parents: tuple[int, ...]) -> None:
        parts = [] if id(node) in parents else _parts(node)
        if isinstance(parts, bytes):
            digest.update(b"%d:" % len(parts) + parts)
            return
        digest.update(f"{type(node).__name__}({len(parts)})".encode())
        for part in parts:
            add(part, (*parents, id(node)))

    add(thing, ())
    return digest.hexdigest()


_PLAIN = str | bytes | int | float | complex | range | enum.Enum | datetime.date | datetime.timedelta | Path | np.dtype
_LIBRARIES = {"builtins", "abc", "epijax", "jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "equinox"}


def _parts(node: Any) -> bytes | list[Any]:
    if node is None or isinstance(node, _PLAIN):
        return repr(node).encode()
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = np.asarray(node)
        content = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return [array.dtype.str, array.shape, content]
    if isinstance(node, Mapping):
        return list(node.items())
    if isinstance(node, list | tuple):
        return list(node)
    if isinstance(node, set | frozenset):
        return sorted(map(fingerprint, node))
    if isinstance(node, types.ModuleType):
        return node.__name__.encode()
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if isinstance(node, types.MethodType):
        return [node.__func__, node.__self__]
    if isinstance(node, property):
        return [node.fget]
    if isinstance(node, types.CodeType):
        return [node.co_code, node.co_consts, node.co_names]
    if isinstance(node, type | types.FunctionType):
        return _definition(node)
    if hasattr(node, "__wrapped__"):
        return [node.__wrapped__]
    if hasattr(node, "to_numpy"):  # pandas
        return [node.to_numpy(), *(getattr(node, labels, None) for labels in ("index", "columns"))]
    if dataclasses.is_dataclass(node):
        return [type(node), *(getattr(node, field.name, None) for field in dataclasses.fields(node))]
    if is_distribution(node):  # it flattens in an order that differs by process, and caches values in __dict__
        fields = sorted({*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()})
        return [type(node), {name: getattr(node, name, None) for name in fields}]
    return [type(node), getattr(node, "__name__", None), getattr(node, "__dict__", None)]


def _definition(node: Any) -> list[Any]:
    is_library = str(node.__module__).split(".")[0] in _LIBRARIES
    if isinstance(node, type):
        own = {} if is_library else {name: item for name, item in vars(node).items() if not name.startswith("_abc")}
        members = {name: item for name, item in own.items() if name == "__call__" or not name.startswith("__")}
        return [node.__qualname__, members, () if is_library else node.__bases__]
    if is_library and "<locals>" not in node.__qualname__:
        return [node.__qualname__]
    read = {} if is_library else {name: node.__globals__.get(name) for name in _names_in(node.__code__)}
    cells = [cell.cell_contents for cell in node.__closure__ or ()]
    return [node.__code__, node.__defaults__, node.__kwdefaults__, cells, read]


def _names_in(code: types.CodeType) -> list[str]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return own + [name for inner in code.co_consts if isinstance(inner, types.CodeType) for name in _names_in(inner)]
