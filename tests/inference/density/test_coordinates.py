import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.inference.density.coordinates import Target, to_point
from epijax.inference.density.problem import Study
from epijax.solve.engine import Method


def test_the_maps_log_determinant_is_that_of_its_jacobian():
    beta = ej.Pooled(ej.RandomWalk(dist.LogNormal()), groups=2)
    model = ej.models.SIR(beta, 0.25, population=np.array([1e6, 2e6]), initial={"I": np.array([5.0, 9.0])})
    target = Target.of(Study.checked(model, ej.Incidence("infection", np.arange(28.0)), "sample"), Method())
    assert len(target.blocks) == 3 and len(target.noises) == 1
    rng = np.random.default_rng(0)
    frame = jax.tree.map(lambda leaf: rng.uniform(0.1, 0.9, np.shape(leaf)), target.plain_frame())
    follows = np.array([[site.name == "beta.centre.start"] for site in target.others])  # scales never do
    frame = frame._replace(shift=frame.shift * follows)
    jacobian = eqx.filter_jit(jax.jacfwd(lambda position: to_point(target, frame, position)[0]))
    reported = eqx.filter_jit(lambda position: to_point(target, frame, position)[1])
    positions = rng.normal(0, 0.3, (3, target.size))
    true = [np.linalg.slogdet(jacobian(position))[1] for position in positions]
    assert np.ptp(true) > 1
    assert np.diff(true) == pytest.approx(np.diff([reported(position) for position in positions]), abs=1e-7)
