"""From a model, its observations and a scheme to a `StateSpace`, refusing by name what a filter cannot take."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.core.events.pulse import has_events
from epijax.core.model import Model
from epijax.core.parameters import named_nodes, outermost, unknowns
from epijax.core.trajectory import run_of
from epijax.core.transforms.imports import WithIntroductions
from epijax.core.transforms.rewiring import changed, layers
from epijax.core.validation.structure import structure_of
from epijax.core.validation.values import prepare, require_model
from epijax.inference.density.coordinates import Target
from epijax.inference.density.problem import Study
from epijax.inference.particles.state_space import StateSpace
from epijax.inference.particles.streams import Stream
from epijax.inference.particles.walks import is_walk, with_particle_walks
from epijax.inference.priors.introductions import with_steady_imports
from epijax.inference.priors.pooling import Pooled
from epijax.inference.priors.processes import Process
from epijax.inference.priors.sites import Draw, SameAs, given, realise, sample_unknowns, with_placeholders
from epijax.inference.priors.waves import Waves
from epijax.observe.observations import Incidence, Observation, Prevalence
from epijax.runtime.arguments import positive_number
from epijax.runtime.errors import InputError
from epijax.runtime.kernels import TRACING
from epijax.runtime.rows import row_count, take_rows
from epijax.solve.engine import Method
from epijax.solve.steppers.grid import Times
from epijax.solve.stochastic.channels import Channels
from epijax.solve.stochastic.leaps import SCHEMES

PARTICLES = 2000
_TAIL_OF_A_DELAY = 1e-5
_MOST_DRAWS_FOR_A_DELAY = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """A checked study, and how its model moves whole people.

    Attributes:
        step: the longest step, if the user gave one.
    """

    study: Study
    scheme: str
    step: float | None

    @classmethod
    def checked(
        cls, model: Model, observations: Observation | Sequence[Observation], scheme: object, step: object, verb: str
    ) -> "Setting":
        """Check them all. Nothing of the filter compiles."""
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            hint = ' Particles move in steps; "binomial" with a short step= comes close.' * (scheme == "exact")
            raise InputError(f'stochastic must be "binomial" or "euler"; got {scheme!r}.{hint}')
        require_model(model, verb)
        if not model.__is_ode__:
            from epijax.solve.stochastic.simulate import check_whole_people  # which imports diffrax

            check_whole_people(model)
        if has_events(model):
            raise InputError(
                "A particle filter cannot follow a trigger or a pulse. Fit the model without stochastic=, or give the "
                "dates of its switches with ej.Steps."
            )
        if any(isinstance(layer, WithIntroductions) and layer.introductions is None for layer in layers(model)):
            model = with_steady_imports(model)
        study = Study.checked(model, observations, verb)
        setting = cls(study, scheme, None if step is None else positive_number("step", step))
        for prefix, owner in setting.owners.items():
            _refuse_other_processes(prefix, owner, study.timeline.cell)
        for seen in study.observations:
            _refuse_memory(seen, study.example)
        return setting

    @property
    def owners(self) -> dict[str, Model | Observation]:
        """The model and each observation, by the prefix of its parameters' names."""
        return {"": self.study.model, **{f"{seen.name}.": seen for seen in self.study.observations}}

    @functools.cached_property
    def hidden(self) -> Study:
        """The study with its random walks left to the particles."""
        model, observations = with_particle_walks((self.study.model, self.study.observations))
        return dataclasses.replace(self.study, model=model, observations=observations)

    @functools.cached_property
    def target(self) -> Target:
        """The parameters that are left, laid out in one vector."""
        return Target.of(self.hidden, Method())

    @property
    def cells(self) -> int:
        """The cells of time that the data span."""
        return round(self.study.timeline.horizon / self.study.timeline.cell)

    def sets_the_start(self, site: str) -> bool:
        """Whether a filter reads a parameter only at t = 0."""
        return self._sets_a_size(site) or bool(re.search(r"\.(start|delay)($|\.)", site))

    def has_no_gradient(self, site: str) -> bool:
        """Whether a parameter acts through whole people at t = 0, or through the time of a jump."""
        return self._sets_a_size(site) or bool(re.search(r"(^|\.)(at|jumps)($|[.\[])", site))

    def _sets_a_size(self, site: str) -> bool:
        tied = [node.parameter for name, node in unknowns(self.study.model).items() if _is_tied_size(name, node)]
        return _is_size(site) or site.split("[")[0] in tied

    def substeps(self, draw: Draw, *, final: bool = True) -> int:
        """The steps in a cell of time, as `simulate_stochastic` takes them. A given step is judged only if `final`."""
        from epijax.solve.stochastic.simulate import check_whole_people, stochastic_solver  # which imports diffrax

        times = Times(self.study.timeline.horizon, self.study.timeline.cell)
        with TRACING:
            realised = realise(self.hidden.model, draw, times.until)
        model = prepare(
            jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, realised), "the filter"
        )
        check_whole_people(model)
        if self.step is not None and (self.scheme == "euler" or not final):
            return times.substeps(self.step)
        return int(stochastic_solver(model, times, self.scheme, 0, self.step).substeps)

    def space(self, draws: Draw, substeps: int) -> StateSpace:
        """The state space, with room for the longest delay among these draws."""
        return state_space(self.hidden, self.target, self.scheme, substeps, draws)


def refuse_without_stochastic(**options: object) -> None:
    """Refuse options that only a stochastic fit has."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f'{name} is for stochastic fits; got {name}={value!r} alone. Add stochastic="binomial".')


def _is_size(name: str) -> bool:
    return bool(re.search(r"(^|\.)(initial|population)($|[.\[])", name))


def _is_tied_size(name: str, node: object) -> bool:
    return isinstance(node, SameAs) and _is_size(name)


def state_space(study: Study, target: Target, scheme: str, substeps: int, draws: Draw) -> StateSpace:
    """The state space of a study and its target, with room for the longest delay among these draws."""
    series = zip(study.observations, target.problem.layouts, strict=True)
    streams = tuple(Stream.of(seen, layout, _lags(seen, study, draws)) for seen, layout in series)
    channels = Channels.of(study.example, study.times.until)
    return StateSpace(target, streams, channels, scheme, np.asarray(substeps, np.int32))


def _lags(seen: Observation, study: Study, draws: Draw) -> int:
    """The cells of time within which all but a trace of the reports are made."""
    if (delay := seen.delay) is None:
        return 0
    delays, cells = [delay], len(study.times.values) - 1
    if unknowns(delay):
        delays = []
        for row in np.unique(np.linspace(0, row_count(draws) - 1, _MOST_DRAWS_FOR_A_DELAY).astype(int)):
            with TRACING, given(take_rows(draws, (row, ...))):
                delays.append(sample_unknowns(delay, 0.0, prefix=f"{seen.name}.delay."))
    later = np.max([one.on_grid(cells, study.timeline.cell).later[:cells] for one in delays], axis=0)
    return min(cells, 4 * math.ceil((1 + (later > _TAIL_OF_A_DELAY).sum()) / 4))


def _refuse_other_processes(prefix: str, owner: PyTree, cell: float) -> None:
    for name, node in named_nodes(owner).items():
        if is_walk(node):
            if not math.isclose(node.every / cell, max(1, round(node.every / cell))):
                raise InputError(
                    f"{prefix}{name}: in a particle filter, a RandomWalk's every must be a multiple of {cell:g}, the "
                    f"step of the data's times; got {node.every:g}."
                )
        elif isinstance(node, Process | Waves) or (isinstance(node, Pooled) and outermost(node, is_walk)):
            raise InputError(
                f"{prefix}{name}: a particle holds only the present value of a rate that varies at random, so it "
                f"cannot follow {type(node).__name__}. Use ej.RandomWalk there."
            )


def _refuse_memory(seen: Observation, example: Model) -> None:
    """Refuse a user's quantity whose value in one interval depends on others."""
    if type(seen) in (Incidence, Prevalence):
        return
    rng, times = np.random.default_rng(0), np.arange(4.0)
    states = {name: rng.uniform(1, 9, (4, *example.shape)) for name in example.compartments}
    flows = {name: rng.uniform(1, 9, (3, *flow.shape)) for name, flow in structure_of(example).flows.items()}
    seen = with_placeholders(changed(seen, data=None), times[-1])

    def from_row(first: int) -> np.ndarray:
        later = take_rows({"states": states, "flows": flows}, slice(first, None))
        return np.asarray(seen.quantity(run_of(example, times[first:], **later)))

    if np.shape(last := from_row(2))[:1] != (1,) or not np.allclose(from_row(0)[2:], last):
        raise InputError(
            f"A particle has no past, so {type(seen).__name__}.quantity must give each interval a value from that "
            "interval alone. For a running total, give the model a compartment that collects it."
        )
