"""A folder of finished tasks: `job.json`, which says what job it is, and one `.npz` file for each task."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from epijax import __version__
from epijax.runtime.arrays import float_type
from epijax.runtime.errors import InputError
from epijax.runtime.files import write_atomically
from epijax.runtime.fingerprint import fingerprint
from epijax.runtime.tree_json import Json, from_json, to_json

FORMAT = 1


class Checkpoint:
    """The results of `count` tasks that depend on `inputs`.

    A result is made of arrays, numbers, strings and None, in lists, tuples and dicts with string keys.
    """

    def __init__(self, folder: str | os.PathLike[str], inputs: object, count: int) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder; got {folder!r}.")
        self.folder = Path(folder)
        named = dict(inputs) if isinstance(inputs, Mapping) else {"inputs": inputs}
        named |= {"number of tasks": count, "precision": float_type().name, "epijax version": __version__}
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

    def save(self, index: int, result: PyTree) -> None:
        """Keep a result. The file is whole or absent, whenever the process dies."""
        arrays: dict[str, Any] = {}

        def set_aside(node: object) -> Json:
            if not isinstance(node, np.ndarray | np.generic | jax.Array) or np.asarray(node).dtype.hasobject:
                raise TypeError(
                    f"A checkpoint holds arrays, numbers and strings in dicts, lists and tuples; got {node!r}."
                )
            arrays[name := f"array_{len(arrays)}"] = np.asarray(node)
            return {"array": name}

        layout = json.dumps({"job": self._stamp, "task": index, "result": to_json(result, set_aside)})
        with write_atomically(self._path(index)) as draft:
            np.savez(draft, outline=np.array(layout), **arrays)

    def load(self, index: int) -> tuple[PyTree] | None:
        """`(result,)`, or None if the task has no file that is whole and its own."""
        try:
            with self._path(index).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                saved = json.loads(str(arrays["outline"]))
                is_own = (saved["job"], saved["task"]) == (self._stamp, index)
                return (from_json(saved["result"], lambda node: arrays[node["array"]]),) if is_own else None
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, ValueError, KeyError, TypeError):
            return None
