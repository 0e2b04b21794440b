"""The file format of a saved result, as in docs/reference/files.md. A change needs a new version."""

import hashlib
import io
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.integration import plan_record
from bayeslm.assembly.structure import Structure
from bayeslm.data.spec import EDITION
from bayeslm.data.writing import write_atomically
from bayeslm.errors import InputError, codes_of, with_codes
from bayeslm.limits import check_limit
from bayeslm.results.provenance import Provenance
from bayeslm.results.storage.columns import decode_column, decode_value, encode_column, encode_value
from bayeslm.type_names.aliases import Dataset, Json
from bayeslm.type_names.arrays import Array

if TYPE_CHECKING:
    import h5netcdf

FORMAT = "bayeslm-result"
VERSION = 3
_RENAMED = {"log_prior": "log_prior_draws"}  # From version 2, one of ArviZ's groups has that name.


class HoldsAnalysis(InputError):
    """A fitted model was expected, and the file has a trial's analysis."""


class Contents(NamedTuple):
    """A saved result, taken apart."""

    header: Json
    data: pd.DataFrame
    arrays: dict[str, Array]


def _checksum(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _write_group(target: "h5netcdf.Group", group: Dataset) -> None:
    """Write a copy for ArviZ. Loading never reads it."""
    from xarray.backends import H5NetCDFStore

    packed = {
        name: {"zlib": True, "complevel": 1}
        for name, v in group.items()
        if v.dtype.kind in "iuf" and v.ndim
    }
    group.dump_to_store(H5NetCDFStore(target), encoding=packed)


def write_result(
    path: str | os.PathLike[str],
    structure: Structure,
    provenance: Provenance,
    plain: Json,
    arrays: dict[str, Array],
    groups: Mapping[str, Dataset] | None = None,
) -> None:
    """Write a result with its model and data. ``plain`` and ``arrays`` come from its ``stored``."""
    arrays = {_RENAMED.get(name, name): array for name, array in arrays.items()}
    columns = []
    for position, (name, column) in enumerate(structure.data.items()):
        description, arrays[f"column_{position}"] = encode_column(column)
        columns.append({"name": name, **description})
    header = {
        "model": structure.spec.to_mapping(),
        "parameters": structure.parameters.theta_names,
        "notes": structure.notes,
        "placed_nodes": plan_record(structure.node_plan, structure.parameters),
        "columns": columns,
        "provenance": asdict(provenance),
        "result": plain | {"warning_codes": codes_of(plain["warnings"])},
        "booleans": [name for name, array in arrays.items() if array.dtype == bool],
    }
    write_file(path, header, arrays, groups)


def write_file(
    path: str | os.PathLike[str],
    header: Json,
    arrays: dict[str, Array],
    groups: Mapping[str, Dataset] | None = None,
) -> None:
    """Write a header and arrays, with their checksum. Booleans are stored as small integers."""
    import h5netcdf

    text = json.dumps(header, default=encode_value)
    arrays = arrays | {"header": np.frombuffer(text.encode(), np.uint8)}
    arrays = {
        name: array.astype(np.int8) if array.dtype == bool else array
        for name, array in arrays.items()
    }

    # Built in memory: HDF5 does not fail cleanly on a full disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, sha256=_checksum(arrays))
        for name, array in arrays.items():
            dims = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
            file.dimensions.update(dims)
            file.create_variable(
                name, tuple(dims), data=array, compression="gzip", compression_opts=1
            )
        for name, group in (groups or {}).items():
            _write_group(file.create_group(name), group)
    write_atomically(path, buffer.getbuffer())


def _read_arrays(path: Path) -> dict[str, Array]:
    """Every array of a file, after checking its format, its size and its checksum."""
    import h5py

    # By path, HDF5 refuses a file that this process has open already with other settings.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        label = file.attrs.get("format")
        if (label.decode() if isinstance(label, bytes) else str(label)) != FORMAT:
            raise InputError(f"{path} is a NetCDF or HDF5 file, but not a result saved by bayeslm.")
        version = int(np.ravel(file.attrs["format_version"])[0])
        if version > VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer bayeslm; this one reads up to "
                f"version {VERSION}. Upgrade bayeslm."
            )
        # Links and external storage would let a file pull in others.
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        variables = {
            name: file[name]
            for name in own
            if isinstance(file[name], h5py.Dataset) and not file[name].is_scale
        }
        if any(v.external or v.is_virtual or v.dtype.kind not in "iuf" for v in variables.values()):
            raise ValueError("it holds more than plain arrays")
        size = sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values())
        check_limit("file bytes", size, f"Unpacked, {path}")
        arrays = {name: variable[...] for name, variable in variables.items()}
        recorded = file.attrs["sha256"]
        if _checksum(arrays) != (recorded.decode() if isinstance(recorded, bytes) else recorded):
            raise ValueError("its checksum does not match")
    return arrays


@contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong in taking a file apart into one error."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy or save it again."
        ) from None


def read_file(path: str | os.PathLike[str]) -> tuple[Json, dict[str, Array]]:
    """The header and the arrays that ``write_file`` wrote."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"{path} is not a result saved by bayeslm: it is not a NetCDF-4 file.")
    with reporting_damage(path):
        arrays = _read_arrays(path)
        return json.loads(arrays.pop("header").tobytes(), object_hook=decode_value), arrays


def read_result(path: str | os.PathLike[str]) -> Contents:
    """What ``write_result`` wrote, whichever version of the format it has."""
    header, arrays = read_file(path)
    with reporting_damage(path):
        if "analysis" in header:
            raise HoldsAnalysis(
                f"{path} is a trial's analysis, and not a fitted model. Its report has the tables "
                "and the tipping point."
            )
        header["model"] = {"edition": 1} | header["model"]  # Version 1 names none.
        if header["model"]["edition"] > EDITION:
            raise InputError(f"{path} was fitted by the rules of a newer bayeslm. Upgrade bayeslm.")
        result = header["result"]
        result["warnings"] = with_codes(result["warnings"], result.get("warning_codes"))
        arrays |= {
            name: arrays.pop(stored) for name, stored in _RENAMED.items() if stored in arrays
        }
        arrays |= {name: arrays[name].astype(bool) for name in header["booleans"]}
        columns = {
            c["name"]: decode_column(c, arrays.pop(f"column_{i}"))
            for i, c in enumerate(header["columns"])
        }
        return Contents(header, pd.DataFrame(columns), arrays)
