"""What counts that are still being filled in will come to."""

import dataclasses

import numpy as np

from epijax.core.parameters import with_parameters
from epijax.inference.density.problem import Study
from epijax.inference.priors.sites import Draw
from epijax.inference.results.replay import replay
from epijax.observe.observations import Observation
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError, unknown_name
from epijax.solve.engine import Method

_LONG_WAIT = 1e6


def final_counts(
    study: Study, method: Method, draws: Draw, observation: str | None, seed: int
) -> tuple[Observation, np.ndarray]:
    """A truncated series, and (draw, row) final values: the count so far plus a draw of those yet to come."""
    names = [seen.name for seen in study.observations]
    if observation is not None and observation not in names:
        raise unknown_name("observation", observation, names)
    truncated = [seen for seen in study.observations if seen.truncation is not None]
    seen = next((seen for seen in truncated if observation in (None, seen.name)), None)
    if seen is None:
        raise InputError(f"A nowcast needs an Incidence with truncation=; {observation or names[0]!r} has none.")
    number = names.index(seen.name)
    settled = list(study.observations)
    settled[number] = with_parameters(seen, {"waited": as_floats(_LONG_WAIT)})
    now = replay(study, method, draws)
    finally_ = replay(dataclasses.replace(study, observations=tuple(settled)), method, draws)

    values, so_far = seen.data.values, np.maximum(now.expected[number], 0.0)
    rest = np.maximum(finally_.expected[number] - so_far, 0.0)
    rng = np.random.default_rng([seed, 3, number])
    totals = values + now.noise[number].unreported(rng, np.nan_to_num(seen.data.reports().values), so_far, rest)
    return seen, totals[now.ok]
