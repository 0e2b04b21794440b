"""Completed data sets, and what can be done with them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.contradictions import constant_effect
from bayeslm.analysis.imputation.after_dropout import refuse_without_direction
from bayeslm.analysis.imputation.deltas import Delta, Departures, check_growth
from bayeslm.analysis.imputation.estimand import Estimand, Question
from bayeslm.analysis.imputation.event_doubts import composite_responder_cautions
from bayeslm.analysis.imputation.events import NO_EVENTS, EventPlan
from bayeslm.analysis.imputation.other_columns import other_columns
from bayeslm.analysis.imputation.pooling import by_rubins_rules, pool
from bayeslm.analysis.imputation.trial_data import TrialData, arms_of
from bayeslm.data.names import side_by_side
from bayeslm.errors import Caution, InputError, check_kind, warn_all
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import response_position
from bayeslm.forecast.simulated_frame import in_users_coding
from bayeslm.forecast.unseen import Drawn
from bayeslm.help_text import documented
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Floats, Ints


@dataclass(frozen=True)
class Move:
    """The reference-based rules that some imputations follow."""

    by: str
    reference: Label
    in_words: str


def _estimates_and_errors(output: Any) -> list[pd.Series]:
    pair = (output.params, output.bse) if hasattr(output, "bse") else output
    check_kind("What analysis returns", pair, tuple | list, "(estimates, standard errors)")
    # A multinomial model has a table of them.
    return [pd.DataFrame(x).unstack() if np.ndim(x) == 2 else pd.Series(x) for x in pair[:2]]


@documented()
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Imputations:
    """Completed data sets. Index it, or iterate over it: each frame is made when it is asked for.

    A frame has every subject at every occasion before any terminal exit, with your other columns
    where they are known. The column ``imputed`` marks what was filled in, and under a composite
    strategy ``replaced`` marks what that gave.

    Attributes
    ----------
    seed : int
        The seed that repeats them.
    """

    _forecast: Forecast
    _drawn: list[Drawn]  # for each response, at the cells where it is missing
    _missing: list[Ints]  # which rows of the forecast those are
    _shifts: list[Floats]  # of its linear predictor there
    _move: Move | None = None
    _trial: TrialData | None = None  # where there are intercurrent events
    _events: EventPlan = NO_EVENTS
    _references: dict[str | None, Label] = field(default_factory=dict)  # by the column of arms
    seed: int

    def __len__(self) -> int:
        return len(self._drawn[0].uniforms)

    def shifted(
        self,
        delta: Delta,
        by: str | None = None,
        response: str | None = None,
        *,
        delta_per: str | None = None,
    ) -> "Imputations":
        """The same parameters and paths with another delta.

        Parameters
        ----------
        delta : float or dict
            The shift after leaving or after an event, in any of the forms that ``impute`` takes.
        by : str, optional
            The column of arms, for a delta by arm.
        {response}
        delta_per : {"visit", "time"}, optional
            Adds the delta once for each visit, or each unit of time, since the event or leaving.

        Returns
        -------
        Imputations
            With this delta in place of any that they had.

        Examples
        --------
        {example fit}
        >>> worse = blm.impute(fit, 2, seed=1).shifted({"drug": 1.0}, by="arm", delta_per="visit")
        """
        structure = self._forecast.structure
        shifts = [np.zeros_like(shift) for shift in self._shifts]
        by_row = row_shifts(self._forecast, self._trial, delta, by, delta_per)
        if by_row.any():
            index = response_position(structure, response)
            refuse_without_direction(structure.outcomes[index].family, "delta")
            shifts[index] = by_row[self._missing[index]]
        return replace(self, _shifts=shifts)

    @cached_property
    def _covariates(self) -> ColumnsByName:
        return other_columns(self._forecast)

    def _frame(self, number: int) -> pd.DataFrame:
        forecast = self._forecast
        structure = forecast.structure
        trial = self._trial
        columns = dict(self._covariates)
        if trial is None:
            ys = forecast.rows.ys.copy()
            alive = np.ones(ys.shape[1], bool)
        else:
            ys = trial.analysed[forecast.cells][None]
            alive = trial.alive[forecast.cells]
        for index, design in enumerate(structure.outcomes):
            rows = self._missing[index]
            drawn = self._drawn[index].take(np.array([number]), slice(None))
            if trial is None:
                family = design.family
                ys[index, rows] = drawn.responses(self._shifts[index])[0]
            else:
                family = trial.family
                ys[index, rows] = trial.responses_of(drawn, self._shifts[index])[0]
            lives = drawn.alive if trial is None else trial.drawn_lives(drawn.alive)
            if lives is not None:
                alive[rows] = lives[0]
            original = structure.panel.rows[design.name]
            columns[design.name] = in_users_coding(family, ys[index], original)
            is_alone = len(structure.outcomes) == 1 and "imputed" not in columns
            flag = "imputed" if is_alone else f"{design.name}_imputed"
            columns = side_by_side(columns, {flag: np.isin(np.arange(len(alive)), rows)})
        if trial is not None and trial.replaced.any():
            columns = side_by_side(columns, {"replaced": trial.replaced[forecast.cells]})
        # The model's columns keep their positions, whatever else the data hold.
        in_model = (*structure.formulas.covariates, structure.spec.weights)
        columns |= {name: columns.pop(name) for name in self._covariates if name not in in_model}
        return forecast.tidy(columns)[alive].reset_index(drop=True)

    def __getitem__(self, number: int | slice) -> "pd.DataFrame | list[pd.DataFrame]":
        if isinstance(number, slice):
            return [self._frame(each) for each in range(len(self))[number]]
        return self._frame(range(len(self))[number])

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self._frame(number) for number in range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """All the data sets, stacked.

        Returns
        -------
        DataFrame
            The frames' columns, after the column ``imputation``, which numbers them from 1.

        Examples
        --------
        {example fit}
        >>> stacked = blm.impute(fit, 2, seed=1).to_frame()
        """
        frames = list(self)
        name = "imputation_" if "imputation" in frames[0] else "imputation"
        stacked = pd.concat(frames, keys=range(1, len(self) + 1), names=[name])
        return stacked.reset_index(0).reset_index(drop=True)

    def pool(self, analysis: Callable[[pd.DataFrame], object], level: float = 0.95) -> pd.DataFrame:
        """Run an analysis of your own on each data set, and combine the results by Rubin's rules.

        Parameters
        ----------
        analysis : function
            It takes a completed frame, and returns (estimates, standard errors) or a statsmodels
            result.
        {level}

        Returns
        -------
        DataFrame
            A row for each estimate, with the columns of ``pool``.

        Examples
        --------
        {example fit}
        >>> def last_mean(frame):
        ...     y = frame.y[frame.week == 8]
        ...     return y.mean(), y.sem()
        >>> pooled = blm.impute(fit, 3, seed=1).pool(last_mean)
        """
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

    def _contrast_cautions(self, estimand: Estimand, imputes: bool) -> list[str]:
        structure = self._forecast.structure
        arms = estimand.trial.arms
        cautions = estimand.baseline.doubts(structure, arms)
        move = self._move
        if move is not None and move.by == arms.name and move.reference != estimand.reference:
            sentence = (
                f"These imputations move dropouts to {move.by} = {move.reference}, not to the "
                f"reference, {estimand.reference}. Pass that reference to impute as well."
            )
            cautions.append(Caution("reference_guessed", sentence))
        if not imputes:
            return cautions
        cautions += constant_effect(structure, arms, estimand.trial.index)
        for name in (str(arms.name), *estimand.baseline.columns):
            if name not in structure.formulas.covariates:
                sentence = (
                    f"The imputations ignore '{name}', which weakens its effect in the analysis. Put "
                    "it in the model's formula."
                )
                cautions.append(Caution("imputations_ignore_covariate", sentence))
        return cautions

    def contrast(
        self,
        by: str,
        kind: str = "difference",
        *,
        occasion: Label = None,
        reference: Label = None,
        response: str | None = None,
        category: Label = None,
        responder: str | None = None,
        margin: float | None = None,
        level: float = 0.95,
        adjust: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Each arm's mean against the reference's, analysed as in ``analyse_trial`` and pooled.

        Parameters
        ----------
        {by}
        kind : {"difference", "ratio"}
            How the means are compared.
        occasion : label or list, optional
            The time of the comparison, or several to average over. By default it is the last.
        {reference}
        {response}
        {category}
        responder : str, optional
            A condition on the response and the baseline. The share for whom it holds is compared.
        margin : float, optional
            The effect that would be inferior, which is then the null of a one-sided test.
        {level}
        adjust : list of str
            The baseline columns of the analysis, or terms such as ``"C(site)"``.

        Returns
        -------
        DataFrame
            A row for each arm but the reference, with the columns of ``pool``.

        Examples
        --------
        {example fit}
        >>> effect = blm.impute(fit, 3, seed=1).contrast("arm", adjust=["base"])
        """
        structure = self._forecast.structure
        if (structure.weights != 1).any():
            raise InputError(
                "Rubin's rules would take these weights as counts of subjects. Use sensitivity, "
                "which resamples, or pool an analysis that allows for them."
            )
        if len(self) < 2:
            raise InputError("Pooling needs at least two imputations.")
        if reference is None and self._move is not None and self._move.by == by:
            reference = self._move.reference
        elif reference is None:
            reference = self._references.get(by)
        question = Question(
            kind=kind,
            occasion=occasion,
            reference=reference,
            category=category,
            responder=responder,
            margin=margin,
            level=level,
        )
        trial = TrialData.of(structure.prepared, by, response, self._events)
        estimand = Estimand.choose(trial, question, adjust)
        subjects, visits = self._forecast.cells.take(self._missing[trial.index])
        there = np.isin(visits, estimand.visits)
        if there.sum() < trial.missing[:, estimand.visits].sum():
            raise InputError(
                "Some responses at that occasion could not be imputed, for the reason that impute "
                "warned of. Choose another occasion, or a model that can impute them."
            )
        filled = estimand.fill(
            self._drawn[trial.index].take(slice(None), there),
            cells=subjects[there] * trial.n_visits + visits[there],
            shift=self._shifts[trial.index][there],
        )
        completed = estimand.completed(estimand.visits, filled)
        estimand.check_complete(completed)
        df = estimand.size_of(completed)[1]
        found = estimand.analyse(completed, trial.weights)
        warn_all(
            [
                *self._contrast_cautions(estimand, bool(there.any())),
                *composite_responder_cautions(estimand),
                *estimand.variance_cautions(found),
            ]
        )
        effects = estimand.effects(found.means, found.covariance, estimand.base)
        pooled = estimand.reported(by_rubins_rules(*effects, df, estimand.inference))
        table = pd.DataFrame(pooled, pd.Index(estimand.compared, name=by))
        table.attrs.update(effect=estimand.measure, reference=estimand.reference)
        return table

    def __repr__(self) -> str:
        parts = [f"{len(self)} completed data sets"]
        if self._move is not None:
            parts.append(f"{self._move.in_words}, to {self._move.reference}")
        return f"<Imputations: {'; '.join(parts)}; seed {self.seed}>"


def row_shifts(
    forecast: Forecast, trial: TrialData | None, delta: Delta, by: str | None, delta_per: str | None
) -> Floats:
    """What a delta adds to the linear predictor in each of the forecast's rows."""
    arms = arms_of(forecast.structure.prepared, by)
    departures = Departures(forecast.panel, forecast.cells, None if trial is None else trial.events)
    return departures.shifts(delta, arms, check_growth(delta_per))
