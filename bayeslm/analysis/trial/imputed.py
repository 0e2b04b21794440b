"""One row's missing responses, in every data set of its analysis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayeslm.analysis.imputation.estimand import Estimand, Filled, Visits
from bayeslm.analysis.trial.variance import Variance
from bayeslm.families.base import Family
from bayeslm.forecast.unseen import Drawn, Expected
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Bools, Floats, Ints

_KEPT_NUMBERS = 1_000_000  # Beyond that, a block of resamples is made again when it is needed.


@dataclass(frozen=True, eq=False)
class Imputed:
    """The distribution of the ``wanted`` cells, in blocks that match the variance's weights.

    A jackknife has as many data sets as subjects, so they are never all held at once.
    """

    estimand: Estimand
    variance: Variance
    wanted: Bools  # (subjects, visits)
    _block: Callable[[int], Drawn | Expected]
    _kept: list[Drawn | Expected] = field(default_factory=list)

    @cached_property
    def cells(self) -> Ints:
        return np.flatnonzero(self.wanted)

    @property
    def first(self) -> Drawn | Expected:
        """All the imputations, or the expectations in the real sample."""
        return self._unseen(0)

    @property
    def family(self) -> Family:
        return self.first.family

    def _unseen(self, number: int) -> Drawn | Expected:
        if number < len(self._kept):
            return self._kept[number]
        unseen = self._block(number)
        if number == len(self._kept) and sum(own.eta.size for own in self._kept) < _KEPT_NUMBERS:
            self._kept.append(unseen)
        return unseen

    def blocks(
        self, shifts: Floats | None = None, visits: Visits | None = None
    ) -> Iterator[tuple[Floats, Filled]]:
        """The weights and the values of each block, at some visits or at all.

        ``shifts`` of the linear predictor has one entry for each of the trial's cells.
        """
        chosen = np.ones(len(self.cells), bool)
        if visits is not None:
            chosen = np.isin(self.cells % self.wanted.shape[1], visits)
        cells = self.cells[chosen]
        shift = 0.0 if shifts is None else shifts[cells]
        for number, weights in enumerate(self.variance.weights()):
            unseen = self._unseen(number)
            if visits is not None:
                unseen = _at_cells(unseen, chosen)
            yield weights, self.estimand.fill(unseen, cells, shift)


def _at_cells(unseen: Drawn | Expected, chosen: Bools) -> Drawn | Expected:
    if isinstance(unseen, Drawn):
        return unseen.take(slice(None), chosen)
    by_cell: Options = {
        name: part[..., chosen]
        for name, part in vars(unseen).items()
        if isinstance(part, np.ndarray) and part.shape[-1] == len(chosen)
    }
    return replace(unseen, **by_cell)
