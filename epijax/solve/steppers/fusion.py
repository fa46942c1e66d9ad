"""Making XLA's CPU back end compile a batch's solver step into one loop, which halves its time.

Left alone, it gives each result and each division a loop of its own, and repeats in each the stages before it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@jax.custom_jvp
def in_one_pass(arrays: list[Any]) -> list[Any]:
    """These arrays of one shape, unchanged. Only a reduction may have several results, so each is a sum of halves."""
    halves = [jnp.broadcast_to(array[..., None] / 2, (*array.shape, 2)) for array in arrays]
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return jax.lax.reduce(halves, zeros, lambda one, other: jax.tree.map(jnp.add, one, other), (arrays[0].ndim,))


@in_one_pass.defjvp
def _unchanged(primals: Any, tangents: Any) -> Any:
    return primals[0], tangents[0]


def with_reciprocals(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], Any]:
    """`function` with `a * (1 / b)` for each `a / b`, and which leaves of its arguments it reads.

    The stages then share one reciprocal of anything that is constant over a step, such as the population.
    """
    traced, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    equations = [new for equation in traced.jaxpr.eqns for new in _by_reciprocal(equation)]
    jaxpr = traced.jaxpr.replace(eqns=equations)
    read = {id(var) for var in [*jaxpr.outvars, *(var for equation in equations for var in equation.invars)]}

    def rewritten(*arguments: Any) -> Any:
        values = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), values)

    return rewritten, jax.tree.unflatten(jax.tree.structure(examples), [id(var) in read for var in jaxpr.invars])


def _by_reciprocal(equation: Any) -> list[Any]:
    if equation.primitive is not jax.lax.div_p or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return [equation]
    specs = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
    divide, multiply = jax.make_jaxpr(lambda a, b: jax.lax.mul(a, jax.lax.div(b.dtype.type(1), b)))(*specs).eqns
    numerator, divisor = equation.invars
    return [
        divide.replace(invars=[divide.invars[0], divisor]),
        multiply.replace(invars=[numerator, multiply.invars[1]], outvars=equation.outvars),
    ]
