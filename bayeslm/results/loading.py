"""Opening a saved result."""

import os

from bayeslm.assembly.structure import Structure
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.results.provenance import Provenance
from bayeslm.results.storage.netcdf import read_result


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Open what ``save`` wrote. The file holds no code, and none is run."""
    header, data, arrays = read_result(path)
    try:
        # The same rows give the same centres, knots and levels, so none of those is stored.
        structure = Structure(prepare(Specification.from_mapping(header["model"]), data))
        if structure.parameters.theta_names != header["parameters"]:
            raise InputError(f"The parameters in {path} do not match the model that it describes.")
        structure.notes = header["notes"]
        kind = Posterior if header["result"]["kind"] == "posterior" else Fit
        return kind.restore(structure, Provenance(**header["provenance"]), header["result"], arrays)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: part of the result is missing ({error}).") from None
