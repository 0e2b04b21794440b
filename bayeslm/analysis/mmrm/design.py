"""An MMRM's design in a compact and well-conditioned form.

Most columns of a trial's design repeat from visit to visit: the arm, the baseline, a centre. So the
design at each visit is written as a few *features* of the subjects, times a table of loadings.
"""

from dataclasses import dataclass

import numpy as np

from bayeslm.type_names.arrays import Bools, Floats

_NEGLIGIBLE = 1e-9  # a singular value, as a share of the largest


@dataclass(frozen=True, eq=False)
class CompactDesign:
    """The design at visit t, times ``basis``, is ``features @ loadings[t]``.

    The basis makes the observed rows orthonormal, and leaves out what they do not identify.
    """

    features: Floats  # (subjects, features)
    loadings: Floats  # (visits, features, basis vectors)
    basis: Floats  # (columns of the design, basis vectors)
    unidentified: Floats  # (columns of the design, directions that change no observed row)
    column_sizes: Floats
    log_determinant: float  # of the observed rows' cross-products, in the user's coding

    @classmethod
    def of(cls, design: Floats, seen: Bools) -> "CompactDesign":
        """From a (subjects, visits, columns) design, of which the ``seen`` rows are observed."""
        features, loadings = _as_features(design)
        triangles = [np.linalg.qr(features[at_visit], mode="r") for at_visit in seen.T]
        observed = np.vstack([part @ own for part, own in zip(triangles, loadings, strict=True)])
        # Sizes over all rows, so that a column that is only ever unseen stays next to nothing.
        sizes = np.linalg.norm(loadings, axis=(0, 1))
        sizes[sizes == 0] = 1.0
        _, singular, axes = np.linalg.svd(np.linalg.qr(observed / sizes, mode="r"))
        rank = int((singular > _NEGLIGIBLE * singular[0]).sum())
        directions = axes.T / sizes[:, None]
        basis = directions[:, :rank] / singular[:rank]
        return cls(
            features=features,
            loadings=loadings @ basis,
            basis=basis,
            unidentified=directions[:, rank:],
            column_sizes=sizes,
            log_determinant=2 * float(np.log(singular[:rank]).sum() + np.log(sizes).sum()),
        )

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def is_estimable(self, rows: Floats) -> Bools:
        """Whether the observed rows determine each of these combinations of the coefficients."""
        unknown = np.linalg.norm(rows @ self.unidentified, axis=-1)
        return unknown <= 1e-7 * np.linalg.norm(rows / self.column_sizes, axis=-1)


def _as_features(design: Floats) -> tuple[Floats, Floats]:
    """Orthonormal features of the subjects, and their (visits, features, columns) loadings."""
    _, n_visits, n_columns = design.shape
    distinct: dict[bytes, int] = {}
    source = np.empty((n_visits, n_columns), np.int64)
    for visit in range(n_visits):
        for position, column in enumerate(np.ascontiguousarray(design[:, visit].T)):
            source[visit, position] = distinct.setdefault(column.tobytes(), len(distinct))
    columns = np.column_stack([np.frombuffer(content) for content in distinct])
    sizes = np.linalg.norm(columns, axis=0)
    axes, singular, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    features = axes[:, singular > 1e-13 * singular[0]]
    return features, (features.T @ columns)[:, source].transpose(1, 0, 2)
