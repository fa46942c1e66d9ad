"""Spreading a series forward in time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.fft import next_fast_len

from epijax.runtime.arrays import Array, float_type

_BLOCK, _LONGEST_DIRECT, _LONGEST_DIRECT_IN_FLOAT32 = 14, 200, 2000


def spread_forward(series: Float[Array, "time *group"], weights: Float[Array, " time"]) -> Any:
    """`result[t] = sum(weights[k] * series[t - k] for k in range(t + 1))`, with a weight for every lag.

    Time is the first axis. A short series takes one matrix product, which is accurate for a small value beside
    a large one. A long one takes an FFT, whose rounding error is a share of the largest value.
    """
    length = len(series)
    if not length:
        return series
    columns = series.reshape(length, -1)
    if length > (_LONGEST_DIRECT if float_type() == np.float64 else _LONGEST_DIRECT_IN_FLOAT32):
        size = next_fast_len(2 * length, real=True)
        spectrum = jnp.fft.rfft(columns, size, axis=0) * jnp.fft.rfft(weights, size)[:, None]
        return jnp.fft.irfft(spectrum, size, axis=0)[:length].reshape(series.shape)
    blocks, spare = -(-length // _BLOCK), -length % _BLOCK
    # Each block of the result sees the series from its own last value backwards.
    backwards = jnp.pad(columns, ((0, spare), (0, 0)))[::-1].reshape(blocks, _BLOCK, -1)
    pasts = _shifted_copies(backwards, blocks).reshape(blocks, blocks * _BLOCK, -1)[::-1]
    lags = _shifted_copies(jnp.pad(weights, (_BLOCK - 1, spare)), _BLOCK)[:, : blocks * _BLOCK]
    return jnp.einsum("bkg,ik->big", pasts, lags).reshape(blocks * _BLOCK, -1)[:length].reshape(series.shape)


def _shifted_copies(values: Array, count: int) -> Any:
    """`result[i, j] = values[i + j]`, or 0 past the end. An index would make the gradient a slow scatter."""
    length, rest = len(values), values.shape[1:]
    padded = jnp.concatenate([values, jnp.zeros((count, *rest), values.dtype)])
    width = length + count + 1
    repeated = jnp.broadcast_to(padded, (count + 1, *padded.shape)).reshape(-1, *rest)
    return repeated[: count * width].reshape(count, width, *rest)[:, :length]
