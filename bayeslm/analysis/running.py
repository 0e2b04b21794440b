"""Estimating a model by a method's name."""

from typing import Any

from bayeslm.errors import check_choice
from bayeslm.inference.estimation import METHODS
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result


def estimate_with(model: LatentMarkov, method: str, **options: Any) -> Result:
    check_choice("method", method, (*METHODS, "nuts"))
    return model.sample(**options) if method == "nuts" else model.fit(method, **options)
