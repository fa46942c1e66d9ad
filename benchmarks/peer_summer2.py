"""The sweep in summer2, run by `benchmarks.sweep` in summer2's own environment."""

import json
import sys
import time

import jax
import numpy as np
from summer2 import CompartmentalModel
from summer2.parameters import Parameter


def main() -> None:
    job = np.load(sys.argv[1])
    rates, exact = dict(zip(("beta", "sigma", "gamma"), job["rates"], strict=True)), job["exact"]
    first_calls = []
    for tolerance in job["tolerances"]:
        began = time.perf_counter()
        model = CompartmentalModel((0, 180), ["S", "E", "I", "R"], ["I"])
        model.set_initial_population({"S": 1e6 - 10, "I": 10})
        model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
        model.add_transition_flow("onset", Parameter("sigma"), "E", "I")
        model.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
        example = {name: float(values[0]) for name, values in rates.items()}
        runner = model.get_runner(example, list(example), solver_args={"rtol": tolerance, "atol": tolerance})
        solve = jax.jit(jax.vmap(lambda row, runner=runner: runner._run_func(parameters=row)["outputs"][:, 2]))
        infectious = np.asarray(solve(rates))[: len(exact)]
        first_calls.append(time.perf_counter() - began)
        error = float((np.abs(infectious - exact).max(axis=1) / exact.max(axis=1)).max())
        if error <= 1e-5:
            break
    warm = []
    for _ in range(3):
        began = time.perf_counter()
        solve(rates).block_until_ready()
        warm.append(time.perf_counter() - began)
    print(json.dumps([first_calls[0], error, warm]))


if __name__ == "__main__":
    main()
