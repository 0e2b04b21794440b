"""Multiple imputation of gaps and of the occasions after dropout, with a shift for the dropouts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.effects.contradictions import constant_effect, unseen_deaths
from bayeslm.analysis.imputation.after_dropout import (
    Strategy,
    choose_switch,
    reference_doubts,
    refuse_without_direction,
)
from bayeslm.analysis.imputation.copies import with_copies
from bayeslm.analysis.imputation.deltas import Delta, shifts_by_row
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.analysis.imputation.other_columns import other_columns
from bayeslm.analysis.imputation.pooling import pool
from bayeslm.data.names import side_by_side
from bayeslm.errors import Caution, InputError, check_count, check_kind, warn_all
from bayeslm.forecast.blanks import blanks
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import response_position
from bayeslm.forecast.rules import Switch
from bayeslm.forecast.simulated_frame import in_users_coding
from bayeslm.forecast.unseen import Bounds, Drawn, Limits, check_bounds
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import ColumnsByName, Label, Seed
from bayeslm.type_names.arrays import Bools, Floats, Ints


def _estimates_and_errors(output: Any) -> list[pd.Series]:
    pair = (output.params, output.bse) if hasattr(output, "bse") else output
    check_kind("What analysis returns", pair, tuple | list, "(estimates, standard errors)")
    # A multinomial model has a table of them.
    return [pd.DataFrame(x).unstack() if np.ndim(x) == 2 else pd.Series(x) for x in pair[:2]]


@dataclass(frozen=True, repr=False, eq=False)
class Imputations:
    """Completed data sets. Iterate over it for the frames; each is made when it is asked for."""

    _forecast: Forecast
    _drawn: list[Drawn]  # for each response, at the cells where it is missing
    _missing: list[Ints]  # which rows of the forecast those are
    _shifts: list[Floats]  # of its linear predictor there
    seed: int
    _switch: Switch | None

    def __len__(self) -> int:
        return len(self._drawn[0].uniforms)

    def shifted(
        self, delta: Delta, by: str | None = None, response: str | None = None
    ) -> "Imputations":
        """The same parameters and paths with another ``delta``."""
        structure = self._forecast.structure
        shifts = [np.zeros_like(shift) for shift in self._shifts]
        by_row = shifts_by_row(delta, Arms.of(self._forecast.panel, by), self._forecast)
        if by_row.any():
            index = response_position(structure, response)
            refuse_without_direction(structure.outcomes[index].family, "delta")
            shifts[index] = by_row[self._missing[index]]
        return replace(self, _shifts=shifts)

    @cached_property
    def _covariates(self) -> ColumnsByName:
        return other_columns(self._forecast)

    def __getitem__(self, number: int | slice) -> "pd.DataFrame | list[pd.DataFrame]":
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        number = range(len(self))[number]
        forecast = self._forecast
        structure = forecast.structure
        columns = dict(self._covariates)
        alive = np.ones(len(forecast.cells.subject), bool)
        ys = forecast.rows.ys
        for index, design in enumerate(structure.outcomes):
            rows = self._missing[index]
            drawn = self._drawn[index].take(np.array([number]), slice(None))
            ys[index, rows] = drawn.responses(self._shifts[index])[0]
            if drawn.alive is not None:
                alive[rows] = drawn.alive[0]
            original = structure.panel.rows[design.name]
            columns[design.name] = in_users_coding(design.family, ys[index], original)
            is_alone = len(structure.outcomes) == 1 and "imputed" not in columns
            flag = "imputed" if is_alone else f"{design.name}_imputed"
            columns = side_by_side(columns, {flag: np.isin(np.arange(len(alive)), rows)})
        # The model's columns keep their positions, whatever else the data hold.
        in_model = (*structure.formulas.covariates, structure.spec.weights)
        columns |= {name: columns.pop(name) for name in self._covariates if name not in in_model}
        return forecast.tidy(columns)[alive].reset_index(drop=True)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[number] for number in range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """All of them stacked, numbered from 1 in the column ``imputation``."""
        frames = list(self)
        name = "imputation_" if "imputation" in frames[0] else "imputation"
        stacked = pd.concat(frames, keys=range(1, len(self) + 1), names=[name])
        return stacked.reset_index(0).reset_index(drop=True)

    def pool(self, analysis: Callable[[pd.DataFrame], object], level: float = 0.95) -> pd.DataFrame:
        """Run ``analysis`` on each. It returns (estimates, standard errors), or a statsmodels result."""
        outputs = [analysis(frame) for frame in self]
        estimates, errors = zip(*map(_estimates_and_errors, outputs), strict=True)
        df = getattr(outputs[0], "df_resid", np.inf)
        table = pool(list(estimates), list(errors), df=df, level=level)
        is_unmoved = all(own.equals(estimates[0]) for own in estimates)
        if is_unmoved and any(len(rows) for rows in self._missing):
            names = ", ".join(self._forecast.structure.formulas.response_names)
            sentence = (
                "The analysis gave the same answer on every completed data set, so no imputed value "
                f"reached it, and it is of the complete cases. Only {names} is imputed: work out any "
                "column that is derived from it inside the analysis."
            )
            warn_all([Caution("imputations_unused", sentence)])
        return table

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
        grid, structure = self._forecast, self._forecast.structure
        if (structure.weights != 1).any():
            raise InputError(
                "Rubin's rules would take these weights as counts of subjects. Use sensitivity, "
                "which resamples, or pool an analysis that allows for them."
            )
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


def _rows_to_impute(forecast: Forecast) -> list[Bools]:
    """For each response, the rows where it is missing and can be drawn. Warnings name the others."""
    found = []
    causes = []
    for index, missing in enumerate(np.isnan(forecast.rows.ys)):
        blank = blanks(forecast, index, missing, to_draw=True)
        found.append(missing & ~blank.rows)
        causes.append(blank)
    if not np.any(found) and any(blank.causes for blank in causes):
        raise InputError(" ".join(cause for blank in causes for cause in blank.causes))
    warn_all(dict.fromkeys(warning for blank in causes for warning in blank.warnings))
    if forecast.panel.continuous and not np.any(found):
        sentence = (
            "No response is missing. In continuous time, give the times to impute at (--times)."
        )
        warn_all([Caution("nothing_to_impute", sentence)])
    return found


def _limits(forecast: Forecast, bounds: Bounds | None, response: str | None) -> list[Limits]:
    outcomes = forecast.rows.problem.outcomes
    limits: list[Limits] = [None for _ in outcomes]
    if bounds is not None:
        index = response_position(forecast.structure, response)
        limits[index] = check_bounds(bounds, outcomes[index].family, outcomes[index].y)
    return limits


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
    seed = resolve_seed(seed)
    structure = with_copies(result.structure)
    forecast = Forecast.of(structure, times=times, seed=seed)
    panel = forecast.panel
    arms = Arms.of(panel, by)
    switch = choose_switch(after_dropout, arms, reference, panel, panel.timeline.dropped_out)
    if switch is None and reference is not None:
        raise InputError(
            "reference has no effect unless after_dropout names a reference-based rule."
        )
    if switch is not None:
        warn_all(reference_doubts(arms, reference))
    limits = _limits(forecast, bounds, response)
    shifts_by_row(delta, arms, forecast)  # A bad delta is refused before the long work.
    missing = _rows_to_impute(forecast.under(switch))
    warn_all(unseen_deaths(structure))
    check_limit("array cells", 4 * m * int(np.sum(missing)), "The table of imputed values")
    imputer = Imputer(forecast, switch, missing)
    parameters = result.plausible_values(m, seed, workers)
    if structure is not result.structure:
        parameters = structure.parameters.values(result.structure.parameters.theta(parameters))
    rows: list[Ints] = [np.flatnonzero(marks) for marks in missing]
    unshifted = Imputations(
        _forecast=forecast,
        _drawn=imputer.drawn(parameters, seed, limits),
        _missing=rows,
        _shifts=[np.zeros(len(own)) for own in rows],
        seed=seed,
        _switch=switch,
    )
    return unshifted.shifted(delta, by, response)
