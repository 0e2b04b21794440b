"""The mean model of the MMRM, as a design for every subject at every visit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.assumption import Training
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.analysis.imputation.visit_grid import unused_name
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.errors import InputError, listing
from bayeslm.type_names.arrays import Floats


def with_periods(terms: str, frame: pd.DataFrame, training: Training) -> tuple[str, pd.DataFrame]:
    """A formula and its frame, with the means after the event that retrieved dropouts need."""
    if training.periods is None:
        return terms, frame
    name = unused_name("after_event", frame)
    return f"{terms} + {name}", frame.assign(**{name: training.periods})


@dataclass(frozen=True, eq=False)
class MeanModel:
    """Some terms on a trial's cells. A row of the design is NaN where a covariate is unknown."""

    trial: TrialData
    terms: str
    _frame: pd.DataFrame  # the terms' columns, with a row for each cell
    _encoder: Encoder
    design: Floats  # (subjects, visits, columns)

    @classmethod
    def of(cls, trial: TrialData, terms: str, training: Training) -> "MeanModel":
        terms, frame = with_periods(terms, trial.at_every_visit[1], training)
        parsed = parse_terms(terms, "formula")
        unusable = {"S", *trial.prepared.formulas.feedback}.intersection(parsed.columns)
        if unusable:
            raise InputError(f"The MMRM is not supported with {listing(unusable)} in its formula.")
        if parsed.offsets:
            raise InputError("The MMRM is not supported with an offset. Subtract it yourself.")
        frame = frame[parsed.columns]
        known = frame.dropna()
        encoder, matrix, _ = Encoder.learn(parsed, known)
        return cls(trial, terms, frame, encoder, _as_tables(trial, known, matrix))

    def _in_arm(self, frame: pd.DataFrame, arm: int) -> Floats:
        arms = self.trial.arms
        if arms.name in frame:
            column = self.trial.at_every_visit[1][arms.name]
            example = np.flatnonzero(column == arms.levels[arm])[0]
            frame = frame.assign(
                **{str(arms.name): column.array.take(np.full(len(frame), example))}
            )
        return _as_tables(self.trial, frame, self._encoder.apply(frame)[0])

    def in_arm(self, arm: int) -> Floats:
        """The design as it would be with everybody in that arm."""
        return self._in_arm(self._frame.dropna(), arm)

    def average_in_arm(self, arm: int, weights: Floats) -> Floats:
        """(visits, columns) the subjects' mean row. Each column is over those for whom it is known.

        So a covariate that only attenders have does not confine the baseline's mean to them.
        """
        design = self._in_arm(self._frame.fillna(self._frame.dropna().iloc[0]), arm)
        means = np.empty(design.shape[1:])
        for column, names in enumerate(self._encoder.variables):
            is_known = self._frame[list(names)].notna().all(axis=1).to_numpy()
            counted = is_known.reshape(design.shape[:2]) * weights[:, None]
            means[:, column] = (counted * design[..., column]).sum(axis=0) / counted.sum(axis=0)
        return means

    @cached_property
    def unknown_columns(self) -> list[str]:
        """The covariates that some cells lack."""
        frame = self.trial.at_every_visit[1]
        return [name for name in self._frame if name in frame and frame[name].isna().any()]


def _as_tables(trial: TrialData, frame: pd.DataFrame, matrix: Floats) -> Floats:
    design = np.full((trial.recorded.size, matrix.shape[1]), np.nan)
    design[frame.index] = matrix
    return design.reshape(*trial.recorded.shape, -1)
