"""Terms and a frame to a design matrix, again for new data, and which columns are identified."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from bayeslm.data.columns import (
    as_numbers,
    sorted_levels,
)
from bayeslm.data.formulas.checking import check_columns
from bayeslm.data.formulas.evaluation import in_own_words, materialise, typed_columns
from bayeslm.data.formulas.expressions import (
    FACTORS,
    STATEFUL,
)
from bayeslm.data.formulas.terms import Terms
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.type_names.aliases import Label, Options
from bayeslm.type_names.arrays import Floats

_BLOCK_ROWS = 200_000


@dataclass(frozen=True)
class Encoder:
    """What a formula learnt from its data: levels, centres, knots."""

    terms: Terms
    levels: dict[str, list[Label]]
    model_spec: ModelSpec

    @classmethod
    def learn(cls, terms: Terms, frame: pd.DataFrame) -> tuple["Encoder", Floats, Floats]:
        """The encoder, and this frame's design matrix and offset."""
        check_columns(terms, frame)
        levels = {n: sorted_levels(frame[n]) for n in terms.columns if frame[n].dtype.kind == "O"}
        formula = SimpleFormula(terms.evaluated([*terms.terms, *terms.offsets]))
        calls = {call for factor in terms.factors.values() for call in factor.calls}
        # Formulaic copies its input twice over, so large frames go through it a block at a time,
        # unless a transform has to see every row.
        size = len(frame) if calls & {*STATEFUL, *FACTORS} else _BLOCK_ROWS
        typed = typed_columns(frame, terms, levels)
        state: Options = {}
        for source in (source for source in terms.lenders if source in terms.factors):
            alone = ModelSpec([Term([Factor(source, eval_method="python")])], transform_state=state)
            state = materialise(alone, typed, terms).model_spec.transform_state
        formula = ModelSpec(formula, transform_state=state)
        first = materialise(formula, typed.iloc[:size], terms)
        encoder, matrix = cls(terms, levels, first.model_spec), first
        if len(frame) > size:
            matrix = np.empty((len(frame), first.shape[1]))
            for start in range(0, len(frame), size):
                block = typed.iloc[start : start + size]
                matrix[start : start + size] = materialise(first.model_spec, block, terms)
        return encoder, *encoder._split(matrix, frame.index)

    def apply(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design matrix and offset of other rows, coded as the first were."""
        for code, (_, state) in self.model_spec.encoder_state.items():
            source = in_own_words(code, self.terms)
            expression = self.terms.factors.get(source)
            if expression and "categories" in state and len(expression.calls) <= 1:
                name = expression.columns[0]
                if name in (source, expression.argument.strip("`")):
                    _refuse_unseen(frame[name], state["categories"])
        for name in self.terms.columns:
            if name in self.levels:
                _refuse_unseen(frame[name], self.levels[name])
            elif frame[name].dtype.kind == "O":
                as_numbers(frame[name])
        typed = typed_columns(frame, self.terms, self.levels)
        return self._split(materialise(self.model_spec, typed, self.terms), frame.index)

    def _columns_of(self, terms: Sequence[Term]) -> list[int]:
        indices, wanted = self.model_spec.term_indices, self.terms.evaluated(terms)
        return [i for term in indices if term in wanted for i in indices[term]]

    @cached_property
    def names(self) -> list[str]:
        names = self.model_spec.column_names
        own = [in_own_words(names[i], self.terms) for i in self._columns_of(self.terms.terms)]
        for lag in self.terms.lags:
            own = [name.replace(f"`{lag}`", lag) for name in own]
        return own

    @property
    def variables(self) -> list[frozenset[str]]:
        """For each column, the columns of the data that it is made from."""
        factors, indices = self.terms.factors, self.model_spec.term_indices
        written = dict(zip(self.terms.evaluated(self.terms.terms), self.terms.terms, strict=True))
        return [
            frozenset(
                name
                for f in written[term].factors
                if f.expr in factors
                for name in factors[f.expr].columns
            )
            for term in indices
            if term in written
            for _ in indices[term]
        ]

    def belongs_to(self, terms: Terms) -> list[bool]:
        """For each column, whether it comes from one of these terms."""
        theirs = set(self._columns_of(terms.terms))
        return [i in theirs for i in self._columns_of(self.terms.terms)]

    def _split(self, materialised: ModelMatrix, index: pd.Index) -> tuple[Floats, Floats]:
        width = len(self.model_spec.column_names)
        matrix = np.asarray(materialised, dtype=float) if width else np.empty((len(index), 0))
        for name, column in zip(self.model_spec.column_names, matrix.T, strict=True):
            if not np.isfinite(column).all():
                rows = name_rows(index[~np.isfinite(column)].unique())
                name = in_own_words(name, self.terms)
                raise InputError(f"The term '{name}' is infinite or undefined in {rows}.")
        if not self.terms.offsets:
            return matrix, np.broadcast_to(0.0, len(matrix))
        offset = matrix[:, self._columns_of(self.terms.offsets)].sum(axis=1)
        return matrix[:, self._columns_of(self.terms.terms)], offset


def _refuse_unseen(column: pd.Series, levels: list[Label]) -> None:
    unseen = ~column.isin(levels)
    if unseen.any():
        raise InputError(
            f"'{column.name}' is {listing(column[unseen].unique(), 4)} in "
            f"{name_rows(column.index[unseen].unique())}, but the model was fitted to the levels "
            f"{listing(levels)} only."
        )
