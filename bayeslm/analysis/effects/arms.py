"""The groups of subjects that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.data.columns import sorted_levels
from bayeslm.data.names import quoted
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError, check_choice, name_rows, unknown
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

CONTRASTS = ("difference", "ratio")
_MOST_ARMS = 20


@dataclass(frozen=True, eq=False)
class Arms:
    """The groups that a column forms. With no column, everybody is in one."""

    name: str | None
    levels: list[Label]
    of_subject: Ints

    @classmethod
    def of(cls, panel: Panel, by: str | None) -> "Arms":
        if by is None:
            return cls(None, ["all"], np.zeros(len(panel.subjects), np.int64))
        columns = [name for name in panel.rows if name not in (panel.subject, panel.time)]
        if by not in columns:
            raise InputError(
                f"{unknown('column of the model', by, columns)} An arm must be in one of its "
                "formulas."
            )
        column = panel.rows[by]
        levels = sorted_levels(column)
        codes = pd.Index(levels).get_indexer(pd.Index(column))
        arms = pd.Series(codes).groupby(panel.cells.subject).max().to_numpy()
        own = arms[panel.cells.subject]
        unclear = ((codes >= 0) & (codes != own)) | (own < 0)
        if unclear.any():
            raise InputError(
                f"An arm must have one value for each subject, but '{by}' does not in "
                f"{name_rows(column.index[unclear])}."
            )
        if len(levels) > _MOST_ARMS:
            raise InputError(
                f"'{by}' has {len(levels):,} values; at most {_MOST_ARMS} arms can be compared."
            )
        return cls(by, levels, arms)

    def position(self, level: Label) -> int:
        return position_among(self.levels, level, f"value of {self.name}")

    def against(self, reference: Label) -> tuple[int, list[int]]:
        """The reference arm, which is the first by default, and the others."""
        if len(self.levels) < 2:
            raise InputError(f"There is nothing to compare: {self.name} has one value.")
        base = 0 if reference is None else self.position(reference)
        return base, [arm for arm in range(len(self.levels)) if arm != base]

    @cached_property
    def indicators(self) -> Bools:
        """(subjects, arms)."""
        return self.of_subject[:, None] == np.arange(len(self.levels))


def position_among(levels: Sequence[Label], value: Label, kind: str) -> int:
    """A value's position, also if it is given as text, as on the command line."""
    for position, level in enumerate(levels):
        spellings = (str(level), str(level).removesuffix(".0").removesuffix(" 00:00:00"))
        if level == value or str(value) in spellings:
            return position
    raise unknown(kind, value, levels)


def occasion_position(panel: Panel, occasion: Label) -> int:
    """Where arms are compared: at the last occasion by default."""
    occasions = list(panel.occasions)
    return (
        len(occasions) - 1 if occasion is None else position_among(occasions, occasion, "occasion")
    )


def check_contrast(kind: str) -> None:
    if "odds" in str(kind).lower():  # 'ratio' is the nearest spelling, and means something else.
        raise InputError(
            f"kind cannot be {kind!r}. It is 'difference' or 'ratio', of the means, so 'ratio' is a "
            "risk ratio. In a trial's table, the column coef is the log odds ratio."
        )
    check_choice("kind of contrast", kind, CONTRASTS)


def check_ratio(means: Floats) -> None:
    if means.min() <= 0:
        raise InputError(
            "A ratio is not supported for means that are 0 or negative. Use the difference."
        )


def arm_term(panel: Panel, arms: Arms) -> str:
    """The term that gives each arm an effect of its own."""
    is_dose = len(arms.levels) > 2 and panel.rows[arms.name].dtype.kind != "O"
    return f"C({quoted(str(arms.name))})" if is_dose else quoted(str(arms.name))
