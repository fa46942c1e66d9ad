"""The control problems for CasADi and IPOPT, each in several formulations so that the fastest can be the peer.

All use RK4 on the grid of the reference optima or a coarser one that still matches them, with scaled variables.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

Solve = Callable[..., dict[str, Any]]
_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-6}
_WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-5}


def _rk4(slope: Callable[[Any], Any], y: Any, step: float) -> Any:
    k1 = slope(y)
    k2 = slope(y + step / 2 * k1)
    k3 = slope(y + step / 2 * k2)
    return y + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + step * k3))


def _solver(nlp: dict[str, Any], options: dict[str, Any], **fixed: Any) -> Solve:
    solver = ca.nlpsol("plan", "ipopt", nlp, _QUIET | options)

    def solve(guess: dict[str, Any] | None = None, **changes: Any) -> dict[str, Any]:
        start = {} if guess is None else {"x0": guess["x"], "lam_x0": guess["lam_x"], "lam_g0": guess["lam_g"]}
        return solver(**(fixed | changes | start)) | {"solved": solver.stats()["success"]}

    return solve


def sir_solver(problem: str, *, warm: bool = False) -> Solve:
    """The "budget" or the "cap" problem by multiple shooting, with exact Hessians. Call it with the bound."""
    y, u = ca.SX.sym("y", 2), ca.SX.sym("u")

    def slope(y: Any) -> Any:
        infection = 0.5 * (1 - u) * y[0] * y[1]
        return ca.vertcat(-infection, infection - 0.25 * y[1])

    day = ca.Function("day", [y, u], [_rk4(slope, y, 1.0)])
    states, levels, bound = ca.SX.sym("y", 2, 100), ca.SX.sym("u", 1, 100), ca.SX.sym("bound")
    first = ca.DM([0.99, 0.01])
    gaps = ca.vec(states - day.map(100)(ca.horzcat(first, states[:, :-1]), levels))
    budget = problem == "budget"
    nlp = {
        "x": ca.vertcat(ca.vec(states), levels.T),
        "f": 0.99 - states[0, -1] if budget else ca.sum2(levels),
        "g": ca.vertcat(gaps, ca.sum2(levels) - bound) if budget else gaps,
        "p": bound,
    }
    lowest = np.append(np.zeros(200), [-np.inf] * budget)
    guess = ca.veccat(day.mapaccum(100)(first, np.full(100, 0.1)), np.full(100, 0.1))
    solve = _solver(nlp, _WARM if warm else {}, x0=guess, lbx=0, lbg=lowest, ubg=0)

    def with_bound(bound: float, guess: dict[str, Any] | None = None) -> dict[str, Any]:
        highest = np.append(np.tile([1.0, 1.0 if budget else bound], 100), np.full(100, 0.5))
        return solve(guess, p=bound, ubx=highest)

    return with_bound


class _StopAt(ca.Callback):
    """Stops IPOPT at the first iterate that is good enough, which spares it the slow end of its convergence."""

    def __init__(self, nlp: dict[str, Any], target: float, weeks: int) -> None:
        super().__init__()
        self.target, self.weeks, self.reached = target, weeks, False
        variables, constraints = nlp["x"].numel(), nlp["g"].numel()
        self.sizes = {"x": variables, "lam_x": variables, "g": constraints, "lam_g": constraints, "f": 1}
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, number: int) -> Any:
        size = self.sizes.get(ca.nlpsol_out(number))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        found = dict(zip(ca.nlpsol_out(), arguments, strict=True))
        gaps, doses = np.split(found["g"].full().ravel(), [-self.weeks])
        self.reached = float(found["f"]) <= self.target and doses.max() <= 1.001 and np.all(np.abs(gaps) < 1e-5)
        return [int(self.reached)]


def _until_good_enough(nlp: dict[str, Any], options: dict[str, Any], stop: _StopAt, **fixed: Any) -> Solve:
    solve = _solver(
        nlp, options | {"iteration_callback": stop, "ipopt.tol": 1e-4, "ipopt.max_wall_time": 30.0}, **fixed
    )

    def until_stopped() -> dict[str, Any]:
        answer = solve()
        return answer | {"solved": answer["solved"] or stop.reached}

    return until_stopped


def vaccine_solver(
    formulation: str, shares: Any, contacts: Any, beta: float, fatality: Any, weeks: int, target: float
) -> Solve:
    """The vaccine problem, by "single" or weekly "multiple" shooting, with an "exact" or "limited-memory" Hessian.

    The state is each age's S, E and I as a fraction of that age. Deaths and doses are summed beside it.
    The solve stops once deaths are at most `target`.
    """
    shooting, hessian = formulation.split()
    ages = len(shares)
    symbol = ca.MX if hessian == "exact" else ca.SX  # MX keeps the matrix product whole, which its Hessian gains by
    y, u = symbol.sym("y", 3 * ages + 2), symbol.sym("u", ages)

    def slope(y: Any) -> Any:
        s, e, i = (y[part * ages : (part + 1) * ages] for part in range(3))
        infected, immunised = s * (ca.DM(beta * contacts) @ i), 0.1 * u * s
        sums = ca.dot(1e4 * shares * fatality, infected), ca.dot(shares / 0.02, immunised)
        return ca.vertcat(-infected - immunised, infected - e / 3, e / 3 - 0.2 * i, *sums)

    day = ca.Function("day", [y, u], [_rk4(slope, y, 1.0)])
    state, level = ca.MX.sym("state", 3 * ages), ca.MX.sym("level", ages)
    end = day.fold(7)(ca.vertcat(state, 0, 0), ca.repmat(level, 1, 7))
    week = ca.Function("week", [state, level], [end[:-2], end[-2], end[-1]])
    first = ca.DM(np.repeat([1 - 1e-4, 0.0, 1e-4], ages))
    levels, guess = ca.MX.sym("u", ages, weeks), np.full((ages, weeks), 0.025)
    options = {"ipopt.hessian_approximation": hessian, "ipopt.mu_strategy": "adaptive"}
    if hessian != "exact":
        options["ipopt.limited_memory_max_history"] = 20
    if shooting == "single":
        _, deaths, doses = week.mapaccum(weeks)(first, levels)
        nlp = {"x": ca.vec(levels), "f": ca.sum2(deaths), "g": doses.T}
        return _until_good_enough(nlp, options, _StopAt(nlp, target, weeks), x0=guess.ravel(), lbx=0, ubx=1, ubg=1)
    scale = np.repeat([1.0, 1e-2, 1e-2], ages)[:, None] * np.ones(weeks)
    scaled = ca.MX.sym("states", 3 * ages, weeks)
    ends, deaths, doses = week.map(weeks)(ca.horzcat(first, (scaled * scale)[:, :-1]), levels)
    nlp = {"x": ca.veccat(levels, scaled), "f": ca.sum2(deaths), "g": ca.veccat(ends / scale - scaled, doses)}
    path = week.mapaccum(weeks)(first, guess)[0] / scale
    return _until_good_enough(
        nlp,
        options,
        _StopAt(nlp, target, weeks),
        x0=ca.veccat(guess, path),
        lbx=np.append(np.zeros(guess.size), np.full(scale.size, -np.inf)),
        ubx=np.append(np.ones(guess.size), np.full(scale.size, np.inf)),
        lbg=np.append(np.zeros(scale.size), np.full(weeks, -np.inf)),
        ubg=np.append(np.zeros(scale.size), np.ones(weeks)),
    )
