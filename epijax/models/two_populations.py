"""Infections that pass back and forth between two populations."""

from epijax.core.flows import Flow, Infection, State
from epijax.core.model import Model, Parameter, Share
from epijax.core.numbers import check_range
from epijax.core.transforms.demography import removals
from epijax.runtime.arrays import Scalar
from epijax.runtime.errors import InputError


class HostVector(Model):
    """SIR hosts, bitten by vectors that stay infectious for life. Give the vectors as `initial={"Sv": ...}`.

    Each vector bites `a` times per unit time and dies at the rate mu_v. A bite infects a host with probability b,
    and a vector with probability c. With m vectors for each host, R0 = sqrt(a**2 * b * c * m / (gamma * mu_v)).
    """

    a: Parameter
    b: Share
    c: Share
    gamma: Parameter
    mu_v: Parameter

    compartments = ("S", "I", "R", "Sv", "Iv")
    infected = ("I", "Iv")
    reservoirs = ("Sv", "Iv")

    def __check_init__(self) -> None:
        _require_initial(self, "Sv", "the number of uninfected vectors")
        check_range("b", self.b, most=1)
        check_range("c", self.c, most=1)

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "I", self.a * self.b * y["S"] * y["Iv"] / y.total),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
            "vector_infection": Infection("Sv", "Iv", self.a * self.c * y["Sv"] * y["I"] / y.total),
            "vector_birth": Flow(None, "Sv", self.mu_v * (y["Sv"] + y["Iv"])),
            **removals("vector_death", self.mu_v, y, self.reservoirs),
        }


class TwoSexSIS(Model):
    """SIS passed between females and males (van den Driessche 2022). Give the males as `initial={"S.m": ...}`.

    One male infects beta_mf females per unit time while all are susceptible, and one female beta_fm males. Each
    sex is renewed at the rate mu. R0 = sqrt(beta_mf * beta_fm / ((gamma_f + mu) * (gamma_m + mu))).
    """

    beta_mf: Parameter
    beta_fm: Parameter
    gamma_f: Parameter
    gamma_m: Parameter
    mu: Parameter = 0.0

    compartments = ("S.f", "I.f", "S.m", "I.m")
    infected = ("I.f", "I.m")

    def __check_init__(self) -> None:
        _require_initial(self, "S.m", "the number of susceptible males")

    def flows(self, t: Scalar, y: State) -> dict[str, Flow]:
        females, males = y["S.f"] + y["I.f"], y["S.m"] + y["I.m"]
        return {
            "infection.f": Infection("S.f", "I.f", self.beta_mf * y["S.f"] / females * y["I.m"]),
            "infection.m": Infection("S.m", "I.m", self.beta_fm * y["S.m"] / males * y["I.f"]),
            "recovery.f": Flow("I.f", "S.f", self.gamma_f * y["I.f"]),
            "recovery.m": Flow("I.m", "S.m", self.gamma_m * y["I.m"]),
            "birth.f": Flow(None, "S.f", self.mu * females),
            "birth.m": Flow(None, "S.m", self.mu * males),
            **removals("natural_death", self.mu, y, self.compartments),
        }


def _require_initial(model: Model, name: str, meaning: str) -> None:
    if name not in model.initial:
        raise InputError(f"{type(model).__name__} needs {name!r} in initial, {meaning}; got {dict(model.initial)}.")
