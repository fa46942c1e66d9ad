"""The `--scheduler` option, for commands whose work can be spread over a Dask cluster."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Annotated

import typer

from epijax.runtime.errors import InputError

Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Run on the Dask cluster whose scheduler is here, such as tcp://127.0.0.1:8786. Needs dask[distributed].",
    ),
]


@contextlib.contextmanager
def executor_at(address: str | None, *, timeout: float = 10.0) -> Iterator[Executor | None]:
    """An executor on the Dask cluster at `address`, which is left running afterwards. None for no address."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler must be an address such as tcp://127.0.0.1:8786; got an empty one.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answered at {address!r}. ({error})") from None
    with client:
        if not client.nthreads():
            typer.echo(f"The cluster at {address} has no workers yet; waiting for one.", err=True)
        yield client.get_executor(pure=False)
