"""The options that the catalogue's models share."""

import equinox as eqx

from epijax.core.flows import Flow, State
from epijax.core.model import Model, Parameter
from epijax.core.transforms.demography import removals
from epijax.core.transforms.rewiring import living
from epijax.core.transforms.shapes import PerGroup
from epijax.runtime.errors import InputError


class Textbook(Model):
    """A model with optional births and deaths, and either standard or mass-action incidence.

    Args:
        mu: the rate per head of natural deaths, and of births, which are susceptible. Left out, there are none.
        mass_action: infect at beta S I, in place of beta S I / N with N the living population.
    """

    mu: Parameter = eqx.field(default=None, kw_only=True)
    mass_action: bool = eqx.field(default=False, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.mass_action, bool):
            raise InputError(f"mass_action must be True or False; got {self.mass_action!r}.")

    def _incidence(self, contacts: PerGroup, y: State) -> PerGroup:
        return contacts if self.mass_action else contacts / y.total

    def _vital(self, y: State) -> dict[str, Flow]:
        if self.mu is None:
            return {}
        birth = Flow(None, self.compartments[0], self.mu * y.total)
        return {"birth": birth} | removals("natural_death", self.mu, y, living(self))
