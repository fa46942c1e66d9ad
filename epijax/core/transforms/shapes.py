"""The types of the arrays that a model's flows work on."""

from collections.abc import Mapping
from typing import TypeAlias

from jaxtyping import Real

from epijax.runtime.arrays import Array, Scalar

PerGroup: TypeAlias = Real[Array, "..."] | Scalar
"""A size or a rate, which broadcasts against a compartment."""

Sizes: TypeAlias = Mapping[str, PerGroup]
"""The people in each compartment, at one time."""
