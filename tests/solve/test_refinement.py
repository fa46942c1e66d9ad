import pytest

import epijax as ej
from epijax.solve.engine import Method, finer_method
from epijax.solve.refinement import refine


def test_refinement_stops_at_the_first_accurate_level_or_at_the_last():
    def attempt(steps):
        return steps, 1 / steps

    assert refine(attempt, 1, lambda steps, error: 2 * steps, 0.2) == (8, 0.125)
    assert refine(attempt, 1, lambda steps, error: 2 * steps if steps < 4 else None) == (4, 0.25)


def test_a_fit_that_no_method_solves_is_refused():
    with pytest.raises(ej.SolveError, match="not finite"):
        refine(lambda method: (None, float("nan")), Method(), finer_method)
