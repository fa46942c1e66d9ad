"""On-off distancing in an SEIR by SciPy's `solve_ivp` with events: the peer, and the tests' reference."""

import numpy as np
from scipy.integrate import solve_ivp

POPULATION = 1e6
SEEDS = 10.0


def random_rules(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Parameter sets, by their names in `sweep`."""
    uniform = np.random.default_rng(seed).uniform
    return {
        "beta.values.0": uniform(0.3, 0.6, count),
        "beta.values.1": uniform(0.04, 0.1, count),
        "sigma": uniform(0.2, 0.5, count),
        "gamma": uniform(0.14, 0.2, count),
        "beta.on.threshold": uniform(3000, 8000, count),
        "beta.off.threshold": uniform(500, 2000, count),
    }


def on_off_seir(
    free: float,
    closed: float,
    sigma: float,
    gamma: float,
    on: float,
    off: float,
    *,
    until: float = 730.0,
    lag: float = 0.0,
    hold: float = 0.0,
    method: str = "DOP853",
    rtol: float = 1e-11,
    max_step: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The switching times, and I on each day."""
    days, prevalence = np.arange(until + 1), np.empty(int(until) + 1)
    t, y, is_on, switches = 0.0, np.array([POPULATION - SEEDS, 0.0, SEEDS]), False, []

    def slope(t: float, y: np.ndarray) -> list[float]:
        infection = (closed if is_on else free) * y[0] * y[2] / POPULATION
        return [-infection, infection - sigma * y[1], sigma * y[1] - gamma * y[2]]

    def crossing(t: float, y: np.ndarray) -> float:
        return off - y[2] if is_on else y[2] - on

    def run_to(end: float, watching: bool) -> None:
        nonlocal t, y
        if (end := min(end, until)) > t:
            wanted = days[(days >= t) & (days < end)]
            options = {"rtol": rtol, "atol": rtol * 1e-3, "max_step": max_step, "t_eval": np.append(wanted, end)}
            solution = solve_ivp(slope, (t, end), y, method, events=crossing if watching else None, **options)
            if count := min(len(solution.t), len(wanted)):
                prevalence[wanted[:count].astype(int)] = solution.y[2, :count]
            t, y = (solution.t_events[0][0], solution.y_events[0][0]) if solution.status else (end, solution.y[:, -1])

    crossing.terminal, crossing.direction = True, 1
    while t < until:
        if crossing(t, y) <= 0:
            run_to(until, watching=True)
        run_to(t + lag, watching=False)
        if t < until:
            is_on = not is_on
            switches.append(t)
            run_to(t + hold - lag, watching=False)
    prevalence[-1] = y[2]
    return np.array(switches), prevalence
