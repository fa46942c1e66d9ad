"""SEIR in 16 ages by 20 regions over a year, against the same equations written by hand for `diffeqsolve`.

Regions are joined either by contacts or by movement. The contacts, sizes and routes are simulated. The peer runs
Tsit5 at the loosest tolerance that meets epijax's own bound, 1e-5 of each compartment's peak in each group, and has
the same XLA flags. It returns the compartments only; `ej.simulate` also returns every flow and its estimated error.
"""

import functools
from collections.abc import Callable
from typing import Any

import epijax as ej  # first, so that the peer has float64 and the flags too

# isort: split
import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import QUICK, best_seconds, in_cold_process, peak_megabytes, print_table, seconds
from epijax.core.validation.values import prepare
from epijax.solve.engine import Method, integrate

AGES, REGIONS, DAYS = 16, 20, 365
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


def structured_model(regions: int, moving: bool = True) -> Any:
    contacts, sizes, cases, movement = country(regions)
    by_age = ej.stratify(plain_model(), groups=range(AGES), population=sizes.sum(1), contacts=contacts, name="age")
    places = {"groups": range(regions), "population": sizes, "initial": {"I": cases}}
    if moving:
        return ej.patches(by_age, movement=movement, **places)
    return ej.stratify(by_age, contacts=np.eye(regions) + generator(movement), **places)


def by_hand(beta: Any, tolerance: Any, moving: bool = True) -> Any:
    """The compartments as (time, compartment, age, region). At 20 regions, dense movement is the quicker way."""
    contacts, sizes, cases, movement = country(REGIONS)
    travel = generator(movement)

    def slope(t: Any, y: Any, beta: Any) -> Any:
        S, E, I, _ = y
        met = contacts @ (I / y.sum(axis=0))
        infection = beta * S * (met if moving else met @ (np.eye(REGIONS) + travel).T)
        change = jnp.stack([-infection, infection - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I])
        return change + y @ travel if moving else change

    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        0.0,
        float(DAYS),
        None,
        jnp.stack([sizes - cases, 0 * cases, cases, 0 * cases]),
        args=beta,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    ).ys


def stacked(run: Any) -> np.ndarray:
    return np.stack([run[name] for name in "SEIR"], axis=1)


def error(values: Any, exact: np.ndarray) -> float:
    return float((np.abs(values - exact).max(axis=0) / exact.max(axis=0)).max())


def burden(infectious: Any) -> Any:
    """The objective whose gradient is taken: it reads every day and group, as a likelihood would."""
    return ((infectious / 1e4) ** 2).sum()


def compare(title: str, calls: dict[str, Callable[[], Any]], wrong_by: Callable[[Any], float]) -> None:
    """Print each call's error and time. The first is the peer."""
    measured = {name: (wrong_by(call()), best_seconds(call, REPEATS)) for name, call in calls.items()}
    peer_time = next(iter(measured.values()))[1]
    rows = [[name, f"{wrong:.1e}", 1e3 * time, peer_time / time] for name, (wrong, time) in measured.items()]
    print_table(title, ["solver", "error", "ms", "times as fast as the peer"], rows)


def against_the_peer(moving: bool) -> None:
    model = prepare(structured_model(REGIONS, moving), "simulate")
    peer = jax.jit(functools.partial(by_hand, moving=moving))
    exact = np.asarray(peer(BETA, 1e-12))
    tolerance = next(tol for tol in np.logspace(-4, -9, 16) if error(peer(BETA, tol), exact) <= 1e-5)
    peer_gradient = jax.jit(jax.grad(lambda beta, tolerance: burden(by_hand(beta, tolerance, moving)[:, 2])))
    exact_gradient = float(peer_gradient(BETA, 1e-11))

    def simulated(beta: Any) -> Any:
        return ej.simulate(ej.with_parameters(model, {"beta": beta}), DAYS)

    def engine(beta: Any) -> Any:
        return integrate(ej.with_parameters(model, {"beta": beta}), TIMES, Method(), keep=model.compartments)

    def gradient_of(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        return functools.partial(jax.jit(jax.grad(lambda beta: burden(solve(beta)["I"]))), BETA)

    theirs = f"diffeqsolve, tolerance {tolerance:.1e}"
    title = f"regions joined by {'movement' if moving else 'contacts'}"
    runs = {
        theirs: lambda: peer(BETA, tolerance),
        "the engine of fit and optimize": functools.partial(jax.jit(engine), BETA),
        "ej.simulate": lambda: ej.simulate(model, DAYS),
        "ej.simulate, step=1": lambda: ej.simulate(model, DAYS, step=1),
        "ej.simulate, solver=Tsit5()": lambda: ej.simulate(model, DAYS, solver=diffrax.Tsit5()),
    }
    compare(f"One run, {title}", runs, lambda run: error(stacked(run) if hasattr(run, "t") else run, exact))
    gradients = {
        theirs: lambda: peer_gradient(BETA, tolerance),
        "the engine of fit and optimize": gradient_of(engine),
        "ej.simulate": gradient_of(simulated),
    }
    compare(f"Its gradient, {title}", gradients, lambda gradient: abs(float(gradient) / exact_gradient - 1))


def from_cold(regions: int) -> dict[str, float]:
    """The first and later calls, building the model included, and the memory that they add. 0 is unstratified."""
    jax.block_until_ready(jnp.zeros(1))  # starting the back end is no part of either model
    simulate, build = ej.simulate, functools.partial(structured_model, regions) if regions else plain_model
    before = peak_megabytes()
    first = seconds(lambda: simulate(build(), DAYS))
    model = build()
    return {"first": first, "later": best_seconds(lambda: simulate(model, DAYS), REPEATS), "before": before}


def scaling() -> None:
    plain, small, large = (in_cold_process(__spec__.name, "from_cold", count) for count in (0, REGIONS, 10 * REGIONS))
    rows = [
        [name, result["first"], 1e3 * result["later"], result["peak_megabytes"] - result["before"]]
        for name, result in [("unstratified", plain), (f"{REGIONS} regions", small), (f"{10 * REGIONS} regions", large)]
    ]
    print_table("ej.simulate from cold", ["model", "first call, s", "later calls, ms", "added memory, MB"], rows)
    ratios = [
        ["first call, 20 regions over unstratified", rows[1][1] / rows[0][1], 3],
        ["time, 200 regions over 20", rows[2][2] / rows[1][2], 15],
        ["memory, 200 regions over 20", rows[2][3] / rows[1][3], 15],
    ]
    print_table("Ratios", ["ratio", "measured", "at most"], ratios)


if __name__ == "__main__":
    scaling()
    if not QUICK:
        against_the_peer(moving=False)
    against_the_peer(moving=True)
