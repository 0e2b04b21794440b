"""The terms that have a random effect, and the typical sizes of those effects."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.assembly.coordinates import Counts
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import Terms
from bayeslm.errors import InputError, listing
from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.likelihood.nodes import MOST_EFFECTS
from bayeslm.likelihood.random_effects import correlated_pairs
from bayeslm.type_names.arrays import Floats


@dataclass(frozen=True)
class RandomSlopes:
    """The design of an intercept and some slopes that differ between subjects.

    Its columns are the user's own, so the random intercept is that where they are all 0.
    """

    encoder: Encoder
    spreads: Floats  # (slopes,) the sd of each column
    nearest: Floats  # (slopes,) the value in each column's range that is nearest to 0

    @classmethod
    def learn(
        cls, terms: Terms, frame: pd.DataFrame, counts: Counts
    ) -> tuple["RandomSlopes", Floats]:
        """The design, and its matrix at these rows."""
        encoder, matrix, _ = counts.learn(terms, frame)
        names = encoder.names[1:]
        if len(encoder.names) > MOST_EFFECTS:
            raise InputError(
                f"random='{terms.text}' has {len(names)} slopes ({listing(names)}), and at most "
                f"{MOST_EFFECTS - 1} can be integrated. Use fewer, or let them differ by state with "
                "varying."
            )
        columns = matrix[:, 1:]
        centred = columns - np.average(columns, axis=0, weights=counts.weights)
        spreads = np.sqrt(np.average(centred**2, axis=0, weights=counts.weights))
        is_constant = np.ptp(columns, axis=0) == 0
        if is_constant.any() or np.linalg.matrix_rank(centred / spreads, tol=1e-6) < len(names):
            raise InputError(
                f"The data cannot identify the slopes of random='{terms.text}': one of "
                f"{listing(names)} is constant, or follows from the others. Leave it out."
            )
        nearest = np.clip(0.0, columns.min(axis=0), columns.max(axis=0))
        return cls(encoder, spreads, nearest), matrix

    @property
    def names(self) -> list[str]:
        """Of the slopes."""
        return self.encoder.names[1:]

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """(rows, effects) what each effect multiplies, at other rows."""
        if not len(frame):
            return np.empty((0, len(self.encoder.names)))
        return self.encoder.apply(frame)[0]

    def typical_root(self) -> Floats:
        """A lower root of a typical covariance of the effects, for a response of unit size.

        The effects are independent where the data lie, which may be far from covariates of 0.
        """
        independent = np.diag([1.0, *(0.5 / self.spreads)])
        independent[0, 1:] = -self.nearest * independent.diagonal()[1:]
        upper = np.linalg.qr(independent.T).R
        return upper.T * np.sign(upper.diagonal())


def typical_sds(slopes: RandomSlopes | None, unit: float) -> Floats:
    """(effects,) for a response whose linear predictor has changes of size ``unit``."""
    if slopes is None:
        return np.array([unit])
    return unit * np.linalg.norm(slopes.typical_root(), axis=1)


def set_random_units(
    slopes: RandomSlopes | None, unit: float, shift: ResponseParameters, scale: ResponseParameters
) -> None:
    """Fill in the typical sds and correlations, and the size of a large loading."""
    sds = typical_sds(slopes, unit)
    scale.loading[...] = np.resize(sds, len(scale.loading))
    if not len(shift.log_sd):
        return
    shift.log_sd[...] = [math.log(sd) for sd in sds]
    if slopes is None:
        return
    root = slopes.typical_root()
    for index, (row, column) in enumerate(correlated_pairs(len(root))):
        rest = np.linalg.norm(root[row, column + 1 :])
        shift.correlation[index] = math.asinh(root[row, column] / rest)  # atanh of the correlation
