"""Which columns of a design the data identify, and coordinates for them that no coding changes.

Shifting a covariate adds lower-order terms to its interactions, and renaming levels mixes a factor's
columns. So each column is freed of the terms that it contains, and the columns made from the same
variables are made uncorrelated. Searches, flatness and default priors all work in those coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.expressions import STATEFUL
from bayeslm.data.formulas.terms import Terms
from bayeslm.data.spec import EDITION
from bayeslm.errors import Caution, listing
from bayeslm.type_names.arrays import Bools, Floats

_BLOCK_ROWS = 200_000
_MOST_COPIED_ROWS = 5_000_000
# Shares of a column's variance that the other columns leave unexplained.
_UNIDENTIFIED = 1e-11
_NEARLY_COLLINEAR = 1e-3  # as an interaction made by hand can be


class Counts(NamedTuple):
    """How much each row of a frame counts."""

    weights: Floats
    copies: Floats | None = None  # for transforms that learn from rows, such as a spline's knots
    edition: int = EDITION

    def learn(self, terms: Terms, frame: pd.DataFrame) -> tuple[Encoder, Floats, Floats]:
        """``Encoder.learn``, as if each row stood there that many times."""
        if self.copies is None or not is_stateful(terms):
            return Encoder.learn(terms, frame)
        shrink = min(_MOST_COPIED_ROWS / self.copies.sum(), 1.0)
        rows = np.arange(len(frame)).repeat(np.ceil(self.copies * shrink).astype(np.int64))
        encoder = Encoder.learn(terms, frame.iloc[rows])[0]
        return encoder, *encoder.apply(frame)


def is_stateful(terms: Terms) -> bool:
    """Whether a term learns from the rows, as a spline does its knots."""
    return any(call in STATEFUL for factor in terms.factors.values() for call in factor.calls)


class Columns(NamedTuple):
    """Some coordinates of a design matrix. An intercept comes first and is not centred."""

    names: list[str]
    positions: list[int]
    centre: Floats
    scale: Floats
    mixing: Floats | None  # (columns of the matrix, these), unless each is just its own column

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ["Intercept"]

    def of(self, matrix: Floats, skip: int = 0) -> Floats:
        """The coordinates of a design matrix's rows, without the first ``skip`` of them."""
        if self.mixing is None:
            centred = np.take(matrix, self.positions[skip:], axis=1)
        else:
            centred = matrix @ self.mixing[:, skip:]
        centred -= self.centre[skip:]
        return centred

    def share_of(self, other: "Columns") -> Floats:
        """(other's, these) what a unit of each coordinate adds to the user's coefficients there."""
        if self.mixing is None:
            return np.equal.outer(other.positions, self.positions).astype(float)
        return self.mixing[other.positions]


class Aliases(NamedTuple):
    """How the columns that were left out follow from the others, in the fitted rows."""

    centre: Floats
    relations: Floats  # (columns, those left out); each is 0 on a fitted row less ``centre``
    tolerance: Floats

    def broken_in(self, matrix: Floats) -> Bools:
        """The rows whose prediction would depend on which columns were left out."""
        misfit = np.abs((matrix - self.centre) @ self.relations)
        return np.asarray((misfit > self.tolerance).any(axis=1))


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _triangular_factor(matrix: Floats, centre: Floats, shares: Floats) -> Floats:
    """Short columns with the inner products of the long ones. A Gram matrix would lose half the digits."""
    factor = np.zeros((len(centre), len(centre)))
    for start in range(0, len(matrix) if len(centre) else 0, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = _triangle((matrix[rows] - centre) * np.sqrt(shares[rows, None]))
        factor = _triangle(np.vstack([factor, block]))
    return factor


def _regress(basis: Floats, columns: Floats) -> Floats:
    """The least-squares coefficients of the columns on the basis, whatever its units."""
    norms = np.linalg.norm(basis, axis=0)
    return np.asarray(np.linalg.lstsq(basis / norms, columns, rcond=1e-15)[0].T / norms).T


class Coordinates:
    """The identified columns of a design matrix, and their coordinates.

    ``first`` marks the columns that keep their place if others duplicate them. ``kept`` lists the
    columns that the data identify.
    """

    def __init__(
        self, encoder: Encoder, matrix: Floats, counts: Counts, first: Sequence[bool] = ()
    ) -> None:
        self.names = encoder.names
        self._variables = encoder.variables
        self._edition = counts.edition
        self._intercept = [i for i, used in enumerate(self._variables) if not used]
        self._first = list(first) or [False for _ in self.names]
        shares = counts.weights / counts.weights.sum()
        self._mean = shares @ matrix if self._intercept else np.zeros(len(self.names))
        self._short = _triangular_factor(matrix, self._mean, shares)

        slopes = [i for i in range(len(self.names)) if i not in self._intercept]
        if self._intercept:
            constant = np.ptp(matrix, axis=0) <= 1e-13 * np.abs(self._mean)
            slopes = [i for i in slopes if not constant[i]]
        self._identified: list[int] = []
        self._nearly_collinear: set[int] = set()
        self._find_identified(sorted(slopes, key=lambda i: not self._first[i]))
        self.kept = sorted(self._intercept + self._identified)

    def _find_identified(self, order: list[int]) -> None:
        """Go through the columns in that order, and keep each that the earlier ones do not give."""
        basis = np.zeros((len(self._short), 0))
        for i in order:
            column = self._short[:, i]
            residual = column
            for _ in range(2):  # The second pass removes the rounding of the first.
                residual = residual - basis @ (residual @ basis)
            unexplained = residual @ residual
            if unexplained < _NEARLY_COLLINEAR * (column @ column) or not column.any():
                own = self._beyond_contained_terms(i)
                yardstick = column if self._edition == 1 else own
                rounding = 1e-24 * (column @ column + self._mean[i] ** 2)
                if unexplained <= max(_UNIDENTIFIED * (yardstick @ yardstick), rounding):
                    continue
                if unexplained < _NEARLY_COLLINEAR * (own @ own):
                    self._nearly_collinear.add(i)
            self._identified.append(i)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])

    def _beyond_contained_terms(self, i: int) -> Floats:
        """Column i, less its regression on the identified columns that are made of its variables."""
        contained = [k for k in self._identified if self._variables[k] <= self._variables[i]]
        others = self._short[:, contained]
        return self._short[:, i] - others @ _regress(others, self._short[:, i])

    @property
    def _lost(self) -> list[int]:
        return [i for i in range(len(self.names)) if i not in self.kept]

    @property
    def aliases(self) -> Aliases | None:
        """How the columns that were left out follow from the others, if there are any."""
        if not (lost := self._lost):
            return None
        relations = np.eye(len(self.names))[:, lost]
        relations[self._identified] = -_regress(
            self._short[:, self._identified], self._short[:, lost]
        )
        sd = np.linalg.norm(self._short, axis=0)
        misfit = np.linalg.norm(self._short @ relations, axis=0)
        noise = (1e-10 * sd + 1e-12 * np.abs(self._mean)) @ np.abs(relations)
        return Aliases(self._mean, relations, noise + 1e3 * misfit + 1e-12)

    def _to_regress_on(self, group: list[int], usable: list[int]) -> list[int]:
        """The usable columns that a group of columns, all made of the same variables, is freed of.

        Those are the terms that it contains. A nearly collinear group is freed of earlier ones too.
        """
        variables = self._variables[group[0]]
        others = [k for k in usable if k not in group]
        chosen = {k for k in others if self._variables[k] <= variables}
        if collinear := self._nearly_collinear.intersection(group):
            earlier = usable[: max(map(usable.index, collinear))]
            chosen |= {k for k in earlier if not self._variables[k] > variables}
        return [k for k in others if k in chosen]

    def _mixing(self, short: Floats, own: list[int], usable: list[int]) -> Floats:
        """A square matrix, whose ``own`` columns make the coordinates from the design's columns."""
        mixing = np.eye(len(self.names))
        for variables in dict.fromkeys(self._variables[i] for i in own):
            group = [i for i in own if self._variables[i] == variables]
            others = self._to_regress_on(group, usable)
            mixing[np.ix_(others, group)] = -_regress(short[:, others], short[:, group])
            if len(group) > 1:  # Make them uncorrelated.
                triangle = _triangle(short @ mixing[:, group])
                unit = triangle / triangle.diagonal()[:, None]
                inverse = linalg.solve_triangular(unit, np.eye(len(group)))
                mixing[:, group] = mixing[:, group] @ inverse
        return mixing

    def columns(self, first: bool = False) -> Columns:
        """The coordinates of the columns that are marked ``first``, or of the others.

        A marked column varies by state, so it can be freed only of other marked ones.
        """
        own = [i for i in self._identified if self._first[i] == first]
        usable = own if first else self._identified
        intercept = [i for i in self._intercept if self._first[i] == first]
        is_centred = not first or bool(intercept)
        short = self._short if is_centred else np.vstack([self._short, self._mean])

        positions = intercept + sorted(own)
        mixing = self._mixing(short, own, usable)[:, positions]
        is_slope = ~np.isin(positions, intercept)
        is_plain = np.array_equal(mixing, np.eye(len(self.names))[:, positions])
        return Columns(
            names=[self.names[i] for i in positions],
            positions=positions,
            centre=np.where(is_slope & is_centred, self._mean @ mixing, 0.0),
            scale=np.where(is_slope, np.linalg.norm(short @ mixing, axis=0), 1.0),
            mixing=None if is_plain else mixing,
        )

    def warnings(self, where: str) -> list[str]:
        """The warning about the columns that were left out of the named formula, if there are any."""
        if not self._lost:
            return []
        names = listing([self.names[i] for i in self._lost])
        sentence = (
            f"The data cannot identify {names} in {where}: constant, or collinear with the other "
            "terms. Left out, and not counted among the parameters."
        )
        return [Caution("unidentified_terms", sentence)]
