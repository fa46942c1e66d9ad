"""Independent tasks, run here or on any `concurrent.futures.Executor`, with a folder that lets a job resume."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from epijax.runtime.checkpoint import Checkpoint
from epijax.runtime.errors import InputError
from epijax.runtime.progress import progress_bar
from epijax.runtime.threads import with_this_device

# Results wait in memory for their turn, so only this many tasks are handed out ahead of the next one due.
_AHEAD_ON_EXECUTOR = 512
_AHEAD_PER_THREAD = 2


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    *,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    inputs: object = None,
    label: str = "Working",
    progress: bool = True,
    threads: int = 1,
) -> Iterator[Any]:
    """Yield `function(task)` for each task, in order. An error cancels the tasks not yet started.

    Args:
        function: for other processes, one defined in a module, or a `functools.partial` of one. Warnings
            raised there are not passed on: return them. For a checkpoint it returns what `Checkpoint` can hold.
        executor: where to run the tasks; by default in this process, on `threads` threads.
        checkpoint: a folder that keeps each finished task, so that the same call later skips them.
        inputs: everything that decides the results, by name. A folder made for other inputs is refused.
    """
    executor = checked_executor(executor)
    kept = None if checkpoint is None else Checkpoint(checkpoint, inputs, len(tasks))
    with contextlib.ExitStack() as stack:
        tick = stack.enter_context(progress_bar(label, len(tasks), show=progress and len(tasks) > 1))
        ahead = _AHEAD_ON_EXECUTOR
        if executor is None and min(threads, len(tasks)) > 1:
            executor, ahead = stack.enter_context(ThreadPoolExecutor(threads)), threads * _AHEAD_PER_THREAD + 1
            function = with_this_device(function)
        running: dict[Future, int] = {}
        stack.callback(lambda: [future.cancel() for future in running])
        finished: dict[int, Any] = {}

        def finish(index: int, result: object) -> None:
            if kept:
                kept.save(index, result)
            finished[index] = result
            tick(1)

        def start(index: int) -> None:
            if kept and (found := kept.load(index)):
                finished[index] = found[0]
                tick(1)
            elif executor is None:
                finish(index, function(tasks[index]))
            else:
                running[executor.submit(_Task.perform, _Task(function, tasks[index]))] = index

        started = 0
        for due in range(len(tasks)):
            while started < min(len(tasks), due + (1 if executor is None else ahead)):
                start(started)
                started += 1
            while due not in finished:
                done = wait(running, return_when=FIRST_COMPLETED).done
                for future in sorted(done, key=lambda future: future.exception() is not None):  # keep, then raise
                    finish(running.pop(future), future.result())
            yield finished.pop(due)


def checked_executor(executor: object) -> Executor | None:
    """`executor`, if it is one or None. A Dask client is turned into one."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client; got {executor!r}.")
    return executor


class _Task:
    """A call, with the precision of the process that asked for it. Opaque, so that Dask leaves its parts alone."""

    def __init__(self, function: Callable[[Any], Any], argument: object) -> None:
        self.function, self.argument = function, argument
        self.float64 = jax.config.read("jax_enable_x64")

    def perform(self) -> object:
        if jax.config.read("jax_enable_x64") != self.float64:
            jax.config.update("jax_enable_x64", self.float64)  # for the process, as a task may start threads
        return self.function(self.argument)
