"""What a response family must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_numbers
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.families.sample import Sampled
from bayeslm.numerics.scaling import exponentiate
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

TileKernel = Callable[..., None]


class Density(NamedTuple):
    """The log-density of each response in each state, and its derivatives."""

    log_density: Floats  # (states, rows)
    d_eta: Floats  # (predictors, states, rows)
    d_extra: Floats  # (extras, states, rows)


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response given its M linear predictors and A extra parameters.

    The numerical methods broadcast. ``y`` and ``trials`` are (n,), ``eta`` is (M, ..., n), and
    ``extra`` is (A, ..., 1 or n) and unconstrained: a log standard deviation, say. Only a
    categorical response has more than one predictor.
    """

    link: str
    levels: tuple[str, ...] = ()

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    extra_block: ClassVar[str] = ""  # the name of the extras in results, such as "sd"
    has_dispersion: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    discrete: ClassVar[bool] = True
    # On a logit-like scale, ignoring the states shrinks the coefficients; starts allow for that.
    attenuates: ClassVar[bool] = False

    @property
    def predictor_labels(self) -> tuple[str, ...]:
        """A name for each linear predictor. A single one needs none."""
        return ("",)

    @property
    def extra_labels(self) -> tuple[str, ...]:
        """A name for each extra parameter."""
        return (self.extra_block,) if self.extra_block else ()

    @property
    def coding(self) -> str:
        """How the user's values became numbers, where that needs saying."""
        return ""

    def learn(self, column: pd.Series) -> Self:
        """This family, with whatever it must know of the observed responses."""
        return replace(self)

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        """The responses as numbers. Refuses values outside the family's range."""
        y = as_numbers(column)
        self.refuse(column, ~np.isfinite(y), "finite numbers")
        return y

    def decode(self, y: Floats) -> Array | pd.Categorical:
        """Numbers back in the user's coding."""
        return y.astype(np.int64) if self.discrete else y

    def refuse(self, column: pd.Series, bad: Bools, allowed: str) -> None:
        """Raise an error that names the ``bad`` values and their rows, if there are any."""
        if bad.any():
            raise InputError(
                f"A {self.name} response must be {allowed}, but column '{column.name}' has "
                f"{listing(column[bad].unique(), 4)} in {name_rows(column.index[bad])}."
            )

    @abstractmethod
    def centre(self, sample: Sampled) -> Floats:
        """(M,) the linear predictors of an average response: link(mean y)."""

    def unit(self, sample: Sampled) -> float:
        """The size of a large change in the linear predictor."""
        return 1.0

    def extra_centre(self, sample: Sampled) -> Floats:
        """(A,) typical extras. The search starts there, and the default prior is centred there."""
        return np.zeros(len(self.extra_labels))

    def residual_scale(self, extra: Floats) -> float:
        """How far apart states can plausibly lie on the linear predictor, given the GLM's extras."""
        return 1.0

    def log_spread(self, extra: Floats) -> Floats:
        """For a continuous family: the log of its spread, up to a constant, from extras (..., A)."""
        return extra[..., 0]

    def extras_in(self, extra: Floats, states: Ints) -> Floats:
        """(A, n) what the methods take as ``extra`` in these extended states, from (J or 1, A)."""
        return extra[states % len(extra)].T

    def natural_extra(self, extra: Floats) -> Floats:
        """The extras (..., A) as they are reported."""
        return np.exp(extra)

    def free_extra(self, natural: Floats) -> Floats:
        """The inverse of ``natural_extra``."""
        return np.log(natural)

    @abstractmethod
    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        """The log-density of ``y``, and its derivatives."""

    @abstractmethod
    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        """The log-density as a graph. ``pt`` is ``pytensor.tensor``, which is slow to import."""

    @abstractmethod
    def mean(self, eta: Floats, extra: Floats) -> Floats:
        """(outcomes, ..., n): the mean response, or the probability of each category."""

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        """A name for each row of ``mean``: the categories, or none for a single mean."""
        return ("",)

    @abstractmethod
    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        """The probability of a response of at most ``y``."""

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        """A random response for each element of ``eta``."""

    def brackets(self, y: Floats) -> tuple[Floats, Floats]:
        """The values whose ``cdf`` is the chance of less than each response, and of no more."""
        return (y - 1 if self.discrete else y), y

    def quantile(self, u: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        """The least response whose ``cdf`` reaches ``u``. A continuous family has its own."""
        target = np.minimum(u, 1 - 1e-12)
        low = np.full(u.shape, -1.0)
        high = np.ones(u.shape)
        # Double the upper end until it holds the answer, and then bisect.
        while (falls_short := self.cdf(high, eta, extra, trials) < target).any():
            if high.max() > 1e15:
                raise InputError("These parameters give counts that are too large to draw.")
            low = np.where(falls_short, high, low)
            high = np.where(falls_short, 2 * high, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            falls_short = self.cdf(middle, eta, extra, trials) < target
            low = np.where(falls_short, middle, low)
            high = np.where(falls_short, high, middle)
        return high

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        """``density`` for the fused engine, bound to these (steps, WIDTH) responses.

        ``kernel(seen, extra, intercepts, eta, emission, log_scale, d_extra)`` fills the last three,
        with an emission of 1 and derivatives of 0 where nothing was seen, and overwrites ``eta``
        with the derivative of the log-density. State k has row ``k % len(extra)`` of the extras.
        ``intercepts`` is empty unless they are all that sets the states' ``eta`` apart.

        This one runs in NumPy. A compiled one is ten times as fast. In those, ``s`` counts steps and
        ``k`` states, and ``where(x, a, b)`` is ``a`` in the lanes where ``x`` is positive.
        """

        def in_numpy(
            seen: Floats,
            extra: Floats,
            _intercepts: Floats,
            eta: Floats,
            emission: Floats,
            log_scale: Floats,
            d_extra: Floats,
        ) -> None:
            by_state = extra[np.arange(len(emission)) % len(extra)].T[..., None]
            with np.errstate(all="ignore"):
                found = self.density(
                    y.ravel(), eta.reshape(*eta.shape[:2], -1), by_state, trials.ravel()
                )
            emission[...] = np.where(seen, found.log_density.reshape(emission.shape), 0.0)
            eta[...] = np.where(seen, found.d_eta.reshape(eta.shape), 0.0)
            d_extra[...] = np.where(seen, found.d_extra.reshape(d_extra.shape), 0.0)
            exponentiate(emission, seen, log_scale)

        return in_numpy


def no_extras(log_density: Floats, d_eta: Floats) -> Density:
    """The density of a family with one linear predictor and no extra parameters."""
    return Density(log_density, d_eta[None], np.empty((0, *d_eta.shape)))
