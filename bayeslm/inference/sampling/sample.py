"""What a run of the sampler leaves behind, and the guard that keeps it from being lost."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from bayeslm.errors import Caution
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Array, Floats


class OwnVariable(NamedTuple):
    """A variable of a user's own PyMC model, such as the sd of a hierarchical prior."""

    name: str
    draws: Array  # (chains, draws, ...)
    coords: dict[str, list[Label]]  # of the further axes, in order


@dataclass(frozen=True, eq=False)
class Sample:
    """The draws, with consistent labels, and what was learnt in making them."""

    theta: Floats  # (chains, draws, parameters)
    log_prior: Floats  # (chains, draws), up to a constant
    statistics: dict[str, Array]
    modes_theta: Floats
    modes: dict[str, list[float]]  # log_posterior, mass, draws, distance
    labelling: str  # a sentence on how the states were labelled
    doubts: Sequence[str] = ()  # those that the draws do not show
    own_variables: Sequence[OwnVariable] = ()


@contextmanager
def keeping_the_draws(step: str, doubts: list[str]) -> Iterator[None]:
    """Turn any error in a step that follows the sampling into a warning, added to ``doubts``.

    The draws may have taken hours, and are still good.
    """
    try:
        yield
    except Exception as error:
        sentence = (
            f"The draws are complete, but {step} failed ({type(error).__name__}: {error}). Do not "
            "rely on that step. save() still keeps the draws."
        )
        doubts.append(Caution("failed_after_sampling", sentence))
