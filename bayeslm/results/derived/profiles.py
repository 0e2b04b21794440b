"""What each state means: the probabilities of its responses, or their mean."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.families.categorical import Categories
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


class StateProfiles:
    """Call it with ``values`` for one number for each row of ``keys``."""

    def __init__(self, structure: Structure, at: Mapping[str, Label] | None = None) -> None:
        self.space, self.layout = structure.problem.space, structure.problem.layout
        panel = structure.panel
        if at:
            panel = replace(panel, dropout="S") if "S" in at else panel
            panel = panel.with_values(at)
        self._averages = []
        for design, response in zip(structure.outcomes, structure.problem.responses, strict=False):
            seen = structure.modelled(design.formula, panel)
            if at:
                response = design.arrays(
                    panel.frame_of_rows(design.formula.covariates, seen), response.cells
                )
            self._averages.append(response.average(panel.weights[panel.cells.subject[seen]]))
        space, rows, self.scales = self.space, [], list[str]()
        self._shown = np.flatnonzero(
            np.arange(space.n_combined) % space.n_histories < space.n_states
        )
        for design in structure.outcomes:
            family = design.family
            for category in family.levels if isinstance(family, Categories) else [None]:
                rows += [
                    (design.name, category, space.state_of[k] + 1, space.class_of[k] + 1)
                    for k in self._shown
                ]
                self.scales += [
                    family.link if family.link in ("identity", "log") else "logit"
                ] * len(self._shown)
        keys = pd.DataFrame(rows, columns=["response", "category", "state", "class"], dtype=object)
        self.keys = keys.astype({"state": int, "class": int}).iloc[:, : 3 + (space.n_classes > 1)]

    def __call__(self, values: Floats) -> Floats:
        pairs = zip(self._averages, self.layout.split(values).responses, strict=False)
        means = np.concatenate([r.family.mean(*r.predictors(self.space, own)) for r, own in pairs])
        by_node = means.reshape(len(means), self.space.n_nodes, -1)
        return (np.exp(self.space.node_log_weights) @ by_node)[:, self._shown].ravel()

    def wide(self, figures: Floats) -> pd.DataFrame:
        """A row for each response and category, and a column for each state."""
        count, keys = len(self._shown), self.keys
        names = [
            f"state {row[0]}" + "".join(f", class {c}" for c in row[1:])
            for row in keys.iloc[:count, 2:].to_numpy()
        ]
        what = [
            f"P({name} = {category})"
            if category is not None
            else f"{'P' if scale == 'logit' else 'mean'}({name})"
            for name, category, scale in zip(
                keys["response"], keys["category"], self.scales, strict=True
            )
        ]
        return pd.DataFrame(
            figures.reshape(-1, count), pd.Index(what[::count], name="of"), names
        ).reset_index()
