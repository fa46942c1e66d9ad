"""Compiling `function(fixed, *arguments)`, where `fixed` is any tree, and calling it cheaply.

`fixed` is split once into its arrays, which are arguments, and the rest, by which compiled code is looked up.
`eqx.filter_jit` splits it at every call, which suits only a function that is called once.

A `Kernel` compiles ahead, for one shape on one device. Tracing holds the interpreter's lock but compiling does not, so
each of a fit's functions compiles on a spare core while the next is traced. `compiled` compiles on the first call with
each shape on each device, and is tuned for batches that keep every core busy.
"""

import collections
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from epijax.runtime.arrays import Array, float_type
from epijax.runtime.code_changes import FORGETTERS
from epijax.runtime.settings import without_collecting_garbage
from epijax.runtime.threads import core_count, current_device, on_cpu, stop_if_abandoned
from epijax.runtime.trace_cache import traced_once
from epijax.runtime.trees import is_distribution

_PASSES = "xla_disable_hlo_passes"
# Each is about a fifth faster. Chunks already keep every core busy, so splitting an operation only adds hand-overs.
_BATCHES_ON_CPU = {"xla_cpu_prefer_vector_width": 512, _PASSES: "cpu-parallel-task-assigner"}
# A fit's loop is hundreds of small operations, which XLA would hand to other threads and to a library of its own.
_SMALL_OPERATIONS_ON_CPU = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""}
# A kernel is mostly small operations. These halve the time to compile them, and let XLA make one loop of them all.
_KERNELS_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_llvm_disable_expensive_passes": True,
}
# XLA would cut each sum into several operations, which only float32's rounding needs.
_IN_FLOAT64 = {_PASSES: "tree_reduction_rewriter"}
_LONG_BODY = {_PASSES: "small-while-loop-hoisting"}
_BRIEF = {"xla_backend_optimization_level": 1}
_LENGTHY = _BATCHES_ON_CPU | {"xla_cpu_multi_thread_eigen": False}
_unknown_options: set[str] = set()
_MOST_KEPT = 64
_kept: collections.OrderedDict[Any, Future] = collections.OrderedDict()
# No more at once than there are cores, or the longest would share its core at first, and finish alone.
_compilers = ThreadPoolExecutor(core_count())
_making = threading.Lock()
FORGETTERS.append(_kept.clear)
TRACING = threading.RLock()
"""numpyro keeps its handlers in one global stack, so only one thread may trace a model at a time."""


@dataclasses.dataclass(frozen=True)
class _Place:
    index: int


@functools.lru_cache(maxsize=256)
def _stable_order(treedef: PyTreeDef) -> tuple[int, ...]:
    """The leaves' places, in an order that is the same in every process.

    numpyro lists a distribution's fields in the order of a set, which would change the compiled code's arguments
    from run to run, and so defeat the compilation cache.
    """

    def places(tree: PyTree) -> Iterator[int]:
        for node in jax.tree.leaves(tree, is_leaf=is_distribution):
            if is_distribution(node):
                yield from places(vars(node))  # JAX sorts a dict
            elif isinstance(node, _Place):
                yield node.index

    found = places(jax.tree.unflatten(treedef, map(_Place, range(treedef.num_leaves))))
    return tuple(dict.fromkeys([*found, *range(treedef.num_leaves)]))


class _Static(NamedTuple):
    """A tree with its place among the arguments in place of each array."""

    treedef: PyTreeDef
    leaves: tuple[object, ...]

    def filled(self, arrays: Sequence[object]) -> PyTree:
        leaves = [arrays[leaf.index] if isinstance(leaf, _Place) else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.treedef, leaves)


def _split(tree: PyTree) -> tuple[_Static, list[Array]]:
    leaves, treedef = jax.tree.flatten(tree)
    arrays = []
    for index in _stable_order(treedef):
        if eqx.is_array(leaves[index]):
            arrays.append(leaves[index])
            leaves[index] = _Place(len(arrays) - 1)
    return _Static(treedef, tuple(leaves)), arrays


def _flat(function: Callable[..., PyTree], *bound: PyTree) -> Callable[..., PyTree]:
    """`function` of the two parts that `_split` gives. The first may be bound now."""

    def flat(*parts: PyTree) -> PyTree:
        static, arrays, *arguments = bound + parts
        with TRACING:
            return function(static.filled(arrays), *arguments)

    flat.__name__ = function.__name__
    return flat


def _joined(*sets: dict[str, Any]) -> dict[str, Any]:
    """All these options, and all the passes that they switch off."""
    passes = ",".join(own[_PASSES] for own in sets if _PASSES in own)
    return {name: passes if name == _PASSES else value for own in sets for name, value in own.items()}


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this version of XLA has."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(known)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not (refused := {name for name in known if name in str(error)}):
                raise
            _unknown_options.update(refused)


@functools.cache
def _jitted(
    function: Callable[..., PyTree], for_cpu: bool, small_operations: bool, long_body: bool
) -> Callable[..., PyTree]:
    options = None
    if for_cpu:
        extra = _SMALL_OPERATIONS_ON_CPU if small_operations else {}
        if extra:
            _compile(jax.jit(lambda: 0).lower(), extra)
        known = {name: value for name, value in extra.items() if name not in _unknown_options}
        options = _joined(_BATCHES_ON_CPU, known, _LONG_BODY if long_body else {})
    return jax.jit(_flat(function), static_argnums=0, compiler_options=options)


def compiled(
    function: Callable[..., PyTree], fixed: PyTree, *, small_operations: bool = False, long_body: bool = False
) -> functools.partial:
    """`function(fixed, ...)` under jit, on the device of the thread that calls it. Threads may call it at once.

    A loop with a `long_body`, such as an implicit step's, is a third quicker if XLA does not make one kernel of it.
    """
    with _making:  # or two threads would each make their own, and compile twice
        jitted = _jitted(function, on_cpu(), small_operations, long_body)
    return functools.partial(jitted, *_split(fixed))


class Kernel:
    """`function(fixed, *arguments)`, compiled for arguments shaped like `examples`.

    `fixed` is any tree, and its arrays are copied to the device once. Another kernel with the same
    function, structure and shapes reuses the compiled code. One that is `brief` has so little work to do that it is
    compiled in a hurry, and may run at half the speed. A `lengthy` one takes twice as long to compile its small
    matrix products in line, which makes a large model's gradient a third quicker.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        fixed: PyTree,
        *examples: PyTree,
        brief: bool = False,
        lengthy: bool = False,
    ) -> None:
        static, self._arrays = _split(fixed)
        self._device, self._calls = current_device(), itertools.count()
        # Many kernels are called once or never. On a CPU, to copy small arrays costs as much as to pass them often.
        self._calls_before_copying = 32 if on_cpu() and sum(own.size for own in self._arrays) < 10_000 else 1
        arguments = (self._arrays, *examples)
        inputs, layout = jax.tree.flatten(arguments)
        key = (function, static, layout, tuple((x.shape, x.dtype) for x in inputs), self._device)
        with TRACING, without_collecting_garbage():
            if key not in _kept:
                identity = (function, jax.tree.unflatten(*static))
                lowered = jax.jit(traced_once(_flat(function, static), arguments, identity)).lower(*arguments)
                by_type = _IN_FLOAT64 if float_type() == np.float64 else {}
                options = _joined(_KERNELS_ON_CPU, by_type, _BRIEF if brief else _LENGTHY if lengthy else {})
                _kept[key] = _compilers.submit(_compile, lowered, options if on_cpu() else {})
                if len(_kept) > _MOST_KEPT:
                    _kept.popitem(last=False)
            _kept.move_to_end(key)
            self._compiled = _kept[key]

    def __call__(self, *arguments: PyTree) -> PyTree:
        stop_if_abandoned()
        if next(self._calls) == self._calls_before_copying:
            self._arrays = jax.device_put(self._arrays, self._device)
        return self._compiled.result()(self._arrays, *arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree of floats as one vector. Each array that a kernel returns costs microseconds, used or not."""

    vector: Float[Array, " size"]
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Inside a kernel: pack `tree`."""
        leaves, treedef = jax.tree.flatten(tree)
        return cls(jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]), treedef, tuple(map(np.shape, leaves)))

    def unpack(self) -> PyTree:
        """The tree, as NumPy arrays."""
        vector, edges = np.asarray(self.vector), itertools.accumulate(map(math.prod, self.shapes), initial=0)
        spans = zip(itertools.pairwise(edges), self.shapes, strict=True)
        return jax.tree.unflatten(self.treedef, [vector[first:end].reshape(shape) for (first, end), shape in spans])
