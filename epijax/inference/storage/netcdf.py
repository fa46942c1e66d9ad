"""Groups of arrays to and from netCDF 4, without the wait for xarray to import."""

import io
from collections.abc import Mapping
from typing import Any

import h5netcdf
import h5py
import numpy as np

from epijax.inference.storage.groups import Group, Variable


def netcdf_bytes(groups: Mapping[str, Group], attributes: Mapping[str, Any]) -> bytes:
    """A whole file. It is built in memory, because HDF5 can crash the process when a disk fills."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for name, variables in groups.items():
            if variables:
                _write_group(file.create_group(name), variables)
    return buffer.getvalue()


def _write_group(group: h5netcdf.Group, variables: Group) -> None:
    group.dimensions = {
        axis: size for axes, values in variables.values() for axis, size in zip(axes, values.shape, strict=True)
    }
    for name, variable in variables.items():
        values, attributes = _encoded(variable)
        checked = values.size > 0 and values.dtype != object  # a checksum turns damage into an error
        options = {"fletcher32": True, "chunks": True} if checked else {}
        dtype = h5py.string_dtype() if values.dtype == object else values.dtype
        stored = group.create_variable(name, variable.dimensions, dtype, data=values, **options)
        stored.attrs.update(attributes)


def _encoded(variable: Variable) -> tuple[np.ndarray, dict[str, str]]:
    """Values in a type that netCDF has, with the attributes from which xarray restores theirs."""
    values = variable.values
    match values.dtype.kind:
        case "b":
            return values.astype(np.int8), {"dtype": "bool"}
        case "M":
            days = values.astype("datetime64[D]").astype(np.int64)
            return days, {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
        case "U":
            return values.astype(object), {}
    return values, {}


def read_numbers(file: h5py.File, group: str, name: str) -> np.ndarray:
    """One numeric variable."""
    stored = file[group][name]
    if stored.dtype.kind not in "iuf":
        raise ValueError(f"{group}/{name} does not hold numbers")
    return stored[...].astype(bool) if read_text(stored, "dtype") == "bool" else stored[...]


def read_text(node: h5py.HLObject, name: str) -> str:
    """An attribute as text; empty if it is absent."""
    value = np.ravel(node.attrs.get(name, ""))[0]
    return value.decode() if isinstance(value, bytes) else str(value)
