"""Models and priors come back from their JSON as they were."""

import collections
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints, transforms

import epijax as ej
from epijax.checks import Check
from epijax.core.parameters import normalise
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.inference.storage import names
from epijax.inference.storage.describe import Describer
from epijax.inference.storage.rebuild import Rebuilder

STORED_NAMES = Path(__file__).parents[2] / "fixtures" / "stored-names.json"


def described(value):
    return json.loads(json.dumps(Describer().describe(value), allow_nan=False))


def built(description, *classes):
    return Rebuilder({kind.__name__: kind for kind in classes}, {}).build(description)


def assert_same_tree(copy, original):
    assert jax.tree.structure(copy) == jax.tree.structure(original)
    for first, second in zip(jax.tree.leaves(copy), jax.tree.leaves(original), strict=True):
        np.testing.assert_array_equal(first, second, strict=True)


@pytest.fixture(scope="module")
def every_class():
    for module in names.epijax_modules():
        importlib.import_module(module)
    return names.imported_classes("epijax")


@pytest.mark.parametrize("library", ["epijax", "numpyro"])
def test_no_two_classes_share_a_stored_name(every_class, library):
    places = collections.defaultdict(list)
    for kind in names.imported_classes(library):
        places[kind.__name__].append(kind.__module__)
    assert {name: modules for name, modules in places.items() if len(modules) > 1} == {}
    assert len(places) > 50


def test_every_name_that_a_file_may_hold_still_loads(every_class):
    """Rename through RENAMED_CLASSES and RENAMED_FIELDS, and give a new field a default."""
    for name, fields in json.loads(STORED_NAMES.read_text()).items():
        fields = {field: 1 for field in fields} if name != "Function" else {"function": described(ej.Seasonal(1, 0, 7))}
        assert built({"kind": "object", "library": "epijax", "class": name, "fields": fields}) is not None


@pytest.mark.parametrize("name", [name for name in ej.models.__all__ if inspect.isclass(getattr(ej.models, name))])
def test_every_catalogue_model_keeps_every_field(name):
    kind = getattr(ej.models, name)
    model = object.__new__(kind)
    vars(model).update({field.name: index + 0.1 for index, field in enumerate(dataclasses.fields(kind))})
    copy = built(described(model))
    assert type(copy) is kind and vars(copy) == vars(model)


def transformed_models():
    beta = ej.Seasonal(mean=ej.Steps([0.5, 0.2], at=[30.5]), amplitude=0.2, period=30)
    base = ej.models.SEIR(beta=beta, sigma=0.3, gamma=0.2, population=1e4, initial={"I": 10})
    contacts = [[1.0, 0.2], [0.4, 2.0]]
    yield base
    yield ej.stratify(base, groups=["young", "old"], population=[6e3, 4e3], contacts=contacts)
    yield ej.with_incidence(base, ej.Saturating(0.1))
    yield ej.models.SIRPH(alpha=[1.0, 0.0], V=[[0.5, -0.5], [0.0, 0.2]], beta=[0.0, 0.6], initial={"I.1": 0.01})


@pytest.mark.parametrize("model", list(transformed_models()), ids=lambda model: type(model).__name__)
def test_transforms_and_schedules_come_back_whole(model):
    assert_same_tree(built(described(normalise(model))), normalise(model))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.LogNormal(np.log(0.5), 0.5),
        lambda: dist.HalfNormal(0.3),
        lambda: dist.HalfCauchy(0.3),
        lambda: dist.Gamma(0.5, 2.0),
        lambda: dist.InverseGamma(3.0, 2.0),
        lambda: dist.Beta(2.0, 5.0),
        lambda: dist.Uniform(0.1, 0.9),
        lambda: dist.LogUniform(0.1, 0.9),
        lambda: dist.Weibull(1.0, 2.0),
        lambda: dist.StudentT(4.0, 0.2, 2.0),
        lambda: dist.TruncatedNormal(2.0, 1.0, low=0.0),
        lambda: dist.TruncatedNormal(2.0, 1.0, low=0.1, high=3.0),
        lambda: dist.Exponential(5.0).expand([2]).to_event(1),
        lambda: dist.Dirichlet(np.array([2.0, 3.0])),
        lambda: dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 0.3], [0.3, 2.0]])),
        lambda: dist.ImproperUniform(constraints.positive, (), ()),
        lambda: dist.TransformedDistribution(dist.Gamma(3.0, 2.0), transforms.AffineTransform(0.1, 0.5)),
        lambda: dist.TransformedDistribution(
            dist.Normal(), [transforms.SigmoidTransform(), transforms.ExpTransform().inv]
        ),
    ],
)
def test_a_prior_keeps_its_kind_and_its_numbers(make):
    prior = make()
    copy = built(described(prior))
    assert type(copy) is type(prior) and type(copy.support) is type(prior.support)
    assert (copy.batch_shape, copy.event_shape) == (prior.batch_shape, prior.event_shape)
    for first, second in zip(jax.tree.leaves(copy), jax.tree.leaves(prior), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-14)


def test_a_prior_that_its_arguments_do_not_make_again_must_be_passed_again():
    class Shifted(dist.Normal):
        def __init__(self, loc, scale, *, validate_args=None):
            super().__init__(loc + 1, scale, validate_args=validate_args)

    assert Describer().describe(Shifted(0.0, 1.0), "beta") == {"kind": "supplied", "name": "beta"}


def test_plain_values_keep_their_types():
    class Pair(NamedTuple):
        first: int
        second: str

    labels = (1, "1", 1.0, True, None, np.int64(3), pd.Timestamp("2020-03-01"), -np.inf, Pair(1, "é"))
    arrays = [np.array([np.nan, np.inf, 0.1 + 0.2]), np.zeros((0, 3), np.int32), np.array(["a", "bc"]), np.array(True)]
    copy = built(described({("key", 1): labels, "kind": arrays}), Pair)
    assert [(type(item), item) for item in copy["key", 1]] == [(type(item), item) for item in labels]
    assert_same_tree(copy["kind"], arrays)


def test_a_field_added_since_takes_its_default():
    description = described(Diagnostics(max_rhat=1.5, pareto_k=0.2, checks=(Check("ess", "low"),)))
    del description["fields"]["pareto_k"], description["fields"]["checks"]
    assert built(description) == Diagnostics(max_rhat=1.5)


def test_old_names_are_followed(monkeypatch):
    monkeypatch.setitem(names.RENAMED_CLASSES, "Checks", "Diagnostics")
    monkeypatch.setitem(names.RENAMED_FIELDS, ("Diagnostics", "rhat"), "max_rhat")
    old = {"kind": "object", "library": "epijax", "class": "Checks", "fields": {"rhat": 1.5}}
    assert built(old) == Diagnostics(max_rhat=1.5)


def test_a_field_from_a_later_release_is_refused_not_dropped():
    description = described(ej.Poisson())
    description["fields"]["zero_inflation"] = 0.5
    with pytest.raises(ej.InputError, match=r"'zero_inflation'.*upgrade epijax"):
        built(description)


@pytest.mark.parametrize(
    ("library", "name"), [("this", "s"), ("builtins", "dict"), ("epijax", "Kernel"), ("numpyro", "MCMC")]
)
def test_only_storable_classes_are_built_and_nothing_named_is_imported(library, name):
    with pytest.raises(ej.InputError, match="does not offer for loading"):
        built({"kind": "object", "library": library, "class": name, "fields": {}})
    assert "this" not in sys.modules


def test_a_users_class_is_not_taken_for_the_built_in_one_of_its_name():
    class Steps(eqx.Module):
        height: float

    describer = Describer()
    assert describer.describe(Steps(1.0))["library"] is None and describer.classes == ["Steps"]
    assert built(described(Steps(1.0)), Steps) == Steps(1.0)
