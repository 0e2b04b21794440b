"""Overdispersed counts, with variance mean + mean^2 / size."""

from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.aliases import Tensor
from bayeslm.arrays import Floats
from bayeslm.families.base import Density
from bayeslm.families.links import LINKS
from bayeslm.families.poisson import Counts
from bayeslm.families.sample import Sampled


class NegativeBinomial(Counts):
    name = "negative_binomial"
    extra_block = "size"
    has_dispersion = True

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log([2.0])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        size = np.exp(extra[0])
        tails = LINKS["logit"].tails(eta[0] - extra[0])
        # The special functions dominate the cost, and counts take few distinct values.
        counts, which = np.unique(y, return_inverse=True)
        constant = -special.betaln(size, counts + 1) - np.log(size + counts)
        d_constant = special.digamma(counts + size) - special.digamma(size)
        d_eta = y * tails.d_log_p + size * tails.d_log_q
        d_extra = size * (d_constant[..., which] + tails.log_q) - d_eta
        log_density = constant[..., which] + y * tails.log_p + size * tails.log_q
        return Density(log_density, d_eta[None], d_extra[None])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        size = pt.exp(extra[0])
        log_p, log_q = LINKS["logit"].symbolic(pt, eta[0] - extra[0])
        constant = pt.gammaln(size + y) - pt.gammaln(size) - special.gammaln(y + 1)
        return constant + log_p * y + size * log_q

    def cdf(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Floats:
        below = special.betainc(np.exp(extra[0]), y + 1, special.expit(extra[0] - eta[0]))
        return np.where(y < 0, 0.0, below)

    def sample(
        self, rng: np.random.Generator, eta: Floats, extra: Floats, trials: Floats
    ) -> Floats:
        return self.draw_counts(rng, rng.gamma(np.exp(extra[0]), np.exp(eta[0] - extra[0])))
