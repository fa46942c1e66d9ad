"""What counts that are still being filled in will come to."""

import dataclasses

import numpy as np
import pandas as pd

from epijax.core.parameters import with_parameters
from epijax.inference.results.posterior import Posterior
from epijax.inference.results.replay import replay
from epijax.runtime.arrays import as_floats
from epijax.runtime.errors import InputError, unknown_name

_MOST_DRAWS = 2000
_LONG_WAIT = 1e6


def nowcast(posterior: Posterior, observation: str | None = None) -> pd.DataFrame:
    """Each count as `reported` so far, beside the median and 95% interval of its final value.

    The final value is the count so far plus a draw of those yet to come, so it is never below the count.
    A missing count stays missing.
    """
    study, names = posterior.study, [seen.name for seen in posterior.observations]
    if observation is not None and observation not in names:
        raise unknown_name("observation", observation, names)
    truncated = [seen for seen in study.observations if seen.truncation is not None]
    seen = next((seen for seen in truncated if observation in (None, seen.name)), None)
    if seen is None:
        raise InputError(f"A nowcast needs an Incidence with truncation=; {observation or names[0]!r} has none.")
    number = names.index(seen.name)

    draws = posterior.take(min(posterior.size, _MOST_DRAWS), horizon=study.times.until, seed=posterior.seed)
    if posterior.algorithm == "map":  # one draw of the parameters, but many of the counts
        draws = {name: np.repeat(values, _MOST_DRAWS // len(values), axis=0) for name, values in draws.items()}
    settled = list(study.observations)
    settled[number] = with_parameters(seen, {"waited": as_floats(_LONG_WAIT)})
    now = replay(study, posterior.method, draws)
    finally_ = replay(dataclasses.replace(study, observations=tuple(settled)), posterior.method, draws)

    values, so_far = seen.data.values, np.maximum(now.expected[number], 0.0)
    rest = np.maximum(finally_.expected[number] - so_far, 0.0)
    rng = np.random.default_rng([posterior.seed, 3, number])
    totals = values + now.noise[number].unreported(rng, np.nan_to_num(seen.data.reports().values), so_far, rest)
    table = posterior._band(
        totals[now.ok], study.timeline.index(study.timeline.ends(seen.data, float(seen.start))), seen
    )
    table.insert(0, "reported", values.ravel())
    return table
