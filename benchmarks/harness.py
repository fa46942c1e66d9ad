"""Timing and reporting, shared by the benchmarks. Run each as `python -m benchmarks.<name>`."""

import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

QUICK = "--quick" in sys.argv


def public_data() -> Path:
    """The folder of public data sets."""
    folder = os.environ.get("EPIJAX_DATA")
    if not folder:
        sys.exit("This benchmark needs public data: set EPIJAX_DATA to the folder that holds it.")
    return Path(folder)


def has_rstan() -> bool:
    """Whether R is here, with Stan."""
    command = ["Rscript", "-e", "library(rstan)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True, check=False).returncode


def seconds(call: Callable[[], Any]) -> float:
    """The time of one call, waiting for any JAX arrays that it returns."""
    began = time.perf_counter()
    result = call()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - began


def best_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several calls."""
    return min(seconds(call) for _ in range(repeats))


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would start from the parent's peak
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_cold_process(module: str, function: str, *arguments: Any) -> dict[str, Any]:
    """The dict that `module.function(*arguments)` returns in a new process with no compilation cache.

    It gains `process_seconds`, which counts the imports, and `peak_megabytes`.
    """
    program = (
        f"import json; from benchmarks.harness import peak_megabytes; from {module} import {function} as job; "
        f"print(json.dumps(job(*{arguments!r}) | {{'peak_megabytes': peak_megabytes()}}, default=float))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    command = [sys.executable, "-c", program, *(["--quick"] if QUICK else [])]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1]) | {"process_seconds": time.perf_counter() - began}


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table, under the versions that it was measured on."""
    print(f"\n{title} (Python {platform.python_version()}, JAX {metadata.version('jax')}, {os.cpu_count()} cores)\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(_cell(value) for value in row) + " |", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
