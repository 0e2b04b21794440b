"""Seeds. Every random result records the one it used, so that it can be repeated."""

import secrets

import numpy as np

from bayeslm.aliases import Seed
from bayeslm.errors import check_count


def resolve_seed(seed: Seed) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    check_count("seed", seed, least=0)
    return int(seed)


def stream(seed: Seed, *path: int) -> np.random.Generator:
    """An independent generator for each path under one seed."""
    return np.random.default_rng(np.random.SeedSequence(resolve_seed(seed), spawn_key=path))
