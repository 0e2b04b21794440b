"""The MMRM that a plan asks for, fitted to a trial's responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.analysis.imputation.assumption import Training
from bayeslm.analysis.imputation.mean_model import MeanModel
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.analysis.mmrm.covariances import COVARIANCES
from bayeslm.analysis.mmrm.fitting import MMRM, Freedom, fit_mmrm
from bayeslm.errors import Caution, InputError, as_list, check_choice, check_kind, listing
from bayeslm.type_names.arrays import Floats

LATENT_MARKOV = "latent Markov"
IMPUTERS = (LATENT_MARKOV, "MMRM")
_NEARLY_EMPTY = 0.1  # the share of subjects seen at a visit


@dataclass(frozen=True)
class MixedModelPlan:
    """The covariance structures to try in order, and how to test."""

    covariances: tuple[str, ...] = ("us",)
    by_arm: bool = False
    freedom: Freedom = Freedom.SATTERTHWAITE

    @classmethod
    def of(
        cls, covariance: str | Sequence[str], by_arm: bool, df: str = Freedom.SATTERTHWAITE
    ) -> "MixedModelPlan":
        names = tuple(str(name).lower() for name in as_list(covariance))
        for name in names or [""]:
            check_choice("covariance", name, COVARIANCES)
        check_kind("covariance_by_arm", by_arm, bool, "True or False")
        freedom = str(df).lower().replace("_", "-")
        check_choice("value of df", freedom, list(Freedom))
        return cls(names, by_arm, Freedom(freedom))


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A trial's MMRM, with the design that it was fitted to."""

    mean_model: MeanModel
    plan: MixedModelPlan
    fit: MMRM

    @classmethod
    def of(
        cls, trial: TrialData, terms: str, plan: MixedModelPlan, y: Floats, training: Training
    ) -> "MixedModel":
        """The fit to those of the responses ``y`` that ``training`` marks."""
        if trial.family.discrete:
            raise InputError(
                f"The MMRM is not supported with the {trial.family.name} family. Leave out imputer "
                "and the row 'MMRM': the latent Markov model imputes every family."
            )
        mean_model = MeanModel.of(trial, terms, training)
        design = np.nan_to_num(mean_model.design)
        y = np.where(training.trains, y, np.nan)
        groups = trial.arms.of_subject.astype(np.int64) if plan.by_arm else None
        try:
            fit = fit_mmrm(y, design, trial.weights, plan.covariances, groups)
        except InputError as error:
            raise InputError(" ".join([str(error), *_advice(trial, y, design, plan)])) from None
        return cls(mean_model, plan, fit)

    @cached_property
    def cautions(self) -> list[Caution]:
        if not self.fit.failed:
            return []
        sentence = (
            f"The MMRM did not converge with the covariance {listing(self.fit.failed)}, so it has "
            f"the next in the plan, {self.fit.structure.name}."
        )
        return [Caution("covariance_fell_back", sentence)]

    @property
    def in_words(self) -> str:
        structure = self.fit.structure
        covariance = f"one {structure.in_words} covariance ({structure.name})"
        if self.plan.by_arm:
            covariance += " for each arm"
        return f"{self.mean_model.terms}, with {covariance}, by REML"


def _advice(trial: TrialData, y: Floats, design: Floats, plan: MixedModelPlan) -> list[str]:
    """What may let a fit converge. It names the visits that are nearly empty, or fitted exactly."""
    troublesome = []
    for visit, label in enumerate(trial.visits):
        seen = ~np.isnan(y[:, visit])
        rows = design[seen, visit]
        residuals = y[seen, visit] - rows @ np.linalg.lstsq(rows, y[seen, visit])[0]
        if seen.mean() < _NEARLY_EMPTY or np.abs(residuals).max() <= 1e-8 * np.nanstd(y):
            troublesome.append(f"{label} ({seen.sum()} seen)")
    advice = []
    if troublesome:
        advice.append(
            f"Try without the rows of {trial.panel.occasion_name} {listing(troublesome)}."
        )
    if "cs" not in plan.covariances:
        advice.append(
            "To fall back on simpler ones, pass covariance=['us', 'toeph', 'ar1h', 'cs']."
        )
    return advice
