"""Estimating a model by a method's name."""

from inspect import signature
from typing import Any

from bayeslm.errors import check_choice
from bayeslm.inference.maximum.estimation import METHODS
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.type_names.aliases import Options


def estimate_with(model: LatentMarkov, method: str, **options: Any) -> Result:
    check_choice("method", method, (*METHODS, "nuts"))
    return model.sample(**options) if method == "nuts" else model.fit(method, **options)


def check_options(function: str, method: str | None, options: Options) -> None:
    """Before any fit, so that a misspelt option does not fail every one of them."""
    check_choice("method", method or "map", (*METHODS, "nuts"))
    known = signature(LatentMarkov.sample if method == "nuts" else LatentMarkov.fit).parameters
    for name in options:
        check_choice(f"argument of {function}:", name, [*known][1:])
