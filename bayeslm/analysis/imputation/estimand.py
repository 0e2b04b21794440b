"""Which effect is wanted, and its estimate from completed data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import CONTRASTS, Arms, check_ratio, occasion_position
from bayeslm.analysis.effects.baseline import Baseline
from bayeslm.analysis.imputation.ancova import ArmEstimates, analyse_arms
from bayeslm.analysis.imputation.pooling import pool
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, check_level, listing
from bayeslm.forecast.outcome import Outcome
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats

_ANALYSES = {
    "identity": "ANCOVA",
    "log": "a standardised log-linear model",
    "logit": "a standardised logistic regression",
}


def refuse_continuous(spec: Specification) -> None:
    if spec.continuous:
        raise InputError(
            "The analysis of a trial's occasion is not supported with occasions='continuous'. Use "
            "the planned visit as the time; or contrasts; or impute with times, and then pool."
        )


@dataclass(frozen=True, eq=False)
class Estimand:
    """Each arm's mean against the reference's at one occasion, over the pooled baseline."""

    structure: Structure
    arms: Arms
    outcome: Outcome
    baseline: Baseline
    kind: str
    occasion: int
    base: int
    others: list[int]
    level: float

    @classmethod
    def choose(
        cls,
        structure: Structure,
        by: str,
        kind: str = "difference",
        *,
        occasion: Label = None,
        reference: Label = None,
        response: str | None = None,
        category: Label = None,
        level: float = 0.95,
        adjust: Sequence[str] = (),
    ) -> "Estimand":
        check_choice("kind of contrast", kind, CONTRASTS)
        check_level(level)
        refuse_continuous(structure.spec)
        arms, outcome = Arms.of(structure.panel, by), Outcome.choose(structure, response, category)
        baseline = Baseline.of(structure.prepared, adjust, arms)
        t = occasion_position(structure.panel, occasion)
        return cls(structure, arms, outcome, baseline, kind, t, *arms.against(reference), level)

    @property
    def null(self) -> float:
        return float(self.kind == "ratio")

    @property
    def reference(self) -> Label:
        return self.arms.levels[self.base]

    @property
    def compared(self) -> list[Label]:
        return [self.arms.levels[arm] for arm in self.others]

    @property
    def measure(self) -> str:
        panel = self.structure.panel
        when = f"{panel.occasion_name} {panel.occasions[self.occasion]}"
        return (
            f"{self.kind} in {self.outcome.label} at {when}"
            + " among the living" * panel.timeline.has_terminal
        )

    def in_words(self, compared: Sequence[Label] = ()) -> str:
        return (
            f"{self.measure[0].upper()}{self.measure[1:]}, {self.arms.name} "
            f"{' or '.join(map(str, compared or self.compared))} against {self.reference}"
            + f", {self.baseline.in_words}"
            * bool(self.baseline.terms)
        )

    @property
    def analysis(self) -> str:
        return _ANALYSES[self.outcome.scale] if self.baseline.terms else "the arms' plain means"

    @cached_property
    def observed(self) -> Floats:
        """(subjects, occasions) the outcome, and NaN where it was not seen."""
        structure, index = self.structure, self.outcome.index
        panel = structure.panel
        problem = structure.rows_on(panel, structure.span(panel), panel.visits).problem
        response = problem.outcomes[index]
        table = np.full((len(panel.subjects), len(panel.occasions)), np.nan)
        cells = Cells.up_to(problem.lengths).take(response.cells)
        table[cells] = self.outcome.of_responses(response.y, response.trials)
        return table

    @cached_property
    def ended(self) -> Bools:
        """Who has had a terminal exit by the occasion."""
        return self.structure.panel.timeline.lifetimes <= self.occasion

    @cached_property
    def missing(self) -> Bools:
        return np.isnan(self.observed[:, self.occasion]) & ~self.ended

    def among_the_living(self, weights: Floats, alive: Floats | None) -> Floats:
        """``alive`` is (data sets, those missing)."""
        if alive is None:
            return weights * ~self.ended
        counted = np.broadcast_to(weights, (len(alive), len(self.ended))) * ~self.ended
        counted[:, self.missing] *= alive
        return counted

    def analyse(self, y: Floats, weights: Floats) -> ArmEstimates:
        counts = np.atleast_2d(weights)[0] @ self.arms.indicators
        if counts.min() < 2 or self.df(weights) < 1:
            raise InputError(
                f"There are too few subjects to analyse: {listing(counts.astype(int))} in the arms, "
                f"with {self.baseline.matrix.shape[1]} columns of covariates."
            )
        return analyse_arms(
            np.where(self.ended, 0.0, y),
            weights,
            self.arms.indicators,
            self.baseline.matrix,
            self.outcome.scale,
        )

    def df(self, weights: Floats) -> float:
        counted = np.atleast_2d(weights)[0]
        design = np.column_stack([self.arms.indicators, self.baseline.matrix])[counted > 0]
        return float(counted.sum() - np.linalg.matrix_rank(design))

    def against_base(self, values: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """(data sets, other arms) differences and their standard errors."""
        contrasts = np.eye(values.shape[1])[self.others] - np.eye(values.shape[1])[self.base]
        variance = np.einsum("ca,rab,cb->rc", contrasts, covariance, contrasts)
        return values @ contrasts.T, np.sqrt(np.maximum(variance, 0.0))

    def effects(self, means: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """As ``against_base``, in logs for a ratio."""
        if self.kind == "difference":
            return self.against_base(means, covariance)
        check_ratio(np.where(means > 1e-8 * np.abs(means).max(), means, 0.0))
        return self.against_base(np.log(means), covariance / means[:, None] / means[..., None])

    def reported(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of ``effects`` by arm, out of logs."""
        table = table.set_axis(pd.Index(self.compared, name=self.arms.name))
        if self.kind == "ratio":
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
            for name in table.columns.intersection(["se", "mc_error", "se_mc_error"]):
                table[name] *= table["estimate"]
        table.attrs.update(effect=self.measure, reference=self.reference)
        return table

    def pooled(self, found: ArmEstimates, weights: Floats) -> pd.DataFrame:
        effects = self.effects(found.means, found.covariance)
        return self.reported(pool(*effects, df=self.df(weights), level=self.level))

    def variance_doubts(self, found: ArmEstimates) -> list[str]:
        plain, robust = (
            self.effects(found.means, c)[1] for c in (found.covariance, found.robust_covariance)
        )
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(robust.mean(axis=0) / plain.mean(axis=0), nan=1.0)
        worst = ratio[np.abs(ratio - 1).argmax()]
        return [
            f"ANCOVA assumes one variance in all arms. Without that, its standard error would be "
            f"{worst:.2f} times as large. Use variance='bootstrap' in sensitivity or analyse_trial."
        ] * bool(abs(worst - 1) > 0.15)
