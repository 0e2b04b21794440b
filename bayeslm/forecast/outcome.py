"""Which number summarises a response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_choice, listing
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categorical
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


def response_position(structure: Structure, response: str | None) -> int:
    """The number of the named response. A lone one needs no name."""
    names = structure.formulas.response_names
    if response is None and len(names) > 1:
        raise InputError(
            f"The model has several responses. Choose one with response: {listing(names)}."
        )
    check_choice("response", response or names[0], names)
    return names.index(response or names[0])


@dataclass(frozen=True, eq=False)
class Outcome:
    """One number for a response: its mean, a category's probability, or an ordinal mean score."""

    index: int
    label: str
    scores: Floats  # of the family's outcomes
    scale: str  # where a normal interval for it is symmetric

    @classmethod
    def of(
        cls, index: int, name: str, family: Family, column: pd.Series | None, category: Label
    ) -> "Outcome":
        """In an ordinal ``column``, a level that nobody has keeps its place among the scores."""
        labels = family.outcome_labels
        if len(labels) == 1:
            if category is not None:
                raise InputError(f"category is not supported with the {family.name} family.")
            if family.link in ("identity", "log"):
                return cls(index, f"mean of {name}", np.ones(1), family.link)
            return cls(index, f"probability of {name}", np.ones(1), "logit")
        if category is not None:
            check_choice(f"category of {name}", str(category), labels)
            scores = (np.array(labels) == str(category)).astype(float)
            return cls(index, f"probability of {name} = {category}", scores, "logit")
        if isinstance(family, Categorical):
            raise InputError(
                f"A categorical response has no mean. Choose one with category: {listing(labels)}."
            )
        levels = pd.Index(family.levels)
        if levels.dtype.kind not in "iuf":
            declared = levels
            if column is not None and column.dtype == "category":
                declared = column.cat.categories
            levels = declared.get_indexer(levels) + 1
        return cls(index, f"mean score of {name}", np.array(levels, float), "identity")

    @classmethod
    def choose(cls, structure: Structure, response: str | None, category: Label) -> "Outcome":
        index = response_position(structure, response)
        design = structure.outcomes[index]
        column = structure.panel.rows[design.name] if structure.spec.edition > 1 else None
        return cls.of(index, design.name, design.family, column, category)

    @classmethod
    def ordered(cls, structure: Structure, index: int) -> "Outcome":
        """One that rises with the linear predictor, for a response that has just one."""
        design = structure.outcomes[index]
        last = design.family.levels[-1] if isinstance(design.family, Categorical) else None
        return cls.choose(structure, design.name, last)

    def mean(self, family: Family, eta: Floats, extra: Floats) -> Floats:
        means = family.mean(eta, extra)
        if len(means) == 1:
            return self.scores[0] * means[0]
        return np.tensordot(self.scores, means, 1)

    def of_responses(self, y: Floats, trials: Floats) -> Floats:
        """Its value for each response, or NaN for one that is missing or names no single level."""
        if len(self.scores) == 1:
            return y / trials
        positions = np.where(y < len(self.scores), y, len(self.scores)).astype(np.int64)
        return np.append(self.scores, np.nan)[positions]
