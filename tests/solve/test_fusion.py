import jax
import jax.numpy as jnp
import numpy as np

from epijax.solve.steppers.fusion import in_one_pass, with_reciprocals


def test_one_pass_changes_no_value_or_derivative():
    values = np.array([0.0, -1e-300, 1.7e308, np.inf, np.nan, 1 / 3])
    np.testing.assert_array_equal(jax.jit(jax.vmap(in_one_pass))([values, -values]), [values, -values])
    assert jax.jit(jax.grad(lambda x: sum(in_one_pass([x**2, 3 * x]))))(2.0) == 7


def test_reciprocals_give_the_same_quotients_and_leave_whole_numbers_alone():
    def function(a, b, unused):
        return {"ratio": a / b, "shifted": 2 / (1 + b), "whole": jax.lax.div(jnp.int32(7), b.astype(jnp.int32))}

    arguments = (np.array([1.0, 5.0]), np.array(3.0), np.array(0.0))
    rewritten, is_read = with_reciprocals(function, *arguments)
    found = jax.jit(rewritten)(*arguments)
    np.testing.assert_allclose([*found["ratio"], found["shifted"], found["whole"]], [1 / 3, 5 / 3, 0.5, 2], rtol=1e-15)
    assert is_read == (True, True, False)
