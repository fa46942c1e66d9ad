"""The fit as a plain numpyro model, for users who want to add to it."""

from collections.abc import Callable, Sequence

import numpy as np
import numpyro

from epijax.core.model import Model
from epijax.core.trajectory import Trajectory
from epijax.inference.density.problem import Study
from epijax.inference.optimisers.best_fit import STARTS, accurate_mode
from epijax.observe.observations import Observation


def numpyro_model(model: Model, observations: Observation | Sequence[Observation]) -> Callable[[], Trajectory]:
    """A numpyro model of no arguments, with a site for each prior and a factor for each observation.

    It returns the run, so a model of your own can call it and observe more. Its step is one that a tight
    solve confirms near the posterior's mode. Nothing checks the draws of a sampler that you run on it.
    """
    study = Study.checked(model, observations, "numpyro_model")
    density, _ = accurate_mode(study, STARTS, np.random.default_rng(0))
    problem = study.problem(density.method, padded=False)

    def epidemic() -> Trajectory:
        outcome = problem.outcome(study.stop, every_flow=True)
        for seen, rows in zip(problem.observations, problem.log_likelihoods(outcome, study.stop), strict=True):
            numpyro.factor(f"{seen.name}.likelihood", rows.sum())
        return outcome.run

    return epidemic
