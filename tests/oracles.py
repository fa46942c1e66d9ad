"""Independent answers from SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def seir(beta, sigma, gamma, *, population=1e6, infected=10, until=180, breaks=(), method="DOP853"):
    """Daily S, E, I, R and cumulative onsets. `beta` is a number or a function of t, smooth between `breaks`."""
    rate = beta if callable(beta) else lambda t: beta
    y = [population - infected, 0, infected, 0, 0]
    days, rows = np.arange(until + 1.0), [y]
    for begin, end in pairwise([0, *breaks, until]):

        def slope(t, y, begin=begin, end=end):
            infection = rate(np.clip(t, begin + 1e-11, end - 1e-11)) * y[0] * y[2] / population
            return [
                -infection,
                infection - sigma * y[1],
                sigma * y[1] - gamma * y[2],
                gamma * y[2],
                sigma * y[1],
            ]

        solution = solve_ivp(slope, (begin, end), y, method=method, rtol=1e-11, atol=1e-12, dense_output=True)
        rows += [solution.sol(day) for day in days[(days > begin) & (days <= end)]]
        y = solution.y[:, -1]
    return dict(zip(["S", "E", "I", "R", "onsets"], np.array(rows).T, strict=True))


def error_by_peak(run, exact):
    """The largest error in any compartment, as a fraction of its peak."""
    return max(np.abs(np.asarray(run[name]) - exact[name]).max() / exact[name].max() for name in run.compartments)
