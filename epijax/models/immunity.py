"""SIR with relapse, maternal immunity, quarantine, vaccination or caution (Kuniya 2021, sections 2.1, 3.2, 4.1)."""

import equinox as eqx
import jax.numpy as jnp

from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Parameter
from epijax.core.transforms.demography import removals
from epijax.models.template import Textbook
from epijax.runtime.arrays import Scalar


class SIRI(Textbook):
    """SIR in which the recovered relapse at the rate `relapse`, and so still carry the infection.

    R0 = beta * (relapse + mu) / (mu * (gamma + relapse + mu)). Without `mu` an infection never ends.
    """

    beta: Parameter
    gamma: Parameter
    relapse: Parameter

    compartments = ("S", "I", "R")
    infected = ("I", "R")

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["I"], y)),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "relapse": Flow("R", "I", self.relapse * y["R"]),
            **self._vital(y),
        }


class MSIR(Textbook):
    """SIR in which mothers who are not susceptible bear immune infants, M, who lose that at the rate delta.

    R0 = beta / (gamma + mu).
    """

    beta: Parameter
    gamma: Parameter
    delta: Parameter
    mu: Parameter = eqx.field(kw_only=True)

    compartments = ("S", "M", "I", "R")
    infected = ("I",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["I"], y)),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "waning": Flow("M", "S", self.delta * y["M"]),
            "birth.S": Flow(None, "S", self.mu * y["S"]),
            "birth.M": Flow(None, "M", self.mu * (y.total - y["S"])),
            **removals("natural_death", self.mu, y, self.compartments),
        }


class SIQR(Textbook):
    """SIR with cases isolated at the rate q and released at the rate eta. Rc = beta / (gamma + q + mu)."""

    beta: Parameter
    gamma: Parameter
    q: Parameter
    eta: Parameter

    compartments = ("S", "I", "Q", "R")
    infected = ("I", "Q")

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["I"], y)),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "quarantine": Flow("I", "Q", self.q * y["I"]),
            "release": Flow("Q", "R", self.eta * y["Q"]),
            **self._vital(y),
        }


class SVIR(Textbook):
    """SIR with vaccination at the rate v. The vaccinated are sigma times as susceptible, and immune at the rate zeta.

    With births and zeta = 0, Rc = R0 * (mu + sigma * v) / (mu + v).
    """

    beta: Parameter
    gamma: Parameter
    v: Parameter
    sigma: Parameter
    zeta: Parameter = 0.0

    compartments = ("S", "V", "I", "R")
    infected = ("I",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        force = self._incidence(self.beta * y["I"], y)
        return {
            "infection.S": Infection("S", "I", force * y["S"]),
            "infection.V": Infection("V", "I", self.sigma * force * y["V"]),
            "vaccination": Flow("S", "V", self.v * y["S"]),
            "immunisation": Flow("V", "R", self.zeta * y["V"]),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            **self._vital(y),
        }


class SIRV(Textbook):
    """SIR with a perfect vaccine given at the rate v (Avram, Adenane and Ketcheson 2021, equation 3.5)."""

    beta: Parameter
    gamma: Parameter
    v: Parameter

    compartments = ("S", "I", "R", "V")
    infected = ("I",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["I"], y)),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "vaccination": Flow("S", "V", self.v * y["S"]),
            **self._vital(y),
        }


class BehaviourSIR(Textbook):
    """SIR in which susceptibles turn cautious, C, at the rate k1 * (1 - exp(-k2 * I)).

    The cautious are sigma times as susceptible, and return to their old ways at the rate omega.
    """

    beta: Parameter
    gamma: Parameter
    k1: Parameter
    k2: Parameter
    sigma: Parameter = 0.0
    omega: Parameter = 0.0

    compartments = ("S", "C", "I", "R")
    infected = ("I",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        force = self._incidence(self.beta * y["I"], y)
        return {
            "infection.S": Infection("S", "I", force * y["S"]),
            "infection.C": Infection("C", "I", self.sigma * force * y["C"]),
            "caution": Flow("S", "C", -self.k1 * y["S"] * jnp.expm1(-self.k2 * y["I"])),
            "relaxation": Flow("C", "S", self.omega * y["C"]),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            **self._vital(y),
        }
