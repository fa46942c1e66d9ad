import numpy as np
import numpyro.distributions as dist
import pytest

import epijax as ej


def outbreak(threshold, share, **options):
    beta = ej.Trigger([0.5, 0.1], on=ej.Above("I", threshold), off=ej.Below("I", 1000), **options)
    model = ej.models.SIR(beta=beta, gamma=0.2, population=1e6, initial={"I": 100})
    return ej.pulse(model, "S", "R", at=20, share=share, name="campaign")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The last counts")
def test_a_threshold_and_a_campaign_are_sampled_saved_and_replayed(tmp_path):
    truth = ej.simulate(outbreak(5000.0, 0.2), 42)
    cases = np.random.default_rng(0).poisson(0.02 * truth.flow("recovery"))
    seen = ej.Incidence("recovery", cases, ascertainment=0.02, noise=ej.Poisson())
    post = ej.sample(outbreak(dist.Uniform(3000, 8000), dist.Uniform(0, 0.4)), seen, seed=0, chains=2, draws=600)

    grid = ej.grid({"beta.on.threshold": np.linspace(3000, 8000, 100), "campaign.share": np.linspace(0, 0.4, 60)})
    means = 0.02 * ej.sweep(outbreak(5000.0, 0.2), grid, 42, keep=["recovery"]).flow("recovery")
    likelihood = (cases * np.log(means) - means).sum(axis=1)
    weights = np.exp(likelihood - likelihood.max())
    for name, values in grid.items():
        mean, sd = np.average(values, weights=weights), np.sqrt(np.cov(values, aweights=weights))
        assert post[name].mean() == pytest.approx(mean, abs=0.3 * sd)
        assert post[name].std() == pytest.approx(sd, rel=0.25)

    post.save(tmp_path / "fit.nc")
    rt = ej.load(tmp_path / "fit.nc").rt()["median"].to_numpy()
    assert rt[5] > 2 and rt[18] < 0.5


def test_conditions_that_leave_no_gradient_are_refused():
    with pytest.raises(ej.InputError, match="flat between jumps"):
        ej.fit(outbreak(dist.Uniform(3000, 8000), 0.2, review=7), ej.Incidence("recovery", np.ones(20)))


def test_propagation_reads_the_switches():
    model = ej.models.SIR(
        beta=ej.Trigger([0.5, 0.0], on=ej.Above("I", dist.LogNormal(7, 0.5))),
        gamma=0.2,
        population=1e12,
        initial={"I": 10},
    )
    days = ej.propagate(model, 40, outputs={"days": lambda run: run.switches["beta"].time_on()}, keep=[], draws=256)
    assert days["days"].mean() == pytest.approx(40 - (7 - np.log(10)) / 0.3, abs=0.02)
    assert days["days"].std() == pytest.approx(0.5 / 0.3, rel=0.03)
