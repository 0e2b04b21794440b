"""Overdispersed counts, with variance mean + mean^2 / size."""

import math
from types import ModuleType

import numpy as np
from scipy import special

from bayeslm.families.base import Density, TileKernel
from bayeslm.families.links import LINKS
from bayeslm.families.poisson import CountFamily
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import exp, load, maximum, store, where
from bayeslm.numerics.scaling import exponentiate, log1p
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


def _constant_and_slope(size: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The log-density's constant and its derivative in the size.

    They are costly, and counts take few values, so callers pass the distinct ones.
    """
    constant = -special.betaln(size, counts + 1) - np.log(size + counts)
    return constant, special.digamma(counts + size) - special.digamma(size)


@kernel
def _tiles(
    y: Floats,
    constant: Floats,
    d_constant: Floats,
    seen: Floats,
    extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    d_extra: Floats,
) -> None:
    for k in range(len(emission)):
        own = k % len(extra)
        log_size = extra[own, 0]
        size = math.exp(log_size)
        for s in range(len(y)):
            count = load(y, s)
            # The count is that of successes before ``size`` failures, at this logit of success.
            logit = load(eta, (0, k, s)) - log_size
            small_odds = exp(0.0 - maximum(0.0 - logit, logit))
            log_q = 0.0 - log1p(small_odds) - maximum(0.0, logit)
            larger_chance = load(seen, s) / (1.0 + small_odds)
            d_eta = larger_chance * where(
                logit, count * small_odds - size, count - size * small_odds
            )
            log_density = load(constant, (own, s)) + count * (logit + log_q) + size * log_q
            d_log_size = (load(d_constant, (own, s)) + log_q) * size * load(seen, s) - d_eta
            store(emission, (k, s), log_density)
            store(eta, (0, k, s), d_eta)
            store(d_extra, (0, k, s), d_log_size)
    exponentiate(emission, seen, log_scale)


class NegativeBinomial(CountFamily):
    """Counts with the mean exp(eta). The extra parameter is the log of the size."""

    name = "negative_binomial"
    extra_block = "size"
    has_dispersion = True

    def extra_centre(self, sample: Sampled) -> Floats:
        return np.log([2.0])

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        size = np.exp(extra[0])
        tails = LINKS["logit"].tails(eta[0] - extra[0])
        counts, which = np.unique(y, return_inverse=True)
        constant, d_constant = _constant_and_slope(size, counts)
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

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        counts, which = np.unique(y, return_inverse=True)

        def run(seen: Floats, extra: Floats, *rest: Floats) -> None:
            with np.errstate(all="ignore"):
                constant, d_constant = _constant_and_slope(np.exp(extra), counts)
            constant = constant.take(which, axis=1, mode="clip")
            d_constant = d_constant.take(which, axis=1, mode="clip")
            _tiles(y, constant, d_constant, seen, extra, *rest)

        return run
