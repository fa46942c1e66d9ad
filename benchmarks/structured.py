"""SEIR in 16 ages by 20 or 400 regions over a year, against the same equations written by hand for `diffeqsolve`.

The contacts, sizes and routes are simulated. The peer runs Tsit5 at the loosest tolerance that meets epijax's own
bound, 1e-5 of the peak in each group of everything that is returned. Name parts to run only those: sparse, dense,
planning, cold.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import epijax as ej  # first, so that the peer has float64 and the flags too

# isort: split
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from benchmarks.harness import QUICK, best_seconds, in_cold_process, peak_megabytes, seconds
from benchmarks.peers_jax import best_compiled
from benchmarks.records import Measurement, record
from benchmarks.turns import against_the_best
from epijax.control.solver.lagrangian import OBJECTIVE, Lagrangian, Subproblem
from epijax.core.validation.values import prepare
from epijax.inference.density.log_density import Density
from epijax.inference.density.problem import Study
from epijax.runtime.kernels import Kernel
from epijax.solve.engine import Method, integrate
from epijax.solve.long_steps import LONGEST_SPAN, place_steps
from epijax.solve.steppers.grid import Times

AGES, REGIONS, MANY_REGIONS, DAYS = 16, 20, 400, 365
PEER, TOLERANCES = "diffeqsolve, by hand", np.logspace(-5, -8, 13)
BETA, SIGMA, GAMMA = 0.4, 1 / 3, 0.2
TIMES = np.arange(DAYS + 1.0)
REPEATS = 2 if QUICK else 9


@functools.cache
def country(regions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Contacts with spectral radius 1, sizes, first cases, and movement along four routes from each region."""
    rng = np.random.default_rng(0)
    ages = np.arange(AGES)
    contacts = rng.uniform(0.5, 1.5, (AGES, AGES)) * (0.1 + np.exp(-np.abs(ages[:, None] - ages[None, :])))
    sizes = rng.uniform(1e5, 3e5, (AGES, regions))
    cases = np.zeros_like(sizes)
    cases[5, ::REGIONS] = 100
    movement = np.zeros((regions, regions))
    for offset in (-1, 1, -5, 5):
        movement[np.arange(regions), (np.arange(regions) + offset) % regions] = rng.uniform(1e-3, 3e-3, regions)
    return contacts / np.abs(np.linalg.eigvals(contacts)).max(), sizes, cases, movement


def generator(movement: np.ndarray) -> np.ndarray:
    return movement - np.diag(movement.sum(axis=1))


def plain_model() -> Any:
    return ej.models.SEIR(BETA, SIGMA, GAMMA, population=6e7, initial={"I": 100})


def structured_model(regions: int) -> Any:
    contacts, sizes, cases, movement = country(regions)
    by_age = ej.stratify(plain_model(), groups=range(AGES), population=sizes.sum(1), contacts=contacts, name="age")
    return ej.patches(by_age, movement=movement, groups=range(regions), population=sizes, initial={"I": cases})


def by_hand(regions: int, beta: Any, tolerance: Any, *, flows: bool = False, read: Any = lambda y: y) -> Any:
    """What is `read` each day from (compartment, region, age). The running totals of the `flows` follow those four.

    With a `beta` for each week, it reads the last day alone.
    Movement is a matrix product for few regions, and gathers whole rows for many.
    """
    contacts, sizes, cases, movement = country(regions)
    senders = np.argsort(-movement, axis=0)[:4]
    rates, outflow = np.take_along_axis(movement, senders, axis=0), movement.sum(axis=1)[None, :, None]
    controller, is_weekly = diffrax.PIDController(rtol=tolerance, atol=tolerance), jnp.ndim(beta) == 1
    if is_weekly:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=TIMES[7::7])
    is_dense = regions == REGIONS  # and is then quicker with the region as the last axis

    def slope(t: Any, y: Any, beta: Any) -> Any:
        S, E, I, _ = people = y[:4]
        prevalence = I / people.sum(axis=0)
        if is_dense:
            met, moved, leaving = contacts @ prevalence, people @ generator(movement), people * outflow.mT
        else:
            met, leaving = prevalence @ contacts.T, people * outflow
            moved = (
                sum(people[:, own] * rate[None, :, None] for own, rate in zip(senders, rates, strict=True)) - leaving
            )
        rate = beta[jnp.minimum(t // 7, len(beta) - 1).astype(int)] if is_weekly else beta
        infection, onset, recovery = rate * S * met, SIGMA * E, GAMMA * I
        change = jnp.stack([-infection, infection - onset, onset - recovery, recovery]) + moved
        return jnp.concatenate([change, jnp.stack([infection, onset, recovery]), leaving]) if flows else change

    start = np.stack([sizes - cases, 0 * cases, cases, *[0 * cases] * (8 if flows else 1)])
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        0.0,
        float(DAYS),
        None,
        start if is_dense else start.mT,
        args=beta,
        saveat=diffrax.SaveAt(ts=None if is_weekly else TIMES, t1=is_weekly, fn=lambda t, y, _: read(y)),
        stepsize_controller=controller,
    ).ys


def error(values: Any, exact: Any) -> float:
    """The largest error in any of these series, as a share of its group's peak."""
    pairs = zip(*(jax.device_get(jax.tree.leaves(own)) for own in (values, exact)), strict=True)
    return max(float((np.abs(own - true).max(axis=0) / true.max(axis=0)).max()) for own, true in pairs)


def loosest(peer: Callable[[float], Any], exact: Any) -> float:
    return next(tolerance for tolerance in TOLERANCES if error(peer(tolerance), exact) <= 1e-5)


def stacked(series: Any, names: Any = "SEIR") -> np.ndarray:
    return np.stack([series[name] for name in names], axis=1)


def placed_method(model: Any) -> Method:
    """The steps that `ej.sample` would place, were the mode at this model's values."""
    return Method(span=LONGEST_SPAN, cuts=place_steps([model], Times(DAYS, 1.0), model.compartments) or ())


def gradient_in_a_fit(model: Any, method: Method, counts: np.ndarray) -> Callable[[], Any]:
    """The compiled function that a fit or a sampler calls, for a fit of beta to the count of the infectious."""
    unknown = ej.with_parameters(model, {"beta": dist.Normal(BETA, 1.0)})
    density = Density(Study.checked(unknown, ej.Prevalence("I", counts, noise=ej.Poisson()), "fit"), method)
    return functools.partial(density.objective(density.plain), np.array([BETA]))


def gradient_by_hand(regions: int, tolerance: float, counts: np.ndarray, ours: Callable[[], Any]) -> dict[str, Any]:
    """The peer's gradient of the same likelihood, after checking that it agrees. Only XLA's defaults help it."""

    def misfit(beta: Any) -> Any:
        expected = by_hand(regions, beta, tolerance, read=lambda y: y[2].sum())[1:]
        return (expected - counts * jnp.log(expected)).sum()

    theirs = functools.partial(jax.jit(jax.value_and_grad(misfit)), BETA)
    np.testing.assert_allclose(ours()[1][0], theirs()[1], rtol=1e-3)
    return {"Tsit5": theirs}


def counts_from(infectious: Any) -> np.ndarray:
    """Data that lag the model by a week, so that the gradient is far from 0."""
    return np.roll(np.asarray(infectious).sum(axis=(1, 2)), 7)[1:].round()


def dense() -> None:
    def everything(tolerance: Any) -> Any:
        values = by_hand(REGIONS, BETA, tolerance, flows=True)
        return values[:, :4], jnp.diff(values[:, 4:], axis=0)

    given, title = structured_model(REGIONS), "16 ages by 20 regions"
    peer = best_compiled(everything, 1e-6)
    exact, run = peer(1e-11), ej.simulate(given, DAYS)
    moved = stacked(run.flows, ["infection", "onset", "recovery", *(f"movement.{name}" for name in "SEIR")])
    assert error((stacked(run), moved), exact) <= 1e-5
    ways = {"Tsit5": functools.partial(peer, loosest(peer, exact))}
    figures = [against_the_best(f"{title}: ej.simulate, with every flow", lambda: ej.simulate(given, DAYS), PEER, ways)]

    model, peer = prepare(given, "simulate"), best_compiled(functools.partial(by_hand, REGIONS, BETA), 1e-6)
    method, tolerance, counts = placed_method(model), loosest(peer, exact[0]), counts_from(run["I"])
    engine = Kernel(lambda model: integrate(model, TIMES, method, keep=model.compartments).states, model, lengthy=True)
    assert error(stacked(engine()), exact[0]) <= 1e-5
    ways = {"Tsit5": functools.partial(peer, tolerance)}
    figures.append(against_the_best(f"{title}: a run inside a fit", engine, PEER, ways))
    placed, even = (gradient_in_a_fit(model, own, counts) for own in (method, Method(span=2)))
    ways = gradient_by_hand(REGIONS, tolerance, counts, placed)
    figures.append(against_the_best(f"{title}: a gradient inside ej.sample", placed, PEER, ways))
    figures[-1].headline = True
    figures.append(against_the_best(f"{title}: a gradient inside a short ej.fit", even, PEER, ways))
    record("dense", figures)


def planning() -> None:
    """The infections under a weekly cut in beta, and their gradient. The peer lands on each change, as epijax does."""
    controls, title = {"beta": ej.Reduce(max=0.6, every=7)}, "16 ages by 20 regions"
    budget = ej.AtMost(lambda run: run.control("beta").sum(), 6)
    plan = ej.optimize(
        structured_model(REGIONS), DAYS, controls=controls, minimize=ej.TotalInfections(), subject_to=[budget], starts=1
    )
    cuts, evaluate = plan.control("beta"), Subproblem(Lagrangian(plan.problem), plan.point.tuning, plan.point.duals)
    ours = functools.partial(evaluate, plan.point.position, [OBJECTIVE])

    def infections(cuts: Any, tolerance: Any) -> Any:
        return (
            by_hand(REGIONS, BETA * (1 - cuts), tolerance, read=lambda y: y[1:].sum())[-1] - country(REGIONS)[2].sum()
        )

    peer, scale = jax.jit(jax.value_and_grad(infections)), plan.point.tuning.objective_scale
    exact, slopes = peer(cuts, 1e-10)

    def is_accurate(value: Any, gradient: Any) -> bool:
        return abs(value / exact - 1) <= 1e-5 and np.abs(gradient - slopes).max() <= 1e-3 * np.abs(slopes).max()

    assert is_accurate(scale * ours().outputs[OBJECTIVE], scale * ours().gradients[0] / 0.6)
    tolerance = next(own for own in np.logspace(-3, -8, 21) if is_accurate(*peer(cuts, own)))
    ways = {"Tsit5": functools.partial(peer, cuts, tolerance)}
    record("planning", [against_the_best(f"{title}: a gradient inside ej.optimize", ours, PEER, ways)])


def sparse() -> None:
    """It runs first, so that the process's peak memory is its own."""
    model, title = prepare(structured_model(MANY_REGIONS), "simulate"), "16 ages by 400 regions"
    method = placed_method(model)
    states = Kernel(lambda model: integrate(model, TIMES, method, keep=model.compartments).states, model)()
    counts = counts_from(states["I"])
    ours = gradient_in_a_fit(model, method, counts)
    ours()
    memory = Measurement(f"{title}: peak memory, to place the steps and take a gradient", peak_megabytes(), "MB")
    peer = jax.jit(functools.partial(by_hand, MANY_REGIONS, BETA))
    exact = np.asarray(peer(1e-9))
    assert error(stacked(states).mT, exact) <= 1e-5
    ways = gradient_by_hand(MANY_REGIONS, loosest(peer, exact), counts, ours)
    record("sparse", [against_the_best(f"{title}: a gradient inside ej.sample", ours, PEER, ways, 3), memory])


def from_cold(regions: int) -> dict[str, float]:
    """The first and later calls, building the model included, and the memory that they add. 0 is unstratified."""
    jax.block_until_ready(jnp.zeros(1))  # starting the back end is no part of either model
    simulate, build = ej.simulate, functools.partial(structured_model, regions) if regions else plain_model
    before = peak_megabytes()
    first = seconds(lambda: simulate(build(), DAYS))
    model = build()
    return {"first": first, "later": best_seconds(lambda: simulate(model, DAYS), REPEATS), "before": before}


def cold() -> None:
    plain, small, large = (in_cold_process(__spec__.name, "from_cold", count) for count in (0, REGIONS, 10 * REGIONS))
    memory = [own["peak_megabytes"] - own["before"] for own in (small, large)]
    ratios = {
        "the first call, 20 regions to no groups": small["first"] / plain["first"],
        "time, 200 regions to 20": large["later"] / small["later"],
        "memory, 200 regions to 20": memory[1] / memory[0],
    }
    record("cold", [Measurement(f"ej.simulate: {what}", ratio, "times") for what, ratio in ratios.items()])


if __name__ == "__main__":
    parts = [sparse, dense, planning, cold]
    for part in [own for own in parts if own.__name__ in sys.argv] or parts[QUICK:]:
        part()
