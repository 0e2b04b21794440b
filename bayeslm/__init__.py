"""Latent Markov models for longitudinal data with non-ignorable dropout.

The names here, and what the manual says of them, are the public interface. Modules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Imported on first use, so that `bayeslm --help` does not wait for NumPy.
_HOMES = {
    "LatentMarkov": "model",
    "Fit": "results.fit",
    "Posterior": "results.posterior",
    "load": "results.loading",
    "read_data": "data.reading",
    "select": "analysis.selection",
    "compare": "analysis.selection",
    "predictive_check": "analysis.checks",
    "prior_sensitivity": "analysis.power_scaling",
    "pseudo_residuals": "analysis.residuals",
    "predict": "analysis.prediction",
    "marginal_means": "analysis.effects",
    "contrasts": "analysis.effects",
    "impute": "analysis.imputation",
    "tipping_point": "analysis.tipping",
    "pool": "analysis.pooling",
    "sensitivity": "analysis.sensitivity_analysis",
    "write_report": "report.page",
    "InputError": "errors",
    "FitWarning": "errors",
}
_MODULES = ("datasets", "paper", "plots")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from bayeslm.model import LatentMarkov as LatentMarkov


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"bayeslm.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"bayeslm.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("bayeslm")
    raise AttributeError(f"module 'bayeslm' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
