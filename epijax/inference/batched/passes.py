"""Fitting many series in passes: all in chunks, and then those that need more care in chunks of their own."""

import collections
import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.inference.batched.attempts import Attempt, Chunk, Job, run_chunk
from epijax.inference.batched.chunks import alike, chunk_width, form_of
from epijax.inference.batched.stack import Member
from epijax.inference.density.coordinates import Target
from epijax.inference.density.problem import Study
from epijax.runtime.errors import CAUSED_BY_DATA, InputError
from epijax.runtime.jobs import run_tasks
from epijax.runtime.threads import on_cpu, thread_count
from epijax.solve.engine import Method

# Below these, compiling a batch takes longer than fitting one at a time.
_FEWEST_TO_SAMPLE, _FEWEST_TO_FIT, _FEWEST_CHAINS = 32, 64, 16
_MOST_PASSES = 5


def checked_choice(vectorized: object) -> bool | None:
    """`vectorized`, if it is True, False or None."""
    if vectorized is not None and not isinstance(vectorized, bool | np.bool_):
        raise InputError(f"vectorized must be True, False, or None for the faster; got {vectorized!r}.")
    return None if vectorized is None else bool(vectorized)


def is_faster_in_lockstep(series: int, job: Job) -> bool:
    """Whether this many series of one form repay the compiling, on the current device."""
    if on_cpu():
        return series >= (_FEWEST_TO_SAMPLE if job.draws else _FEWEST_TO_FIT)
    return series * job.chains >= _FEWEST_CHAINS


def fit_in_lockstep(
    studies: Mapping[Any, Study],
    job: Job,
    vectorized: bool | None,
    *,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tick: Callable[[int], None] | None = None,
    **running: Any,
) -> dict[Any, dict[str, Any]]:
    """The plain results, by name, of the series that lockstep suits. The caller fits the others one at a time.

    `running` goes to `run_tasks`, and each pass has a folder of its own under `checkpoint`.
    """
    if vectorized is False or not (vectorized or is_faster_in_lockstep(len(studies), job)):
        return {}
    pending = {name: Attempt(study.first_method().substeps, job.precision) for name, study in studies.items()}
    results: dict[Any, dict[str, Any]] = {}
    widths: dict[Hashable, int] = {}
    for number in range(_MOST_PASSES):
        chunks, names = [], []
        for (_, attempt), targets in _groups(studies, pending).items():
            if number == 0 and not (vectorized or is_faster_in_lockstep(len(targets), job)):
                continue
            is_few = len(targets) * job.chains < _FEWEST_CHAINS and 2 * len(targets) < len(studies)
            if number > 0 and is_few and attempt.precision == job.precision:
                continue
            listed, first = list(targets), next(iter(targets))
            evened = dict(zip(listed, alike(list(targets.values())), strict=True))
            members = [Member(studies[name], evened[name], _key(job.seed, name)) for name in listed]
            width = chunk_width(studies[first], evened[first], len(listed), job.chains, job.draws, chunk)
            width = widths.setdefault(form_of(evened[first]), width)  # to share the first pass's compiled code
            for start in range(0, len(listed), width) if width else ():
                chunks.append(Chunk(members[start : start + width], width, job, attempt))
                names.append(listed[start : start + width])
        outcomes = run_tasks(
            run_chunk if tick is None else functools.partial(run_chunk, tick=tick),
            chunks,
            checkpoint=None if checkpoint is None or not chunks else Path(checkpoint, f"pass-{number + 1}"),
            inputs={"series in each chunk": repr(names), "attempts": [tuple(one.attempt) for one in chunks]},
            label="Fitting again" if number else "Fitting",
            threads=thread_count(),
            **running,
        )
        found = {name: x for part, xs in zip(names, outcomes, strict=True) for name, x in zip(part, xs, strict=True)}
        results |= {name: outcome for name, outcome in found.items() if isinstance(outcome, dict)}
        pending = {name: Attempt(*outcome) for name, outcome in found.items() if isinstance(outcome, tuple)}
    return results


def _groups(
    studies: Mapping[Any, Study], attempts: Mapping[Any, Attempt]
) -> dict[tuple[Hashable, Attempt], dict[Any, Target]]:
    """The targets by form and attempt, with the slowest attempts first."""
    groups: dict[tuple[Hashable, Attempt], dict[Any, Target]] = collections.defaultdict(dict)
    for name, attempt in sorted(attempts.items(), key=lambda item: -item[1].effort):
        with contextlib.suppress(*CAUSED_BY_DATA):  # the fit alone will say why
            target = Target.of(studies[name], Method(attempt.substeps))
            groups[form_of(target), attempt][name] = target
    return groups


def _key(seed: int, name: object) -> np.ndarray:
    """Random bits that depend on the series' name, and not on its place among the others."""
    return np.frombuffer(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8], np.uint32)
