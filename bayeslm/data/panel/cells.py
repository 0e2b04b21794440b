"""A cell is one occasion of one subject, whether or not the data have a row for it."""

from typing import NamedTuple

import numpy as np

from bayeslm.type_names.arrays import Indexer, Ints


class Cells(NamedTuple):
    """Positions in the grid of subjects and occasions, both counted from 0."""

    subject: Ints
    occasion: Ints

    @classmethod
    def up_to(cls, lengths: Ints) -> "Cells":
        """The first ``lengths`` occasions of each subject, one subject after another."""
        subject = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        return cls(subject, np.arange(len(subject), dtype=np.int32) - starts[subject])

    @classmethod
    def one_each(cls, occasions: Ints) -> "Cells":
        """One given occasion of each subject."""
        return cls(np.arange(len(occasions)), occasions)

    def take(self, which: Indexer) -> "Cells":
        return Cells(self.subject[which], self.occasion[which])

    def before(self) -> "Cells":
        """One occasion earlier, but for the first."""
        return Cells(self.subject, np.maximum(self.occasion - 1, 0))

    def numbers(self, lengths: Ints) -> Ints:
        """The position of each of these cells among ``Cells.up_to(lengths)``."""
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        return starts[self.subject] + self.occasion

    def latest(self, wanted: "Cells") -> Ints:
        """For each wanted cell, the subject's last one here that is not later, or -1.

        These cells must be sorted.
        """
        if not len(self.subject):
            return np.full(len(wanted.subject), -1)
        width = np.int64(max(self.occasion.max(), wanted.occasion.max(initial=0)) + 1)
        keys = self.subject * width + self.occasion
        found = np.searchsorted(keys, wanted.subject * width + wanted.occasion, side="right") - 1
        found[self.subject[found] != wanted.subject] = -1
        return found

    def position_of(self, wanted: "Cells") -> Ints:
        """The position of each wanted cell among these sorted ones, or -1."""
        found = self.latest(wanted)
        if len(self.subject):
            found[self.occasion[found] != wanted.occasion] = -1
        return found

    def first_of_each(self, n_subjects: int) -> Ints:
        """The position of each subject's first cell among these sorted ones, or -1."""
        first = np.full(n_subjects, -1)
        first[self.subject[::-1]] = np.arange(len(self.subject))[::-1]
        return first

    def ends(self, n_subjects: int) -> Ints:
        """For each subject, one more than their last occasion among these sorted cells, or 0."""
        ends = np.zeros(n_subjects, np.int64)
        ends[self.subject] = self.occasion + 1
        return ends
