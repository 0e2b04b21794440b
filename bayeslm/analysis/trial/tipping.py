"""The tipping point: how wrong the imputation model must be for the conclusion to change."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayeslm.analysis.dropout_models import assumption_of
from bayeslm.analysis.effects.contradictions import constant_effect
from bayeslm.analysis.imputation.after_dropout import (
    Strategy,
    in_words_by_reason,
    reference_doubts,
    refuse_without_direction,
)
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.trial.assumptions import ESTIMATORS, ImputedRows, check_no_at, own_warnings
from bayeslm.analysis.trial.estimator import Estimator
from bayeslm.analysis.trial.imputation_model import ImputationModels
from bayeslm.errors import InputError, as_list, check_choice, warn_all
from bayeslm.forecast.unseen import Bounds, Drawn, Expected
from bayeslm.results.base import Result, check_result
from bayeslm.results.presentation.summary import Summarised, Summary, Table
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Label, Seed
from bayeslm.type_names.arrays import Floats

_KEPT_SHIFTS = 25  # enough for both axes of a grid


def _crossings(
    table: pd.DataFrame, effect: Callable[[float], pd.Series], null: float
) -> dict[float, str]:
    """The deltas at which an end of the interval passes no effect, and what lies beyond each."""
    found = {}
    for end, side, sign in (("lower", "above", 1), ("upper", "below", -1)):
        gaps = sign * (table[end].to_numpy() - null)
        for i in np.flatnonzero((gaps[:-1] > 0) != (gaps[1:] > 0)):
            low, high = table["delta"].iloc[[i, i + 1]]
            delta = brentq(
                lambda d, end=end: effect(d)[end] - null, low, high, xtol=1e-4 * (high - low)
            )
            found[delta] = (
                f"{'Below' if gaps[i] > 0 else 'Above'} {delta:.3g}, the interval lies {side} {null:g}."
            )
    return dict(sorted(found.items()))


def _verdict(crossings: dict[float, str], table: pd.DataFrame, start: str, moved: bool) -> str:
    tried, unshifted = table["delta"].to_numpy(), table[table["delta"] == 0].iloc[0]
    opening = (
        f"Unshifted ({start}), the estimate is {unshifted.estimate:.3g} and p = {unshifted.p:.2g}."
    )
    if not moved:
        return f"{opening} That arm has no dropout to impute there, so delta changes nothing."
    if not crossings:
        ends = f"from {tried[0]:g} to {tried[-1]:g}"
        return f"{opening} The conclusion is the same at every delta tried, {ends}."
    slopes = np.abs(np.gradient(table["estimate"], tried))
    errors = np.hypot(table["mc_error"], 2 * table["se_mc_error"].fillna(0)) / slopes
    where = " and ".join(
        f"{delta:.3g}" + f" (MC error {np.interp(delta, tried, errors):.2g})" * bool(errors.any())
        for delta in crossings
    )
    return " ".join([opening, f"The conclusion changes at delta = {where}.", *crossings.values()])


def _round_deltas(reach: float, steps: int) -> Floats:
    """Round numbers either side of 0, out to ``reach`` or a little beyond."""
    power = 10.0 ** np.floor(np.log10(reach / steps))
    step = next(
        k * power for k in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if k * power * steps >= 0.999 * reach
    )
    return np.round(step * np.arange(-steps, steps + 1), 12)


def _given_deltas(deltas: Sequence[float], name: str) -> Floats:
    if not as_list(deltas) or not all(
        isinstance(d, Real) and math.isfinite(d) for d in as_list(deltas)
    ):
        raise InputError(f"{name} must be one or more finite numbers, not {deltas!r}.")
    return np.unique(as_list(deltas)).astype(float)


@dataclass(frozen=True, eq=False)
class Shifts:
    """One arm's effect, with the dropouts of any arms shifted."""

    estimator: Estimator
    unseen: Drawn | Expected
    compared: int
    _completed: dict[float, Floats] = field(default_factory=dict)

    @property
    def unit(self) -> float:
        estimand = self.estimator.estimand
        return estimand.structure.designs[estimand.outcome.index].unit

    def reaches(self, arm: int) -> bool:
        """Whether the arm has a dropout to shift."""
        estimator = self.estimator
        return bool(
            estimator.estimand.arms.indicators[estimator.gone & estimator.missing, arm].any()
        )

    @property
    def telling_arm(self) -> int:
        """The compared one, unless only the reference has dropouts."""
        base = self.estimator.estimand.base
        return base if self.reaches(base) and not self.reaches(self.compared) else self.compared

    def _with(self, delta: float) -> Floats:
        if delta not in self._completed:
            if len(self._completed) > _KEPT_SHIFTS:
                self._completed.clear()
            self._completed[delta] = self.estimator.completed(self.unseen, delta)
        return self._completed[delta]

    def effect(self, by_arm: dict[int, float]) -> pd.Series:
        estimand, weights, y = (
            self.estimator.estimand,
            self.estimator.counted(self.unseen),
            self._with(0.0),
        )
        for arm, delta in by_arm.items():
            y = np.where(estimand.arms.of_subject == arm, self._with(delta), y)
        table = self.estimator.effect(estimand.analyse(y, weights), weights)
        return table.iloc[estimand.others.index(self.compared)]


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint(Summarised):
    table: pd.DataFrame
    tipping: list[float]  # the deltas at which the interval starts or stops covering no effect
    effect: str
    shifted: str
    null: float
    verdict: str
    notes: list[str]
    warnings: list[str]
    _shifts: Shifts
    _axes: tuple[Floats, Floats]  # of the grid: for the compared arm, and for the reference

    @classmethod
    def of(
        cls,
        shifts: Shifts,
        shift_arm: int,
        deltas: Floats | None = None,
        reference_deltas: Floats | None = None,
        start: str = "missing at random",
        notes: Sequence[str] = (),
        doubts: Sequence[str] = (),
    ) -> "TippingPoint":
        estimand, unit = shifts.estimator.estimand, shifts.unit
        refuse_without_direction(shifts.unseen.family, "delta")
        tried = _round_deltas(3 * unit, 6) if deltas is None else deltas
        searched = np.union1d(
            tried, 0.0
        )  # The conclusion may change before the first that is given.
        table = pd.DataFrame(
            [shifts.effect({shift_arm: d}) for d in searched], range(len(searched))
        )
        table.insert(0, "delta", searched)
        tipping = _crossings(table, lambda delta: shifts.effect({shift_arm: delta}), estimand.null)
        # The grid closes in on the nearest change, if there is one.
        nearest = min(map(abs, tipping), default=np.inf)
        axis = _round_deltas(np.clip(2 * nearest, unit, 3 * unit), 5) if deltas is None else deltas
        axes = axis, axis if reference_deltas is None else reference_deltas
        arms = estimand.arms
        effect = estimand.in_words([arms.levels[shifts.compared]])
        who = f"dropouts with {arms.name} = {arms.levels[shift_arm]}"
        return cls(
            table[np.isin(searched, tried)].reset_index(drop=True),
            [*tipping],
            effect,
            who,
            estimand.null,
            _verdict(tipping, table, start, shifts.reaches(shift_arm)),
            [*notes],
            [*doubts],
            shifts,
            axes,
        )

    @property
    def scale(self) -> str:
        """What a delta is added to."""
        family = self._shifts.unseen.family
        words = {"identity": "imputed responses", "log": "log mean", "logit": "log-odds"}
        return words.get(family.link, f"{family.link} linear predictor")

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The effect for each ``delta`` in the compared arm and ``reference_delta`` in the reference."""
        shifts, estimand = self._shifts, self._shifts.estimator.estimand
        pairs = pd.MultiIndex.from_product(self._axes, names=["delta", "reference_delta"])
        rows = [shifts.effect({shifts.compared: own, estimand.base: other}) for own, other in pairs]
        table = pd.DataFrame(rows).set_axis(pairs).reset_index()
        arms = [
            f"{estimand.arms.name} = {estimand.arms.levels[a]}"
            for a in (shifts.compared, estimand.base)
        ]
        table.attrs["arms"] = arms
        return table

    def summary(self) -> Summary:
        lines = [
            self.effect,
            f"delta is added to the {self.scale} of {self.shifted}.",
            self.verdict,
        ]
        shown = self.table.drop(columns=["se_mc_error", "p_mc_error"]).dropna(axis=1, how="all")
        return Summary(
            "Tipping point", lines + self.notes, [Table("Pooled effect", shown)], self.warnings
        )


def tipping_point(
    result: Result,
    by: str,
    deltas: Sequence[float] | None = None,
    *,
    arm: Label = None,
    shift_arm: Label = None,
    kind: str = "difference",
    m: int = 100,
    seed: Seed = None,
    adjust: Sequence[str] = (),
    reference_deltas: Sequence[float] | None = None,
    after_dropout: Strategy = "model",
    estimator: str = "imputation",
    imputer: str = "latent Markov",
    variance: str = "rubin",
    bounds: Bounds | None = None,
    starts: int | None = None,
    workers: Workers = None,
    **contrast: Any,
) -> TippingPoint:
    """How far the dropouts of one arm must differ from their prediction to change the conclusion.

    The estimator is that of ``sensitivity``, under the result's own chain. ``estimator="model"``
    imputes from the result as it is. ``arm``, the last by default, is compared with the reference.
    ``shift_arm`` is the one whose dropouts are shifted, by default the same; ``grid`` shifts both.
    ``contrast`` is as for ``Imputations.contrast``.
    """
    check_result(result)
    check_choice("estimator", estimator, ESTIMATORS)
    check_no_at(contrast.pop("at", None), imputes=True)
    for name in contrast:
        check_choice(
            "argument of tipping_point:",
            name,
            ("occasion", "reference", "response", "category", "level"),
        )
    tried = None if deltas is None else _given_deltas(deltas, "deltas")
    others = (
        None if reference_deltas is None else _given_deltas(reference_deltas, "reference_deltas")
    )
    seed, models = resolve_seed(seed), ImputationModels(result.structure.prepared, by, adjust)
    if estimator == "model":
        estimand = Estimand.choose(result.structure, by, kind, adjust=adjust, **contrast)
    else:
        estimand = models.estimand(kind, **contrast)
    structure = result.structure
    compared = estimand.others[-1] if arm is None else estimand.arms.position(arm)
    if compared == estimand.base:
        raise InputError(
            f"{by} = {arm} is the reference arm. To shift its dropouts, use shift_arm."
        )
    shifted = compared if shift_arm is None else estimand.arms.position(shift_arm)

    calibrated = Estimator.choose(estimand, variance, m, bounds, seed, workers)
    rows = ImputedRows(
        models, calibrated, imputer, None, {"seed": seed, "starts": starts, "workers": workers}
    )
    doubts = estimand.baseline.doubts(structure, estimand.arms) + models.doubts * (
        estimator != "model"
    )
    if estimator == "model":
        rows.fits[None] = result
        doubts += constant_effect(structure, estimand.arms, estimand.outcome.index)
    elif result.provenance.settings.get("custom_priors"):
        doubts.append(
            "The imputation model takes the default priors. estimator='model' keeps yours."
        )
    shifts = Shifts(calibrated, rows.unseen(None, after_dropout), compared)
    doubts += [w for fit in rows.fits.values() if fit is not result for w in own_warnings(fit)]
    doubts += reference_doubts(estimand.arms, contrast.get("reference")) * (
        after_dropout != "model"
    )
    warn_all(doubts)
    start = assumption_of(structure.spec) if imputer != "MMRM" else "missing at random, by the MMRM"
    start += f", then {in_words_by_reason(after_dropout)}" * (after_dropout != "model")
    return TippingPoint.of(
        shifts,
        shifted,
        tried,
        others,
        start,
        [*rows.notes(()), f"Seed {seed}."],
        doubts,
    )
