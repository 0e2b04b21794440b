"""A yes-or-no response."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.columns import as_yes_no, yes_no_labels
from bayeslm.families.binomial import Binomial
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import exp, load, store, where


@kernel
def _logit_tiles(
    y: Floats,
    seen: Floats,
    _constant: Floats,
    _extra: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    # A probability needs no rescaling, which saves a log and an exp in every cell.
    for s in range(len(y)):
        store(log_scale, s, 0.0)
        for k in range(len(emission)):
            present = load(seen, s)
            sign = (2.0 * load(y, s) - 1.0) * present
            probability = 1.0 / (1.0 + exp((0.0 - sign) * load(eta, (0, k, s))))
            store(emission, (k, s), where(present, probability, 1.0))
            store(eta, (0, k, s), sign - sign * probability)


class Bernoulli(Binomial):
    name = "bernoulli"
    has_trials = False

    @property
    def coding(self) -> str:
        return "'{}' = 0, '{}' = 1".format(*self.levels) if self.levels else ""

    def learn(self, column: pd.Series) -> Self:
        return replace(self, levels=yes_no_labels(column))

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        return as_yes_no(column, "A bernoulli response")

    def decode(self, y: Floats) -> Any:
        codes = y.astype(np.int64)
        if self.levels == ("False", "True"):
            return codes.astype(bool)
        return np.array(self.levels, dtype=object)[codes] if self.levels else codes

    def tile_kernel(self) -> Callable[..., None] | None:
        return _logit_tiles if self.link == "logit" else None
