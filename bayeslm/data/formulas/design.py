"""Terms and a frame to a design matrix, and again for new data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from bayeslm.data.columns import as_numbers, sorted_levels
from bayeslm.data.formulas.checking import check_columns
from bayeslm.data.formulas.evaluation import in_own_words, materialise, typed_columns
from bayeslm.data.formulas.expressions import FACTORS, STATEFUL
from bayeslm.data.formulas.logical_terms import with_logical_factors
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
        terms = with_logical_factors(terms, frame)
        check_columns(terms, frame)
        levels = {
            name: sorted_levels(frame[name])
            for name in terms.columns
            if frame[name].dtype.kind == "O"
        }
        typed = typed_columns(frame, terms, levels)
        formula = SimpleFormula(terms.evaluated([*terms.terms, *terms.offsets]))
        unlearnt = ModelSpec(formula, transform_state=_state_of_lenders(terms, typed))

        # Formulaic copies its input twice over, so large frames go through it a block at a time,
        # unless a transform has to see every row.
        needs_every_row = terms.functions & {*STATEFUL, *FACTORS}
        block_size = len(frame) if needs_every_row else _BLOCK_ROWS
        matrix = materialise(unlearnt, typed.iloc[:block_size], terms)
        encoder = cls(terms, levels, matrix.model_spec)
        if len(frame) > block_size:
            matrix = np.empty((len(frame), matrix.shape[1]))
            for start in range(0, len(frame), block_size):
                rows = slice(start, start + block_size)
                matrix[rows] = materialise(encoder.model_spec, typed.iloc[rows], terms)
        design, offset = encoder._design_and_offset(matrix, frame.index)
        return encoder, design, offset

    def apply(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design matrix and offset of other rows, coded as the first were."""
        self._check_new_values(frame)
        typed = typed_columns(frame, self.terms, self.levels)
        return self._design_and_offset(materialise(self.model_spec, typed, self.terms), frame.index)

    def _check_new_values(self, frame: pd.DataFrame) -> None:
        """Refuse a level that the fitted data did not have, and text where they had numbers."""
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

    def _columns_of(self, terms: Sequence[Term]) -> list[int]:
        """The positions of some terms' columns in formulaic's matrix."""
        wanted = self.terms.evaluated(terms)
        positions = []
        for term, indices in self.model_spec.term_indices.items():
            if term in wanted:
                positions.extend(indices)
        return positions

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of the design matrix."""
        names = self.model_spec.column_names
        own = [in_own_words(names[i], self.terms) for i in self._columns_of(self.terms.terms)]
        for lag in self.terms.lags:
            own = [name.replace(f"`{lag}`", lag) for name in own]
        return own

    @property
    def variables(self) -> list[frozenset[str]]:
        """For each column, the columns of the data that it is made from."""
        expressions = self.terms.factors
        as_written = dict(
            zip(self.terms.evaluated(self.terms.terms), self.terms.terms, strict=True)
        )
        variables = []
        for term, indices in self.model_spec.term_indices.items():
            if term not in as_written:  # an offset
                continue
            names: set[str] = set()
            for factor in as_written[term].factors:
                if factor.expr in expressions:
                    names.update(expressions[factor.expr].columns)
            variables += [frozenset(names)] * len(indices)
        return variables

    def belongs_to(self, terms: Terms) -> list[bool]:
        """For each column, whether it comes from one of these terms."""
        theirs = set(self._columns_of(terms.terms))
        return [i in theirs for i in self._columns_of(self.terms.terms)]

    def _design_and_offset(
        self, materialised: ModelMatrix, index: pd.Index
    ) -> tuple[Floats, Floats]:
        """Formulaic's matrix, checked, with its offsets taken out and added up."""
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


def _state_of_lenders(terms: Terms, typed: pd.DataFrame) -> Options:
    """The centres and scales that, in edition 1, some terms learnt first and lent to the others."""
    state: Options = {}
    for source in terms.lenders:
        if source in terms.factors:
            alone = ModelSpec([Term([Factor(source, eval_method="python")])], transform_state=state)
            state = materialise(alone, typed, terms).model_spec.transform_state
    return state


def _refuse_unseen(column: pd.Series, levels: list[Label]) -> None:
    unseen = ~column.isin(levels)
    if unseen.any():
        raise InputError(
            f"'{column.name}' is {listing(column[unseen].unique(), 4)} in "
            f"{name_rows(column.index[unseen].unique())}, but the model was fitted to the levels "
            f"{listing(levels)} only."
        )
