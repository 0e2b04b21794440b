"""A responder: somebody whose response meets a condition, such as a fall of half the baseline."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.logic import with_comparisons_first
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.names import quote_names
from bayeslm.errors import InputError, check_kind
from bayeslm.type_names.arrays import Floats


def responder_terms(condition: str, columns: pd.Index) -> Terms:
    """The condition as the one term of a formula, whose checks keep it from running other code."""
    check_kind("responder", condition, str, "a condition, such as 'change <= -0.5 * base'")
    text = with_comparisons_first(quote_names(f"0 + I(1.0 * ({condition}))", columns))
    return parse_terms(text, "responder")


@dataclass(frozen=True, eq=False)
class Responder:
    """A condition on the response and on baseline covariates."""

    condition: str
    _trial: TrialData
    _terms: Terms
    _baseline: pd.DataFrame  # a row for each subject

    @classmethod
    def of(cls, trial: TrialData, condition: str) -> "Responder":
        frame = trial.prepared.frame
        terms = responder_terms(condition, frame.columns)
        if trial.response not in terms.columns:
            raise InputError(
                f"responder '{condition}' does not name the response, {trial.response}."
            )
        others = [name for name in terms.columns if name != trial.response]
        panel = trial.prepared.with_columns(others)
        return cls(condition, trial, terms, panel.rows[others].iloc[panel.first_rows])

    def met(self, responses: Floats) -> Floats:
        """1 or 0 for each of the (sets, subjects) responses, as the family numbers them, or NaN."""
        known = ~np.isnan(responses)
        met = np.full(responses.shape, np.nan)
        if not known.any():
            return met
        frame = self._baseline.iloc[np.nonzero(known)[1]].reset_index(drop=True)
        frame[self._trial.response] = self._trial.family.decode(responses[known])
        matrix = Encoder.learn(self._terms, frame)[1]
        if matrix.shape[1] != 1 or not np.isin(matrix, (0, 1)).all():
            raise InputError(
                f"responder '{self.condition}' must be true or false for each subject, as "
                f"'{self._trial.response} <= 0' is."
            )
        met[known] = matrix[:, 0]
        return met
