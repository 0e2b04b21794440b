"""Estimating a model by a method's name."""

from inspect import signature
from typing import Any

from bayeslm.errors import check_choice
from bayeslm.inference.maximum.estimation import METHODS
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.type_names.aliases import Options


def estimate_with(model: LatentMarkov, method: str, **options: Any) -> Result:
    """The model's ``sample`` for the method 'nuts', and otherwise its ``fit``."""
    check_choice("method", method, (*METHODS, "nuts"))
    if method == "nuts":
        return model.sample(**options)
    return model.fit(method, **options)


def check_options(function: str, method: str | None, options: Options) -> None:
    """Refuse an option that the method does not take, before it can fail every fit."""
    check_choice("method", method or "map", (*METHODS, "nuts"))
    estimate = LatentMarkov.sample if method == "nuts" else LatentMarkov.fit
    known = [name for name in signature(estimate).parameters if name != "self"]
    for name in options:
        check_choice(f"argument of {function}:", name, known)
