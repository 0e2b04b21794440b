"""Which effect is wanted, and its estimate from completed data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.effects.arms import check_contrast, check_ratio, occasion_position
from bayeslm.analysis.effects.baseline import Baseline
from bayeslm.analysis.imputation.ancova import ArmEstimates, analyse_arms
from bayeslm.analysis.imputation.pooling import Inference, Side
from bayeslm.analysis.imputation.responder import Responder
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import Caution, InputError, as_list, check_level, listing
from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.unseen import Drawn, Expected
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Floats, Ints

Visits = tuple[int, ...]  # positions: one visit, or several whose average is taken
_ANALYSES = {
    "identity": "ANCOVA",
    "log": "a standardised log-linear model",
    "logit": "a standardised logistic regression",
}
_UNEQUAL_VARIANCES = 0.15  # the relative change in a standard error that is worth a warning


@dataclass(frozen=True, kw_only=True)
class Question:
    """What is asked of a trial, as the user's arguments say it."""

    kind: str = "difference"
    occasion: Label = None
    reference: Label = None
    category: Label = None
    responder: str | None = None
    margin: float | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        check_contrast(self.kind)
        check_level(self.level)
        if self.responder is not None and self.category is not None:
            raise InputError("responder is not supported with category. Give one of them.")
        margin = self.margin
        if margin is None:
            return
        if not isinstance(margin, Real) or not np.isfinite(margin) or margin == self.no_effect:
            raise InputError(
                f"margin must be a number above or below {self.no_effect:g}, on the side that is "
                f"worse, not {margin!r}."
            )
        if self.kind == "ratio" and margin <= 0:
            raise InputError(
                f"The margin of a ratio must be positive, such as 0.8, not {margin:g}."
            )

    @property
    def no_effect(self) -> float:
        return 1.0 if self.kind == "ratio" else 0.0


class Filled(NamedTuple):
    """Imputed values of some cells, in each of several data sets."""

    cells: Ints
    values: Floats  # (sets, cells)
    alive: Floats | None  # (sets, cells): the chance that no terminal exit came before


class Completed(NamedTuple):
    """The endpoint of every subject, in each of several data sets."""

    y: Floats  # (sets, subjects), and NaN where it is missing
    alive: Floats  # (1 or sets, subjects)
    exposure: Floats | float


@dataclass(frozen=True, eq=False)
class Estimand:
    """Each arm's mean against the reference's, over the baseline of all arms together."""

    trial: TrialData
    question: Question
    outcome: Outcome
    responder: Responder | None
    baseline: Baseline
    visits: Visits
    base: int  # the position of the reference arm
    others: list[int]

    @classmethod
    def choose(cls, trial: TrialData, question: Question, adjust: Sequence[str]) -> "Estimand":
        responder = None
        if question.responder is None:
            column = trial.panel.rows[trial.response]
            outcome = Outcome.of(
                trial.index, trial.response, trial.family, column, question.category
            )
        else:
            responder = Responder.of(trial, question.responder)
            outcome = Outcome(trial.index, f"share with {question.responder}", np.ones(1), "logit")
        if trial.exposure is not None and responder is None:
            outcome = replace(outcome, label=f"rate of {trial.response} per unit of exposure")
        visits = {occasion_position(trial.panel, time) for time in as_list(question.occasion)}
        if not visits:
            raise InputError("occasion is empty. Give a time, or several to average over.")
        base, others = trial.arms.against(question.reference)
        return cls(
            trial=trial,
            question=question,
            outcome=outcome,
            responder=responder,
            baseline=Baseline.of(trial.prepared, adjust, trial.arms),
            visits=tuple(sorted(visits)),
            base=base,
            others=others,
        )

    @property
    def is_ratio(self) -> bool:
        return self.question.kind == "ratio"

    @property
    def null(self) -> float:
        """What the tests are of: no effect, or the margin."""
        margin = self.question.margin
        return self.question.no_effect if margin is None else float(margin)

    @property
    def inference(self) -> Inference:
        """On the scale that is pooled, which for a ratio is its log."""
        null = float(np.log(self.null)) if self.is_ratio else self.null
        side = Side.EITHER
        if self.question.margin is not None:
            side = Side.BELOW if null > 0 else Side.ABOVE
        return Inference(self.question.level, null, side)

    @property
    def reference(self) -> Label:
        return self.trial.arms.levels[self.base]

    @property
    def compared(self) -> list[Label]:
        return [self.trial.arms.levels[arm] for arm in self.others]

    @property
    def endpoint(self) -> str:
        """What is compared and when, in words."""
        when = "at" if len(self.visits) == 1 else "averaged over"
        words = f"{self.outcome.label} {when} {self.trial.name_visits(self.visits)}"
        if not self.trial.alive[:, self.visits].all():
            words += " among the living"
        return words

    @property
    def measure(self) -> str:
        return f"{self.question.kind} in {self.endpoint}"

    def in_words(self, compared: Sequence[Label] = ()) -> str:
        """The effect as a title, of the ``compared`` arms or of all."""
        arms = " or ".join(map(str, compared or self.compared))
        words = f"{self.measure}, {self.trial.arms.name} {arms} against {self.reference}"
        if self.baseline.terms:
            words += f", {self.baseline.in_words}"
        return words[0].upper() + words[1:]

    @property
    def analysis(self) -> str:
        """The analysis of complete data, in words."""
        if not self.baseline.terms:
            return "the arms' plain means"
        return f"{_ANALYSES[self.outcome.scale]}, {self.baseline.in_words}"

    def values_of(self, responses: Floats) -> Floats:
        """The table of what is averaged, from a (subjects, visits) table of responses.

        A responder's condition is not yet applied, since that is done to completed data.
        """
        if self.responder is not None:
            return responses
        trial = self.trial
        known = ~np.isnan(responses)
        values = np.full(responses.shape, np.nan)
        values[known] = self.outcome.of_responses(responses[known], trial.trials[known])
        return values if trial.exposure is None else values / trial.exposure

    @cached_property
    def values(self) -> Floats:
        """``values_of`` the responses that every analysis shares."""
        return self.values_of(self.trial.analysed)

    def fill(self, unseen: Drawn | Expected, cells: Ints, shift: Floats | float = 0.0) -> Filled:
        """The values of ``unseen``, whose cells these are, with a shift in the linear predictor."""
        shifts = np.broadcast_to(shift, len(cells))
        alive = self.trial.drawn_lives(unseen.alive)
        if self.responder is not None and isinstance(unseen, Drawn):
            return Filled(cells, self.trial.responses_of(unseen, shifts), alive)
        scores = self.outcome.scores[self.trial.codes_of(unseen.family)]
        values = unseen.outcomes(replace(self.outcome, scores=scores), shifts)
        if self.trial.exposure is not None:
            values = values / self.trial.exposure.ravel()[cells]
        return Filled(cells, values, alive)

    def _completed_visit(self, visit: int, filled: Filled | None) -> Completed:
        trial = self.trial
        y = self.values[None, :, visit]
        alive = trial.alive[None, :, visit].astype(float)
        if filled is not None:
            subjects, visits = np.divmod(filled.cells, trial.n_visits)
            here = visits == visit
            y = y.repeat(len(filled.values), axis=0)
            y[:, subjects[here]] = filled.values[:, here]
            if filled.alive is not None:
                alive = alive.repeat(len(y), axis=0)
                alive[:, subjects[here]] = filled.alive[:, here]
        if self.responder is not None:
            return Completed(self.responder.met(y), alive, 1.0)
        return Completed(y, alive, 1.0 if trial.periods is None else trial.periods[:, visit])

    def completed(self, visits: Visits, filled: Filled | None = None) -> Completed:
        """Each subject's average over the visits. A rate is the total count over the total exposure."""
        each = [self._completed_visit(visit, filled) for visit in visits]
        exposure = sum(own.exposure for own in each)
        y = np.sum([own.y * own.exposure for own in each], axis=0) / exposure
        return Completed(y, each[-1].alive, exposure / len(visits))

    def check_complete(self, completed: Completed) -> None:
        """After imputing, only a terminal exit may leave somebody without an endpoint."""
        lacking = np.isnan(completed.y[0]) & (completed.alive[0] > 0)
        if lacking.any():
            raise InputError(
                f"Subject {listing(self.trial.panel.subjects[lacking], 4)} has no endpoint there, as "
                "when a response is out of 0 trials. Leave such a response and its trials empty."
            )

    @staticmethod
    def counted(completed: Completed, weights: Floats) -> Floats:
        """How often each subject counts: not after a terminal exit, nor with no endpoint."""
        return np.where(np.isnan(completed.y[0]), 0.0, weights * completed.alive)

    def analyse(
        self,
        completed: Completed,
        weights: Floats,
        arms: Sequence[int] | None = None,
        errors: bool = True,
    ) -> ArmEstimates:
        """The ANCOVA or GLM of each data set, for some ``arms`` or for all."""
        counted = self.counted(completed, weights)
        n_sets = max(len(completed.y), len(counted))
        return analyse_arms(
            np.broadcast_to(np.nan_to_num(completed.y), (n_sets, counted.shape[1])),
            counted,
            self.trial.arms.indicators,
            self.baseline.matrix,
            self.outcome.scale,
            exposure=completed.exposure,
            reported=arms,
            errors=errors,
        )

    def size_of(self, completed: Completed) -> tuple[int, float]:
        """The number of subjects, and the degrees of freedom with complete data, if there are any."""
        trial = self.trial
        counted = self.counted(completed, trial.weights)[0]
        design = np.column_stack([trial.arms.indicators, self.baseline.matrix])[counted > 0]
        sizes = counted @ trial.arms.indicators
        df = counted.sum() - np.linalg.matrix_rank(design) if len(design) else 0
        if sizes.min() < 2 or df < 1:
            in_arms = [f"{size:.0f} with {trial.name_arm(arm)}" for arm, size in enumerate(sizes)]
            raise InputError(
                f"There are too few subjects to analyse: {listing(in_arms, 20)}, for "
                f"{self.baseline.matrix.shape[1]} columns of covariates."
            )
        y = completed.y[0, counted > 0]
        residuals = y - design @ np.linalg.lstsq(design, y)[0]
        is_exact = np.abs(residuals).max() <= 1e-12 * np.abs(y).max()
        if is_exact and self.outcome.scale == "identity":
            raise InputError(
                "The response there is constant, or follows exactly from the arm and the "
                "covariates, so an effect has no standard error."
            )
        return int((counted > 0).sum()), float(df)

    def effects(self, means: Floats, covariance: Floats, base: int) -> tuple[Floats, Floats]:
        """(sets, other arms) effects against the arm in column ``base``, and their errors.

        A ratio is in logs.
        """
        if not self.is_ratio:
            return differences(means, covariance, base)
        check_ratio(np.where(means > 1e-8 * np.abs(means).max(), means, 0.0))
        return differences(np.log(means), covariance / means[:, None] / means[..., None], base)

    def reported(self, pooled: ColumnsByName) -> ColumnsByName:
        """Pooled ``effects``, with a ratio taken out of logs."""
        if not self.is_ratio:
            return pooled
        ends = {name: np.exp(pooled[name]) for name in ("estimate", "lower", "upper")}
        errors = {
            name: pooled[name] * ends["estimate"] for name in ("se", "mc_error", "se_mc_error")
        }
        return pooled | ends | errors

    def variance_cautions(self, found: ArmEstimates) -> list[Caution]:
        """A warning if ANCOVA's one variance for all arms matters to the standard error."""
        plain = self.effects(found.means, found.covariance, self.base)[1]
        robust = self.effects(found.means, found.robust_covariance, self.base)[1]
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(robust.mean(axis=0) / plain.mean(axis=0), nan=1.0)
        worst = ratios[np.abs(ratios - 1).argmax()]
        if abs(worst - 1) <= _UNEQUAL_VARIANCES:
            return []
        sentence = (
            "ANCOVA assumes one variance in all arms. Without that, its standard error would be "
            f"{worst:.2f} times as large. Use variance='bootstrap' in sensitivity or analyse_trial."
        )
        return [Caution("unequal_variances", sentence)]


def differences(values: Floats, covariance: Floats, base: int) -> tuple[Floats, Floats]:
    """Each other column of ``values`` less the column ``base``, and the standard errors."""
    picks = np.eye(values.shape[1])
    contrasts = np.delete(picks, base, axis=0) - picks[base]
    variance = ((contrasts @ covariance) * contrasts).sum(axis=2)
    return values @ contrasts.T, np.sqrt(np.maximum(variance, 0.0))
