"""Every difference between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import Any, TypeVar

from bayeslm.type_names.aliases import Dataset, InferenceData

OpClass = TypeVar("OpClass", bound=type)


def _major(package: str) -> int:
    return int(version(package).split(".")[0])


@contextmanager
def _scratch_cache() -> Iterator[None]:
    """Within this, the user's cache folder is a temporary one."""
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            if before is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = before


def arviz() -> ModuleType:
    """ArviZ, without the notice of its next version that 0.23 prints on import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            # It notes the date of that notice in the user's cache. That fails if the cache is
            # read-only, or if another process is doing the same.
            with _scratch_cache():
                return import_module("arviz")


def inference_data(groups: dict[str, Dataset]) -> InferenceData:
    """Datasets by group, as the container that the installed ArviZ takes."""
    if _major("arviz") >= 1:
        import xarray

        return xarray.DataTree.from_dict(groups)
    return arviz().InferenceData(**groups)


def group(idata: InferenceData, name: str) -> Dataset:
    """One group of either container, as a Dataset."""
    found = idata[name]
    return found.to_dataset() if hasattr(found, "children") else found


def with_pullback(op: OpClass) -> OpClass:
    """Gives an Op's method ``reverse`` the name that the installed PyTensor calls."""
    setattr(op, "pullback" if _major("pytensor") >= 3 else "L_op", vars(op)["reverse"])
    return op


def loo_summary(result: Any) -> dict[str, float]:
    """elpd, its standard error and the effective number of parameters, from ``az.loo``."""
    if _major("arviz") >= 1:
        return {"elpd": float(result.elpd), "se": float(result.se), "p": float(result.p)}
    return {"elpd": float(result.elpd_loo), "se": float(result.se), "p": float(result.p_loo)}


def loo_pointwise(result: Any) -> Any:
    """Each subject's part of elpd, as a labelled array, from ``az.loo``."""
    return result.elpd_i if _major("arviz") >= 1 else result.loo_i


def power_scaling(idata: InferenceData, component: str) -> Dataset:
    """ArviZ's sensitivity of each posterior variable to the 'prior' or the 'likelihood'."""
    if _major("arviz") >= 1:
        return arviz().psense(idata, group=component, alphas=(1 / 1.01, 1.01))
    return arviz().psens(idata, component=component, delta=0.01)
