"""Replacing several files as one."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path


def replace_together(folder: str | os.PathLike[str], contents: Mapping[str, bytes]) -> None:
    """Write every file, or on any failure or Ctrl-C leave the folder's earlier files as they were."""
    home = Path(folder)
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=home) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        for name, content in contents.items():
            try:
                _write_through(new / name, content)
                if (home / name).exists():
                    shutil.copy2(home / name, old / name)
                    shutil.copymode(home / name, new / name)
            except OSError as error:  # name the user's file, not the draft
                raise OSError(error.errno, error.strerror, str(home / name)) from error
        try:
            for name in contents:
                (new / name).replace(home / name)
        except BaseException:
            for name in (name for name in contents if not (new / name).exists()):
                with contextlib.suppress(OSError):
                    (old / name).replace(home / name) if (old / name).exists() else (home / name).unlink()
            raise


def _write_through(path: Path, content: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
