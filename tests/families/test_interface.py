"""What each family says of itself."""

import pytest

import epijax as ej

SIR = ej.models.SIR(beta=0.5, gamma=0.2)


@pytest.mark.parametrize(
    ("model", "is_ode", "is_discrete_time", "has_ode"),
    [
        (SIR, True, False, True),
        (ej.with_births(SIR, mu=0.01), True, False, True),
        (ej.models.DiscreteSEIR(beta=0.5, kappa=0.3, gamma=0.2), False, True, True),
        (ej.with_delay(SIR, 2.0), False, False, True),
        (ej.with_age(SIR, oldest=80, cells=8), False, False, False),
    ],
)
def test_a_family_answers_for_itself(model, is_ode, is_discrete_time, has_ode):
    assert (model.__is_ode__, model.__is_discrete_time__) == (is_ode, is_discrete_time)
    assert (model.__as_ode__() is not None) == has_ode
    assert model.__without_grid__() is (model if has_ode else SIR)


def test_plain_names_are_the_users_own():
    class Mine(ej.models.SIR):
        family: ej.Parameter = 4.0
        is_ode: bool = False

        def check(self):
            raise AssertionError("This is not for epijax to call.")

    assert ej.r0(Mine(beta=0.5, gamma=0.2)) == pytest.approx(2.5)
