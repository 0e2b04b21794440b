"""The calibrated estimator: keep the observed responses, fill in the others, analyse, and pool."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.imputation.ancova import ArmEstimates
from bayeslm.analysis.imputation.estimand import Estimand, Filled, Visits, differences
from bayeslm.analysis.imputation.mixed_model import MixedModel
from bayeslm.analysis.imputation.pooling import Inference
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.variance import Rubin, Variance, without_simulation
from bayeslm.errors import Caution, InputError
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats

_SEPARATED = 15.0  # a log-odds, or a log mean, that is as good as infinite


class Effect(NamedTuple):
    """The columns of a table, with an entry for each arm but the reference, and their warnings."""

    columns: ColumnsByName
    cautions: list[Caution]


# For each choice of visits: the effect there, or why there is none.
Effects = dict[Visits, Effect | InputError]


@dataclass(frozen=True, eq=False)
class Estimator:
    """The estimand's effect at its own visits, and at each visit alone."""

    estimand: Estimand
    variance: Variance

    @property
    def reported_visits(self) -> list[Visits]:
        each = [(visit,) for visit in range(self.estimand.trial.n_visits)]
        return list(dict.fromkeys([self.estimand.visits, *each]))

    def of_completers(self) -> Effects:
        """The same analysis of those who have a response, with nothing imputed."""
        blocks = ((weights, None) for weights in self.variance.weights())
        return self._effects(blocks, self.reported_visits)

    def of_imputed(self, imputed: Imputed, shifts: Floats | None = None) -> Effects:
        is_complete = (imputed.wanted == self.estimand.trial.missing).all(axis=0)
        visits = [own for own in self.reported_visits if is_complete[list(own)].all()]
        return self._effects(imputed.blocks(shifts), visits)

    def _effects(
        self, blocks: Iterable[tuple[Floats, Filled | None]], every: Sequence[Visits]
    ) -> Effects:
        """The first block has the real sample, which decides whether a visit can be analysed."""
        estimand = self.estimand
        failures: Effects = {}
        parts: dict[Visits, list[ArmEstimates]] = {visits: [] for visits in every}
        sizes = {}
        for weights, filled in blocks:
            for visits in [visits for visits in every if visits not in failures]:
                completed = estimand.completed(visits, filled)
                if visits not in sizes:
                    try:
                        if filled is not None:
                            estimand.check_complete(completed)
                        sizes[visits] = estimand.size_of(completed)
                    except InputError as error:
                        failures[visits] = error
                        continue
                found = estimand.analyse(
                    completed, weights, errors=isinstance(self.variance, Rubin)
                )
                parts[visits].append(found)
        effects: Effects = {}
        for visits, size in sizes.items():
            try:
                effects[visits] = self._pooled(ArmEstimates.joined(parts[visits]), *size)
            except InputError as error:
                failures[visits] = error
        return effects | failures

    def _pooled(self, found: ArmEstimates, n_subjects: int, df: float) -> Effect:
        estimand = self.estimand
        combine = self.variance.combine
        plain = Inference(estimand.question.level)
        effects = estimand.effects(found.means, found.covariance, estimand.base)
        mean_errors = np.sqrt(np.maximum(found.covariance.diagonal(axis1=1, axis2=2), 0.0))
        means = combine(found.means, mean_errors, df, plain)
        coef = combine(*differences(found.coef, found.coef_covariance, estimand.base), df, plain)
        columns = estimand.reported(combine(*effects, df, estimand.inference))
        columns |= mean_columns(estimand, means["estimate"], means["se"], n_subjects)
        cautions = estimand.variance_cautions(found) if isinstance(self.variance, Rubin) else []
        if not _is_separated(found, estimand.outcome.scale):
            return Effect(columns | {"coef": coef["estimate"], "coef_se": coef["se"]}, cautions)
        sentence = (
            "In some of the analysed data an arm has no events, or nothing else. It has no "
            "coefficient, and the interval is rough; check it with an exact method."
        )
        return Effect(columns, [*cautions, Caution("arm_without_events", sentence)])

    def moved(self, anchors: Effects, unshifted: Effects, shifted: Effects) -> Effects:
        """The ``anchors``, each changed by as much as a delta changes the imputed effect."""
        effects: Effects = {}
        for visits in anchors.keys() & shifted.keys():
            parts = [each[visits] for each in (anchors, unshifted, shifted)]
            found = [part for part in parts if isinstance(part, Effect)]
            failures = [part for part in parts if isinstance(part, InputError)]
            effects[visits] = failures[0] if failures else self._moved(*found)
        return effects

    def _moved(self, anchor: Effect, unshifted: Effect, shifted: Effect) -> Effect:
        estimand = self.estimand
        own = anchor.columns
        before = unshifted.columns
        after = shifted.columns
        estimate = own["estimate"] + after["estimate"] - before["estimate"]
        se = own["se"] * after["se"] / before["se"]
        if estimand.is_ratio:
            estimate = np.log(own["estimate"] * after["estimate"] / before["estimate"])
            se = se / np.exp(estimate)
        columns = estimand.reported(without_simulation(estimate, se, own["df"], estimand.inference))
        for name in ("reference_mean", "arm_mean"):
            columns[name] = own[name] + after[name] - before[name]
            columns[f"{name}_se"] = own[f"{name}_se"] * after[f"{name}_se"] / before[f"{name}_se"]
        return Effect(columns | {"subjects": own["subjects"]}, anchor.cautions)

    def of_mmrm(self, model: MixedModel) -> Effects:
        """The MMRM's own contrasts, of its means over the subjects that it was fitted to."""
        trial = self.estimand.trial
        weights = np.where(np.isnan(model.fit.y).all(axis=1), 0.0, trial.weights)
        arms = range(len(trial.arms.levels))
        mean_rows = np.array([model.mean_model.average_in_arm(arm, weights) for arm in arms])
        effects: Effects = {}
        for visits in self.reported_visits:
            if not trial.alive[:, visits].all():
                continue
            try:
                rows = mean_rows[:, visits].mean(axis=1)
                effects[visits] = self._mmrm_effect(model, rows, int((weights > 0).sum()))
            except InputError as error:
                effects[visits] = error
        return effects

    def _mmrm_effect(self, model: MixedModel, mean_rows: Floats, n_subjects: int) -> Effect:
        """From (arms, coefficients) rows that give the arms' means."""
        estimand = self.estimand
        fit = model.fit
        means = mean_rows @ fit.coef
        covariance = fit.covariance_of(mean_rows, model.plan.freedom)
        effects, errors = estimand.effects(means[None], covariance[None], estimand.base)
        slopes = mean_rows / means[:, None] if estimand.is_ratio else mean_rows
        contrasts = slopes[estimand.others] - slopes[estimand.base]
        if not fit.is_estimable(contrasts).all():
            raise InputError(
                "Too few subjects are seen there for the MMRM to identify the arms' difference. "
                "Choose another occasion, or use fewer terms."
            )
        df = np.array([fit.degrees_of_freedom(contrast) for contrast in contrasts])
        columns = estimand.reported(
            without_simulation(effects[0], errors[0], df, estimand.inference)
        )
        coef, coef_se = differences(means[None], covariance[None], estimand.base)
        columns |= {"coef": coef[0], "coef_se": coef_se[0]}
        known = np.where(fit.is_estimable(mean_rows), 1.0, np.nan)
        mean_errors = np.sqrt(covariance.diagonal())
        columns |= mean_columns(estimand, known * means, known * mean_errors, n_subjects)
        if not np.isnan(known).any():
            return Effect(columns, [])
        sentence = (
            "A level of a covariate has no response at that visit, so the formula identifies the "
            "arms' difference but not their means. Give that covariate one effect for all visits."
        )
        return Effect(columns, [Caution("means_not_identified", sentence)])


def mean_columns(
    estimand: Estimand, means: Floats, errors: Floats, n_subjects: int
) -> ColumnsByName:
    return {
        "subjects": n_subjects,
        "reference_mean": means[estimand.base],
        "reference_mean_se": errors[estimand.base],
        "arm_mean": means[estimand.others],
        "arm_mean_se": errors[estimand.others],
    }


def _is_separated(found: ArmEstimates, scale: str) -> bool:
    if scale == "logit":
        return bool(np.abs(found.coef).max() > _SEPARATED)
    return scale == "log" and bool(found.coef.min() < -_SEPARATED)
