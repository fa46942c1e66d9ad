"""What every solver returns."""

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from epijax.core.flows import add_up
from epijax.core.transforms.parts import parts_of
from epijax.runtime.errors import unknown_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Status(enum.IntEnum):
    """How a run ended. `Trajectory.status` holds one of these as an integer."""

    OK = 0
    INACCURATE = 1
    NOT_FINITE = 2
    NEGATIVE = 3


class Trajectory(eqx.Module):
    """A run of a model, or a batch of runs with the batch as every array's first axis.

    Attributes:
        t: the output times.
        error: the estimated error, as a fraction of a compartment's or a flow's peak. NaN if not estimated.
        status: an `ej.Status`, as data, so that it survives jit and vmap.
    """

    t: Any
    states: Mapping[str, Any]
    flows: Mapping[str, Any]
    error: Any = np.nan
    status: Any = 0
    controls: Mapping[str, Any] = eqx.field(default_factory=dict)
    # JAX sorts a dict's keys, so the model's own order of compartments is kept apart.
    order: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    axes: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, default=(), repr=False)

    def __getitem__(self, name: str) -> Any:
        """A compartment at each output time, with any groups as further axes.

        Where a transform has split it into parts, such as the stages `I.1` and `I.2`, it is their sum.
        """
        if not (parts := parts_of(name, self.compartments)):
            raise unknown_name("compartment", name, self.compartments)
        return add_up(self.states[part] for part in parts)

    def flow(self, name: str) -> Any:
        """The people who moved along a flow in each interval between output times."""
        if not (parts := parts_of(name, self.flows)):
            raise unknown_name("flow", name, self.flows)
        return add_up(self.flows[part] for part in parts)

    def control(self, name: str) -> Any:
        """The control on a parameter in each of its intervals, in a run made by a plan or a scenario."""
        if name not in self.controls:
            raise unknown_name("control", name, self.controls)
        return self.controls[name]

    @property
    def compartments(self) -> tuple[str, ...]:
        """The compartments held, in the model's order."""
        return tuple(name for name in self.order or self.states if name in self.states)

    @property
    def ok(self) -> Any:
        """Whether the run can be trusted; one value for each run of a batch."""
        return self.status == int(Status.OK)

    def to_frame(self) -> "pd.DataFrame":
        """A tidy table: `run` (in a batch), `t`, a column for each kind of group, `kind`, `name`, `value`.

        A flow is listed at the end of its interval.
        """
        import pandas as pd

        times = np.asarray(self.t).reshape(-1, np.shape(self.t)[-1])[0]
        runs = {"run": range(np.size(self.status))} if np.ndim(self.status) else {}
        series = [("compartment", name, self[name], times) for name in self.compartments]
        series += [("flow", name, values, times[1:]) for name, values in self.flows.items()]
        group_shape = tuple(len(labels) for _, labels in self.axes)
        frames = []
        for kind, name, values, at in series:
            values = np.asarray(values).reshape(-1, len(at), *np.shape(values)[np.ndim(self.status) + 1 :])
            groups = dict(self.axes)
            if values.shape[2:] != group_shape:  # a flow along routes between groups
                groups = {"route": tuple(range(values[0, 0].size))}
            levels = runs | {"t": at} | groups
            index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
            frames.append(index.to_frame(index=False).assign(kind=kind, name=name, value=values.ravel()))
        return pd.concat(frames, ignore_index=True)

    def plot(self, *names: str, ax: "Axes | None" = None) -> "Axes":
        """Draw compartments or flows (by default, every compartment), summed over groups.

        A batch is drawn as its median and 95% band, without the runs that failed.
        """
        from epijax.core.plotting.style import plot_trajectory

        return plot_trajectory(self, names or self.compartments, ax)
