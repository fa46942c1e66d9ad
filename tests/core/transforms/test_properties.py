"""What must hold for any flow graph under any composition of transforms."""

import equinox as eqx
import numpy as np
import pytest

import epijax as ej
from epijax.core.transforms.rewiring import layers
from epijax.core.validation.values import prepare
from tests.models.equations import slope_of

SIZES = np.array([200.0, 500.0, 300.0])


class RandomGraph(ej.Model):
    """One or two susceptible classes and a chain of infected ones, with random further links and incidence."""

    rates: dict[str, ej.Parameter]
    links: tuple = eqx.field(static=True)
    form: str = eqx.field(static=True)

    compartments = ("S", "P", "I", "J", "R")
    infected = ("I", "J")

    def flows(self, t, y):
        infectious = y["I"] + 0.5 * y["J"]
        divisor = {"standard": y.total, "mass": 1000.0, "saturating": 1000 + 3 * infectious}[self.form]
        return {
            a + b: ej.Infection(a, b, self.rates[a + b] * y[a] * infectious / divisor)
            if a not in self.infected and b in self.infected
            else ej.Flow(a, b, self.rates[a + b] * y[a])
            for a, b in self.links
        }


def random_graph(rng):
    others = ["SP", "PS", "PI", "SJ", "JI", "IR", "RS", "RP", "IS"]
    links = ["SI", "IJ", "JR", *map(str, rng.choice(others, 3, replace=False))]
    rates = {link: rng.uniform(0.05, 0.5) for link in links} | {"SI": rng.uniform(0.8, 2)}
    form = str(rng.choice(["standard", "mass", "saturating"]))
    return RandomGraph(rates, tuple(links), form, population=1000, initial={"I": 10})


# Each keeps the number of people, births included, since they balance the deaths.
TRANSFORMS = [
    lambda model, rng: ej.with_births(model, mu=rng.uniform(0, 0.05)),
    lambda model, rng: ej.with_stages(model, "I", 2),
    lambda model, rng: ej.with_stages(model, "J", entry=[0.7, 0.3], generator=[[-2, 1], [0, -1]]),
    lambda model, rng: ej.vaccinate(model, doses=rng.uniform(20, 60), efficacy=rng.uniform(), waning=0.01),
    lambda model, rng: ej.quarantine(model, rate=rng.uniform(0, 0.3)),
    lambda model, rng: ej.with_incidence(model, ej.Saturating(rng.uniform(0, 0.01))),
]
GROUPINGS = [
    lambda model, rng: ej.stratify(model, groups=range(3), population=SIZES, contacts=rng.uniform(size=(3, 3))),
    lambda model, rng: ej.patches(
        model, groups=range(3), population=SIZES, movement=rng.uniform(0, 0.1, (3, 3)) * (1 - np.eye(3))
    ),
]


def random_composition(seed, *, grouped):
    rng = np.random.default_rng(seed)
    steps = [TRANSFORMS[index] for index in {seed % 6, *rng.choice(6, 2)}] + [GROUPINGS[seed // 3 % 2]] * grouped
    model = random_graph(rng)
    for index in rng.permutation(len(steps)):
        model = steps[index](model, rng)
    return model


@pytest.mark.parametrize("seed", range(10))
def test_no_state_loses_people_or_drains_an_empty_compartment(seed):
    model, rng = random_composition(seed, grouped=True), np.random.default_rng(seed)
    slope = slope_of(model)
    for _ in range(50):
        state = rng.uniform(1, 100, (len(model.compartments), 3)) * (
            rng.uniform(size=(len(model.compartments), 3)) < 0.6
        )
        state[rng.integers(len(state))] += 1
        slopes = slope(state)
        assert abs(slopes.sum()) < 1e-12 * np.abs(slopes).sum()
        assert np.all(slopes[state == 0] >= 0)


@pytest.mark.parametrize("seed", [10, 15])
def test_runs_conserve_people_and_stay_positive(seed):
    run = ej.simulate(random_composition(seed, grouped=True), 60)
    sizes = np.stack([run[name] for name in run.compartments])
    np.testing.assert_allclose(sizes.sum(axis=(0, 2)), 1000, rtol=1e-12)
    assert np.all(sizes.min(axis=1) >= -1e-5 * sizes.max(axis=1))


@pytest.mark.parametrize("seed", range(20, 28))
def test_uniform_mixing_changes_nothing(seed):
    model, rng = random_composition(seed, grouped=False), np.random.default_rng(seed)
    contacts = np.tile(SIZES / 1000, (3, 1)) if seed % 2 else None
    stratified = ej.stratify(model, groups=range(3), population=SIZES, contacts=contacts)
    for name, size in prepare(stratified, "simulate").start().items():
        assert size.sum() == pytest.approx(prepare(model, "simulate").start()[name])
    # The groups may be at quite different stages, unless doses, which are shared by size, run out in one first.
    has_doses = any(hasattr(layer, "doses") for layer in layers(model))
    state = rng.dirichlet(np.ones(len(model.compartments)), 1 if has_doses else 3).T * SIZES
    np.testing.assert_allclose(slope_of(stratified)(state).sum(axis=1), slope_of(model)(state.sum(axis=1)), atol=1e-10)
