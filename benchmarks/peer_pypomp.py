"""The filtering workloads in pypomp, for `benchmarks.particle_filter`. It runs in an environment of its own.

pypomp is used as its authors' own measles models use it: a vectorised process, one call for a step's uniform numbers,
and its approximate inverse of the binomial distribution. The first line of standard input is a workload as JSON. Each
later one is a seed, and is answered by a line with the log likelihoods.
"""
# pypomp takes a return annotation for an argument.
# ruff: noqa: ANN202

import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln
from pypomp.random import binominv
from pypomp.types import CovarDict, ObservationDict, ParamDict, RNGKey, StateDict, StepSizeFloat, TimeFloat


def negative_binomial(count: jax.Array, mean: jax.Array, size: float) -> jax.Array:
    mean = jnp.maximum(mean, 1e-20)
    ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return ways + count * jnp.log(mean / (mean + size)) + size * jnp.log(size / (mean + size))


def leaving(uniform: jax.Array, people: jax.Array, hazard: jax.Array) -> jax.Array:
    return binominv(jnp.clip(uniform, 1e-30, 1 - 1e-7), people, jnp.broadcast_to(-jnp.expm1(-hazard), people.shape))


def consett(work: dict[str, Any]) -> dict[str, Any]:
    def start(theta_: ParamDict, key: RNGKey, covars: CovarDict, t0: TimeFloat):
        return {"S": jnp.round(theta_["eta"] * work["population"]), "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def step(X_: StateDict, theta_: ParamDict, key: RNGKey, covars: CovarDict, t: TimeFloat, dt: StepSizeFloat):
        uniforms = jax.random.uniform(key, (2, *X_["S"].shape))
        infections = leaving(uniforms[0], X_["S"], theta_["beta"] * X_["I"] / work["population"] * dt)
        recoveries = leaving(uniforms[1], X_["I"], theta_["gamma"] * dt)
        return {"S": X_["S"] - infections, "I": X_["I"] + infections - recoveries, "H": X_["H"] + recoveries}

    def density(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat):
        return negative_binomial(Y_["cases"], theta_["rho"] * X_["H"], work["size"])

    return {"statenames": ["S", "I", "H"], "rinit": start, "rproc": step, "dmeas": density}


def ages(work: dict[str, Any]) -> dict[str, Any]:
    sizes, contacts = np.array(work["population"]), np.array(work["contacts"])
    names = [[f"{compartment}{age}" for age in range(len(sizes))] for compartment in "SEI"]

    def start(theta_: ParamDict, key: RNGKey, covars: CovarDict, t0: TimeFloat):
        people = [*(sizes - work["seeds"]), *0 * sizes, *np.full(len(sizes), work["seeds"])]
        return dict(zip(np.ravel(names).tolist(), map(float, people), strict=True)) | {"H": 0.0}

    @pypomp.vectorized
    def step(X_: StateDict, theta_: ParamDict, key: RNGKey, covars: CovarDict, t: TimeFloat, dt: StepSizeFloat):
        S, E, I = (jnp.stack([X_[name] for name in row]) for row in names)
        uniforms = jax.random.uniform(key, (3, *S.shape))
        infections = leaving(uniforms[0], S, theta_["beta"] * ((contacts / sizes) @ I) * dt)
        onsets = leaving(uniforms[1], E, theta_["sigma"] * dt)
        recoveries = leaving(uniforms[2], I, theta_["gamma"] * dt)
        later = (S - infections, E + infections - onsets, I + onsets - recoveries)
        state = {name: people[age] for row, people in zip(names, later, strict=True) for age, name in enumerate(row)}
        return state | {"H": X_["H"] + onsets.sum(axis=0)}

    def density(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat):
        return negative_binomial(Y_["cases"], theta_["rho"] * X_["H"], work["size"])

    return {"statenames": [*np.ravel(names).tolist(), "H"], "rinit": start, "rproc": step, "dmeas": density}


def filter_of(work: dict[str, Any]) -> Callable[[int], np.ndarray]:
    model = pypomp.Pomp(
        ys=pd.DataFrame({"cases": work["cases"]}, np.arange(1.0, len(work["cases"]) + 1), dtype=float),
        theta=pypomp.PompParameters(work["parameters"]),
        t0=0.0,
        nstep=work["steps"],
        accumvars=["H"],
        **{"consett": consett, "ages": ages}[work["name"]](work),
    )

    def run(seed: int) -> np.ndarray:
        model.pfilter(J=work["particles"], reps=work["replicates"], thresh=work["threshold"], key=jax.random.key(seed))
        return np.ravel(model.results_history[-1].logLiks)

    return run


if __name__ == "__main__":
    run = filter_of(json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        print(json.dumps(run(int(line)).tolist()), flush=True)
