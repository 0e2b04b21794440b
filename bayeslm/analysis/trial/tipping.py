"""The tipping point: how wrong the imputation model must be for the conclusion to change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import Label, Seed
from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.trial.imputation import impute
from bayeslm.errors import InputError
from bayeslm.results.base import Result, check_result
from bayeslm.results.summary import Summarised, Summary, Table


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint(Summarised):
    table: pd.DataFrame
    tipping: list[float]  # the deltas at which the interval starts or stops covering no effect
    effect: str
    shifted: str
    null: float

    def summary(self) -> Summary:
        verdict = "The conclusion is the same at every delta tried."
        if self.tipping:
            verdict = (
                "The conclusion changes at delta = "
                f"{' and '.join(f'{delta:.2f}' for delta in self.tipping)}."
            )
        lines = [self.effect, f"delta is added to the linear predictor of {self.shifted}.", verdict]
        return Summary("Tipping point", lines, [Table("Pooled effect", self.table)], [])


def tipping_point(
    result: Result,
    by: str,
    deltas: Sequence[float] | None = None,
    *,
    arm: Label = None,
    shift_arm: Label = None,
    kind: str = "difference",
    m: int = 100,
    seed: Seed = None,
    **contrast: Any,
) -> TippingPoint:
    """How far the dropouts of one arm must differ from their prediction to change the conclusion.

    ``arm``, the last by default, is compared with the reference. ``shift_arm`` is the one whose
    dropouts are shifted, by default the same. ``contrast`` is as for ``Imputations.contrast``.
    """
    check_result(result)
    structure = result.structure
    arms = Arms.of(structure.panel, by)
    outcome = Outcome.choose(structure, contrast.get("response"), contrast.get("category"))
    base, others = arms.against(contrast.get("reference"))
    compared = others[-1] if arm is None else arms.position(arm)
    if compared == base:
        raise InputError(
            f"{by} = {arm} is the reference arm. To shift its dropouts, use shift_arm."
        )
    shifted = arms.levels[compared if shift_arm is None else arms.position(shift_arm)]
    grid = (
        np.linspace(-3, 3, 13) * structure.designs[outcome.index].unit
        if deltas is None
        else np.unique(deltas)
    )
    if not len(grid):
        raise InputError("deltas is empty.")
    imputations = impute(result, m, seed=seed)
    pooled = [
        imputations.shifted({shifted: delta}, by, contrast.get("response")).contrast(
            by, kind, **contrast
        )
        for delta in grid
    ]
    table = pd.DataFrame([frame.iloc[others.index(compared)] for frame in pooled]).reset_index(
        drop=True
    )
    table.insert(0, "delta", grid)

    null, tipping = float(kind == "ratio"), []
    for bound in (table["lower"].to_numpy() - null, table["upper"].to_numpy() - null):
        for i in np.flatnonzero((bound[:-1] > 0) != (bound[1:] > 0)):
            tipping.append(
                float(grid[i] + (grid[i + 1] - grid[i]) * bound[i] / (bound[i] - bound[i + 1]))
            )
    effect = (
        f"{pooled[0].attrs['effect']}, {by} {arms.levels[compared]} against {arms.levels[base]}"
    )
    return TippingPoint(
        table,
        sorted(tipping),
        effect[0].upper() + effect[1:],
        f"dropouts with {by} = {shifted}",
        null,
    )
