"""Controls that add vaccination to a model that has none."""

import dataclasses
from collections.abc import Callable
from typing import cast

import equinox as eqx
import numpy as np

from epijax.control.problem.constraints import AtMost
from epijax.control.problem.controls import PerGroup, Stepped, non_negative
from epijax.control.problem.parameterisation import Effect, FixedIntervals, Level
from epijax.control.problem.variables import DecisionVariables
from epijax.core.labels import by_label
from epijax.core.model import Model
from epijax.core.schedules import Function, Schedule
from epijax.core.trajectory import Trajectory
from epijax.core.transforms.vaccination import Vaccinated, vaccinate
from epijax.core.validation.structure import refuse_wrapped_family
from epijax.runtime.arrays import Array, along_first_axis, as_floats
from epijax.runtime.errors import InputError

_SUPPLY_SAMPLES = 4096


class Immunising(Effect):
    """Wraps the model in vaccination: at a rate for each person in `source`, or `in_doses`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    in_doses: bool = eqx.field(static=True)
    efficacy: Array | None
    waning: Array | None

    def apply(self, model: Model, level: Level) -> Model:
        rate, doses, taper = (None, level, as_floats(1.0)) if self.in_doses else (level, None, None)
        return Vaccinated(model, self.source, self.target, rate, doses, taper, self.efficacy, self.waning)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Immunisation(Stepped):
    """A control that adds vaccination to the model. `Vaccinate` describes the arguments."""

    efficacy: PerGroup | None = None
    waning: PerGroup | None = None
    source: str | None = None
    target: str = "V"

    _in_doses = False

    def effect(self, name: str, model: Model, shape: tuple[int, ...]) -> Effect:
        if self.target in model.compartments:
            raise InputError(
                f"The control {name!r} adds the compartment {self.target}, which the model has already. To control "
                "the model's own vaccination, use ej.Add on its rate; for another vaccine, pass another target=."
            )

        def checked(field: str, most: float) -> Array | None:
            if (given := getattr(self, field)) is None:
                return None
            what = f"The {field} of {name!r}"
            return as_floats(non_negative(what, by_label(what, given, model.axes), most=most))

        efficacy, waning = checked("efficacy", 1.0), checked("waning", np.inf)
        refuse_wrapped_family(vaccinate(model, self.source, rate=0.0, name=self.target))
        return Immunising(self.source or model.compartments[0], self.target, self._in_doses, efficacy, waning)


class Vaccinate(Immunisation):
    """Each susceptible is vaccinated at the rate u. It adds the flow `vaccination`, as `ej.vaccinate` does.

    It takes the arguments of `Reduce` but `parameter`, needs `max` or `values`, and also takes:

    Args:
        efficacy: the share by which the vaccine cuts the force of infection. Left out, it protects fully.
        waning: the rate at which protection is lost.
        source: the compartment that is vaccinated; by default the first.
        target: the new compartment. With another name, such as V2, the flow is `vaccination_V2`.
    """


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Doses(Immunisation):
    """u susceptibles are vaccinated in each unit of time, as far as the supply and the susceptibles last.

    The flow is `u tanh(S / u)`: u while many wait, and never enough to drive S negative. Doses that are not
    `by_group` are shared among the groups by their susceptibles.
    It takes the arguments of `Vaccinate`, and:

    Args:
        supply: the doses delivered in each unit of time, a number or a schedule. Those not used are kept.
        stock: the doses in hand when the plan begins.
        max: the most doses that can be given in a unit of time, over all groups. By default the highest rate of
            supply, plus the stock spread over one interval.
    """

    supply: float | Schedule | Callable[[Array], Array] | None = None
    stock: float = 0.0

    _in_doses = True

    def __post_init__(self) -> None:
        super().__post_init__()
        non_negative("Doses's stock", self.stock, single=True)
        if self.rule is not None and self._is_rationed:
            raise InputError("Doses with a rule takes no supply= or stock=. Bound the flow with ej.AtMost.")
        if self.max is not None:
            non_negative("Doses's max", self.max, single=True)
        if isinstance(self.supply, Schedule):
            self.supply.check("Doses's supply")
        elif self.supply is not None and not callable(self.supply):
            non_negative("Doses's supply", self.supply, single=True)

    @property
    def _is_rationed(self) -> bool:
        return self.supply is not None or self.stock > 0

    def _delivered(self, times: np.ndarray) -> np.ndarray:
        """The stock plus the supply up to each of some rising times."""
        if not callable(self.supply):
            return self.stock + (self.supply or 0.0) * times
        supply = self.supply if isinstance(self.supply, Schedule) else Function.wrap("Doses's supply", self.supply)
        grid = np.union1d(np.linspace(0, times[-1], _SUPPLY_SAMPLES), self._with_deliveries(np.append(0, times)))
        rates = non_negative("Doses's supply", supply.tabulate((grid[:-1] + grid[1:]) / 2))
        if rates.ndim > 1:
            raise InputError(f"Doses's supply must be one number at each time; got the shape {rates.shape[1:]}.")
        return self.stock + np.interp(times, grid, np.append(0, np.cumsum(rates * np.diff(grid))))

    def _with_deliveries(self, edges: np.ndarray) -> np.ndarray:
        breaks = np.concatenate([edges, *(self.supply.breaks() if isinstance(self.supply, Schedule) else [])])
        return np.unique(np.clip(breaks, edges[0], edges[-1]))

    def _most_at_once(self, edges: np.ndarray) -> float:
        if self.max is not None:
            return float(as_floats(self.max))
        delivered = self._delivered(edges)
        return float(np.max(np.diff(delivered) / np.diff(edges)) + delivered[0] / self.every)

    def ceiling(self, edges: np.ndarray, shape: tuple[int, ...]) -> PerGroup:
        if not self._is_rationed:
            return super().ceiling(edges, shape)
        times = self._with_deliveries(edges)[1:]
        interval = np.searchsorted(edges, times) - 1
        highest = np.full(len(edges) - 1, float(self._most_at_once(edges)))
        np.minimum.at(highest, interval, self._delivered(times) / (times - edges[interval]))
        return along_first_axis(highest, np.empty(shape))

    def lay_out(self, name: str, model: Model, until: float) -> DecisionVariables:
        variables = super().lay_out(name, model, until)
        if self.rule is not None:
            return variables
        edges, limits = self.edges(name, until), list(variables.limits)

        def total(run: Trajectory) -> Array:
            return run.control(name).reshape(len(edges) - 1, -1).sum(axis=1)

        if self._is_rationed:
            times = self._with_deliveries(edges)[1:]
            elapsed = np.clip(times[:, None] - edges[None, :-1], 0, np.diff(edges))
            limits.append(AtMost(lambda run: elapsed @ total(run), self._delivered(times), name=f"supply of {name}"))
        if self.by_group and (self.max is not None or (self._is_rationed and self.values is None)):
            limits.append(AtMost(total, self._most_at_once(edges), name=f"{name} at once"))
        steps = cast(FixedIntervals, variables.parameterisation)
        steps = dataclasses.replace(steps, groups=steps.spread)  # along an axis of length 1, groups share their doses
        return variables._replace(parameterisation=steps, limits=tuple(limits))
