"""How far counts scatter about their neighbours, and how surprising a count is, with no model of the epidemic.

Counts are taken as negative binomial about a local level. Its overdispersion comes from the median absolute
second difference of their logarithms, which growth, a step or a few wild values hardly change.
"""

import numpy as np
import pandas as pd
from scipy.special import betainc

_LEAST_OVERDISPERSION, _MOST_OVERDISPERSION = 0.03, 1.0
_WINDOW = 57  # reports; an agency's habits change over months
_SD_OF_A_MEDIAN_DEVIATION = 1.4826
FALSE_ALARMS = 0.002
"""The chance, for each test, that it finds something in a series with nothing to find."""


def rolling_median(values: np.ndarray, window: int, *, least: int = 1) -> np.ndarray:
    """The median of the `window` values about each; NaN where there are fewer than `least`."""
    return pd.Series(values).rolling(window, center=True, min_periods=least).median().to_numpy()


def overdispersion(counts: np.ndarray, exposure: np.ndarray, *, weekly: bool = False) -> np.ndarray:
    """The overdispersion near each count, where its mean is a smooth rate times `exposure`. It errs on the high side.

    With `weekly`, rows are days, NaN where unusable, and each is first compared with the same day a week before.
    """
    logs = np.log((counts + 0.5) / exposure)
    bends = np.diff(logs[7:] - logs[:-7]) / 2 if weekly else np.diff(logs, 2) / np.sqrt(6)
    if len(bends) < 3:
        return np.full(len(counts), np.nan if weekly else 0.1)
    bends = np.pad(np.abs(bends), (len(counts) - len(bends)) // 2, constant_values=np.nan)
    variance = (_SD_OF_A_MEDIAN_DEVIATION * rolling_median(bends, _WINDOW, least=20 if weekly else 1)) ** 2
    of_poisson = rolling_median(1 / (counts + 1), _WINDOW)
    return np.clip(1.3 * variance - of_poisson, _LEAST_OVERDISPERSION, _MOST_OVERDISPERSION)


def surprise_below(counts: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Minus the log of the chance of so few, for a negative binomial with this overdispersion."""
    return -np.log(np.maximum(betainc(1 / spread, counts + 1, 1 / (1 + spread * mean)), 1e-300))


def surprise_above(counts: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Minus the log of the chance of so many."""
    return -np.log(np.maximum(betainc(np.maximum(counts, 1e-9), 1 / spread, 1 - 1 / (1 + spread * mean)), 1e-300))


def log_likelihood_ratio(count: float, mean: float, other: float, spread: float) -> float:
    """How much better `mean` explains a count than `other` does."""
    return float(
        count * np.log(mean / other) - (count + 1 / spread) * np.log((1 + spread * mean) / (1 + spread * other))
    )
