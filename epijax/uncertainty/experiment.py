"""Running a model at many draws of its unknowns. Propagation and every sensitivity measure start here."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epijax.core.model import Model
from epijax.core.parameters import normalise, unknowns, with_parameters
from epijax.core.trajectory import Status
from epijax.core.validation.values import check_values, require_model
from epijax.inference.priors.sites import Draw, prepare_with_priors, realise
from epijax.runtime.errors import InputError
from epijax.solve.batches.batch import Batch, block_size, build_one, missed, solve_again, solve_pieces, solve_rows
from epijax.solve.batches.chunks import Sharing, inputs_of
from epijax.solve.batches.rows import Solved, Table, on_host, padded, row_count, take_rows
from epijax.solve.devices import compiled
from epijax.solve.steppers.grid import Times
from epijax.solve.steppers.jumps import find_jumps, with_jumps
from epijax.solve.stochastic.simulate import chance_for, stochastic_block
from epijax.uncertainty.designs import Design
from epijax.uncertainty.quantile_map import QuantileMap
from epijax.uncertainty.reading import Reading
from epijax.uncertainty.sketch import Bins, Histogram, tally

_DRAWS_THAT_SET_THE_STEP = 16


class _Unrealised(eqx.Module):
    model: Model
    horizon: float = eqx.field(static=True)


def _realise(template: _Unrealised, row: Mapping[str, Any]) -> Model:
    return realise(template.model, row["draw"], template.horizon)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A model with unknowns, and what to read from its runs.

    It is run at *points*: rows of the unit cube if there are `priors`, and otherwise a posterior's draws.

    Attributes:
        example: the model at one draw.
        positive: the sites that can draw a negative value although the model cannot take one.
    """

    batch: Batch
    priors: QuantileMap | None
    example: Model
    positive: tuple[str, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        times: Times,
        verb: str,
        read: Callable[[Model], Reading],
        *,
        draws: Draw | None = None,
        scenario: Mapping[str, Any] | None = None,
    ) -> "Experiment":
        """Check a model with priors, which are to be drawn unless a posterior's `draws` are given."""
        require_model(model, verb)
        model, example = prepare_with_priors(model, times.until, verb)
        priors = None if draws is not None else QuantileMap.of(model, times.until)
        if priors is not None:
            if not priors.width:
                raise InputError(
                    f"{verb} needs a model with at least one prior, such as beta=dist.Uniform(0.2, 0.6); "
                    "every parameter of this one is known."
                )
            draws = priors(np.repeat([[0.5], [0.0]], priors.width, axis=1))  # the median, and the lowest
        assert draws is not None
        if scenario is not None:  # after the priors are laid out, so that scenarios share their draws
            if not isinstance(scenario, Mapping) or unknowns(scenario):
                raise InputError(f"scenario must be a dict of numbers or schedules by parameter; got {scenario!r}.")
            model, example = prepare_with_priors(normalise(with_parameters(model, scenario)), times.until, verb)
        model = with_jumps(model, find_jumps(example, times.until))
        reading = read(example)
        batch = Batch(_Unrealised(model, times.until), _realise, times, reading.needs, block_size(example), reading)
        return cls(batch, priors, example, _positive_sites(batch, draws))

    @property
    def reading(self) -> Reading:
        """What is read from each run."""
        assert isinstance(self.batch.read, Reading)
        return self.batch.read

    def draws_at(self, points: Any) -> Draw:
        """The draws that these points stand for."""
        return points if self.priors is None else self.priors(points)

    def with_chance(self, method: str, seed: int, step: float | None, draws: Draw | None) -> "Experiment":
        """The same with whole people. The step is the shortest that any of a few spread-out draws needs."""
        if self.priors is not None:
            count = _DRAWS_THAT_SET_THE_STEP
            draws = self.priors(Design("lhs", count, self.priors.width, 0)[0:count])
        rows, _ = self.rows_of(take_rows(draws, slice(_DRAWS_THAT_SET_THE_STEP)), 0)
        models = (build_one(self.batch, take_rows(rows, (index, ...))) for index in range(row_count(rows)))
        chances = [chance_for(model, self.batch.times, method, seed, step) for model in models]
        chance = max(chances, key=lambda chance: (chance.substeps, chance.bias))
        batch = dataclasses.replace(self.batch, solver=chance, block=stochastic_block(self.example, method))
        return dataclasses.replace(self, batch=batch)

    def rows_of(self, draws: Any, first: int) -> tuple[Any, np.ndarray]:
        """The batch's rows for draws numbered from `first`, and which are valid. The others are made harmless."""
        count = row_count(draws)
        valid = np.ones(count, bool)
        for name in self.positive:
            valid &= (draws[name] >= 0).reshape(count, -1).all(axis=1)
        draws = draws | {name: np.abs(draws[name]) for name in self.positive}
        return {"draw": draws, "run": np.arange(first, first + count, dtype=np.uint32)}, valid

    def run(
        self, points: Any, count: int, sharing: Sharing, inputs: dict[str, Any], bins: Bins | None = None
    ) -> tuple[Solved, Histogram | None]:
        """Run at `count` points. With `bins`, the series are counted into a histogram and not kept."""
        spans, reading = sharing.spans(self.batch, count), self.reading
        inputs = inputs | inputs_of(self.batch) | {"outputs": reading.outputs, "bands": (reading.shapes, bins)}
        table, histogram = Table(count), None if bins is None else Histogram.empty(bins, np.int64)
        chunks = sharing.run(functools.partial(_run_chunk, self, bins), _Tasks(points, spans), inputs)
        for span, (solved, counted) in zip(spans, chunks, strict=True):
            table.write(span, Solved(*solved))
            if histogram is not None:
                histogram.absorb(Histogram(*counted))
        return table.rows, histogram


def _positive_sites(batch: Batch, draws: Draw) -> tuple[str, ...]:
    typical = take_rows(draws, (0, ...))
    signed = [name for name, values in draws.items() if (values < 0).any()]

    def passes(changes: Draw) -> bool:
        try:
            check_values(
                build_one(batch, {"draw": typical | {name: np.abs(typical[name]) for name in signed} | changes})
            )
        except InputError:
            return False
        return True

    def just_below_zero(name: str) -> Draw:
        lowest = draws[name].min(axis=0)
        return {name: np.where(lowest < 0, 1e-6 * lowest, np.abs(typical[name]))}

    return tuple(name for name in signed if not passes(just_below_zero(name)) and passes({}))


class _Tasks(Sequence):
    """Each chunk's first row and its points, made only when it is about to run."""

    def __init__(self, points: Any, spans: list[slice]) -> None:
        self._points, self._spans = points, spans

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, index: Any) -> Any:
        return self._spans[index].start, take_rows(self._points, self._spans[index])


def _run_chunk(experiment: Experiment, bins: Bins | None, task: tuple[int, Any]) -> tuple[Any, Any]:
    rows, valid = experiment.rows_of(experiment.draws_at(task[1]), task[0])
    if bins is None:
        solved, counted = solve_rows(experiment.batch, rows), None
    else:
        solved, histogram = _reduce_rows(experiment.batch, rows, valid, bins)
        counted = tuple(histogram.compact())
    solved.status[~valid] = Status.NEGATIVE
    for values in jax.tree.leaves(solved.values):
        values[~valid] = np.nan
    return tuple(solved), counted


def _reduce_rows(batch: Batch, rows: Any, valid: np.ndarray, bins: Bins) -> tuple[Solved, Histogram]:
    """As `solve_rows`, but the series of the runs that pass at once never leave the device."""
    table, histogram, add = Table(len(valid)), Histogram.empty(bins), compiled(tally, bins)

    def pieces() -> Iterator[tuple[np.ndarray, Solved]]:
        for first, count, solved in solve_pieces(batch, rows):
            yield np.arange(first, first + count), solved
        if len(hard := missed(batch, table.rows.error)):
            again = solve_again(batch, take_rows(rows, hard))
            for first in range(0, len(hard), batch.piece):
                span = slice(first, first + batch.piece)
                yield hard[span], padded(take_rows(again, span), batch.piece)

    for indices, solved in pieces():
        small = on_host(solved._replace(values={"outputs": solved.values["outputs"]}), len(indices))
        table.write(indices, small)
        counted = np.pad((small.status == Status.OK) & valid[indices], (0, batch.piece - len(indices)))
        histogram = add(histogram, solved.values["series"], counted)
    return table.rows, histogram
