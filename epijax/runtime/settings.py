"""The process-wide settings of the library, and those that the command adds. Nothing here imports JAX."""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# XLA's CPU back end compiles a loop into one kernel only below this size, and otherwise dispatches it
# operation by operation, which is 10 to 30 times slower for a solver's step.
_LOOP_OPTION = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=8000000"

trace_folder: Path | None = None
"""Where `runtime.trace_cache` keeps traced functions, if anywhere."""

while_compiling: Callable[[Any], None] | None = None
"""What the command prepares for later, given the `Density` of its first fit, while that compiles."""


def configure_jax() -> None:
    """Turn on float64 and whole-loop compilation, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        set_option("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("EPIJAX_XLA_FLAGS") != "0" and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_OPTION}".strip()


def dispatch_on_the_calling_thread() -> None:
    """Have JAX run compiled code on a CPU at once, unless the user has chosen otherwise. JAX must be imported.

    Handing each call to another thread and back takes as long as a small model's gradient.
    """
    chosen = os.environ.get("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")  # JAX itself reads no such variable
    if chosen.lower() in ("0", "false"):
        set_option("jax_cpu_enable_async_dispatch", False)


@contextlib.contextmanager
def without_collecting_garbage() -> Iterator[None]:
    """Tracing makes many objects, which set off a search of all the others. That can wait until XLA is compiling."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def do_while_compiling(density: object) -> None:
    """Call `while_compiling`, the first time only."""
    global while_compiling
    task, while_compiling = while_compiling, None
    if task is not None:
        task(density)


def set_option(name: str, value: bool | float | str) -> None:
    """Set one of JAX's options, whether or not it has been imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)
