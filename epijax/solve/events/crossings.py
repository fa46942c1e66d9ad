"""Where in a step a condition g turns positive, from its value and its rate of change at the step's two ends.

A step over which g turns positive is taken again, to the root of the cubic through those four numbers, and then if
need be by Newton's method or by bisection. A step in which g rises and falls back is cut at its top, so a brief
crossing is not missed (Shampine and Thompson 2000, Event location for ordinary differential equations, Computers and
Mathematics with Applications 39, 43-54).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from epijax.core.events.pulse import NEVER
from epijax.runtime.arrays import Array, Scalar

NEAR = 1e-3
"""A crossing within this share of a step from its end is reached along a straight line."""
_EDGE = 1e-3  # of a step: a top nearer than this to either end is as good as seen

Flag = Bool[Array, ""]


class Course(NamedTuple):
    """A condition over one step, in each group. Where it is not watched, it stands still below zero."""

    first: Array
    first_change: Array
    last: Array
    last_change: Array


class CrossingSearch(NamedTuple):
    """How the search for a crossing stands.

    Attributes:
        aim: where the next step should end; `NEVER` if no crossing is sought.
        halving: 1 if the search has fallen back on bisection.
    """

    aim: Scalar
    halving: Scalar


class Verdict(NamedTuple):
    """Whether to take a step, whether it ends on a crossing once it is longer by `shift`, and how to go on."""

    is_taken: Flag
    is_found: Flag
    shift: Scalar
    search: CrossingSearch


def _highest(arrays: Sequence[Array]) -> Array:
    return functools.reduce(jnp.maximum, (own.max() for own in arrays)) if arrays else jnp.asarray(-NEVER, float)


def overshoot_of(courses: Sequence[Course]) -> Array:
    """How long ago the first condition turned true, by Newton's method; negative if none has yet."""

    def since(own: Course) -> Array:
        rises = own.last_change * NEVER > jnp.abs(own.last)
        newton = own.last / jnp.where(rises, own.last_change, 1.0)
        return jnp.where(rises, newton, jnp.where(own.last > 0, NEVER, -NEVER))

    return _highest(list(map(since, courses)))


def _since_root(own: Course, length: Scalar) -> Array:
    """The same by the cubic. It is `NEVER` where a condition that turned true is too far from straight."""
    scale = 1 / (own.last - own.first)
    early, late = (length * change * scale - 1 for change in (own.first_change, own.last_change))
    share = secant = -own.first * scale
    for _ in range(2):  # Newton's method, with a series for the reciprocal
        rest, lean = 1 - share, early - (early + late) * share
        tilt = (rest - share) * lean - share * rest * (early + late)
        share -= (share - secant + share * rest * lean) * (1 - tilt + tilt * tilt)
    is_straight = (own.first <= 0) & (jnp.abs(early) < 0.6) & (jnp.abs(late) < 0.6)
    return jnp.where(own.last > 0, jnp.where(is_straight, (1 - share) * length, NEVER), -NEVER)


def _missed_top(own: Course, length: Scalar) -> Array:
    """The share of a step after which a condition tops out, if it may have been true there; or else `NEVER`."""
    share = own.first_change / (own.first_change - own.last_change)
    turns = (own.first_change > 0) & (share > _EDGE) & (share < 1 - _EDGE)
    return jnp.where(turns & (own.first + own.first_change * share * length > 0), share, NEVER)  # twice a parabola


def judge(
    courses: Sequence[Course],
    span: tuple[Scalar, Scalar, Scalar],
    search: CrossingSearch,
    is_aimed: Flag,
    instant: Scalar,
    near: float,
) -> Verdict:
    """The verdict on a step. It has no derivatives.

    Args:
        span: the step's start and end, and the latest that it may end.
        is_aimed: whether it ends at the search's aim.
        instant: times closer than this are one.
        near: `NEAR`, or 0 to step all the way.
    """
    t, end, latest = span
    length, overshoot = end - t, overshoot_of(courses)
    top = -_highest([-_missed_top(own, length) for own in courses])
    has_crossed, is_tiny = overshoot > 0, length <= 2 * instant
    has_top = (top < 1) & (overshoot < length * (1 - top)) & (length * top > 2 * instant)
    newton = end - overshoot + instant / 2  # just past the crossing, where the condition holds
    beyond = newton + near * jnp.abs(overshoot)  # in spite of its curvature
    is_near = is_aimed & (jnp.abs(overshoot) < near * length) & (beyond <= latest) & ~has_top
    is_found = is_near | (has_crossed & ((is_aimed & (overshoot <= instant)) | is_tiny) & ~has_top)
    is_taken = is_found | ~(has_crossed | has_top)

    since = _highest([_since_root(own, length) for own in courses])
    is_smooth = ~is_aimed & (since > 0) & (since < length)
    # Where a condition jumps, Newton's method would creep up on it.
    must_halve = has_crossed & ~((newton > t) & (overshoot < length)) & ~is_smooth
    must_halve |= has_crossed & is_aimed & (search.halving > 0) & (overshoot > length * 1e-3)
    back = jnp.minimum(jnp.where(is_smooth, end - since + instant / 2, newton), end)
    back = jnp.where(has_top, t + top * length, jnp.where(must_halve, t + length / 2, back))
    goes_on_halving = (search.halving > 0) & (length > instant) & (overshoot < -length / 2)
    onward = jnp.where(is_aimed & ~is_found, jnp.where(goes_on_halving, end + length / 2, newton), NEVER)
    halving = jnp.where(is_taken, is_aimed & ~is_found & goes_on_halving, must_halve)
    search = CrossingSearch(jnp.where(is_taken, onward, back), halving.astype(float))
    return Verdict(is_taken, is_found, jnp.where(is_near, beyond - end, 0.0), search)
