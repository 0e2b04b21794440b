"""Which number summarises a response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_choice, listing
from bayeslm.families.base import Family
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


def response_position(structure: Structure, response: str | None) -> int:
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
    def choose(cls, structure: Structure, response: str | None, category: Label) -> "Outcome":
        index = response_position(structure, response)
        name, family = structure.designs[index].name, structure.designs[index].family
        labels = family.outcome_labels
        if len(labels) == 1:
            if category is not None:
                raise InputError(f"category is not supported with the {family.name} family.")
            scale = {"identity": "identity", "log": "log"}.get(family.link, "logit")
            return cls(
                index,
                f"probability of {name}" if scale == "logit" else f"mean of {name}",
                np.ones(1),
                scale,
            )
        if category is not None:
            check_choice(f"category of {name}", str(category), labels)
            return cls(
                index,
                f"probability of {name} = {category}",
                1.0 * (np.array(labels) == str(category)),
                "logit",
            )
        if family.name == "categorical":
            raise InputError(
                f"A categorical response has no mean. Choose one with category: {listing(labels)}."
            )
        scores, column = pd.Index(family.levels), structure.panel.rows[name]
        if scores.dtype.kind not in "iuf":  # A level that nobody has keeps its place.
            keeps_places = column.dtype == "category" and structure.spec.edition > 1
            declared = column.cat.categories if keeps_places else scores
            scores = declared.get_indexer(scores) + 1
        return cls(index, f"mean score of {name}", np.array(scores, float), "identity")

    @classmethod
    def ordered(cls, structure: Structure, index: int) -> "Outcome":
        """One that rises with the linear predictor of a response that has just one."""
        design = structure.designs[index]
        last = design.family.levels[-1] if design.family.name == "categorical" else None
        return cls.choose(structure, design.name, last)

    def mean(self, family: Family, eta: Floats, extra: Floats) -> Floats:
        means = family.mean(eta, extra)
        return self.scores[0] * means[0] if len(means) == 1 else np.tensordot(self.scores, means, 1)

    def of_responses(self, y: Floats, trials: Floats) -> Floats:
        return y / trials if len(self.scores) == 1 else self.scores[y.astype(np.int64)]
