"""Names for types in annotations. Nothing is imported for them, so they cost no start-up time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import arviz
    import numpy
    import pandas
    import polars
    import pymc
    import xarray
    from pytensor.tensor import TensorVariable

Frame: TypeAlias = "pandas.DataFrame | polars.DataFrame"
Column: TypeAlias = "pandas.api.extensions.ExtensionArray"
Tensor: TypeAlias = "TensorVariable"
PyMCModel: TypeAlias = "pymc.Model"
Dataset: TypeAlias = "xarray.Dataset"
InferenceData: TypeAlias = "arviz.InferenceData | xarray.DataTree"  # under ArviZ 0.23, and 1

Seed: TypeAlias = "int | numpy.random.Generator | None"
CustomPriors: TypeAlias = Mapping[str, Tensor]  # distributions by block

# A user's data decide these types.
Label: TypeAlias = Any  # an id, a time, an arm or a category
Options: TypeAlias = dict[str, Any]  # keyword arguments
Json: TypeAlias = dict[str, Any]
ColumnsByName: TypeAlias = dict[str, Any]  # arrays or constants, on their way into a frame
Params: TypeAlias = Any  # theta, or a mapping of reported values by name or by block
Scale: TypeAlias = str | list[str]  # identity, log, logit or atanh: for all, or for each
