"""Linear constraints on the parameters: fixed values, equal ones, and terms that a move lacks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayeslm.type_names.arrays import Bools, Floats, Ints


class Constraints(NamedTuple):
    """``matrix @ values == targets``."""

    matrix: Floats  # (constraints, size of values)
    targets: Floats
    own: Ints  # the element of ``values`` that each constraint is about

    def survive(self, permutation: Ints) -> bool:
        """Whether values that meet the constraints still do so in another order."""
        before = np.column_stack([self.matrix, self.targets])
        after = np.column_stack([self.matrix[:, permutation], self.targets])
        misfit = after.T - before.T @ np.linalg.lstsq(before.T, after.T)[0]
        return bool(np.abs(misfit).max(initial=0) <= 1e-8 * np.abs(before).max(initial=0))

    def correction(self, roots: Floats, is_default: Bools) -> Floats:
        """(size, constraints) G, such that ``x - G @ (matrix @ x - targets)`` meets the constraints.

        If x is normal with the covariance ``roots @ roots.T``, the result is x given the
        constraints. The columns of ``roots`` that are not ``is_default`` have priors of the user's,
        and give way only where the others cannot.
        """
        pulls = self.matrix @ roots
        norms = np.linalg.norm(pulls, axis=1)
        pulls = pulls / norms[:, None]
        pulls[np.abs(pulls) < 1e-12] = 0.0
        by_default = np.where(is_default, pulls, 0.0)
        out_of_reach = linalg.null_space(by_default.T, rcond=1e-10).T
        by_custom = np.linalg.pinv(out_of_reach @ (pulls - by_default)) @ out_of_reach
        remainder = np.eye(len(pulls)) - pulls @ by_custom
        steps = by_custom + np.linalg.pinv(by_default, rcond=1e-10) @ remainder
        return np.asarray(roots @ steps / norms)


def constraints_of(
    to_user: Floats, absent: Ints, fixed: Mapping[int, float], equal: Sequence[Sequence[int]]
) -> Constraints:
    """The absent coefficients first. ``to_user[i] @ values`` is element i on the user's scale."""
    rows = [to_user[position] for position in (*absent, *fixed)]
    targets = [0.0 for _ in absent] + list(fixed.values())
    own = [*absent, *fixed]
    for first, *others in equal:
        for position in others:
            rows.append(to_user[position] - to_user[first])
            targets.append(0.0)
            own.append(position)
    matrix = np.reshape(rows, (len(rows), to_user.shape[1]))
    return Constraints(matrix, np.array(targets), np.array(own, np.int64))


def merged_groups(groups: Sequence[Sequence[int]]) -> list[list[int]]:
    """The groups, with any that share a member made one."""
    merged: list[set[int]] = []
    for group in map(set, groups):
        overlapping = [other for other in merged if other & group]
        merged = [other for other in merged if not other & group]
        merged.append(group.union(*overlapping))
    return [sorted(group) for group in merged]
