import jax
import jax.numpy as jnp
import numpy as np

from epijax.runtime.arrays import float_spec
from epijax.runtime.jaxprs import Trace


def test_reciprocals_give_the_same_quotients_and_leave_whole_numbers_alone():
    def function(a, b, unused):
        return {"ratio": a / b, "shifted": 2 / (1 + b), "whole": jax.lax.div(jnp.int32(7), b.astype(jnp.int32))}

    arguments = (np.array([1.0, 5.0]), np.array(3.0), np.array(0.0))
    trace = Trace(function, *arguments)
    found = jax.jit(trace.with_reciprocals())(*arguments)
    np.testing.assert_allclose([*found["ratio"], found["shifted"], found["whole"]], [1 / 3, 5 / 3, 0.5, 2], rtol=1e-15)
    assert trace.reads() == (True, True, False)


def test_only_arrays_and_shapes_are_inputs():
    trace = Trace(lambda y, name: y[name], {"a": float_spec(2), "b": np.ones(3)}, "b")
    assert trace.reads() == ({"a": False, "b": True}, None) and trace.result.shape == (3,)


def test_facts_pass_through_jitted_functions():
    both = jax.jit(lambda a, b: (2 * a, jnp.abs(b)))
    trace = Trace(lambda a, b: (*both(a, jnp.sin(b)), 1.0), float_spec(), float_spec())
    assert trace.propagate(lambda operation, inputs: any(inputs), [True], False) == [True, False, False]
    assert "mul" in trace.operations_on(1) and "sin" not in trace.operations_on(1)


def test_the_digest_sees_constants_at_any_depth():
    def digest(values):
        return Trace(lambda x: jax.jit(lambda x: x * np.array(values))(x), float_spec(2)).digest()

    assert digest([1.0, 2.0]) == digest([1.0, 2.0]) != digest([1.0, 3.0])


def test_one_structure_serves_other_numbers_and_replaced_steps():
    one, two = (Trace(lambda x, k=k: k * (x * np.array([1.0, k])).max(), float_spec(2)) for k in (2.0, 3.0))
    assert one.structure() == two.structure()
    given = ([np.ones(2)], two.constants(), np.array(two.numbers()))
    assert one.evaluate(*given) == [9.0]
    assert one.evaluate(*given, lambda step, x: x[0].sum() if step.name == "reduce_max" else None) == [12.0]
