"""A model's pulses within one period, for the periodic R0.

A pulse makes the disease-free cycle jump, and multiplies the infected by its Jacobian there. So the monodromy matrix
is that of an impulsive system (Bainov and Simeonov 1993, Impulsive Differential Equations: Periodic Solutions and
Applications). People whom a pulse infects are left out, as other imported infections are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.existence import Flag
from epijax.analysis.linearisation.matrices import Matrix, Vector
from epijax.analysis.roles import Roles, pack, unpack
from epijax.core.events.pulse import Pulse, pulses_in
from epijax.core.model import Model
from epijax.core.numbers import known_numbers
from epijax.core.transforms.shapes import Sizes
from epijax.core.validation.values import mixed_state
from epijax.runtime.arrays import Array, Scalar
from epijax.runtime.errors import UndefinedError

Repeats = tuple[int, ...]
"""How often each pulse's own period fits into the cycle."""
_SAME_TIME = 1e-6  # of a period


def repeats_in(model: Model, roles: Roles, period: Scalar) -> Repeats:
    """Each pulse's repeats, taken as 1 where they are traced. It refuses a pulse that has no linearisation."""
    repeats = []
    for pulse in pulses_in(model):
        if pulse.people is not None and all(source in roles.carriers for _, (source, _) in pulse.routes):
            raise UndefinedError(
                f"The periodic R0 does not exist for this model: the pulse {pulse.name!r} takes a number of the "
                "infected, and so all of them when they are few. Give it a share=."
            )
        every, whole = known_numbers(pulse.every), known_numbers(period)
        repeats.append(1 if every is None or whole is None else max(1, round(float(whole / every))))
    return tuple(repeats)


def _in_first_period(pulse: Pulse, period: Scalar) -> Array:
    return pulse.times < pulse.times.min() + period * (1 - _SAME_TIME)


def phases(model: Model, period: Scalar, repeats: Repeats) -> tuple[Vector, Array]:
    """When in the period each pulse falls, and its number among all the pulses' `at`; -1 for a later period's."""
    times, numbers, first = [jnp.zeros(0)], [jnp.zeros(0, int)], 0
    for pulse, count in zip(pulses_in(model), repeats, strict=True):
        own = jnp.where(_in_first_period(pulse, period), first + np.arange(len(pulse.times)), -1)
        times += [jnp.mod(pulse.times + turn * period / count, period) for turn in range(count)]
        numbers, first = numbers + [own] * count, first + len(own)
    return jnp.concatenate(times), jnp.concatenate(numbers)


def pulses_fail_to_repeat(model: Model, period: Scalar, repeats: Repeats) -> Flag:
    """Whether a pulse's own period does not divide this one, or a later period's pulses are not the first's."""
    fails, state = jnp.array(False), model.state(mixed_state(model))
    for pulse, count in zip(pulses_in(model.at(0.0)), repeats, strict=True):
        if pulse.every is not None:
            fails |= jnp.abs(count * pulse.every - period) > _SAME_TIME * period
        moved = jax.vmap(lambda place, own=pulse: own.moved(state, place))(jnp.arange(len(pulse.times)))
        sizes = jnp.concatenate([own.reshape(len(own), -1) for own in moved.values()], axis=1)
        follows = jnp.abs(pulse.times[:, None] - pulse.times[None, :] - period) <= _SAME_TIME * period
        follows &= jnp.isclose(sizes[:, None], sizes[None, :]).all(axis=-1)
        is_last = pulse.times + period * (1 - _SAME_TIME) > pulse.times.max()
        fails |= ~jnp.all((_in_first_period(pulse, period) | follows.any(axis=1)) & (is_last | follows.any(axis=0)))
    return fails


def _after(model: Model, roles: Roles, values: Sizes, t: Scalar, number: Scalar) -> Sizes:
    first = 0
    for pulse in pulses_in(model.at(t)):
        place, count = number - first, len(pulse.times)
        moved = pulse.moved(model.state(values), jnp.clip(place, 0, count - 1))
        for name, (source, target) in pulse.routes:
            infects = target in roles.carriers and source not in roles.carriers
            moved[name] = jnp.where((place >= 0) & (place < count) & (not infects), moved[name], 0.0)
        values, first = pulse.applied(values, moved), first + count
    return values


def healthy_after(model: Model, roles: Roles, values: Sizes, y: Vector, t: Scalar, number: Scalar) -> Vector:
    """The healthy compartments after the pulse with this number, or as they are for -1."""
    if not pulses_in(model):
        return y
    return pack(_after(model, roles, {**values, **unpack(y, roles.healthy, model.shape)}, t, number), roles.healthy)


def infected_jump(model: Model, roles: Roles, values: Sizes, t: Scalar, number: Scalar) -> Matrix:
    """The matrix by which that pulse multiplies the infected, when they are few."""

    def infected(x: Vector) -> Vector:
        before = {**values, **unpack(x, roles.carriers, model.shape)}
        return pack(_after(model, roles, before, t, number), roles.carriers)

    return jax.jacfwd(infected)(jnp.zeros_like(pack(values, roles.carriers), float))
