"""The responses given the covariates alone, where none depends on another and nobody leaves.

The states and the random effects are then independent, and all that the effects add to one linear
predictor is a single normal. So the chain runs once, and one axis of nodes serves any number of effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.forecast.setting import Adjust, Setting
from bayeslm.forecast.unseen import Mixture
from bayeslm.likelihood.course import state_probs
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats


@dataclass(frozen=True, eq=False)
class MarginalMeans:
    """Its mixtures have the right means, however their linear predictors are shifted."""

    setting: Setting

    @cached_property
    def _without_effects(self) -> Problem:
        return self.setting.problem.with_nodes(Nodes())

    @cached_property
    def _axis(self) -> tuple[Floats, Floats]:
        """The nodes of a standard normal, and their weights."""
        nodes = Nodes(n_effects=1, prior_count=self.setting.problem.space.nodes.prior_count)
        return nodes.points[:, 0], np.exp(nodes.log_weights(None)[0])

    def _mixture(self, values: Floats, index: int, probs: Floats) -> Mixture:
        problem = self.setting.problem
        response = problem.outcomes[index]
        params = problem.layout.split(values).responses[index]
        eta, extra = response.predictors(self._without_effects.space, params)
        probs = probs[:, response.cells]
        # Under the identity link the effects, whose mean is 0, change no mean.
        if problem.space.nodes.n_effects and response.family.link != "identity":
            points, weights = self._axis
            added = points[:, None] * response.effect_sds(problem.space, params)[0]
            eta = np.reshape(added[:, None] + eta[0], (1, -1, len(response.y)))
            extra = np.tile(extra, (1, len(points), 1))
            probs = np.reshape(weights[:, None, None] * probs, eta.shape[1:])
        return Mixture(
            family=response.family,
            eta=eta,
            extra=extra,
            trials=response.trials,
            probs=probs,
            survival=np.ones(len(response.y)),
        )

    def walk(self, values: Floats, adjust: Adjust) -> None:
        """Show ``adjust`` every row of each response that has a single linear predictor."""
        probs = state_probs(self._without_effects, values)
        rows = np.arange(len(self.setting.rows.numbers))
        for index, response in enumerate(self.setting.problem.outcomes):
            if len(response.family.predictor_labels) == 1:
                adjust(index, rows, self._mixture(values, index, probs))
