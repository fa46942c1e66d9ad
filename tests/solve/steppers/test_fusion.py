import jax
import numpy as np

from epijax.solve.steppers.fusion import in_one_pass


def test_one_pass_changes_no_value_or_derivative():
    values = np.array([0.0, -1e-300, 1.7e308, np.inf, np.nan, 1 / 3])
    np.testing.assert_array_equal(jax.jit(jax.vmap(in_one_pass))([values, -values]), [values, -values])
    assert jax.jit(jax.grad(lambda x: sum(in_one_pass([x**2, 3 * x]))))(2.0) == 7
