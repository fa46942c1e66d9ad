"""Sorting series into groups of one form, and cutting those into chunks that suit a device and its memory."""

import dataclasses
import math
import os
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epijax.inference.density.coordinates import Target
from epijax.inference.density.problem import Study
from epijax.observe.censoring import with_more_nodes
from epijax.observe.timeline import Layout
from epijax.runtime.errors import InputError
from epijax.runtime.threads import current_device, on_cpu, thread_count

_CHAINS_ON_CPU, _SERIES_ON_CPU = 64, 32  # more would leave the cache
_CHAINS_ON_ACCELERATOR = 16_384
_SHARE_OF_MEMORY = 0.25  # for the chunks that run at once


def form_of(target: Target) -> Hashable:
    """What series must have in common to share a chunk. Calendars and censoring are left out: `alike` evens them up."""
    layouts = tuple(one._replace(terms=None, nodes=None, log_weights=None) for one in target.problem.layouts)
    leaves, structure = jax.tree.flatten(_with_layouts(target, layouts))
    return structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)


def alike(targets: Sequence[Target]) -> list[Target]:
    """Targets of one form, all with a calendar and censoring wherever any has them."""
    by_observation = map(_alike, zip(*(target.problem.layouts for target in targets), strict=True))
    return list(map(_with_layouts, targets, zip(*by_observation, strict=True)))


def _with_layouts(target: Target, layouts: tuple[Layout, ...]) -> Target:
    return dataclasses.replace(target, problem=dataclasses.replace(target.problem, layouts=layouts))


def _alike(layouts: Sequence[Layout]) -> Sequence[Layout]:
    if any(one.terms is not None for one in layouts):
        layouts = [one._replace(terms=np.ones_like(one.ends)) if one.terms is None else one for one in layouts]
    if count := max(0 if one.nodes is None else len(one.nodes) for one in layouts):
        filled = (with_more_nodes(one.values, one.nodes, one.log_weights, count) for one in layouts)
        layouts = [one._replace(nodes=x, log_weights=y) for one, (x, y) in zip(layouts, filled, strict=True)]
    return layouts


def chunk_width(study: Study, target: Target, count: int, chains: int, draws: int, asked: int | None) -> int:
    """How many of `count` series like this one to fit at once; 0 if even one is too large."""
    problem = target.problem
    steps = len(problem.times.values) * problem.method.substeps
    state = 4 * len(study.example.compartments) * math.prod(study.example.shape)  # with its adjoint and the flows
    rows = sum(np.size(one.values if one.nodes is None else one.nodes) for one in problem.layouts)
    need = 8 * (chains * (steps * state + 16 * rows + 4 * target.size**2 + 6 * draws * target.size) + 64 * rows)
    memory = _device_memory()
    if asked is not None:
        if min(asked, count) * need > memory:
            raise InputError(
                f"A chunk of {min(asked, count):,} series needs about {min(asked, count) * need / 1e9:.3g} GB, and "
                f"the device has {memory / 1e9:.3g} GB. Give a smaller chunk, or leave it out."
            )
        return min(asked, count)
    at_once = thread_count() if on_cpu() else 2
    if on_cpu():  # a power of two, so that batches of other sizes can share the compiled code
        fastest = min(max(1, _CHAINS_ON_CPU // chains), _SERIES_ON_CPU, 2 ** math.ceil(math.log2(count)))
    else:
        fastest = min(max(1, _CHAINS_ON_ACCELERATOR // chains), -(-count // (thread_count() // at_once)))
    return min(fastest, int(_SHARE_OF_MEMORY * memory / at_once / need))


def require_room_for_draws(studies: Sequence[Study], count: int) -> None:
    """Refuse to start if `count` draws of each study would not fit in this machine's memory."""
    need = 8 * count * sum(math.prod(site["shape"]) for study in studies for site in study.sites.values())
    if need > _host_memory():
        raise InputError(
            f"{count:,} draws for each of {len(studies):,} series need about {need / 1e9:.3g} GB, and this machine has "
            f"{_host_memory() / 1e9:.3g} GB. Ask for fewer chains or draws, or fit the series in parts and save each."
        )


def _host_memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def _device_memory() -> float:
    statistics: dict[str, Any] = current_device().memory_stats() or {}
    return statistics.get("bytes_limit") or min(_host_memory(), 2.0**40)
