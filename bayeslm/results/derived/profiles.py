"""What each state means: the probabilities of its responses, or their mean."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.families.categorical import Categories
from bayeslm.families.state import NEVER
from bayeslm.likelihood.problem import Response
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


def _mean_rows(structure: Structure, at: Mapping[str, Label] | None) -> list[Response]:
    """One row for each response, at the mean of its covariates but for those that ``at`` sets."""
    panel = structure.panel
    if at:
        panel = replace(panel, dropout="S") if "S" in at else panel
        panel = panel.with_values(at)
    means = []
    for design, response in zip(structure.outcomes, structure.problem.outcomes, strict=True):
        seen = structure.modelled(design.formula, panel)
        if at:
            frame = panel.frame_of_rows(design.formula.covariates, seen)
            response = design.arrays(frame, response.cells)
        # The profile of an observed state is that of a record which is not known to be right.
        response = replace(response, offset=np.where(response.offset > NEVER, response.offset, 0.0))
        means.append(response.average(panel.weights[panel.cells.subject[seen]]))
    return means


class StateProfiles:
    """Call it with ``values`` for one number for each row of ``keys``.

    ``scales`` says for each where a normal interval is symmetric.
    """

    def __init__(self, structure: Structure, at: Mapping[str, Label] | None = None) -> None:
        self.space = space = structure.chain.space
        self.layout = structure.problem.layout
        self._rows = _mean_rows(structure, at)
        # Each state once in each class, whatever the states before it.
        histories = np.arange(space.n_combined) % space.n_histories
        self._shown = np.flatnonzero(histories < space.n_states)

        keys = []
        self.scales: list[str] = []
        for design in structure.outcomes:
            family = design.family
            categories = family.levels if isinstance(family, Categories) else [None]
            for category in categories:
                for k in self._shown:
                    keys.append(
                        (design.name, category, space.state_of[k] + 1, space.class_of[k] + 1)
                    )
                    self.scales.append(
                        family.link if family.link in ("identity", "log") else "logit"
                    )
        frame = pd.DataFrame(keys, columns=["response", "category", "state", "class"], dtype=object)
        self.keys = frame.astype({"state": int, "class": int})
        if space.n_classes == 1:
            self.keys = self.keys.drop(columns="class")

    def __call__(self, values: Floats) -> Floats:
        pairs = zip(self._rows, self.layout.split(values).responses, strict=False)
        means = np.concatenate([r.family.mean(*r.predictors(self.space, own)) for r, own in pairs])
        by_node = means.reshape(len(means), self.space.n_nodes, -1)
        node_weights = np.exp(self.space.nodes.log_weights(None)[0])
        return (node_weights @ by_node)[:, self._shown].ravel()

    def wide(self, figures: Floats) -> pd.DataFrame:
        """A row for each response and category, and a column for each state."""
        n_columns = len(self._shown)
        first = self.keys.iloc[:n_columns]
        columns = "state " + first["state"].astype(str)
        if "class" in first:
            columns += ", class " + first["class"].astype(str)
        titles = [self._title(row) for row in range(0, len(self.keys), n_columns)]
        rows = pd.Index(titles, name="of")
        return pd.DataFrame(figures.reshape(-1, n_columns), rows, columns.tolist()).reset_index()

    def _title(self, row: int) -> str:
        name = self.keys["response"].iloc[row]
        category = self.keys["category"].iloc[row]
        if category is not None:
            return f"P({name} = {category})"
        return f"P({name})" if self.scales[row] == "logit" else f"mean({name})"
