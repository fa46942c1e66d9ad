"""Solutions by SciPy, which share no code with the families' solvers."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14}


def gap(values, reference):
    """The largest difference, as a share of the reference's peak."""
    return abs(np.asarray(values) - reference).max() / abs(reference).max()


def erlang_seir(beta, latent, infectious, times, *, mu=0.0, seed=1e-3, jump=None):
    """S, the infected and R in fractions, for lists of stage rates. `jump` is (time, the later beta)."""
    rates = np.array([*latent, *infectious])

    def field(t, y, beta):
        new = beta * y[0] * y[1 + len(latent) : -1].sum()
        out = rates * y[1:-1]
        return np.concatenate([[mu - new], np.append(new, out[:-1]) - out, out[-1:]]) - mu * y

    y = np.concatenate([[1 - seed, seed], np.zeros(len(rates))])
    when, later = jump or (times[-1] / 2, beta)
    first = solve_ivp(field, (0, when), y, args=(beta,), dense_output=True, **TIGHT)
    second = solve_ivp(field, (when, times[-1]), first.y[:, -1], args=(later,), dense_output=True, **TIGHT)
    path = np.hstack([first.sol(times[times <= when]), second.sol(times[times > when])])
    return path[0], path[1:-1].sum(axis=0), path[-1]


def by_steps(field, start, history, delay, times):
    """`y' = field(y(t), y(t - delay))`, by the method of steps."""
    earlier, y, path = history, np.asarray(start, float), np.empty((len(start), len(times)))
    for began, ended in itertools.pairwise([*np.arange(0, times[-1], delay), times[-1]]):
        piece = solve_ivp(
            lambda t, y, earlier=earlier: field(y, earlier(t - delay)), (began, ended), y, dense_output=True, **TIGHT
        )
        earlier, y = piece.sol, piece.y[:, -1]
        if (inside := (times >= began) & (times <= ended)).any():
            path[:, inside] = piece.sol(times[inside])
    return path
