"""Telling the parts of a tree apart, and reducing a tree to its shapes."""

import sys
from typing import TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")


def is_distribution(node: object) -> bool:
    """Whether this is a numpyro distribution. None can exist before numpyro is imported, which is slow."""
    distribution = getattr(sys.modules.get("numpyro.distributions"), "Distribution", None)
    return distribution is not None and isinstance(node, distribution)


def has_shape(leaf: object) -> bool:
    """Whether this is an array, or a `jax.ShapeDtypeStruct` that stands for one."""
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def changed(module: Tree, **fields: object) -> Tree:
    """A copy of a flow, a model or another module with these fields replaced, without running its `__init__` again."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module) | fields)
    return twin
