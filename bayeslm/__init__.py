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
    "load": "analysis.trial.saving",
    "read_data": "data.reading.files",
    "select": "analysis.selection.choosing",
    "compare": "analysis.selection.comparison",
    "predictive_check": "analysis.checks.predictive",
    "prior_sensitivity": "analysis.checks.power_scaling",
    "prevalence": "analysis.checks.prevalence",
    "pseudo_residuals": "analysis.checks.residuals",
    "predict": "analysis.effects.prediction",
    "marginal_means": "analysis.effects.marginal",
    "contrasts": "analysis.effects.marginal",
    "cumulative_incidence": "analysis.effects.marginal",
    "impute": "analysis.imputation.imputing",
    "tipping_point": "analysis.trial.tipping",
    "pool": "analysis.imputation.pooling",
    "sensitivity": "analysis.trial.sensitivity",
    "analyse_trial": "analysis.trial.whole_trial",
    "write_report": "report.page",
    "Bootstrap": "results.bootstrap",
    "Summary": "results.presentation.summary",
    "Classification": "results.derived.classification",
    "Priors": "bayes.priors",
    "Selection": "analysis.selection.choosing",
    "Imputations": "analysis.imputation.completed_data",
    "Sensitivity": "analysis.trial.comparison",
    "TippingPoint": "analysis.trial.tipping_search",
    "TrialAnalysis": "analysis.trial.trial_analysis",
    "InputError": "errors",
    "FitWarning": "errors",
    "silence": "errors",
    "WARNING_CODES": "warning_codes",
}
_MODULES = ("datasets", "paper", "plots")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:  # For editors, which cannot follow __getattr__.
    from bayeslm.analysis.checks.power_scaling import prior_sensitivity as prior_sensitivity
    from bayeslm.analysis.checks.predictive import predictive_check as predictive_check
    from bayeslm.analysis.checks.prevalence import prevalence as prevalence
    from bayeslm.analysis.checks.residuals import pseudo_residuals as pseudo_residuals
    from bayeslm.analysis.effects.marginal import contrasts as contrasts
    from bayeslm.analysis.effects.marginal import cumulative_incidence as cumulative_incidence
    from bayeslm.analysis.effects.marginal import marginal_means as marginal_means
    from bayeslm.analysis.effects.prediction import predict as predict
    from bayeslm.analysis.imputation.completed_data import Imputations as Imputations
    from bayeslm.analysis.imputation.imputing import impute as impute
    from bayeslm.analysis.imputation.pooling import pool as pool
    from bayeslm.analysis.selection.choosing import Selection as Selection
    from bayeslm.analysis.selection.choosing import select as select
    from bayeslm.analysis.selection.comparison import compare as compare
    from bayeslm.analysis.trial.comparison import Sensitivity as Sensitivity
    from bayeslm.analysis.trial.saving import load as load
    from bayeslm.analysis.trial.sensitivity import sensitivity as sensitivity
    from bayeslm.analysis.trial.tipping import tipping_point as tipping_point
    from bayeslm.analysis.trial.tipping_search import TippingPoint as TippingPoint
    from bayeslm.analysis.trial.trial_analysis import TrialAnalysis as TrialAnalysis
    from bayeslm.analysis.trial.whole_trial import analyse_trial as analyse_trial
    from bayeslm.bayes.priors import Priors as Priors
    from bayeslm.data.reading.files import read_data as read_data
    from bayeslm.errors import FitWarning as FitWarning
    from bayeslm.errors import InputError as InputError
    from bayeslm.errors import silence as silence
    from bayeslm.model import LatentMarkov as LatentMarkov
    from bayeslm.report.page import write_report as write_report
    from bayeslm.results.bootstrap import Bootstrap as Bootstrap
    from bayeslm.results.derived.classification import Classification as Classification
    from bayeslm.results.fit import Fit as Fit
    from bayeslm.results.posterior import Posterior as Posterior
    from bayeslm.results.presentation.summary import Summary as Summary
    from bayeslm.warning_codes import WARNING_CODES as WARNING_CODES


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
