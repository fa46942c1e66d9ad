"""What the command sets up for its whole process, before it reads its arguments."""

import atexit
import gc
import importlib
from typing import TYPE_CHECKING

from epijax.runtime import settings
from epijax.runtime.disk_cache import keep_compiled_code

if TYPE_CHECKING:
    from epijax.inference.density.log_density import Density


def prepare_process() -> None:
    """Settings that suit a short-lived process, and that a library must not make for its caller."""
    keep_compiled_code()
    settings.while_compiling = _prepare_for_the_results
    gc.set_threshold(1_000_000)  # importing and tracing make millions of objects that all stay in use
    atexit.register(gc.freeze)  # or Python would take a second to look through them as it exits


def import_while_compiling(module: str) -> None:
    """Load a module that is needed after the fit, while the first fit waits for its compiled code."""

    def prepare(density: "Density") -> None:
        _prepare_for_the_results(density)
        importlib.import_module(module)

    if settings.while_compiling is not None:
        settings.while_compiling = prepare


def _prepare_for_the_results(density: "Density") -> None:
    """Every command that fits goes on to Rt or a forecast, which can compile on the core that the gradient leaves."""
    from epijax.inference.results.replay import start_usual_replay

    if not density.target.shape:  # with groups the method often changes, and the work would be lost
        start_usual_replay(density.study, density.method)
