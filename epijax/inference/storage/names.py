"""The classes that a file may name, under names that do not depend on where they are defined."""

import contextlib
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Iterator
from typing import Any

import equinox as eqx
from numpyro import distributions
from numpyro.distributions import constraints, transforms

import epijax
from epijax.checks import Check
from epijax.data.intervals import Intervals
from epijax.inference.diagnostics.convergence import Diagnostics
from epijax.observe.timeline import Timeline
from epijax.solve.engine import Method
from epijax.solve.stochastic.paths import StochasticMethod

# Files keep old names for ever. Whoever renames a class or a field adds the old name here.
RENAMED_CLASSES: dict[str, str] = {}
RENAMED_FIELDS: dict[tuple[str, str], str] = {}

NUMPYRO_BASES = (distributions.Distribution, transforms.Transform, constraints.Constraint)
_RECORDS = (Check, Diagnostics, Intervals, Method, StochasticMethod, Timeline)


def _descendants(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def _is_defined_in(kind: type, package: str) -> bool:
    module = kind.__module__
    return module.startswith(f"{package}.") and getattr(sys.modules.get(module), kind.__name__, None) is kind


def library_of(kind: type) -> str | None:
    """The library from which a file may take this class; None for one that the caller must pass."""
    if kind in _RECORDS or (issubclass(kind, eqx.Module) and _is_defined_in(kind, "epijax")):
        return "epijax"
    return "numpyro" if issubclass(kind, NUMPYRO_BASES) and _is_defined_in(kind, "numpyro.distributions") else None


def imported_classes(library: str) -> set[type]:
    """The storable classes of a library, among the modules imported so far."""
    bases: Any = (eqx.Module,) if library == "epijax" else NUMPYRO_BASES
    found = {*_RECORDS, *bases, *(kind for base in bases for kind in _descendants(base))}
    return {kind for kind in found if library_of(kind) == library and not inspect.isabstract(kind)}


def epijax_modules() -> list[str]:
    """The modules of epijax that may define a storable class, the likeliest first."""
    modules = [module.name for module in pkgutil.walk_packages(epijax.__path__, "epijax.")]
    usable = [name for name in modules if name.split(".")[1] not in ("__main__", "cli", "report")]
    likely = ("epijax.models", "epijax.inference.defaults", "epijax.observe", "epijax.core")
    return sorted(usable, key=lambda name: not name.startswith(likely))


def find_class(library: str, name: str) -> type | None:
    """The class stored under this name. Only epijax's own modules are imported in the search, in a fixed order."""
    name = RENAMED_CLASSES.get(name, name) if library == "epijax" else name
    found = _among_imported(library, name)
    for module in epijax_modules() if found is None and library == "epijax" else ():
        if found is None and module not in sys.modules:
            with contextlib.suppress(ImportError):  # of an optional dependency
                importlib.import_module(module)
            found = _among_imported(library, name)
    return found


def _among_imported(library: str, name: str) -> type | None:
    return next((kind for kind in imported_classes(library) if kind.__name__ == name), None)
