"""A field's kind is the same however its annotation is written."""

from __future__ import annotations

import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING

import cloudpickle
import equinox as eqx
import numpy as np
import pytest

import epijax as ej
from epijax.core.annotations import Declaration, ParameterKind, declaration
from epijax.core.model import Share
from epijax.core.parameters import normalise

if TYPE_CHECKING:
    import epijax as only_checked
    from epijax import CountParameter

Rate = ej.Parameter
Rates = Mapping[str, "Rate"]
Whole = int
Nested = typing.Union[Rate, list["Nested"]]  # noqa: UP007
Branded = typing.NewType("Branded", Rate)


class NotAParameter:
    pass


class Written(ej.models.SIR):
    Inner = ej.ArrayParameter

    alias: Rate = 1
    optional: Rate | None = 1
    quoted: "Rate" = 1  # noqa: UP037
    later: DefinedLater = 1
    recursive: Nested = 1
    branded: Branded = 1
    by_name: Rates = None
    inner: Inner = 1
    share: Share = 1
    unimported: CountParameter = 1
    unimported_module: only_checked.ArrayParameter = 1
    whole: Whole = 1
    lookalike: NotAParameter = 1
    unknown: Nowhere[3] = 1


DefinedLater = ej.Parameter


def of_kind(name, **options):
    return Declaration(frozenset([ParameterKind[name]]), **options)


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        *(
            (name, of_kind("PLAIN"))
            for name in ("beta", "alias", "optional", "quoted", "later", "recursive", "branded")
        ),
        *((name, of_kind("PLAIN", is_mapping=True)) for name in ("initial", "by_name")),
        *((name, of_kind("ARRAY")) for name in ("inner", "unimported_module")),
        ("share", of_kind("SHARE")),
        ("unimported", of_kind("COUNT")),
        ("whole", Declaration(is_structure=True)),
        *((name, Declaration()) for name in ("lookalike", "unknown", "no_such_field")),
    ],
)
def test_the_kind_is_that_of_what_the_annotation_names(field, expected):
    assert declaration(Written, field) == expected


def local_model():
    from epijax import CountParameter as Doses

    def define():
        Speed = ej.Parameter

        class Campaign(ej.Model):
            compartments = ("S", "V")
            speed: Speed
            doses: Doses

            def flows(self, t, y):
                return {"vaccination": ej.Flow("S", "V", self.speed * self.doses)}

        return Campaign

    return define()


def test_aliases_inside_a_function_outlast_it():
    model = local_model()(speed=lambda t: 1.0 + 0 * t, doses=np.array([1, 2]), population=400)
    grouped = ej.stratify(model, groups=["a", "b"], population=[100, 300], contacts=np.eye(2))
    np.testing.assert_allclose(ej.simulate(grouped, 5)["V"][-1], [5, 10])
    assert declaration(cloudpickle.loads(cloudpickle.dumps(local_model())), "doses") == of_kind("COUNT")


def test_aliases_are_found_in_code_that_belongs_to_no_module():
    scope = {"__name__": "__main__", "ej": ej}
    exec("Own = ej.Parameter\nclass Run(ej.models.SIR):\n    extra: Own = 1", scope)
    assert declaration(scope["Run"], "extra") == of_kind("PLAIN")


def test_kinds_decide_what_becomes_an_array_and_what_is_checked():
    class Part(eqx.Module):
        rate: Rate
        stages: Whole

    model, part = normalise((Written(0.5, 0.2), Part(1, 2.0)))
    assert model.alias.dtype == part.rate.dtype == float
    assert type(model.lookalike) is int and type(part.stages) is float
    with pytest.raises(ej.InputError, match="share must be at least 0 and at most 1"):
        ej.simulate(Written(0.5, 0.2, share=2), 5)
