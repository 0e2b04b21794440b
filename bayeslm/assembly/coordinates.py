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
from bayeslm.errors import listing
from bayeslm.type_names.arrays import Bools, Floats

_BLOCK_ROWS, _MOST_COPIED_ROWS = 200_000, 5_000_000
# Shares of a column's variance: below one it is not identified, and below the other it is all but
# a copy of the others, as an interaction made by hand can be.
_UNIDENTIFIED, _NEARLY_COLLINEAR = 1e-11, 1e-3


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
        own = self.positions[skip:]
        centred = (
            np.take(matrix, own, axis=1) if self.mixing is None else matrix @ self.mixing[:, skip:]
        )
        centred -= self.centre[skip:]
        return centred

    def share_of(self, other: "Columns") -> Floats:
        """(other's, these) what a unit of each coordinate adds to the user's coefficients there."""
        if self.mixing is None:
            return 1.0 * np.equal.outer(other.positions, self.positions)
        return self.mixing[other.positions]


class Aliases(NamedTuple):
    """How the columns that were left out follow from the others, in the fitted rows."""

    centre: Floats
    relations: Floats  # (columns, those left out); each is 0 on a fitted row less ``centre``
    tolerance: Floats

    def broken_in(self, matrix: Floats) -> Bools:
        """The rows whose prediction would depend on which columns were left out."""
        return (np.abs((matrix - self.centre) @ self.relations) > self.tolerance).sum(axis=1) > 0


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
    norms = np.linalg.norm(basis, axis=0)
    return np.asarray(np.linalg.lstsq(basis / norms, columns, rcond=1e-15)[0].T / norms).T


class Coordinates:
    """``first`` marks the columns that keep their place if others duplicate them."""

    def __init__(
        self, encoder: Encoder, matrix: Floats, counts: Counts, first: Sequence[bool] = ()
    ) -> None:
        self.names, self._variables = encoder.names, encoder.variables
        self._intercept = [i for i, used in enumerate(self._variables) if not used]
        shares, self._edition = counts.weights / counts.weights.sum(), counts.edition
        self._mean = shares @ matrix if self._intercept else np.zeros(len(self.names))
        self._short = _triangular_factor(matrix, self._mean, shares)
        self._first = list(first) or [False] * len(self.names)
        slopes = [i for i in range(len(self.names)) if i not in self._intercept]
        constant = np.ptp(matrix, axis=0) <= 1e-13 * np.abs(self._mean)
        order = sorted(slopes, key=lambda i: not self._first[i])
        self._identified, self._crowded = list[int](), set[int]()
        self._sort_out([i for i in order if not (self._intercept and constant[i])])
        self.kept = sorted(self._intercept + self._identified)

    def _sort_out(self, order: list[int]) -> None:
        basis = np.zeros((len(self._short), 0))
        for i in order:
            rest = column = self._short[:, i]
            for _ in range(2):  # The second pass removes the rounding of the first.
                rest = rest - basis @ (rest @ basis)
            if rest @ rest < _NEARLY_COLLINEAR * (column @ column) or not column.any():
                contained = [
                    k for k in self._identified if self._variables[k] <= self._variables[i]
                ]
                own = column - self._short[:, contained] @ _regress(
                    self._short[:, contained], column
                )
                rounding = 1e-24 * (column @ column + self._mean[i] ** 2)
                yardstick = column if self._edition == 1 else own
                if rest @ rest <= max(_UNIDENTIFIED * (yardstick @ yardstick), rounding):
                    continue
                if rest @ rest < _NEARLY_COLLINEAR * (own @ own):
                    self._crowded.add(i)
            self._identified.append(i)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])

    @property
    def aliases(self) -> Aliases | None:
        if not (lost := [i for i in range(len(self.names)) if i not in self.kept]):
            return None
        relations = np.eye(len(self.names))[:, lost]
        relations[self._identified] = -_regress(
            self._short[:, self._identified], self._short[:, lost]
        )
        sd = np.linalg.norm(self._short, axis=0)
        misfit = np.linalg.norm(self._short @ relations, axis=0)
        noise = (1e-10 * sd + 1e-12 * np.abs(self._mean)) @ np.abs(relations)
        return Aliases(self._mean, relations, noise + 1e3 * misfit + 1e-12)

    def columns(self, first: bool = False) -> Columns:
        """The coordinates of the columns that are marked ``first``, or of the others.

        A marked column varies by state, so it can shed only other marked ones.
        """
        own = [i for i in self._identified if self._first[i] == first]
        usable = [i for i in self._identified if self._first[i] or not first]
        intercept = [i for i in self._intercept if self._first[i] == first]
        centred = not first or bool(intercept)
        short = self._short if centred else np.vstack([self._short, self._mean])
        mixing = np.eye(len(self.names))
        for variables in dict.fromkeys(self._variables[i] for i in own):
            group = [i for i in own if self._variables[i] == variables]
            shed = [k for k in usable if k not in group and self._variables[k] <= variables]
            if crowded := self._crowded.intersection(group):
                earlier = usable[: max(map(usable.index, crowded))]
                shed = [
                    k
                    for k in usable
                    if k in shed
                    or (k in earlier and k not in group and not self._variables[k] > variables)
                ]
            mixing[np.ix_(shed, group)] = -_regress(short[:, shed], short[:, group])
            if len(group) > 1:
                triangle = _triangle(short @ mixing[:, group])
                unit = triangle / triangle.diagonal()[:, None]
                mixing[:, group] = mixing[:, group] @ linalg.solve_triangular(
                    unit, np.eye(len(group))
                )
        positions = intercept + sorted(own)
        mixing, slope = mixing[:, positions], ~np.isin(positions, intercept)
        centre, scale = (
            centred * slope * (self._mean @ mixing),
            np.linalg.norm(short @ mixing, axis=0),
        )
        plain = np.array_equal(mixing, np.eye(len(self.names))[:, positions])
        names = [self.names[i] for i in positions]
        return Columns(
            names, positions, centre, np.where(slope, scale, 1.0), None if plain else mixing
        )

    def warnings(self, where: str) -> list[str]:
        lost = [name for i, name in enumerate(self.names) if i not in self.kept]
        return [
            f"The data cannot identify {listing(lost)} in {where}: constant, or collinear with the "
            "other terms. Left out, and not counted among the parameters."
        ] * bool(lost)
