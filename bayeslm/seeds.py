"""Seeds. Every random result records the one it used, so that it can be repeated."""

import secrets

import numpy as np

from bayeslm.errors import check_count


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    check_count("seed", seed, least=0)
    return int(seed)


def stream(seed: int | None, *path: int) -> np.random.Generator:
    """An independent generator for each path under one seed."""
    return np.random.default_rng(np.random.SeedSequence(resolve_seed(seed), spawn_key=path))
