"""The base of every model that is not a plain system of ordinary differential equations."""

from collections.abc import Mapping
from typing import Any

from epijax.core.flows import Flow, State
from epijax.core.model import Model
from epijax.runtime.arrays import Scalar


class Family(Model):
    """A model with a solver of its own: discrete time, delays, renewal, age or space."""

    __is_ode__ = False

    @property
    def rests_where_flows_balance(self) -> bool:
        """Whether its equilibria are those of its `flows` read as an ODE. Their stability need not be."""
        return False

    def check(self) -> None:
        """Refuse values that make no sense. It is called on known values, with NaN in place of priors."""

    def __check_values__(self) -> None:
        self.check()

    def __as_ode__(self) -> Model | None:
        return Instant((self,)) if self.rests_where_flows_balance else None


class DiscreteModel(Family):
    """A model in discrete time: `flows` gives the people who move between t and t + 1, from the state at t.

    A step is one unit of time, and schedules are read at its start. R0 is the spectral radius of
    F (I - T)^-1, where F is the derivative of the `Infection` flows and T that of the rest of the step.
    """

    __is_discrete_time__ = True

    @property
    def rests_where_flows_balance(self) -> bool:
        return True


class Instant(Model):
    """A family's flows read as an ODE, with no delays. It serves to find steady states, and never to run."""

    held: tuple[Family]

    compartments = property(lambda self: self.held[0].compartments)
    infected = property(lambda self: self.held[0].infected)
    dead = property(lambda self: self.held[0].dead)
    reservoirs = property(lambda self: self.held[0].reservoirs)
    axes = property(lambda self: self.held[0].axes)

    def start(self) -> dict[str, Any]:
        return self.held[0].start()

    def flows(self, t: Scalar, y: State) -> Mapping[str, Flow]:
        return self.held[0].flows(t, State(self.held[0].state(y), y.total))
