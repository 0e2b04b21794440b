"""Which number summarises a response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.aliases import Label
from bayeslm.arrays import Floats
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_choice, listing


@dataclass(frozen=True, eq=False)
class Outcome:
    """One number for a response: its mean, a category's probability, or an ordinal mean score."""

    index: int
    label: str
    scores: Floats  # of the family's outcomes
    scale: str  # where a normal interval for it is symmetric

    @classmethod
    def choose(cls, structure: Structure, response: str | None, category: Label) -> "Outcome":
        names = structure.formulas.response_names
        if response is None and len(names) > 1:
            raise InputError(
                f"The model has several responses. Choose one with response: {listing(names)}."
            )
        check_choice("response", response or names[0], names)
        index = names.index(response or names[0])
        name, family = names[index], structure.designs[index].family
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
        numeric = pd.Index(family.levels).dtype.kind in "iuf"
        return cls(
            index,
            f"mean score of {name}",
            np.array(family.levels if numeric else range(1, len(labels) + 1), float),
            "identity",
        )

    def of_responses(self, y: Floats, trials: Floats) -> Floats:
        return y / trials if len(self.scores) == 1 else self.scores[y.astype(np.int64)]
