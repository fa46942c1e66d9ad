"""The `epijax` command. Each command imports what it needs when it runs, so `--help` stays instant."""

import atexit
import gc
import importlib
import sys
import warnings
from typing import Any

import typer

from epijax.runtime.errors import EpijaxError, EpijaxWarning
from epijax.runtime.settings import keep_compiled_code

app = typer.Typer(
    help="Fit, forecast and control epidemics.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)
for _name in ("demo", "read", "fit", "backtest", "plan", "simulate", "analyze"):
    app.command(_name)(getattr(importlib.import_module(f"epijax.cli.{_name}"), _name))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. Bad input exits 2 with one message and no traceback."""
    keep_compiled_code()
    gc.set_threshold(1_000_000)  # importing and tracing make millions of objects that all stay in use
    atexit.register(gc.freeze)  # or Python would take a second to look through them as it exits
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", EpijaxWarning)
            app(prog_name="epijax")
    except (EpijaxError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
