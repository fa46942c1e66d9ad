"""Every process-wide setting that epijax touches. Nothing here imports JAX."""

import os
import sys
from pathlib import Path

# XLA's CPU back end compiles a loop into one kernel only below this size, and otherwise dispatches it
# operation by operation, which is 10 to 30 times slower for a solver's step.
_LOOP_OPTION = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

trace_folder: Path | None = None
"""Where `runtime.trace_cache` keeps traced functions, if anywhere."""


def configure_jax() -> None:
    """Turn on float64 and whole-loop compilation, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        _set_option("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("EPIJAX_XLA_FLAGS") != "0" and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_OPTION}".strip()


def keep_compiled_code() -> None:
    """Keep traced and compiled code on disk between runs of the command line."""
    global trace_folder
    if os.environ.get("EPIJAX_CACHE") == "0" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epijax"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return  # a read-only home costs time, not correctness
    trace_folder = folder / "traces"
    _set_option("jax_compilation_cache_dir", str(folder))
    _set_option("jax_persistent_cache_min_compile_time_secs", 0.0)


def _set_option(name: str, value: bool | float | str) -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)
