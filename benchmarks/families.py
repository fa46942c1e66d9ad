"""How the cost of the model families grows with the horizon and with the grid, for a run and for its gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epijax as ej
from benchmarks.harness import QUICK, best_seconds, in_cold_process, print_table, seconds
from epijax.core.validation.values import prepare
from epijax.solve.engine import Method, integrate

SIZES: dict[str, Any] = {"population": 1e6, "initial": {"I": 100.0}}
WITH_MEMORY = {
    "renewal": ej.models.Renewal(2.0, ej.GammaKernel(5.0, 2.0), mu=0.01, memory=32, **SIZES),
    "delay": ej.with_delay(ej.models.SIR(0.5, 0.2, mu=0.01, **SIZES), 2.5, memory=4),
}


def square(side: int) -> ej.Model:
    """A front from one corner. The cells keep their size, so the steps do too."""
    sir = ej.models.SIR(0.4, 0.2, population=100.0 * side**2, initial={"I": 100.0})
    return ej.diffuse(
        sir, size=(side / 4,) * 2, cells=side, diffusivity=0.1, seed=lambda x, y: jnp.exp(-(x**2 + y**2) / 4)
    )


def costs(model: ej.Model, days: int) -> list[float]:
    """Milliseconds and megabytes of working memory, for a run and for its gradient."""
    model = prepare(model, "benchmark")

    def infections(beta: Any) -> Any:
        changed = ej.with_parameters(model, {"beta": beta})
        return integrate(changed, np.arange(days + 1.0), Method(2), keep=["infection"]).flow("infection").sum()

    beta, row = np.asarray(0.4 if model.shape else 2.0), []
    for function in (infections, jax.grad(infections)):
        compiled: Any = jax.jit(function).lower(beta).compile()
        assert np.isfinite(compiled(beta))
        elapsed = best_seconds(functools.partial(compiled, beta), 1 if QUICK else 3)
        row += [1e3 * elapsed, compiled.memory_analysis().temp_size_in_bytes / 1e6]
    return row


def print_growth(title: str, unit: str, sizes: list[int], rows: list[list[float]]) -> None:
    """The costs, and the power of the size by which each grows: 1 is linear."""
    powers = np.polyfit(np.log(sizes), np.log(rows), 1)[0]
    table = [[size, *row] for size, row in zip(sizes, rows, strict=True)] + [["power", *map(float, powers)]]
    print_table(title, [unit, "run, ms", "run, MB", "gradient, ms", "gradient, MB"], table)


def large_gradient() -> dict[str, float]:
    """`ej.simulate` under `jax.grad`, with its control of the steps and its check of the grid."""
    model = square(32 if QUICK else 128)

    def infections(beta: Any) -> Any:
        run = ej.simulate(ej.with_parameters(model, {"beta": beta}), 100)
        return run.flow("infection").sum(), run.status

    compiled = jax.jit(jax.value_and_grad(infections, has_aux=True)).lower(0.4).compile()
    results = []
    elapsed = seconds(lambda: results.append(jax.block_until_ready(compiled(0.4))))
    (total, status), slope = results[0]
    assert status == ej.Status.OK
    return {"seconds": elapsed, "infections": float(total), "gradient": float(slope)}


def main() -> None:
    horizons = [250, 1000] if QUICK else [1000, 4000, 16000]
    for name, model in WITH_MEMORY.items():
        print_growth(f"Finite memory: {name}", "days", horizons, [costs(model, days) for days in horizons])
    sides = [16, 32] if QUICK else [32, 64, 128]
    rows = [costs(square(side), 100) for side in sides]
    print_growth("Diffusion on a square, 100 days", "cells", [side**2 for side in sides], rows)
    result = in_cold_process("benchmarks.families", "large_gradient")
    print_table(f"{sides[-1]} by {sides[-1]} cells, 100 days, with the gradient", list(result), [list(result.values())])


if __name__ == "__main__":
    main()
