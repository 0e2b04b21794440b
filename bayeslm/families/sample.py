"""A response's observed values, and their statistics with each row counted as often as its weight."""

from typing import NamedTuple

import numpy as np

from bayeslm.type_names.arrays import Floats


def quantile(values: Floats, weights: Floats, share: float) -> float:
    """A weighted quantile: what ``np.quantile`` would give if each value were repeated by its weight."""
    order = np.argsort(values)
    ends = np.cumsum(weights[order] / min(weights.min(), 1.0))
    rank = share * (ends[-1] - 1)
    nearest = np.searchsorted(ends, [np.floor(rank), np.ceil(rank)], side="right")
    low, high = values[order[np.minimum(nearest, len(order) - 1)]]
    return float(low + (high - low) * (rank % 1))


class Sampled(NamedTuple):
    """The observed rows of one response, from which a family finds its typical parameters."""

    y: Floats
    trials: Floats
    offset: Floats
    weights: Floats

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def sd(self, values: Floats) -> float:
        return self.mean((values - self.mean(values)) ** 2) ** 0.5

    def quantile(self, values: Floats, share: float) -> float:
        return quantile(values, self.weights, share)
