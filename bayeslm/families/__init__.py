"""Response families. A new one is a file here and a line in ``FAMILIES``."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayeslm.errors import InputError, unknown

if TYPE_CHECKING:
    from bayeslm.families.base import Family

# The key is both the family's name and its module's.
FAMILIES = {
    "bernoulli": "Bernoulli",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "negative_binomial": "NegativeBinomial",
    "gaussian": "Gaussian",
    "student_t": "StudentT",
    "gamma": "Gamma",
    "ordinal": "Ordinal",
    "categorical": "Categorical",
}


def make_family(name: str, link: str | None = None) -> "Family":
    """The family of that name, with its usual link unless another is given."""
    if name not in FAMILIES:  # The state family is made from more than a name.
        raise unknown("family", name, [*FAMILIES, "state"])
    kind: type[Family] = getattr(import_module(f"{__name__}.{name}"), FAMILIES[name])
    if link is not None and link not in kind.links:
        raise InputError(
            f"The {name} family does not support the {link} link. Use: {', '.join(kind.links)}."
        )
    return kind(link or kind.links[0])
