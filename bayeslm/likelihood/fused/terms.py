"""The value and gradient of one of a problem's further terms."""

from typing import Protocol, Self

import numpy as np

from bayeslm.likelihood.problem import Term
from bayeslm.type_names.arrays import Floats


class Engine(Protocol):
    def __call__(self, values: Floats) -> tuple[float, Floats]: ...

    def subject_loglik(self, values: Floats) -> Floats: ...

    def reweighted(self, weights: Floats) -> Self: ...


class TermLikelihood:
    """A ``Term``, for subjects with these weights. ``engine`` evaluates the term's own problem."""

    def __init__(self, term: Term, engine: Engine, weights: Floats) -> None:
        self._term = term
        self._weights = weights
        self._engine = engine.reweighted(weights[term.subjects])
        self._has_copies = len(term.firsts) < len(term.subjects)

    def reweighted(self, weights: Floats) -> "TermLikelihood":
        return TermLikelihood(self._term, self._engine, weights)

    def _log_sums(self, by_copy: Floats) -> Floats:
        """For each subject, the log of the sum over their copies; 0 for a subject with none."""
        term = self._term
        sums = np.zeros(len(self._weights))
        sums[term.subjects[term.firsts]] = np.logaddexp.reduceat(by_copy, term.firsts)
        return sums

    def subject_loglik(self, values: Floats) -> Floats:
        """What the term adds to each subject's log-likelihood."""
        return self._term.sign * self._log_sums(self._engine.subject_loglik(values))

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        term = self._term
        if not self._has_copies:
            value, gradient = self._engine(values)
            return term.sign * value, term.sign * gradient
        by_copy = self._engine.subject_loglik(values)
        with np.errstate(invalid="ignore"):
            sums = self._log_sums(by_copy)
            shares = np.nan_to_num(np.exp(by_copy - sums[term.subjects]))
        # The gradient of a log of a sum is that of each copy, weighted by the copy's share.
        gradient = self._engine.reweighted(shares * self._weights[term.subjects])(values)[1]
        return term.sign * float(self._weights @ sums), term.sign * gradient
