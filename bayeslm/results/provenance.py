"""How a result was made."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from bayeslm.type_names.aliases import Options


@dataclass(frozen=True)
class Provenance:
    """The method, seed, settings, priors and software that would make a result again."""

    method: str
    seed: int
    settings: Options
    priors: list[list[str]]  # block, term, prior; empty under flat priors
    versions: dict[str, str]


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:  # It runs from a folder on the path.
        return "unknown"


@cache
def installed_versions() -> dict[str, str]:
    """The version of each package that the numbers depend on."""
    packages = "bayeslm numpy scipy numba pandas formulaic pymc nutpie arviz"
    return {name: _version(name) for name in packages.split()}
