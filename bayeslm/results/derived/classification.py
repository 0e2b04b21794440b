"""How well the data classify: the table of average probabilities, and the entropy."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_choice
from bayeslm.help_text import documented
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.derived import decoding
from bayeslm.results.intervals import Interval
from bayeslm.results.presentation.summary import Summarised, Summary, Table, number
from bayeslm.type_names.arrays import Floats


@documented()
@dataclass(frozen=True, repr=False, eq=False)
class Classification(Summarised):
    """How surely subjects are assigned to states, or to classes.

    Attributes
    ----------
    table : DataFrame
        The classification table. A row is the most likely state, a column is a state, and an entry
        is the mean probability of that state among those who are assigned to the row.
    counts : Series
        How many are assigned to each state: occasions, or subjects if nobody changes state.
    probabilities : DataFrame
        The same table with intervals, in the columns ``assigned``, ``state``, ``estimate``, ``se``,
        ``lower`` and ``upper``.
    entropy : float
        Mplus's relative entropy, ``1 - sum(-p log p) / (n log J)``, over the same n. It is 1 when
        every state is certain.
    entropy_interval : (float, float)
        Its interval, for the uncertainty about the parameters.
    """

    table: pd.DataFrame
    counts: pd.Series
    probabilities: pd.DataFrame
    entropy: float
    entropy_interval: tuple[float, float]

    def summary(self) -> Summary:
        """The entropy and the table, for printing.

        Returns
        -------
        Summary

        Examples
        --------
        {example fit}
        >>> fit.classification().summary().title
        'Classification'
        """
        lower, upper = (number(end, 3) for end in self.entropy_interval)
        noun = self.table.columns.name
        shown = self.table.add_prefix(f"{noun} ")
        shown.insert(0, str(self.counts.name), self.counts)
        return Summary(
            title="Classification",
            lines=[f"Entropy {number(self.entropy, 3)} ({lower} to {upper})"],
            tables=[Table(f"Mean probabilities, by most likely {noun}", shown.reset_index(), 3)],
            warnings=[],
        )


class Classifier:
    """Assigns each unit to its most likely state or class, given ``draws`` of the parameters.

    A unit is an occasion, or a subject where a subject's state or class never changes.
    """

    def __init__(self, structure: Structure, of: str, draws: Floats) -> None:
        check_choice("value of of", of, ("states", "classes"))
        problem = structure.problem
        space = problem.space
        self.noun = "state" if of == "states" else "class"
        self.size = space.n_states if of == "states" else space.n_classes
        if self.size == 1:
            raise InputError(f"The model has one {self.noun}, so there is nothing to classify.")
        self._summed = space.by_state if of == "states" else space.by_class
        if of == "classes" or structure.spec.transition is None:
            self.unit = "subjects"
            self._cells = problem.starts[:-1]
        else:
            self.unit = "occasions"
            self._cells = np.arange(problem.n_cells)[decoding.in_study(structure.panel, problem)]
        self._weights = problem.weights.repeat(problem.lengths)[self._cells]
        self._likelihood = FusedLikelihood(replace(problem, weights=np.ones(len(problem.lengths))))
        self._assigned = np.sum([self._probs(values) for values in draws], axis=0).argmax(axis=1)
        self._counts = np.bincount(self._assigned, self._weights, self.size)

    def _probs(self, values: Floats) -> Floats:
        return self._summed(self._likelihood.smoothed(values)[:, self._cells].T)

    def __call__(self, values: Floats) -> Floats:
        """The flattened table, and then the entropy. The assignments stay as they are."""
        probs = self._probs(values)
        totals = np.zeros((self.size, self.size))
        for column, own in enumerate(probs.T):
            totals[:, column] = np.bincount(self._assigned, self._weights * own, self.size)
        table = totals / np.maximum(self._counts, 1e-300)[:, None]
        uncertainty = np.average(special.entr(probs).sum(axis=1), weights=self._weights)
        return np.append(table.ravel(), 1 - uncertainty / np.log(self.size))

    def classification(self, found: Interval) -> Classification:
        """The result, given the estimates and intervals of what a call returns."""
        numbers = np.arange(1, self.size + 1)
        rows = pd.Index(numbers, name="assigned")
        columns = pd.Index(numbers, name=self.noun)
        is_empty = np.append(np.repeat(self._counts == 0, self.size), False)
        figures = pd.DataFrame(found.without(is_empty)._asdict())
        entropy = figures.iloc[-1]
        entries = figures.iloc[:-1].set_axis(pd.MultiIndex.from_product([rows, columns]))
        counts = self._counts.astype(np.int64) if (self._counts % 1 == 0).all() else self._counts
        return Classification(
            table=entries["estimate"].unstack(),
            counts=pd.Series(counts, rows, name=self.unit),
            probabilities=entries.reset_index(),
            entropy=float(entropy["estimate"]),
            entropy_interval=(float(entropy["lower"]), float(entropy["upper"])),
        )
