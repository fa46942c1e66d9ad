"""Wildlife diseases under hunting and vaccination (Kawata and Kyo 2013, sections 4 and 5), by mass action."""

from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Model, Parameter
from epijax.core.transforms.by_group import CountParameter
from epijax.core.transforms.demography import removals
from epijax.runtime.arrays import Scalar


class WildlifeSIR(Model):
    """SIR with deaths from the disease at the rate delta, births and natural deaths at mu, hunting at h, and
    vaccination at v. The living population is constant only if delta = h = 0.
    """

    beta: Parameter
    gamma: Parameter
    delta: Parameter
    mu: Parameter
    h: Parameter = 0.0
    v: Parameter = 0.0

    compartments = ("S", "I", "R", "D")
    infected = ("I",)
    dead = ("D",)
    mass_action = True

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self.beta * y["S"] * y["I"]),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "death": Flow("I", "D", self.delta * y["I"]),
            "vaccination": Flow("S", "R", self.v * y["S"]),
            "birth": Flow(None, "S", self.mu * y.total),
            **removals("natural_death", self.mu, y, ("S", "I", "R")),
            **removals("culling", self.h, y, ("S", "I", "R")),
        }


class FoxRabies(Model):
    """Rabies in foxes that grow logistically at the rate r towards K, with hunting at h and vaccination at v.

    Healthy foxes breed at the rate r + mu, and all die at the rate mu + r * N / K. Incubation ends at the rate
    sigma, and rabid foxes die at the rate delta.
    """

    beta: Parameter
    sigma: Parameter
    delta: Parameter
    r: Parameter
    K: CountParameter
    mu: Parameter
    h: Parameter = 0.0
    v: Parameter = 0.0

    compartments = ("S", "E", "I", "V")
    infected = ("E", "I")
    mass_action = True

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "E", self.beta * y["S"] * y["I"]),
            "onset": Flow("E", "I", self.sigma * y["E"]),
            "death": Flow("I", None, self.delta * y["I"]),
            "vaccination": Flow("S", "V", self.v * y["S"]),
            "birth": Flow(None, "S", (self.r + self.mu) * (y["S"] + y["V"])),
            **removals("natural_death", self.mu + self.r * y.total / self.K, y, self.compartments),
            **removals("culling", self.h, y, self.compartments),
        }
