"""What follows a run, once its controls are lifted."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from epijax.analysis.final_size import remaining_infections
from epijax.analysis.reproduction import effective_reproduction_number, has_reproduction_number
from epijax.control.course import ControlledRun
from epijax.core.families.base import Family
from epijax.core.model import Model
from epijax.runtime.errors import InputError


def _end(run: ControlledRun) -> tuple[Any, dict[str, Any]]:
    """The model's time and state at the end. Every control's level is 0 from that instant."""
    return run.offset + run.t[-1], {name: path[-1] for name, path in run.states.items()}


def rt_once_lifted(run: ControlledRun) -> Any:
    """Rt at the end of a run; NaN if the model has none."""
    if not has_reproduction_number(run.model):
        return jnp.asarray(jnp.nan, float)
    return effective_reproduction_number(run.model, *_end(run))


def still_to_be_infected(run: ControlledRun) -> Any:
    """The infections after a run, with the parameters held at their last values."""
    if isinstance(run.model, Family):
        raise InputError(
            f"EventualSize needs a system of ODEs; got {type(run.model).__name__}. "
            "Minimise ej.TotalInfections() over a run that goes on well past the controls' end=."
        )
    return _remaining(run.model, *_end(run))


@eqx.filter_jit
def _remaining(model: Model, t: Any, values: dict[str, Any]) -> Any:
    """Jitted, so that it is traced once, and so that the search does not smooth the maxima inside it."""
    return jnp.sum(remaining_infections(model, t, values))
