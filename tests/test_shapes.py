"""The shapes in annotations are checked while the tests run."""

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import epijax as ej
from epijax.core.parameters import normalise
from epijax.solve.engine import Method, integrate


def test_a_wrong_shape_is_caught():
    model = normalise(ej.models.SIR(beta=0.5, gamma=0.2, population=1e3, initial={"I": 10}))
    with pytest.raises(TypeCheckError, match="times"):
        integrate(model, np.zeros((3, 2)), Method())
