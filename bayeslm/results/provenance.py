"""How a result was made."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

from bayeslm.type_names.aliases import Options


@dataclass(frozen=True)
class Provenance:
    """The method, seed, settings, priors and software that would make a result again."""

    method: str
    seed: int
    settings: Options
    priors: list[list[str]]  # block, term, prior; empty under flat priors
    versions: dict[str, str]


@cache
def installed_versions() -> dict[str, str]:
    """The version of each package that the numbers depend on."""
    packages = "bayeslm numpy scipy numba pandas formulaic pymc nutpie arviz"
    return {name: version(name) for name in packages.split()}
