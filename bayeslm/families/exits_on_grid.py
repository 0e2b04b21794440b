"""Leaving at an occasion of a grid, where it is not certain that the subject could have left.

It is no family for a user's response. ``trials`` is the chance that an exit was possible at all.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.families.base import Density, Family, TileKernel
from bayeslm.families.categorical import Categorical
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

# A hazard's y before a late entry. All that is known there is that no terminal exit happened.
SURVIVED = -1.0


@dataclass(frozen=True)
class PartlyAtRisk(Categorical):
    """A multinomial logit of the reasons against staying, which operates with some chance."""

    terminal: tuple[bool, ...] = ()  # of the reasons
    has_trials = True

    def _agreement(self, y: Floats, trials: Floats) -> Floats:
        """(staying and the reasons, 1, rows) the chance of what was seen, given each of those."""
        stayed = np.where(np.arange(len(self.levels))[:, None] == 0, 1.0, 1 - trials)
        ends_life = np.append(False, self.terminal)[:, None]
        survived = np.where(ends_life, 1 - trials, 1.0)
        left = self._indicators(y)[:, 0]
        return np.select([y == SURVIVED, y == 0], [survived, stayed], left)[:, None]

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        logits = np.concatenate([np.zeros_like(eta[:1]), eta])
        log_probs = special.log_softmax(logits, axis=0)
        with np.errstate(divide="ignore"):
            log_joint = log_probs + np.log(self._agreement(y, trials))
        log_density = np.logaddexp.reduce(log_joint, axis=0)
        d_eta = np.exp(log_joint[1:] - log_density) - np.exp(log_probs[1:])
        return Density(log_density, d_eta, d_eta[:0])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        logits = pt.concatenate([pt.zeros_like(eta[:1]), eta])
        log_agreement = np.log(np.maximum(self._agreement(y, trials), 1e-300))
        return pt.logsumexp(pt.special.log_softmax(logits, axis=0) + log_agreement, axis=0)

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        return Family.tile_kernel(self, y, trials)
