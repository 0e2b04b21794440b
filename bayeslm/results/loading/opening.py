"""Opening a saved result."""

import os

from bayeslm.assembly.integration import recorded_plan
from bayeslm.assembly.structure import Structure
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, warn_all
from bayeslm.results.fit import Fit
from bayeslm.results.loading.editions import as_fitted, changes_since
from bayeslm.results.posterior import Posterior
from bayeslm.results.provenance import Provenance
from bayeslm.results.storage.netcdf import read_result


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Open what ``save`` wrote. The file holds no code, and none is run."""
    header, data, arrays = read_result(path)
    try:
        # The same rows give the same centres, knots and levels, so none of those is stored.
        structure = Structure(prepare(Specification.from_mapping(header["model"]), data))
        structure = as_fitted(structure, arrays["theta"])
        if structure.parameters.theta_names != header["parameters"]:
            raise InputError(f"The parameters in {path} do not match the model that it describes.")
        if record := header.get("placed_nodes"):
            structure = structure.with_nodes(recorded_plan(record, structure.parameters))
        structure.notes = header["notes"]
        changes = changes_since(structure, header["notes"])
        kept = header["result"]["warnings"]
        kept += [warning for warning in changes if warning not in kept]
        warn_all(changes)
        kind = Posterior if header["result"]["kind"] == "posterior" else Fit
        return kind.restore(structure, Provenance(**header["provenance"]), header["result"], arrays)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: part of the result is missing ({error}).") from None
