"""Finding the jumps and short pulses in a function of t, which a solver could otherwise step over.

The flows are sampled on a fine grid. A jump shows as a peak in their third difference, and is located by bisection.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epijax.core.events.trigger import switched_off
from epijax.core.model import AnyModel, Model
from epijax.core.schedules import is_schedule
from epijax.core.validation.structure import functions_in, structure_of
from epijax.core.validation.values import mixed_state
from epijax.runtime.arrays import Array, Scalar, is_traced
from epijax.runtime.rows import map_rows

_PROBES_PER_UNIT_TIME = 128
_BATCH = 2048
_MOST_PROBES = 2**20
_MOST_JUMPS = 2048
_SMALLEST_JUMP = 1e-5


def find_jumps(model: Model, until: float) -> Float[np.ndarray, " jump"]:
    """The times up to `until` at which functions of t make the model's flows change abruptly."""
    if not structure_of(model).opaque_in_time or any(f.closes_over_tracers for f in functions_in(model)):
        return np.empty(0)
    # Traced values are unknown here. Any stand-in shows the jumps whose times do not depend on them.
    model = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.4, leaf.dtype) if is_traced(leaf) else leaf, model)
    times = np.linspace(0, until, int(np.clip(until * _PROBES_PER_UNIT_TIME, 4 * _BATCH, _MOST_PROBES)) + 1)
    signal = _probe(model, times)
    scale = np.abs(signal).max(axis=0) + np.finfo(float).tiny
    changes = np.pad(np.diff(signal / scale, axis=0), ((1, 1), (0, 0)), mode="reflect")
    # A cell's change, less the mean of its neighbours', is the size of any jump in it.
    jump_size = np.pad(np.abs(changes[1:-1] - (changes[:-2] + changes[2:]) / 2).max(axis=1), 1)
    is_peak = jump_size[1:-1] >= 0.7 * np.maximum(jump_size[:-2], jump_size[2:])
    cells = np.flatnonzero(is_peak & (jump_size[1:-1] > _SMALLEST_JUMP))
    cells = cells[np.argsort(-jump_size[1:-1][cells])[:_MOST_JUMPS]]
    before, after, left, right = times[cells], times[cells + 1], signal[cells], signal[cells + 1]
    for _ in range(44 if len(cells) else 0):
        middle = (before + after) / 2
        centre = _probe(model, middle)
        in_left = np.abs((centre - left) / scale).max(axis=1) > np.abs((right - centre) / scale).max(axis=1)
        before, left = np.where(in_left, before, middle), np.where(in_left[:, None], left, centre)
        after, right = np.where(in_left, middle, after), np.where(in_left[:, None], centre, right)
    return np.sort(after)


def with_jumps(model: AnyModel, jumps: Float[np.ndarray, " jump"]) -> AnyModel:
    """The model with these among its `jumps`."""
    if not len(jumps):
        return model
    known = [] if model.jumps is None else [np.ravel(model.jumps)]
    return eqx.tree_at(lambda m: m.jumps, model, np.concatenate([*known, jumps]), is_leaf=lambda node: node is None)


def _probe(model: Model, times: np.ndarray) -> np.ndarray:
    with jax.core.eval_context():  # the result fixes a shape, so it is needed now, even under jit
        totals = map_rows(lambda batch: _flow_totals(model, batch), times, _BATCH)
    return np.nan_to_num(totals, posinf=0.0, neginf=0.0)


@eqx.filter_jit
def _flow_totals(model: Model, times: Float[Array, " time"]) -> Float[Array, "time flow"]:
    def totals(t: Scalar) -> Array:
        def freeze(node: PyTree) -> PyTree:  # schedules that report their breaks are held still
            return switched_off(node)(t if functions_in(node) else 0.0) if is_schedule(node) else node

        frozen = jax.tree.map(freeze, model, is_leaf=is_schedule)
        flows = frozen.flows(t, frozen.state(mixed_state(frozen)))
        return jnp.stack([jnp.sum(flow.rate) for flow in flows.values()])

    return jax.lax.map(totals, times, batch_size=64)
