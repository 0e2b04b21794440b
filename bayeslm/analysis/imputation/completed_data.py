"""Multiple imputation of gaps and of the occasions after dropout, with a shift for the dropouts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label, Seed
from bayeslm.analysis.effects.arms import Arms, occasion_position
from bayeslm.analysis.effects.contradictions import constant_effect
from bayeslm.analysis.effects.full_follow_up import Grid
from bayeslm.analysis.effects.response_scale import response_position
from bayeslm.analysis.imputation.after_dropout import (
    Forecaster,
    Switch,
    choose_switch,
    reference_doubts,
    refuse_without_direction,
)
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.pooling import pool
from bayeslm.analysis.imputation.unseen import Bounds, Drawn, check_bounds
from bayeslm.arrays import Floats, Ints
from bayeslm.data.names import side_by_side
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError, check_count, check_kind, warn_all
from bayeslm.limits import check_limit
from bayeslm.parallel import Workers
from bayeslm.results.base import Result, check_result
from bayeslm.seeds import resolve_seed

Delta = float | Mapping[Label, float | Mapping[Label, float]]


def _delta_table(delta: Delta, arms: Arms, panel: Panel) -> Floats:
    """(arms, occasions)."""
    delta = dict(delta) if isinstance(delta, pd.Series) else delta
    check_kind("delta", delta, Real | Mapping, "a number, or a dict from arms to numbers")
    if isinstance(delta, Mapping) and arms.name is None and list(delta) != arms.levels:
        raise InputError(
            "A delta for each arm needs by, the column of arms. For one by visit in all arms, write "
            "{'all': {visit: delta}}."
        )
    table = np.zeros((len(arms.levels), len(panel.occasions)))
    for arm, own in delta.items() if isinstance(delta, Mapping) else [(None, delta)]:
        row = table if arm is None else table[arms.position(arm)]
        for time, shift in own.items() if isinstance(own, Mapping | pd.Series) else [(None, own)]:
            check_kind("An arm's delta", shift, Real, "a number, or a dict from visits to numbers")
            row[..., slice(None) if time is None else occasion_position(panel, time)] = shift
    if not np.isfinite(table).all():
        raise InputError(f"delta must be finite, not {delta}.")
    return table


def _estimates_and_errors(output: Any) -> list[pd.Series]:
    pair = (output.params, output.bse) if hasattr(output, "bse") else output
    check_kind("What analysis returns", pair, tuple | list, "(estimates, standard errors)")
    # A multinomial model has a table of them.
    return [pd.DataFrame(x).unstack() if np.ndim(x) == 2 else pd.Series(x) for x in pair[:2]]


@dataclass(frozen=True, repr=False, eq=False)
class Imputations:
    """Completed data sets. Iterate over it for the frames; each is made when it is asked for."""

    _grid: Grid
    _drawn: list[Drawn]  # for each response, at the cells where it is missing
    _shifts: list[Floats]  # of its linear predictor there
    seed: int
    _switch: Switch | None

    def __len__(self) -> int:
        return len(self._drawn[0].uniforms)

    def _missing(self, index: int) -> Ints:
        return np.flatnonzero(np.isnan(self._grid.problem.responses[index].y))

    def shifted(
        self, delta: Delta, by: str | None = None, response: str | None = None
    ) -> "Imputations":
        """The same parameters and paths with another ``delta``."""
        structure, panel = self._grid.structure, self._grid.panel
        arms, shifts = Arms.of(panel, by), [np.zeros_like(shift) for shift in self._shifts]
        if (table := _delta_table(delta, arms, panel)).any():
            index = response_position(structure, response)
            refuse_without_direction(structure.designs[index].family, "delta")
            subject, occasion = self._grid.cells.take(self._missing(index))
            after = panel.dropped_out[subject] & (occasion >= panel.lengths[subject])
            shifts[index] = table[arms.of_subject[subject], occasion] * after
        return replace(self, _shifts=shifts)

    @cached_property
    def _covariates(self) -> ColumnsByName:
        """The user's other columns, wherever they are known."""
        grid, prepared = self._grid, self._grid.structure.prepared
        panel = prepared.with_columns(prepared.other_columns)
        own = (panel.subject, panel.time, *prepared.formulas.response_names)
        return {n: panel.column_where_known(n, grid.cells) for n in panel.rows if n not in own}

    def __getitem__(self, number: int | slice) -> "pd.DataFrame | list[pd.DataFrame]":
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        number, grid = range(len(self))[number], self._grid
        columns, outcomes = dict(self._covariates), grid.structure.outcomes
        for index, design in enumerate(outcomes):
            y = grid.problem.responses[index].y.copy()
            missing, drawn = np.isnan(y), self._drawn[index].take(np.array([number]), slice(None))
            y[missing] = drawn.responses(self._shifts[index])[0]
            columns[design.name] = design.family.decode(y)
            alone = len(outcomes) == 1 and "imputed" not in columns
            columns = side_by_side(
                columns, {"imputed" if alone else f"{design.name}_imputed": missing}
            )
        return grid.keys(columns)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[number] for number in range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """All of them stacked, numbered from 1 in the column ``imputation``."""
        frames = list(self)
        name = "imputation_" if "imputation" in frames[0] else "imputation"
        return (
            pd.concat(frames, keys=range(1, len(self) + 1), names=[name])
            .reset_index(0)
            .reset_index(drop=True)
        )

    def pool(self, analysis: Callable[[pd.DataFrame], object], level: float = 0.95) -> pd.DataFrame:
        """Run ``analysis`` on each. It returns (estimates, standard errors), or a statsmodels result."""
        outputs = [analysis(frame) for frame in self]
        estimates, errors = zip(*map(_estimates_and_errors, outputs), strict=True)
        df = getattr(outputs[0], "df_resid", np.inf)
        return pool(list(estimates), list(errors), df=df, level=level)

    def contrast(
        self,
        by: str,
        kind: str = "difference",
        *,
        occasion: Label = None,
        reference: Label = None,
        response: str | None = None,
        category: Label = None,
        level: float = 0.95,
        adjust: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Each arm's mean against the reference's at one occasion, the last by default, pooled."""
        grid, structure = self._grid, self._grid.structure
        if reference is None and self._switch and self._switch.by == by:
            reference = self._switch.reference
        estimand = Estimand.choose(
            structure, by, kind, occasion=occasion, reference=reference, response=response,
            category=category, level=level, adjust=adjust,
        )  # fmt: skip
        index, seen = estimand.outcome.index, estimand.observed[:, estimand.occasion]
        there = grid.cells.occasion[self._missing(index)] == estimand.occasion
        drawn, y = self._drawn[index].take(slice(None), there), np.tile(seen, (len(self), 1))
        y[:, np.isnan(seen)] = drawn.outcomes(estimand.outcome, self._shifts[index][there])
        found = estimand.analyse(y, structure.weights)
        doubts = estimand.baseline.doubts(structure, estimand.arms) + estimand.variance_doubts(
            found
        )
        if self._switch and self._switch.by == by and self._switch.reference != estimand.reference:
            doubts.append(
                f"These imputations move dropouts to {by} = {self._switch.reference}, not to the "
                f"reference, {estimand.reference}. Pass that reference to impute as well."
            )
        if there.any():
            doubts += constant_effect(structure, estimand.arms, index)
            doubts += [
                f"The imputations ignore '{name}', which weakens its effect in the analysis. Put it "
                "in the model's formula."
                for name in estimand.baseline.columns
                if name not in structure.formulas.covariates
            ]
        warn_all(doubts)
        return estimand.pooled(found, structure.weights)

    def __repr__(self) -> str:
        rule = f"; {self._switch.strategy}, to {self._switch.reference}" if self._switch else ""
        return f"<Imputations: {len(self)} completed data sets{rule}; seed {self.seed}>"


def impute(
    result: Result,
    m: int = 20,
    *,
    delta: Delta = 0.0,
    by: str | None = None,
    response: str | None = None,
    after_dropout: str = "model",
    reference: Label = None,
    bounds: Bounds | None = None,
    seed: Seed = None,
    workers: Workers = None,
) -> Imputations:
    """``m`` completed data sets. Each draws parameters, then paths, then responses.

    ``after_dropout`` is ``"model"``, or ``"jump_to_reference"``, ``"copy_reference"`` or
    ``"copy_increments"`` towards the arm ``reference`` of ``by``. ``delta`` is added to the linear
    predictor after dropout, but not in gaps: one number, or a dict from arms to numbers or to dicts
    by visit. ``bounds`` is (lowest, highest), and truncates the distribution of imputed values.
    """
    check_result(result)
    check_count("m", m)
    structure, panel = result.structure, result.structure.panel
    if (structure.weights != 1).any():
        raise InputError(
            "Imputation is not supported with weights: each copy of a subject needs imputations "
            "of its own. Give the copies their own ids and rows."
        )
    switch = choose_switch(after_dropout, Arms.of(panel, by), reference, panel.dropped_out)
    if switch is None and reference is not None:
        raise InputError(
            "reference has no effect unless after_dropout names a reference-based rule."
        )
    warn_all(reference_doubts(Arms.of(panel, by), reference) if switch else [])
    seed, grid = resolve_seed(seed), Grid(structure, panel)
    responses = grid.problem.responses[: len(structure.outcomes)]
    index = 0 if bounds is None else response_position(structure, response)
    limits = check_bounds(bounds, responses[index].family, responses[index].y)
    missing = [np.isnan(each.y).reshape(grid.shape) for each in responses]
    check_limit("array cells", 4 * m * int(np.sum(missing)), "The table of imputed values")
    drawn = Forecaster(grid, switch, missing).drawn(result.plausible_values(m, seed, workers), seed)
    drawn[index] = replace(drawn[index], bounds=limits)
    unshifted = Imputations(grid, drawn, [np.zeros(marks.sum()) for marks in missing], seed, switch)
    return unshifted.shifted(delta, by, response)
