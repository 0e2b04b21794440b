"""A yes-or-no response."""

import math
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from bayeslm.data.columns import YES_NO, as_yes_no, yes_no_labels
from bayeslm.errors import InputError
from bayeslm.families.base import TileKernel
from bayeslm.families.binomial import Binomial
from bayeslm.families.links import LINK_CODES, lane_probabilities
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, all_between, exp, load, store, where
from bayeslm.type_names.arrays import Array, Floats

# Log-odds within this can be added in pairs, and the odds neither overflow nor underflow.
_MODERATE = 300.0


@inlined
def _store_cell(
    y: Floats, seen: Floats, odds: Lanes, k: int, s: int, eta: Floats, emission: Floats
) -> None:
    """Store the probability of the response in state k at step s, and its derivative in eta."""
    no = 1.0 / (1.0 + odds)
    yes = where(odds - 1e300, 1.0, odds * no)  # Infinite odds would give infinity times 0.
    store(emission, (k, s), where(load(seen, s), where(load(y, s), yes, no), 1.0))
    store(eta, (0, k, s), where(load(y, s), no, 0.0 - yes) * load(seen, s))


@kernel
def _logit_tiles(
    y: Floats,
    seen: Floats,
    _extra: Floats,
    intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    """The tile kernel under the logit link, which is the common case."""
    # States that differ by a constant share the first state's odds, which wait in log_scale.
    shares_odds = len(intercepts) > 0
    if shares_odds:
        for s in range(len(y)):
            shares_odds &= all_between(load(eta, (0, 0, s)), -_MODERATE, _MODERATE)
            store(log_scale, s, exp(load(eta, (0, 0, s))))
    for k in range(len(emission)):
        gap = intercepts[k] - intercepts[0] if shares_odds else math.inf
        if abs(gap) < _MODERATE:
            odds_ratio = math.exp(gap)
            for s in range(len(y)):
                _store_cell(y, seen, load(log_scale, s) * odds_ratio, k, s, eta, emission)
        else:
            for s in range(len(y)):
                _store_cell(y, seen, exp(load(eta, (0, k, s))), k, s, eta, emission)
    # A probability needs no rescaling, which saves a log and an exp in every cell.
    for s in range(len(y)):
        store(log_scale, s, 0.0)


@kernel
def _tiles(
    link: int,
    y: Floats,
    seen: Floats,
    _extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    """The tile kernel under any link."""
    for s in range(len(y)):
        store(log_scale, s, 0.0)
        for k in range(len(emission)):
            p, q, slope = lane_probabilities(link, load(eta, (0, k, s)))
            chance = where(load(y, s), p, q)
            store(emission, (k, s), where(load(seen, s), chance, 1.0))
            signed = where(load(y, s), slope, 0.0 - slope) * load(seen, s)
            store(eta, (0, k, s), signed / (chance + 1e-300))


def _likely_family(column: pd.Series) -> str:
    """Advice on the family that suits a column. Bernoulli is the default, so it may be an oversight."""
    if column.nunique() <= 2 or column.astype(str).str.lower().isin(YES_NO).mean() > 0.95:
        return ""
    if column.dtype.kind not in "iuf":
        return ' For categories, pass family="categorical" or "ordinal" (--family).'
    advice = ' For a continuous response, pass family="gaussian" (--family gaussian)'
    if ((column >= 0) & (column % 1 == 0)).all():
        return advice + ', and for counts "poisson".'
    return advice + "."


class Bernoulli(Binomial):
    """One trial. ``levels`` holds the user's words for no and yes, if they are not 0 and 1."""

    name = "bernoulli"
    has_trials = False

    @property
    def coding(self) -> str:
        if not self.levels:
            return ""
        no, yes = self.levels
        return f"'{no}' = 0, '{yes}' = 1"

    def learn(self, column: pd.Series) -> Self:
        return replace(self, levels=yes_no_labels(column))

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        try:
            return as_yes_no(column, "A bernoulli response")
        except InputError as error:
            raise InputError(f"{error}{_likely_family(column)}") from None

    def decode(self, y: Floats) -> Array | pd.Categorical:
        codes = y.astype(np.int64)
        if self.levels == ("False", "True"):
            return codes.astype(bool)
        return np.array(self.levels, dtype=object)[codes] if self.levels else codes

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        if self.link == "logit":
            return partial(_logit_tiles, y)
        return partial(_tiles, LINK_CODES[self.link], y)
