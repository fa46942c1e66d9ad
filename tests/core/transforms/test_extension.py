"""A user's own transform and schedule, written with public names alone."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

DAYS, AHEAD = 28, 7


class Hospital(ej.Transform):
    """A share of those who recover go through hospital first."""

    admitted: ej.Parameter
    stay: ej.Parameter

    @property
    def compartments(self):
        return (*self.base.compartments, "H")

    def start(self):
        return self.base.start() | {"H": np.zeros(self.shape)}

    def flows(self, t, y):
        flows = self.base.flows(t, y)
        recovery = flows["recovery"]
        return flows | {
            "recovery": ej.Flow(recovery.source, recovery.target, (1 - self.admitted) * recovery.rate),
            "admission": ej.Flow(recovery.source, "H", self.admitted * recovery.rate),
            "discharge": ej.Flow("H", recovery.target, y["H"] / self.stay),
        }


class Decline(ej.Schedule):
    """Level until `since`, and then falling exponentially."""

    level: ej.Parameter
    rate: ej.Parameter
    since: ej.Parameter

    def __call__(self, t):
        return self.level * jnp.exp(-self.rate * jnp.maximum(t - self.since, 0))

    def breaks(self):
        return [jnp.atleast_1d(self.since)]


def model(rate, admitted):
    sir = ej.models.SIR(Decline(0.6, rate, 10.5), 0.2, population=1e6, initial={"I": 200})
    return Hospital(sir, admitted, stay=7)


@pytest.fixture(scope="module")
def admissions():
    def slope(t, y):
        infection = 0.6 * np.exp(-0.08 * max(t - 10.5, 0)) * y[0] * y[1] / 1e6
        return [-infection, infection - 0.2 * y[1], 0.05 * 0.2 * y[1]]

    days = np.arange(DAYS + AHEAD + 1)
    return np.diff(solve_ivp(slope, (0, days[-1]), [1e6 - 200, 200, 0], t_eval=days, rtol=1e-10, atol=1e-8).y[2])


def test_they_fit_forecast_save_and_load(admissions, tmp_path):
    seen = ej.Incidence("admission", np.round(admissions[:DAYS]), noise=ej.Poisson())
    post = ej.sample(model(dist.LogNormal(-2, 1), dist.Beta(2, 20)), seen, method="laplace", seed=0)
    assert np.median(post["beta.rate"]) == pytest.approx(0.08, rel=0.02)
    assert np.median(post["admitted"]) == pytest.approx(0.05, rel=0.02)
    forecast = post.forecast(AHEAD)
    np.testing.assert_allclose(forecast["median"], admissions[DAYS:], rtol=0.03)

    post.save(tmp_path / "fit.nc")
    with pytest.raises(ej.InputError, match="Decline"):
        ej.load(tmp_path / "fit.nc", model=[Hospital])
    loaded = ej.load(tmp_path / "fit.nc", model=[Hospital, Decline])
    pd.testing.assert_frame_equal(loaded.forecast(AHEAD), forecast)


class Masks(ej.Transform):
    protection: ej.Parameter
    acts_on: str = "infection"

    def flows(self, t, y):
        flows = self.base.flows(t, y)
        flow = flows[self.acts_on]
        return flows | {self.acts_on: dataclasses.replace(flow, rate=(1 - self.protection) * flow.rate)}


def test_they_compose_with_the_built_in_transforms_in_either_order():
    def by_age(model):
        return ej.stratify(model, groups=["young", "old"], population=[6e5, 4e5])

    sir = model(0.08, 0.05).base
    for composed in (by_age(Hospital(Masks(sir, 0.5), 0.05, 7)), Hospital(Masks(by_age(sir), 0.5), 0.05, 7)):
        assert ej.r0(composed) == pytest.approx(1.5)


def test_a_flow_that_the_base_lacks_or_has_split_is_named_and_so_is_a_compartment_with_no_start():
    class Unstarted(Hospital):
        def start(self):
            return self.base.start()

    sir = model(0.08, 0.05).base
    for mistaken, message in [
        (Masks(sir, 0.5, "onset"), "'onset', which is not a flow of its base. It has infection, recovery"),
        (Masks(ej.vaccinate(sir, rate=0.01, efficacy=0.5), 0.5), "split that into infection.S, infection.V"),
        (Unstarted(sir, 0.05, 7), "leaves out 'H'"),
    ]:
        with pytest.raises(ej.InputError, match=message):
            ej.simulate(mistaken, 10)
