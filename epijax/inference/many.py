"""Many independent fits that share one compilation, where one failure does not lose the rest."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from epijax.checks import Check, warn
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.inference.results.posterior import Posterior
from epijax.inference.sample import Algorithm, Settings, sample_study
from epijax.runtime.errors import EpijaxError, EpijaxWarning, InputError
from epijax.runtime.jobs import run_tasks
from epijax.solve.engine import Method

_CAUSED_BY_DATA = (EpijaxError, ArithmeticError, ValueError)


class Posteriors(dict[Any, Posterior]):
    """The fits that succeeded, by name. `failures` says why each of the others did not."""

    failures: dict[Any, str]


def sample_each(
    problems: Mapping[Any, tuple[Any, Any]],
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    method: Algorithm = "nuts",
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Posteriors:
    """`sample` for each `(model, observations)`, such as one for each region.

    Models of one form are compiled once, whatever the lengths of their series.

    Args:
        executor: where to run the fits, such as a Dask client; by default here.
        checkpoint: a folder that keeps finished fits, so that the same call can resume.
    """
    settings = Settings(seed=seed, chains=chains, draws=draws, method=method)
    if not isinstance(problems, Mapping) or not all(isinstance(p, tuple) and len(p) == 2 for p in problems.values()):
        raise InputError(f"problems must be a dict of (model, observations) by name; got {type(problems).__name__}.")
    posteriors = fit_many(
        list(problems),
        lambda name: Study.checked(problems[name][0], problems[name][1], "sample_each"),
        settings,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    for name in problems:
        if name in posteriors.failures:
            warnings.warn(f"{name}: the fit failed. {posteriors.failures[name]}", EpijaxWarning, stacklevel=2)
        else:
            warn(posteriors[name].diagnostics.checks, prefix=f"{name}: ")
    return posteriors


def fit_many(names: list[Any], study_of: Callable[[Any], Study], settings: Settings, **running: Any) -> Posteriors:
    """Fit the study of each name, all padded to the longest. `running` goes to `run_tasks`."""
    posteriors, studies = Posteriors(), {}
    posteriors.failures = {}
    for name in names:
        try:
            studies[name] = study_of(name)
        except _CAUSED_BY_DATA as error:
            posteriors.failures[name] = str(error)
    room = max((study.timeline.horizon for study in studies.values()), default=0.0)
    tasks = [(dataclasses.replace(study, room=room), settings) for study in studies.values()]
    inputs = {"models and data": [(study.model, study.observations) for study, _ in tasks], "settings": settings}
    results = list(run_tasks(_fit_one, tasks, inputs=inputs, label="Fitting", **running))
    for name, (study, _), result in zip(studies, tasks, results, strict=True):
        if isinstance(result, str):
            posteriors.failures[name] = result
        else:
            (draws, scales, statistics), diagnostics, method = result
            checks = tuple(Check(kind, text, tuple(names)) for kind, text, names in diagnostics["checks"])
            posteriors[name] = Posterior(
                study,
                draws,
                scales,
                statistics,
                Diagnostics(**diagnostics | {"checks": checks}),
                Method(**method),
                settings.method,
                settings.seed,
            )
    return posteriors


def _fit_one(task: tuple[Study, Settings]) -> Any:
    """A fit as plain data, which a checkpoint can hold; or why it failed."""
    try:
        fitted = sample_study(*task)
    except _CAUSED_BY_DATA as error:
        return str(error)
    diagnostics = vars(fitted.diagnostics) | {"checks": list(map(dataclasses.astuple, fitted.diagnostics.checks))}
    return (fitted.draws, fitted.scales, fitted.statistics), diagnostics, vars(fitted.method)
