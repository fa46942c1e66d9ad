"""Results as arrays, numbers and strings, which a checkpoint can hold."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from epijax.checks import Check
from epijax.inference.density.problem import Study
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.inference.results.posterior import Posterior
from epijax.solve.engine import Method


def plain_checks(checks: Iterable[Check]) -> list[tuple[Any, ...]]:
    """Checks as tuples."""
    return list(map(dataclasses.astuple, checks))


def checks_from(plain: Iterable[Sequence[Any]]) -> tuple[Check, ...]:
    """The inverse of `plain_checks`."""
    return tuple(Check(kind, message, tuple(names)) for kind, message, names in plain)


def plain_posterior(posterior: Posterior) -> dict[str, Any]:
    """All of a posterior but its study."""
    diagnostics = vars(posterior.diagnostics) | {"checks": plain_checks(posterior.diagnostics.checks)}
    fields = {field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)[1:]}
    return fields | {"diagnostics": diagnostics, "method": vars(posterior.method)}


def posterior_from(study: Study, plain: dict[str, Any]) -> Posterior:
    """The inverse of `plain_posterior`."""
    diagnostics = Diagnostics(**plain["diagnostics"] | {"checks": checks_from(plain["diagnostics"]["checks"])})
    fields: dict[str, Any] = plain | {"diagnostics": diagnostics, "method": Method(**plain["method"])}
    return Posterior(study, **fields)
