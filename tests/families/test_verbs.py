"""Every family under every verb."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.core.parameters import with_parameters

pytestmark = pytest.mark.slow

DAYS, BETA = 16, 0.9
SIZES = {"population": 1e4, "initial": {"I": 30.0}}
SIR = ej.models.SIR(BETA, 0.3, **SIZES)
FAMILIES = {
    "discrete": ej.models.DiscreteSEIR(BETA, 0.9, 0.2, **SIZES),
    "delay": ej.with_delay(SIR, 0.4),
    "renewal": ej.models.Renewal(3 * BETA, ej.GammaDelay(mean=3.0, sd=1.5), **SIZES),
    "age": ej.models.AgeOfInfectionSIR(
        BETA, 0.3, infectivity=ej.Ramp([1, 0.8], at=[0, 6]), oldest=8, cells=16, **SIZES
    ),
    "diffusion": ej.diffuse(SIR, size=4, cells=8, diffusivity=0.2, seed=ej.Ramp([2, 1], at=[0, 4])),
}


def cases(run):
    return jnp.reshape(run.flow("infection"), (DAYS, -1)).sum(axis=1)


@pytest.mark.filterwarnings("ignore:.* so the epidemic will grow again")
@pytest.mark.parametrize("family", FAMILIES)
def test_every_verb_takes_every_family(family, tmp_path):
    model = FAMILIES[family]
    beta = 3 * BETA if family == "renewal" else BETA

    # Five constant controls, from none to one that spends the whole budget below.
    runs = ej.sweep(model, {"beta": beta * (1 - np.linspace(0, 0.2, 5))}, DAYS)
    infections = runs.flow("infection").reshape(5, DAYS, -1).sum(axis=2)
    assert runs.ok.all()
    np.testing.assert_allclose(infections[0], cases(ej.simulate(model, DAYS)), rtol=1e-4)

    unknown = with_parameters(model, {"beta": dist.LogNormal(np.log(0.7 * beta), 0.4)})
    seen = ej.Incidence("infection", np.round(infections[0]), noise=ej.Poisson())
    assert ej.fit(unknown, seen)["beta"] == pytest.approx(beta, rel=2e-3)
    post = ej.sample(unknown, seen, seed=0, chains=2, draws=800)
    assert abs(post["beta"].mean() - beta) < post["beta"].std() < 0.01 * beta
    np.testing.assert_allclose(post["r0"], ej.r0(model) * post["beta"] / beta, rtol=1e-6)

    post.save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded["beta"], post["beta"])
    assert ej.r0(with_parameters(loaded.model, {"beta": beta})) == ej.r0(model)

    plan = ej.optimize(
        model,
        until=DAYS,
        controls={"beta": ej.Reduce(max=0.8, every=4)},
        minimize=lambda run: run.flow("infection").sum(),
        subject_to=[ej.AtMost(lambda run: run.control("beta").sum(), 0.8)],
    )
    totals = infections.sum(axis=1)
    assert plan.feasible
    assert plan.objective < 0.995 * totals.min() < totals[0]
