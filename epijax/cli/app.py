"""The `epijax` command. Each command imports what it needs when it runs, so `--help` stays instant."""

import importlib
import importlib.util
import sys
import warnings
from typing import Any

import typer

from epijax.core.errors import EpijaxError, EpijaxWarning
from epijax.core.settings import keep_compiled_code

app = typer.Typer(
    help="Fit, forecast and control epidemics.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)
for _name in ("demo", "read", "fit", "backtest", "plan", "simulate", "analyze"):
    if importlib.util.find_spec(f"epijax.cli.{_name}"):
        app.command(_name)(getattr(importlib.import_module(f"epijax.cli.{_name}"), _name))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. Bad input exits 2 with one message and no traceback."""
    keep_compiled_code()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", EpijaxWarning)
            app(prog_name="epijax")
    except (EpijaxError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
