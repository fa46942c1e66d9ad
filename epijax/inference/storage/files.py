"""Saving a posterior and loading it again. docs/file-format.md specifies the file."""

import json
import os
import platform
import sys
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from epijax.core.parameters import normalise
from epijax.data.write import write_atomically
from epijax.inference.density.problem import Study
from epijax.inference.priors.sites import prepare_with_priors
from epijax.inference.results.posterior import Posterior
from epijax.inference.storage.describe import Describer, fields_of
from epijax.inference.storage.groups import draws_group, observed_group, variable_name
from epijax.inference.storage.netcdf import netcdf_bytes, read_numbers, read_text
from epijax.inference.storage.rebuild import Rebuilder, with_defaults
from epijax.runtime.errors import InputError, unknown_name

FORMAT = "epijax fit"
FORMAT_VERSION = 2

_GROUPS = {"draws": "posterior", "statistics": "sample_stats", "scales": "innovation_scales"}
_LIBRARIES = ("epijax", "jax", "jaxlib", "numpyro", "equinox", "diffrax", "numpy", "scipy", "pandas")
_SAME_CODE = 1e-3  # of a series' peak: above the solver's error, in single precision too
_DAMAGE = (OSError, KeyError, IndexError, TypeError, ValueError, AttributeError, AssertionError, RuntimeError)


def library_versions() -> dict[str, str]:
    """The versions of Python and of the libraries on which a result depends."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"python": platform.python_version(), **loaded}


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write `posterior` to `path`, which stays as it was on any failure."""
    content = file_bytes(posterior)
    with write_atomically(path) as draft:
        draft.write_bytes(content)


def file_bytes(posterior: Posterior) -> bytes:
    """The content of a saved fit."""
    text = json.dumps(_description(posterior), allow_nan=False, separators=(",", ":"))
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "algorithm": posterior.algorithm,
        "seed": posterior.seed if posterior.seed < 2**63 else str(posterior.seed),
        **{f"{name}_version": version for name, version in library_versions().items()},
        "description": text,
        "description_crc32": zlib.crc32(text.encode()),
    }
    groups = {group: draws_group(getattr(posterior, field)) for field, group in _GROUPS.items()}
    return netcdf_bytes(groups | {"observed_data": observed_group(posterior)}, attributes)


def _description(posterior: Posterior) -> dict[str, Any]:
    describer = Describer()
    parts = {
        "study": fields_of(posterior.study, without=("example",)),
        "fit": fields_of(posterior, without=("study", *_GROUPS)),
    }
    description: dict[str, Any] = {
        part: {name: describer.describe(value, name) for name, value in fields.items()}
        for part, fields in parts.items()
    }
    description["variables"] = {group: list(getattr(posterior, field)) for field, group in _GROUPS.items()}
    description["needs"] = {"classes": describer.classes, "parameters": list(describer.supplied)}
    if describer.classes or describer.supplied:
        description["expected"] = describer.describe(_first_draws_expectation(posterior))
    return description


def _first_draws_expectation(posterior: Posterior) -> list[np.ndarray]:
    series = zip(posterior.replay()[1].expected, posterior.observations, strict=True)
    return [np.asarray(expected[0, : len(seen.data.values)]) for expected, seen in series]


def load(
    path: str | os.PathLike[str],
    *,
    model: type | Iterable[type] = (),
    parameters: Mapping[str, Any] | None = None,
) -> Posterior:
    """Open a fit that `Posterior.save` or `epijax fit` wrote. It can forecast and plan as the original could.

    A file holds no code, so code of your own must be passed again. It is checked against what it gave when
    the fit was saved, and refused if it now gives something else.

    Args:
        model: your own model's class; or a list of classes, if a schedule, prior or noise is yours too.
        parameters: each function that stood for a parameter, by that parameter's name: `{"beta": f}`.
    """
    classes = _by_name(model)
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict such as {{'beta': function}}; got {parameters!r}.")
    if not Path(path).is_file():
        raise InputError(f"Cannot load {path}: {'it is a folder' if Path(path).is_dir() else 'no such file'}.")
    try:
        description, arrays = _read(path)
        rebuilder = Rebuilder(classes, parameters or {})
        _check_needs(description["needs"], rebuilder)
        posterior = _assemble(description, arrays, rebuilder)
        if "expected" in description:
            _check_same_code(posterior, rebuilder.build(description["expected"]))
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except PermissionError:
        raise
    except _DAMAGE as error:
        cause = "it is damaged or cut short"
        if classes or parameters:
            cause += ", or does not suit the code that was passed"
        raise InputError(f"Cannot load {path}: {cause} ({type(error).__name__}: {error}).") from error
    return posterior


def _by_name(model: Any) -> dict[str, type]:
    listed = list(model) if isinstance(model, list | tuple | set) else [model]
    for kind in listed:
        if not isinstance(kind, type):
            raise InputError(f"model must be a class, or a list of classes; got an instance of {type(kind).__name__}.")
    return {kind.__name__: kind for kind in listed}


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    foreign = "it is not a fit that epijax saved, such as the fit.nc that `epijax fit` writes."
    with open(path, "rb") as stream:
        if not b"\x89HDF\r\n\x1a\n".startswith(stream.read(8)):
            raise InputError(foreign)
        with h5py.File(stream, "r") as file:
            if read_text(file, "format") != FORMAT:
                raise InputError(foreign)
            if (version := int(read_text(file, "format_version"))) > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {version}, written by epijax {read_text(file, 'epijax_version')}, and "
                    f"this release reads up to version {FORMAT_VERSION}. Upgrade epijax to open this newer file."
                )
            text = read_text(file, "description")
            if zlib.crc32(text.encode()) != int(read_text(file, "description_crc32")):
                raise ValueError("the description does not match its checksum")
            description = json.loads(text)
            return description, {
                field: {
                    name: read_numbers(file, group, variable_name(name)) for name in description["variables"][group]
                }
                for field, group in _GROUPS.items()
            }


def _check_needs(needs: Mapping[str, list[str]], given: Rebuilder) -> None:
    classes, parameters = needs["classes"], needs["parameters"]
    if set(classes) - given.classes.keys() or set(parameters) - given.supplied.keys():
        arguments = ["path"]
        if classes:
            arguments.append(f"model={classes[0]}" if len(classes) == 1 else f"model=[{', '.join(classes)}]")
        if parameters:
            arguments.append(f"parameters={{{', '.join(f'{name!r}: ...' for name in parameters)}}}")
        raise InputError(
            "the fit uses classes or functions of your own, and a file holds no code. "
            f"Pass them again, from Python: ej.load({', '.join(arguments)})."
        )
    for name in given.supplied.keys() - set(parameters):
        raise unknown_name("function", name, parameters, where="parameters")


def _assemble(description: Mapping[str, Any], arrays: Mapping[str, Any], rebuilder: Rebuilder) -> Posterior:
    fields = rebuilder.each(description["study"])
    fields["model"], fields["example"] = prepare_with_priors(fields["model"], fields["timeline"].horizon, "load")
    fields["observations"] = tuple(map(normalise, fields["observations"]))
    study = Study(**with_defaults(Study, fields))
    for seen in study.observations:
        seen.check_against(study.example)
    for name, site in study.sites.items():
        found = arrays["draws"].get(name)
        if site["sampled"] and (found is None or found.shape[2:] != site["shape"]):
            raise InputError(f"its model needs draws of {name}, shaped {site['shape']}, which it does not hold.")
    return Posterior(**with_defaults(Posterior, {"study": study, **arrays, **rebuilder.each(description["fit"])}))


def _check_same_code(posterior: Posterior, saved: list[np.ndarray]) -> None:
    for seen, then, now in zip(posterior.observations, saved, _first_draws_expectation(posterior), strict=True):
        peak = np.max(np.abs(then), where=np.isfinite(then), initial=0.0)
        if not np.allclose(now, then, rtol=0, atol=_SAME_CODE * peak, equal_nan=True):
            raise InputError(
                f"the classes or functions passed are not those that were fitted: they expect other values of "
                f"{seen.name!r} from the same parameters. Pass them as they were, or fit again."
            )
