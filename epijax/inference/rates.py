"""Priors on what is known of a disease, R0 or a duration, in place of a rate."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from epijax.analysis.reproduction import basic_reproduction_number, has_reproduction_number
from epijax.core.errors import InputError
from epijax.core.model import Model, Parameter
from epijax.core.parameters import with_parameters
from epijax.core.schedules import is_schedule
from epijax.core.unknown import Derived, Unknown, is_distribution
from epijax.inference.priors import sample_value
from epijax.inference.regression import Product
from epijax.observe.noise import check_positive


class FromDuration(Unknown):
    """A rate that is 1 / `duration`: `gamma=ej.FromDuration(dist.LogNormal(np.log(4), 0.2))`.

    A posterior holds the rate under its own name, and `<name>.duration`.
    """

    duration: Any

    def __check_init__(self) -> None:
        if isinstance(self.duration, Unknown):
            raise InputError(f"FromDuration takes a distribution or a number; got {type(self.duration).__name__}.")
        check_positive(self, "duration", self.duration)

    def realise(self, name: str, horizon: float) -> Any:
        return numpyro.deterministic(name, 1 / jnp.asarray(sample_value(f"{name}.duration", self.duration, horizon)))


class FromR0(Derived):
    """A transmission rate set to give the model this R0: `beta=ej.FromR0(dist.LogNormal(np.log(2.5), 0.3))`.

    It serves any model whose R0 is proportional to the rate, and refuses others. `r0` may be a process or a
    schedule, such as a `RandomWalk`; the model's other parameters then count at their values for t = 0.
    A posterior holds it as `<name>.r0`.
    """

    r0: Parameter
    needs_whole_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not callable(self.r0) or is_distribution(self.r0):
            check_positive(self, "r0", self.r0)

    def realise(self, name: str, horizon: float) -> Any:
        return sample_value(f"{name}.r0", self.r0, horizon)

    def derive(self, name: str, tree: Any, value: Any) -> Any:
        if not isinstance(tree, Model):
            raise InputError(f"FromR0 must stand for a model's transmission rate; got it for {name}.")
        unit = with_parameters(tree, {name: np.float64(1.0)})
        if not has_reproduction_number(unit):
            raise InputError(f"{name}: FromR0 needs a model that names its `infected` and has an ej.Infection flow.")
        if shape := jnp.shape(value(0.0) if is_schedule(value) else value):
            raise InputError(f"{name}: R0 is one number for the whole model; got shape {shape}.")
        rate = 1 / basic_reproduction_number(unit)
        return Product(value, rate) if is_schedule(value) else value * rate

    def check(self, name: str, example: Any) -> None:
        rates = np.array([0.0, 1.0, 3.0])
        none, one, three = np.asarray(_r0_at(example, name, rates))
        if not (one > 0 and np.allclose([none / one, three / one], [0.0, 3.0], rtol=0, atol=1e-4)):
            raise InputError(
                f"FromR0 needs R0 to be proportional to {name}; at {name} = 0, 1 and 3 it is {none:.3g}, {one:.3g} "
                f"and {three:.3g}. Put the prior on {name} itself."
            )


@eqx.filter_jit
def _r0_at(model: Model, name: str, rates: Any) -> Any:
    return jax.lax.map(lambda rate: basic_reproduction_number(with_parameters(model, {name: rate})), rates)
