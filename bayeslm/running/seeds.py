"""Seeds. Every random result records the one it used, so that it can be repeated."""

import secrets
from enum import IntEnum

import numpy as np

from bayeslm.errors import check_count
from bayeslm.type_names.aliases import Seed


class Stream(IntEnum):
    """The uses of one seed. A number never changes, so that a seed gives what it always gave."""

    STARTS = 0
    PERTURBED_STARTS = 1
    SUBSAMPLE = 2
    BOOTSTRAP = 3
    CHAIN_STARTS = 4
    NUTS = 5
    WARM_UP = 24
    STATE_SHARES = 6
    PREDICTIVE_CHECK = 7
    RESIDUALS = 8
    POPULATION_WEIGHTS = 9
    IMPUTATION = 10
    MMRM_IMPUTATION = 11
    PARAMETER_DRAWS = 12
    RESAMPLING = 13
    MODE_MIXING = 14
    POSTERIOR_PREDICTIVE = 15
    PREDICTION = 16
    HISTORIES = 17
    ATTENDANCE = 18
    RATIO_TEST = 30
    NODES = 31


def resolve_seed(seed: Seed) -> int:
    """The seed as a number: the one given, one from a given generator, or a new one."""
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    check_count("seed", seed, least=0)
    return int(seed)


def stream(seed: Seed, *path: int) -> np.random.Generator:
    """An independent generator for each path under one seed."""
    return np.random.default_rng(np.random.SeedSequence(resolve_seed(seed), spawn_key=path))
