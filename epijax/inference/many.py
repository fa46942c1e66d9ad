"""Many independent fits that share one compilation, where one failure does not lose the rest."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

from epijax.core.errors import EpijaxError, EpijaxWarning, InputError
from epijax.core.progress import progress_bar
from epijax.inference.posterior import Posterior
from epijax.inference.problem import Study
from epijax.inference.sample import Algorithm, Settings, sample_study

Key = TypeVar("Key", bound=Hashable)


class Posteriors(dict[Any, Posterior]):
    """The fits that succeeded, by name. `failures` holds the error of each that did not."""

    failures: dict[Any, Exception]


def sample_each(
    problems: Mapping[Any, tuple[Any, Any]],
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    method: Algorithm = "nuts",
    executor: Executor | None = None,
    progress: bool = True,
) -> Posteriors:
    """`sample` for each `(model, observations)`, such as one for each region.

    Models of one form are compiled once, whatever the lengths of their series.

    Args:
        executor: where to run the fits, such as `dask_client.get_executor()`; by default here.
    """
    settings = Settings(seed=seed, chains=chains, draws=draws, method=method)
    if not isinstance(problems, Mapping) or not all(isinstance(p, tuple) and len(p) == 2 for p in problems.values()):
        raise InputError(f"problems must be a dict of (model, observations) by name; got {type(problems).__name__}.")
    studies = share_compilation({name: attempt(Study.checked, *pair, "sample_each") for name, pair in problems.items()})
    tasks = {name: (study, settings) for name, study in studies.items()}
    results = map_fits(sample_study, tasks, executor=executor, progress=progress)
    posteriors = Posteriors({name: result for name, result in results.items() if isinstance(result, Posterior)})
    posteriors.failures = {name: result for name, result in results.items() if name not in posteriors}
    for name, result in results.items():
        for concern in result.diagnostics.warnings if name in posteriors else [f"the fit failed. {result}"]:
            warnings.warn(f"{name}: {concern}", EpijaxWarning, stacklevel=2)
    return posteriors


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or the error that the data caused. An error among the arguments is passed on."""
    for argument in arguments:
        if isinstance(argument, Exception):
            return argument
    try:
        return function(*arguments)
    except (EpijaxError, ArithmeticError, ValueError) as error:
        return error


def share_compilation(studies: Mapping[Key, Any]) -> dict[Key, Any]:
    """The studies, all padded to the longest. Errors among them stay as they are."""
    room = max((study.timeline.horizon for study in studies.values() if isinstance(study, Study)), default=0.0)
    return {
        k: dataclasses.replace(study, room=room) if isinstance(study, Study) else study for k, study in studies.items()
    }


def map_fits(
    function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]], *, executor: Executor | None, progress: bool
) -> dict[Key, Any]:
    """`attempt(function, *arguments)` for each task, in order."""
    results = {}
    with progress_bar("Fitting", len(tasks), show=progress) as tick:
        if executor is None:
            for key, arguments in tasks.items():
                results[key] = attempt(function, *arguments)
                tick(1)
            return results
        futures = {executor.submit(attempt, function, *arguments): key for key, arguments in tasks.items()}
        try:
            for future in as_completed(futures):
                results[futures[future]] = future.exception() or future.result()
                tick(1)
        finally:
            for future in futures:
                future.cancel()
    return {key: results[key] for key in tasks}
