"""The two models that everything starts from."""

from typing import Any

from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Model, Parameter


class SIR(Model):
    """Susceptible, infectious, recovered. R0 = beta / gamma."""

    beta: Parameter
    gamma: Parameter

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Any, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self.beta * y["S"] * y["I"] / y.total),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
        }


class SEIR(Model):
    """SIR with a latent stage of mean length 1 / sigma. R0 = beta / gamma."""

    beta: Parameter
    sigma: Parameter
    gamma: Parameter

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t: Any, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "E", self.beta * y["S"] * y["I"] / y.total),
            "onset": Flow("E", "I", self.sigma * y["E"]),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
        }
