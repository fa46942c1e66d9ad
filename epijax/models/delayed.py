"""Models with memory: delayed behaviour (Kuniya 2021, section 4.2) and the renewal equation."""

from typing import Any

from epijax.core.families.delay import DelayModel, Past
from epijax.core.families.kernels import GammaKernel
from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Parameter
from epijax.models.template import Textbook


class DelayedBehaviourSIR(DelayModel, Textbook):
    """SIR in which people respond to past prevalence: the force of infection is divided by 1 + alpha * I_seen.

    I_seen is I after a delay of tau, and then an exponential one at the rate k.
    """

    beta: Parameter
    gamma: Parameter
    alpha: Parameter
    tau: Parameter
    k: Parameter = 1.0

    compartments = ("S", "I", "R")
    infected = ("I",)

    def past(self) -> dict[str, Past]:
        return {"I_seen": Past("I", GammaKernel(1 / self.k, 1 / self.k, shift=self.tau))}

    def flows(self, t: Any, y: State) -> dict[str, Flow]:
        caution = 1 + self.alpha * y["I_seen"]
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["I"], y) / caution),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            **self._vital(y),
        }


class Renewal(DelayModel, Textbook):
    """The renewal equation: infections are beta(t) S / N times past infections, weighted by the `generation` interval.

    `generation` is a kernel, so beta is the number of people whom a case infects, and is R0 if nobody dies. I holds
    those whose turn to infect is still to come; the cases in `initial` were infected at t = 0. With `mu=` there are
    births and deaths, and with `mass_action=True` it is Kermack and McKendrick's form, with A(s) = beta g(s).
    """

    beta: Parameter
    generation: Parameter

    compartments = ("S", "I", "R")
    infected = ("I",)

    def past(self) -> dict[str, Past]:
        return {"infecting": Past("infection", self.generation, decay=self.mu, cohort="I")}

    def flows(self, t: Any, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self._incidence(self.beta * y["S"] * y["infecting"], y)),
            "recovery": Flow("I", "R", y["infecting"]),
            **self._vital(y),
        }
