"""Models with asymptomatic, hospital and fatal courses.

SEIHRD, SEIHCRD, SEIAHR and SIapsQR follow Avram, Adenane and Ketcheson (2021, section 4), where `x_y` is the
rate per head from X to Y. The sources do not take the dead out of N: `mass_action=True` gives their equations.
"""

from typing import ClassVar

from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Parameter, Share
from epijax.core.numbers import check_range
from epijax.models.template import Textbook
from epijax.runtime.arrays import Scalar


class SLIAR(Textbook):
    """Latent, then symptomatic with probability p or else asymptomatic; a share delta of the symptomatic die.

    L, I and A end at the rates kappa, alpha and eta. L and A transmit at epsilon and rho times beta.
    R0 = beta * (epsilon / kappa + p / alpha + (1 - p) * rho / eta).
    """

    beta: Parameter
    kappa: Parameter
    alpha: Parameter
    eta: Parameter
    p: Share
    epsilon: Parameter = 0.0
    rho: Parameter = 1.0
    delta: Share = 0.0

    compartments: ClassVar[tuple[str, ...]] = ("S", "L", "I", "A", "R", "D")
    infected: ClassVar[tuple[str, ...]] = ("L", "I", "A")
    dead = ("D",)

    def __check_init__(self) -> None:
        check_range("p", self.p, most=1)
        check_range("delta", self.delta, most=1)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        infectious = y["I"] + self.epsilon * y["L"] + self.rho * y["A"]
        return {
            "infection": Infection("S", "L", self._incidence(self.beta * y["S"] * infectious, y)),
            "onset": Flow("L", "I", self.p * self.kappa * y["L"]),
            "silent_onset": Flow("L", "A", (1 - self.p) * self.kappa * y["L"]),
            "recovery.I": Flow("I", "R", (1 - self.delta) * self.alpha * y["I"]),
            "recovery.A": Flow("A", "R", self.eta * y["A"]),
            "death": Flow("I", "D", self.delta * self.alpha * y["I"]),
            **self._vital(y),
        }


class TwoStageSLIAR(SLIAR):
    """SLIAR with two stages in each of L, I and A. The rates are those of one stage, so R0 is twice SLIAR's."""

    compartments = ("S", "L.1", "L.2", "I.1", "I.2", "A.1", "A.2", "R", "D")
    infected = ("L.1", "L.2", "I.1", "I.2", "A.1", "A.2")

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        infectious = y["I.1"] + y["I.2"] + self.epsilon * (y["L.1"] + y["L.2"]) + self.rho * (y["A.1"] + y["A.2"])
        return {
            "infection": Infection("S", "L.1", self._incidence(self.beta * y["S"] * infectious, y)),
            "progression.L": Flow("L.1", "L.2", self.kappa * y["L.1"]),
            "onset": Flow("L.2", "I.1", self.p * self.kappa * y["L.2"]),
            "silent_onset": Flow("L.2", "A.1", (1 - self.p) * self.kappa * y["L.2"]),
            "progression.I": Flow("I.1", "I.2", self.alpha * y["I.1"]),
            "progression.A": Flow("A.1", "A.2", self.eta * y["A.1"]),
            "recovery.I": Flow("I.2", "R", (1 - self.delta) * self.alpha * y["I.2"]),
            "recovery.A": Flow("A.2", "R", self.eta * y["A.2"]),
            "death": Flow("I.2", "D", self.delta * self.alpha * y["I.2"]),
            **self._vital(y),
        }


class SEIHRD(Textbook):
    """SEIR with hospital and death. R0 = (beta_e + e_i * beta_i / (i_h + i_r)) / (e_i + e_r)."""

    beta_i: Parameter
    e_i: Parameter
    i_h: Parameter
    i_r: Parameter
    h_r: Parameter
    h_d: Parameter
    beta_e: Parameter = 0.0
    e_r: Parameter = 0.0

    compartments = ("S", "E", "I", "H", "R", "D")
    infected = ("E", "I", "H")
    dead = ("D",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        force = self._incidence(self.beta_e * y["E"] + self.beta_i * y["I"], y)
        return {
            "infection": Infection("S", "E", force * y["S"]),
            "onset": Flow("E", "I", self.e_i * y["E"]),
            "admission": Flow("I", "H", self.i_h * y["I"]),
            "recovery.E": Flow("E", "R", self.e_r * y["E"]),
            "recovery.I": Flow("I", "R", self.i_r * y["I"]),
            "recovery.H": Flow("H", "R", self.h_r * y["H"]),
            "death": Flow("H", "D", self.h_d * y["H"]),
            **self._vital(y),
        }


class SEIHCRD(Textbook):
    """SEIR with hospital, critical care and death. R0 = beta_i / (i_h + i_r)."""

    beta_i: Parameter
    e_i: Parameter
    i_h: Parameter
    i_r: Parameter
    h_c: Parameter
    h_r: Parameter
    c_h: Parameter
    c_d: Parameter

    compartments = ("S", "E", "I", "H", "C", "R", "D")
    infected = ("E", "I", "H", "C")
    dead = ("D",)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "E", self._incidence(self.beta_i * y["S"] * y["I"], y)),
            "onset": Flow("E", "I", self.e_i * y["E"]),
            "admission": Flow("I", "H", self.i_h * y["I"]),
            "worsening": Flow("H", "C", self.h_c * y["H"]),
            "improvement": Flow("C", "H", self.c_h * y["C"]),
            "recovery.I": Flow("I", "R", self.i_r * y["I"]),
            "recovery.H": Flow("H", "R", self.h_r * y["H"]),
            "death": Flow("C", "D", self.c_d * y["C"]),
            **self._vital(y),
        }


class SEIAHR(Textbook):
    """SEIR with asymptomatic cases and hospital.

    R0 = (e_i * beta_i / (i_h + i_r) + e_a * beta_a / (a_h + a_r)) / (e_i + e_a + e_r).
    """

    beta_i: Parameter
    beta_a: Parameter
    e_i: Parameter
    e_a: Parameter
    i_h: Parameter
    i_r: Parameter
    a_r: Parameter
    h_r: Parameter
    a_h: Parameter = 0.0
    e_r: Parameter = 0.0

    compartments = ("S", "E", "I", "A", "H", "R")
    infected = ("E", "I", "A", "H")

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        force = self._incidence(self.beta_i * y["I"] + self.beta_a * y["A"], y)
        return {
            "infection": Infection("S", "E", force * y["S"]),
            "onset": Flow("E", "I", self.e_i * y["E"]),
            "silent_onset": Flow("E", "A", self.e_a * y["E"]),
            "admission.I": Flow("I", "H", self.i_h * y["I"]),
            "admission.A": Flow("A", "H", self.a_h * y["A"]),
            "recovery.E": Flow("E", "R", self.e_r * y["E"]),
            "recovery.I": Flow("I", "R", self.i_r * y["I"]),
            "recovery.A": Flow("A", "R", self.a_r * y["A"]),
            "recovery.H": Flow("H", "R", self.h_r * y["H"]),
            **self._vital(y),
        }


class SIapsQR(Textbook):
    """Asymptomatic with probability phi, or else presymptomatic, then symptomatic and perhaps quarantined.

    R0 = phi * beta_a / a_r + (1 - phi) * (beta_p / p_s + beta_s / (s_q + s_r)).
    """

    beta_a: Parameter
    beta_p: Parameter
    beta_s: Parameter
    phi: Share
    a_r: Parameter
    p_s: Parameter
    s_q: Parameter
    s_r: Parameter
    q_r: Parameter

    compartments = ("S", "I.a", "I.p", "I.s", "Q", "R")
    infected = ("I.a", "I.p", "I.s", "Q")

    def __check_init__(self) -> None:
        check_range("phi", self.phi, most=1)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        force = self._incidence(self.beta_a * y["I.a"] + self.beta_p * y["I.p"] + self.beta_s * y["I.s"], y)
        return {
            "infection.I.a": Infection("S", "I.a", self.phi * force * y["S"]),
            "infection.I.p": Infection("S", "I.p", (1 - self.phi) * force * y["S"]),
            "onset": Flow("I.p", "I.s", self.p_s * y["I.p"]),
            "quarantine": Flow("I.s", "Q", self.s_q * y["I.s"]),
            "recovery.I.a": Flow("I.a", "R", self.a_r * y["I.a"]),
            "recovery.I.s": Flow("I.s", "R", self.s_r * y["I.s"]),
            "recovery.Q": Flow("Q", "R", self.q_r * y["Q"]),
            **self._vital(y),
        }
