"""Multiple imputation of gaps and of the occasions after dropout, with a shift for the dropouts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.effects.contradictions import constant_effect, unseen_deaths
from bayeslm.analysis.effects.histories import never_modelled
from bayeslm.analysis.effects.response_scale import response_position
from bayeslm.analysis.effects.unseen import Bounds, Drawn, check_bounds
from bayeslm.analysis.imputation.after_dropout import (
    Strategy,
    Switch,
    choose_switch,
    reference_doubts,
    refuse_without_direction,
)
from bayeslm.analysis.imputation.deltas import Delta, shifts_by_row
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.forecaster import Forecaster
from bayeslm.analysis.imputation.pooling import pool
from bayeslm.assembly.grid import Grid
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, check_count, check_kind, warn_all
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import ColumnsByName, Label, Seed
from bayeslm.type_names.arrays import Floats, Ints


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
    _missing: list[Ints]  # which rows of the grid those are
    _shifts: list[Floats]  # of its linear predictor there
    seed: int
    _switch: Switch | None

    def __len__(self) -> int:
        return len(self._drawn[0].uniforms)

    def shifted(
        self, delta: Delta, by: str | None = None, response: str | None = None
    ) -> "Imputations":
        """The same parameters and paths with another ``delta``."""
        structure, panel = self._grid.structure, self._grid.panel
        arms, shifts = Arms.of(panel, by), [np.zeros_like(shift) for shift in self._shifts]
        if (by_row := shifts_by_row(delta, arms, self._grid)).any():
            index = response_position(structure, response)
            refuse_without_direction(structure.designs[index].family, "delta")
            shifts[index] = by_row[self._missing[index]]
        return replace(self, _shifts=shifts)

    @cached_property
    def _covariates(self) -> ColumnsByName:
        """The user's other columns, wherever they are known."""
        grid, prepared = self._grid, self._grid.structure.prepared
        panel = prepared.with_columns(prepared.other_columns)
        own = (panel.subject, panel.time, *prepared.formulas.response_names, *prepared.formulas.fed)
        if grid.times is not None:
            panel = Grid.of(grid.structure, panel, list(grid.times)).panel
        return {n: panel.column_where_known(n, grid.cells) for n in panel.rows if n not in own}

    def __getitem__(self, number: int | slice) -> "pd.DataFrame | list[pd.DataFrame]":
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        number, grid = range(len(self))[number], self._grid
        columns, outcomes = dict(self._covariates), grid.structure.outcomes
        in_model = (*grid.structure.formulas.covariates, grid.structure.spec.weights)
        alive = np.ones(len(grid.numbers), bool)
        for index, design in enumerate(outcomes):
            y, missing = grid.problem.responses[index].y.copy(), np.zeros(len(alive), bool)
            rows, drawn = (
                self._missing[index],
                self._drawn[index].take(np.array([number]), slice(None)),
            )
            y[rows], missing[rows] = drawn.responses(self._shifts[index])[0], True
            if drawn.alive is not None:
                alive[rows] = drawn.alive[0]
            known = np.flatnonzero(~np.isnan(y))
            columns[design.name] = (
                pd.Series(design.family.decode(y[known]), known).reindex(range(len(y))).array
            )
            alone = len(outcomes) == 1 and "imputed" not in columns
            columns = side_by_side(
                columns, {"imputed" if alone else f"{design.name}_imputed": missing}
            )
        # The model's columns keep their positions, whatever else the data hold.
        columns |= {name: columns.pop(name) for name in self._covariates if name not in in_model}
        return grid.keys(columns)[alive].reset_index(drop=True)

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
        there = grid.cells.occasion[self._missing[index]] == estimand.occasion
        if there.sum() < estimand.missing.sum():
            raise InputError(
                "Some responses at that occasion could not be imputed. Choose a later one."
            )
        drawn, y = self._drawn[index].take(slice(None), there), np.tile(seen, (len(self), 1))
        y[:, estimand.missing] = drawn.outcomes(estimand.outcome, self._shifts[index][there])
        weights = estimand.among_the_living(structure.weights, drawn.alive)
        found = estimand.analyse(y, weights)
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
        return estimand.pooled(found, weights)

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
    after_dropout: Strategy = "model",
    reference: Label = None,
    bounds: Bounds | None = None,
    times: Sequence[Label] = (),
    seed: Seed = None,
    workers: Workers = None,
) -> Imputations:
    """``m`` completed data sets. Each draws parameters, then paths, then responses.

    ``after_dropout`` is ``"model"``, or ``"jump_to_reference"``, ``"copy_reference"`` or
    ``"copy_increments"`` towards the arm ``reference`` of ``by``. ``delta`` is added to the linear
    predictor after dropout, but not in gaps: one number, or a dict from arms to numbers or to dicts
    by visit. ``bounds`` is (lowest, highest), and truncates the distribution of imputed values.

    With ``exit_reason``, ``after_dropout`` and ``delta`` can be dicts from reasons to any of those.
    There is no row after a terminal exit, whether it was seen or, under a hazard, is drawn.
    ``times`` adds later occasions, or in continuous time any times beside the empty rows.
    """
    check_result(result)
    check_count("m", m)
    structure, panel = result.structure, result.structure.panel
    if (structure.weights != 1).any():
        raise InputError(
            "Imputation is not supported with weights: each copy of a subject needs imputations "
            "of its own. Give the copies their own ids and rows."
        )
    switch = choose_switch(after_dropout, Arms.of(panel, by), reference, panel, panel.dropped_out)
    if switch is None and reference is not None:
        raise InputError(
            "reference has no effect unless after_dropout names a reference-based rule."
        )
    warn_all(reference_doubts(Arms.of(panel, by), reference) if switch else [])
    seed, grid = resolve_seed(seed), Grid.of(structure, panel, times)
    responses = grid.problem.responses[: len(structure.outcomes)]
    index = 0 if bounds is None else response_position(structure, response)
    limits = check_bounds(bounds, responses[index].family, responses[index].y)
    missing = [np.isnan(each.y) for each in responses]
    for marks, drawable in zip(
        missing, grid.feedback.drawable() if structure.formulas.fed else (), strict=False
    ):
        warn_all(never_modelled(grid, marks & ~drawable))
        marks &= drawable
    if panel.continuous and not np.any(missing):
        warn_all(
            ["No response is missing. In continuous time, give the times to impute at (--times)."]
        )
    warn_all(unseen_deaths(structure))
    check_limit("array cells", 4 * m * int(np.sum(missing)), "The table of imputed values")
    all_bounds = [limits if k == index else None for k in range(len(responses))]
    drawn = Forecaster(grid, switch, missing).drawn(
        result.plausible_values(m, seed, workers), seed, all_bounds
    )
    rows: list[Ints] = [np.flatnonzero(marks) for marks in missing]
    unshifted = Imputations(grid, drawn, rows, [np.zeros(len(own)) for own in rows], seed, switch)
    return unshifted.shifted(delta, by, response)
