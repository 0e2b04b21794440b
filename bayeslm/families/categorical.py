"""Unordered categories: a multinomial logit against the first."""

from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.data.columns import is_ordered, sorted_levels
from bayeslm.errors import InputError
from bayeslm.families.base import Density, Family, TileKernel
from bayeslm.families.sample import Sampled
from bayeslm.limits import check_limit
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import exp, load, maximum, spread, store, where
from bayeslm.type_names.aliases import Label, Tensor
from bayeslm.type_names.arrays import Array, Floats


@dataclass(frozen=True)
class Categories(Family):
    """A family whose response is one of ``levels``, coded 0, 1, ..."""

    levels: tuple[Label, ...] = ()
    attenuates = True

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.levels))

    def learn(self, column: pd.Series) -> Self:
        check_limit("response categories", column.nunique(), f"Column '{column.name}'")
        if column.nunique() < 2:
            raise InputError(
                f"The response '{column.name}' is constant: it is always {column.iloc[0]}."
            )
        return replace(self, levels=tuple(sorted_levels(column)))

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        codes = pd.Index(self.levels).get_indexer(pd.Index(column))
        self.refuse(column, codes < 0, "one of " + ", ".join(self.outcome_labels))
        return codes.astype(float)

    def decode(self, y: Floats) -> Array | pd.Categorical:
        codes = y.astype(np.int64)
        levels = pd.Index(self.levels)
        if levels.dtype.kind in "iuf" and levels.is_monotonic_increasing:
            return levels.to_numpy()[codes]
        return pd.Categorical.from_codes(codes, levels, ordered=self.name == "ordinal")

    def shares(self, sample: Sampled) -> Floats:
        """The observed share of each category."""
        totals = np.bincount(sample.y.astype(np.int64), sample.weights, len(self.levels))
        return totals / sample.weights.sum()

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        probs = self.mean(eta, extra)
        return np.sum([np.where(code <= y, p, 0.0) for code, p in enumerate(probs)], axis=0)

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        below = np.cumsum(self.mean(eta, extra)[:-1], axis=0)
        return (below <= rng.random(below.shape[1:])).sum(axis=0).astype(float)


def _log_probs(eta: Floats) -> Floats:
    """The log probability of every category, from the logits of all but the first."""
    return special.log_softmax(np.concatenate([np.zeros_like(eta[:1]), eta]), axis=0)


@kernel
def _tiles(
    y: Floats,
    seen: Floats,
    _extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    for s in range(len(y)):
        store(log_scale, s, 0.0)
        code = load(y, s)
        present = load(seen, s)
        for k in range(len(emission)):
            top = spread(0.0)  # The largest logit is taken off them all, so that none overflows.
            for m in range(len(eta)):
                top = maximum(top, load(eta, (m, k, s)))
            total_odds = exp(0.0 - top)
            observed_odds = total_odds
            for m in range(len(eta)):
                odds = exp(load(eta, (m, k, s)) - top)
                store(eta, (m, k, s), odds)
                observed_odds = where(code - m, odds, observed_odds)
                total_odds = total_odds + odds
            inverse = present / total_odds
            store(emission, (k, s), where(present, observed_odds * inverse, 1.0))
            for m in range(len(eta)):
                indicator = where(code - m, where(code - (m + 1), 0.0, 1.0), 0.0)  # code == m + 1
                store(eta, (m, k, s), indicator - load(eta, (m, k, s)) * inverse)


@dataclass(frozen=True)
class Categorical(Categories):
    """A linear predictor for each category but the first: its log-odds against the first."""

    has_order: bool = False  # which the model ignores, but by which its states are shown
    name = "categorical"
    links = ("logit",)

    def learn(self, column: pd.Series) -> Self:
        return replace(super().learn(column), has_order=is_ordered(column))

    @property
    def predictor_labels(self) -> tuple[str, ...]:
        return self.outcome_labels[1:]

    @property
    def coding(self) -> str:
        return f"each category against '{self.levels[0]}'"

    def centre(self, sample: Sampled) -> Floats:
        log_shares = np.log(self.shares(sample))
        return log_shares[1:] - log_shares[0] - sample.mean(sample.offset)

    def _indicators(self, y: Floats) -> Floats:
        """(categories, 1, rows): 1 for the category that was observed, and 0 for the others."""
        return (np.arange(len(self.levels))[:, None, None] == y).astype(float)

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        log_probs = _log_probs(eta)
        chosen = self._indicators(y)
        d_eta = chosen[1:] - np.exp(log_probs[1:])
        return Density(log_density=(chosen * log_probs).sum(axis=0), d_eta=d_eta, d_extra=d_eta[:0])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        logits = pt.concatenate([pt.zeros_like(eta[:1]), eta])
        return (pt.special.log_softmax(logits, axis=0) * self._indicators(y)).sum(axis=0)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return np.exp(_log_probs(eta))

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return partial(_tiles, y)
