"""Saving a trial's analysis, and opening any saved file."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd

from bayeslm.analysis.trial.plain_values import as_plain
from bayeslm.analysis.trial.tipping_search import TippingPoint
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.data.writing import check_writable
from bayeslm.errors import codes_of, warnings_held, with_codes
from bayeslm.help_text import documented
from bayeslm.results.base import Result
from bayeslm.results.fit import Fit
from bayeslm.results.loading import opening
from bayeslm.results.posterior import Posterior
from bayeslm.results.storage.columns import decode_column, encode_column
from bayeslm.results.storage.netcdf import HoldsAnalysis, read_file, reporting_damage, write_file
from bayeslm.type_names.aliases import Json
from bayeslm.type_names.arrays import Array

_TABLES = ("table", "by_visit", "disposition", "dropout", "means", "by_states")
_TIPPING_TEXT = ("tipping", "effect", "shifted", "scale", "null", "verdict", "notes", "warnings")
_STORED_APART = (*_TABLES, "results", "further")


@dataclass(frozen=True, eq=False)
class _SavedFurther:
    tipping: list[TippingPoint]
    by_states: pd.DataFrame
    means: pd.DataFrame


class _Arrays:
    """The arrays of a file. A description in its header says what each is part of."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    def _add(self, array: Array) -> str:
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def add_table(self, table: pd.DataFrame) -> Json:
        columns = []
        for name, column in table.items():
            description, array = encode_column(column)
            stored = self._add(array) if len(array) else None
            columns.append({"name": name, "array": stored, "dtype_of_array": array.dtype.str})
            columns[-1] |= description
        return {"columns": columns, "attrs": table.attrs}

    def table(self, description: Json) -> pd.DataFrame:
        columns = {}
        for column in description["columns"]:
            stored = np.empty(0) if column["array"] is None else self.arrays[column["array"]]
            columns[column["name"]] = decode_column(
                column, np.asarray(stored, column["dtype_of_array"])
            )
        table = pd.DataFrame(columns)
        table.attrs = description["attrs"]
        return table

    def add_result(self, result: Result) -> str:
        """A fit is kept as the bytes of its own file."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "fit.nc"
            result.save(path)
            return self._add(np.frombuffer(path.read_bytes(), np.uint8))

    def result(self, name: str) -> Result:
        with tempfile.TemporaryDirectory() as folder, warnings_held():
            path = Path(folder) / "fit.nc"
            path.write_bytes(self.arrays[name].tobytes())
            return opening.load(path)


def save_analysis(analysis: TrialAnalysis, path: str | os.PathLike[str]) -> None:
    """Write every table, with those that were not yet worked out."""
    check_writable(path)
    store = _Arrays({})
    names = [field.name for field in fields(analysis) if field.name not in _STORED_APART]
    tipping = [
        {name: getattr(tip, name) for name in _TIPPING_TEXT}
        | {"table": store.add_table(tip.table), "grid": store.add_table(tip.grid)}
        for tip in analysis.tipping
    ]
    header = {
        "analysis": {name: as_plain(getattr(analysis, name)) for name in names},
        "warning_codes": codes_of(analysis.warnings),
        "tables": {name: store.add_table(getattr(analysis, name)) for name in _TABLES},
        "tipping": tipping,
        "results": {name: store.add_result(fit) for name, fit in analysis.results.items()},
    }
    write_file(path, header, store.arrays)


def _restored(header: Json, store: _Arrays) -> TrialAnalysis:
    tables = {name: store.table(header["tables"][name]) for name in _TABLES}
    tipping = [
        TippingPoint(
            **{name: tip[name] for name in _TIPPING_TEXT},
            table=store.table(tip["table"]),
            _make_grid=store.table(tip["grid"]).copy,
        )
        for tip in header["tipping"]
    ]
    further = _SavedFurther(tipping, tables.pop("by_states"), tables.pop("means"))
    plain = header["analysis"]
    plain["warnings"] = with_codes(plain["warnings"], header["warning_codes"])
    results = {name: store.result(stored) for name, stored in header["results"].items()}
    return TrialAnalysis(**plain, **tables, results=results, further=further)


@documented()
def load(path: str | os.PathLike[str]) -> Fit | Posterior | TrialAnalysis:
    """Open what ``save`` wrote. The file holds no code, and none is run.

    Parameters
    ----------
    path : str or Path
        A saved fit, posterior or trial analysis.

    Returns
    -------
    Fit, Posterior or TrialAnalysis
        The object that was saved.

    Examples
    --------
    {example fit}
    >>> fit.save("fit.nc")
    >>> blm.load("fit.nc").n_params == fit.n_params
    True
    """
    with suppress(HoldsAnalysis):
        return opening.load(path)
    header, arrays = read_file(path)
    with reporting_damage(path):
        return _restored(header, _Arrays(arrays))
