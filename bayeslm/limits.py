"""Size limits. Each is checked before the memory that it guards is allocated."""

from bayeslm.errors import InputError

LIMITS = {
    "states": 30,
    "combined states": 120,
    "quadrature nodes": 2_000,
    "occasions": 100_000,
    "factor levels": 500,
    "response categories": 50,
    "parameters": 2_000,
    "formula characters": 5_000,
    "array cells": 1_000_000_000,
    "file bytes": 8 * 2**30,
}


def check_limit(kind: str, size: int, what: str, advice: str = "") -> None:
    """Refuse a size above its limit. ``what`` has that size, and begins the message."""
    if size > LIMITS[kind]:
        raise InputError(
            f"{what} has {size:,} {kind}; the limit is {LIMITS[kind]:,}. {advice}".strip()
        )
