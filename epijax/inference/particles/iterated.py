"""Iterated filtering: IF2, of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle has parameters of its own, which take a small random step before each report and are resampled with it.
The swarm that ends one pass through the data begins the next, with smaller steps, and so closes in on the maximum.
A share of the log prior is added at each report, so the maximum is the posterior's, as for `fit` with an ODE.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.inference.particles.batches import filters_of, keys_from
from epijax.inference.particles.bootstrap import Cloud, first_cloud, pass_cell, resampled, scan_cells
from epijax.inference.particles.points import Likelihood, Points, constrained
from epijax.inference.particles.resampling import picked, systematic
from epijax.inference.particles.state_space import ParticleDynamics, StateSpace, fold_in
from epijax.runtime.arrays import Array, Scalar, as_floats
from epijax.solve.stochastic.draws import normal_quantile, uniform

Swarm = Float[Array, "size particle"]


def _one_pass(
    space: StateSpace, particles: int, row: PyTree, stop: Scalar, jacobian: Array, prior_share: Scalar
) -> Swarm:
    """The row's swarm after a pass. Its steps have the spread `at_start` before t = 0, and `at_report` later."""
    key = row["key"]

    def stepped(swarm: Swarm, spread: Array, key: Array) -> PyTree:
        swarm += spread[:, None] * normal_quantile(uniform(key, swarm.shape))
        return swarm, *jax.vmap(lambda point: constrained(space.target, point, jacobian), -1, -1)(swarm)

    def with_own(cloud: Cloud, own: PyTree) -> Cloud:
        return cloud._replace(particles=cloud.particles._replace(own=own))

    def advance(cloud: Cloud, cell: Scalar) -> PyTree:
        cell_key = fold_in(key, cell + 1)
        cloud = resampled(cloud, fold_in(cell_key, 0))[0]
        is_new_row = (cell == 0) | space.is_observed(cell - 1)
        swarm, draws, log_prior = stepped(cloud.particles.own, is_new_row * row["at_report"], fold_in(cell_key, 4))
        passage = pass_cell(dynamics, with_own(cloud, draws), cell, cell_key, prior_share * log_prior)
        return with_own(passage.cloud, swarm), None

    swarm, draws, _ = stepped(row["swarm"], row["at_start"], fold_in(key, space.length + 1))
    dynamics = ParticleDynamics(space, constrained(space.target, jnp.mean(swarm, axis=1), jacobian)[0])
    cloud = scan_cells(advance, with_own(first_cloud(dynamics, key, particles, draws), swarm), 0, stop, space.length)[0]
    return picked(cloud.particles.own, systematic(fold_in(key, space.length + 2), cloud.weights, particles))


def iterate(
    likelihood: Likelihood,
    starts: Points,
    spreads: Float[np.ndarray, "passes size"],
    rng: np.random.Generator,
    *,
    with_prior: bool = True,
) -> Points:
    """Where a search from each start ends. In each pass, a coordinate's steps add up to its spread; 0 holds it."""
    setting, space = likelihood.setting, likelihood.space
    sites, reports = space.target.sites, len(space.reported_cells)
    only_at_start = np.concatenate([np.full(site.size, setting.sets_the_start(site.name)) for site in sites])
    one_pass, swarms = filters_of(_one_pass, space, likelihood.particles), starts[..., None]
    swarms = as_floats(np.repeat(swarms, likelihood.particles, axis=-1))
    for spread in spreads:
        steps = {"at_start": spread * only_at_start, "at_report": spread * ~only_at_start / np.sqrt(reports)}
        rows = {name: as_floats(np.tile(values, (len(starts), 1))) for name, values in steps.items()}
        rows |= {"swarm": swarms, "key": keys_from(rng, len(starts))}
        swarms = one_pass(rows, likelihood.stop, likelihood.jacobian, as_floats(with_prior / reports))
    return swarms.mean(axis=-1)
