"""A user's own PyMC variables, as columns of draws for tables, and as the contents of a file."""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from bayeslm.inference.sampling.sample import OwnVariable, Sample
from bayeslm.type_names.aliases import Json
from bayeslm.type_names.arrays import Array, Floats


def own_columns(sample: Sample, taken: Collection[str]) -> tuple[list[str], Floats]:
    """A name for each element of the user's variables, and their draws (chains, draws, elements).

    A name that is ``taken`` by a parameter of the model gets ``own_`` before it.
    """
    shape = sample.theta.shape[:2]
    names = []
    columns = [np.empty((*shape, 0))]
    for variable in sample.own_variables:
        for labels in product(*variable.coords.values()):
            name = f"{variable.name}[{', '.join(map(str, labels))}]" if labels else variable.name
            names.append(f"own_{name}" if name in taken else name)
        columns.append(variable.draws.reshape(*shape, -1).astype(float))
    return names, np.concatenate(columns, axis=-1)


def stored_variables(variables: Sequence[OwnVariable]) -> tuple[list[Json], dict[str, Array]]:
    """What a file holds of them: a description of each, and their arrays."""
    described = [{"name": variable.name, "coords": variable.coords} for variable in variables]
    arrays = {f"own_{number}": variable.draws for number, variable in enumerate(variables)}
    return described, arrays


def restored_variables(described: list[Json], arrays: dict[str, Array]) -> list[OwnVariable]:
    """The inverse of ``stored_variables``."""
    return [
        OwnVariable(each["name"], arrays[f"own_{number}"], each["coords"])
        for number, each in enumerate(described)
    ]
