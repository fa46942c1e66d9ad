"""A posterior as the groups of labelled arrays that ArviZ expects."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import epijax
from epijax.runtime.errors import EpijaxError

if TYPE_CHECKING:
    from epijax.inference.results.posterior import Posterior
    from epijax.observe.observations import Observation

_SAMPLE = ("chain", "draw")


class Variable(NamedTuple):
    """An array with a name for each axis. One named after its only axis holds that axis's labels."""

    dimensions: tuple[str, ...]
    values: np.ndarray


Group = dict[str, Variable]


def variable_name(name: str) -> str:
    """`name` with whatever netCDF forbids, or ArviZ has taken, written as %XX."""
    escaped = re.sub(r"[%/\x00-\x1f\x7f]| $", lambda found: f"%{ord(found[0]):02X}", name)
    return escaped if re.match(r"\w", escaped) and name not in _SAMPLE else f"_%{escaped}"


def draws_group(draws: Mapping[str, np.ndarray]) -> Group:
    """Arrays shaped (chain, draw, ...)."""
    group: Group = {}
    for name, values in draws.items():
        stored = variable_name(name)
        dimensions = (*_SAMPLE, *(f"{stored}_dim_{axis}" for axis in range(values.ndim - 2)))
        group |= {axis: Variable((axis,), np.arange(n)) for axis, n in zip(dimensions, values.shape, strict=True)}
        group[stored] = Variable(dimensions, np.asarray(values))
    return group


def _row_labels(posterior: "Posterior", seen: "Observation") -> tuple[str, np.ndarray]:
    timeline = posterior.study.timeline
    index = timeline.index(timeline.ends(seen.data, float(seen.start)))
    return f"{variable_name(seen.name)}_{index.name}", index.to_numpy()


def observed_group(posterior: "Posterior") -> Group:
    """Each series by date, with NaN where it is missing."""
    group: Group = {}
    for seen in posterior.observations:
        name, values = variable_name(seen.name), seen.data.values
        axis, labels = _row_labels(posterior, seen)
        group[axis] = Variable((axis,), labels)
        others = tuple(f"{name}_dim_{number}" for number in range(1, values.ndim))
        if seen.data.columns:
            group[others[0]] = Variable(others, np.array(seen.data.columns))
        group[name] = Variable((axis, *others), values)
    return group


def _pointwise_groups(posterior: "Posterior") -> tuple[Group, Group]:
    """The values that are not missing, each series along one axis, and their log likelihood."""
    observed: Group = {}
    likelihood: Group = {}
    for seen, values in zip(posterior.observations, posterior.log_likelihood().values(), strict=True):
        name, reports = variable_name(seen.name), seen.data.reports().values
        present = ~np.isnan(reports)
        axis, labels = _row_labels(posterior, seen)
        if present.ndim > 1:
            axis, labels = f"{name}_point", np.arange(present.size).reshape(present.shape)
        observed[axis] = likelihood[axis] = Variable((axis,), labels[present])
        observed[name] = Variable((axis,), reports[present])
        likelihood[name] = Variable((*_SAMPLE, axis), values[:, :, present])
        likelihood |= {axis: Variable((axis,), np.arange(n)) for axis, n in zip(_SAMPLE, values.shape, strict=False)}
    return observed, likelihood


def to_arviz(posterior: "Posterior") -> Any:
    """An `InferenceData` with ArviZ 0.x, and the `DataTree` that took its place with ArviZ 1."""
    try:
        import arviz
    except ImportError as error:
        raise EpijaxError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    import xarray

    groups = {"posterior": draws_group(posterior.draws), "sample_stats": draws_group(posterior.statistics)}
    groups["observed_data"], groups["log_likelihood"] = _pointwise_groups(posterior)
    made_by = {"inference_library": "epijax", "inference_library_version": epijax.__version__}
    datasets: dict[str, Any] = {
        name: xarray.Dataset({key: tuple(variable) for key, variable in group.items()}, attrs=made_by)
        for name, group in groups.items()
        if group
    }
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )
