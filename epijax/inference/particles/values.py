"""The `parameters=` of a particle filter: values by name, in place of priors or of numbers."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from epijax.core.model import Model
from epijax.core.numbers import known_numbers
from epijax.core.parameters import named_nodes, normalise, with_parameters
from epijax.core.validation.values import require_model
from epijax.inference.particles.setting import Setting
from epijax.inference.priors.sites import Draw
from epijax.observe.observations import Observation
from epijax.runtime.arrays import as_floats, is_traced
from epijax.runtime.errors import InputError, unknown_name
from epijax.runtime.trees import Tree


def with_places_for(
    names: Sequence[str], model: Model, observations: Observation | Sequence[Observation]
) -> tuple[Model, Observation | Sequence[Observation]]:
    """The two, with a stand-in prior for each number that is named, so that a draw can set it."""

    def opened(owner: Tree, paths: Sequence[str]) -> Tree:
        nodes = named_nodes(owner)
        numbers = {path: known_numbers(nodes[path]) for path in paths if path in nodes}
        places = {path: dist.HalfNormal(np.ones(x.shape)) for path, x in numbers.items() if x is not None}
        return with_parameters(owner, places)

    def of_series(seen: Observation) -> Observation:
        if not isinstance(seen, Observation):
            return seen
        own = [name.removeprefix(f"{seen.name}.") for name in names if name.startswith(f"{seen.name}.")]
        return opened(seen, [*own, *(f"noise.{name}" for name in own)])

    require_model(model, "particle_filter")
    if is_traced(model):
        raise InputError("particle_filter cannot be traced. Its result has the derivatives: see Filtered.score.")
    model = opened(normalise(model), names) if names else model
    if isinstance(observations, Observation):
        return model, of_series(observations)
    return model, list(map(of_series, observations)) if isinstance(observations, list | tuple) else observations


def checked_draws(setting: Setting, parameters: Mapping[str, ArrayLike]) -> tuple[Draw, int | None]:
    """The values with a row for each set; and the number of sets, or None for a single one."""
    shapes = {name: site["shape"] for name, site in setting.hidden.sites.items() if site["sampled"]}
    for name in parameters.keys() - shapes.keys():
        numbers = [name for name, node in named_nodes(setting.study.model).items() if isinstance(node, np.ndarray)]
        raise unknown_name("parameter", name, [*shapes, *numbers], where="parameters")
    if missing := [name for name in shapes if name not in parameters]:
        raise InputError(
            f"particle_filter needs a value for {', '.join(missing)}, where there is a prior. Put a number there, or "
            f"pass parameters={{{missing[0]!r}: ...}}; to estimate it, use ej.fit or ej.sample with stochastic=."
        )
    draws, counts = {}, set()
    series = tuple(f"{seen.name}." for seen in setting.study.observations)
    for name, shape in shapes.items():
        values = known_numbers(parameters[name])
        if values is None or shape not in (values.shape, values.shape[1:]) or not values.size:
            raise InputError(
                f"parameters[{name!r}] must be numbers of shape {shape}, or a row of them for each set; "
                f"got {parameters[name]!r}."
            )
        if not np.isfinite(values).all() or (name.startswith(series) and ".logits" not in name and values.min() < 0):
            raise InputError(f"parameters[{name!r}] must be finite and in its range; got {parameters[name]!r}.")
        draws[name] = as_floats(values)
        counts |= {len(values)} if values.shape != shape else set()
    if len(counts) > 1:
        raise InputError(f"The values in parameters must all have as many rows; got {sorted(counts)}.")
    count = counts.pop() if counts else None
    return {name: np.broadcast_to(draws[name], (count or 1, *shape)) for name, shape in shapes.items()}, count
