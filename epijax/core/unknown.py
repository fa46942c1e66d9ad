"""What marks a parameter as unknown. `inference.priors.sites` gives unknowns their values."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PyTree

from epijax.core.annotations import remember_scope
from epijax.runtime.trees import is_distribution


class Unknown(eqx.Module):
    """A prior that is more than one distribution, such as a random walk."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        remember_scope(cls)

    @abc.abstractmethod
    def realise(self, name: str, horizon: float) -> Any:
        """A number or a schedule that covers t = 0 to `horizon`, from `numpyro.sample` sites under `name`."""

    def settle(self, name: str, tree: PyTree) -> Any:
        """The value in the model `tree`, for an unknown that `is_fixed`."""
        raise NotImplementedError

    @property
    def is_fixed(self) -> bool:
        """Whether it was given plain numbers, and so only restates a parameter."""
        return False


class Derived(Unknown):
    """An unknown that is computed from the other parameters, once they have their values."""

    needs_whole_model: ClassVar[bool] = False
    """Whether it must wait for every other derived parameter."""

    def check(self, name: str, example: PyTree) -> None:
        """Refuse a model in which the parameter cannot be derived. `example` has placeholders for priors."""

    @abc.abstractmethod
    def derive(self, name: str, tree: PyTree, value: PyTree) -> Any:
        """The parameter, from the realised model `tree` and the `value` that `realise` gave."""


def is_fixed(node: object) -> bool:
    """Whether this restates a known value, as `FromR0(2.4)` does."""
    return isinstance(node, Unknown) and node.is_fixed


def is_unknown(node: object) -> bool:
    """Whether this is a prior of any kind."""
    return isinstance(node, Unknown) or is_distribution(node)
