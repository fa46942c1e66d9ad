"""A progress bar that shows only where someone is watching."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str, total: int, *, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that records work done. The bar grows if there proves to be more than `total`."""
    if not show or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)

        def tick(amount: int) -> None:
            state = bar.tasks[0]
            if state.total is not None and state.completed + amount > state.total:
                bar.update(task, total=state.total + total)
            bar.advance(task, amount)

        yield tick
