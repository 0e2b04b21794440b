"""Finding the deltas at which a conclusion changes, and the result that holds them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayeslm.analysis.imputation.deltas import Growth
from bayeslm.analysis.imputation.pooling import Side
from bayeslm.analysis.trial.methods import growth_in_words
from bayeslm.analysis.trial.shifts import Shifts
from bayeslm.errors import InputError, as_list
from bayeslm.help_text import documented
from bayeslm.results.presentation.summary import Summarised, Summary, Table
from bayeslm.type_names.arrays import Floats

_ROUND_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_REACH = 3  # large deltas, either side of 0
# A delta acts within a subject's state and random effects. Where those all but settle a response,
# a shift of 3 in the log-odds changes few imputations, so the search goes on.
_FURTHER_REACHES = (6, 12, 24)
_SCALES = {"identity": "imputed responses", "log": "log mean", "logit": "log-odds"}


@documented()
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TippingPoint(Summarised):
    """How far the dropouts must differ from their imputations to change a conclusion.

    Attributes
    ----------
    table : DataFrame
        For each ``delta``, the pooled effect with the columns of ``pool``.
    tipping : list of float
        The deltas at which the interval starts or stops covering ``null``.
    effect : str
        The effect, in words.
    shifted : str
        Who is shifted, in words.
    scale : str
        What a delta is added to.
    null : float
        No effect, or the margin.
    verdict : str
        The result, in words.
    notes : list of str
        The method.
    warnings : list of str
        What needs a look before the result is reported.
    """

    table: pd.DataFrame
    tipping: list[float]
    effect: str
    shifted: str
    scale: str
    null: float
    verdict: str
    notes: list[str]
    warnings: list[str]
    _make_grid: Callable[[], pd.DataFrame]

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The effect for each ``delta`` in the compared arm and ``reference_delta`` in the reference."""
        return self._make_grid()

    def summary(self) -> Summary:
        """The verdict and the table, for printing.

        Returns
        -------
        Summary
            It prints in a terminal and in Jupyter.

        Examples
        --------
        {example fit}
        >>> summary = blm.tipping_point(fit, "arm", m=3, imputer="MMRM", seed=1).summary()
        """
        added = f"delta is added to the {self.scale} of {self.shifted}."
        shown = self.table.drop(columns=["se_mc_error", "p_mc_error"]).dropna(axis=1, how="all")
        lines = [self.effect, added, self.verdict, *self.notes]
        return Summary("Tipping point", lines, [Table("Pooled effect", shown)], self.warnings)


def given_deltas(deltas: Sequence[float] | None, name: str) -> Floats | None:
    """A user's deltas in order, or None if there are none."""
    if deltas is None:
        return None
    values = as_list(deltas)
    if not values or not all(isinstance(own, Real) and math.isfinite(own) for own in values):
        raise InputError(f"{name} must be one or more finite numbers, not {deltas!r}.")
    return np.unique(values).astype(float)


def _round_deltas(reach: float, steps: int) -> Floats:
    """Round numbers either side of 0, out to ``reach`` or a little beyond."""
    power = 10.0 ** np.floor(np.log10(reach / steps))
    step = next(k * power for k in _ROUND_STEPS if k * power * steps >= 0.999 * reach)
    return np.round(step * np.arange(-steps, steps + 1), 12)


def _crossings(shifts: Shifts, compared: int, arm: int, table: pd.DataFrame) -> dict[float, str]:
    """The deltas at which an end of the interval passes the null, and what lies beyond each."""
    null = shifts.estimand.null
    side = shifts.estimand.inference.side
    ends = {Side.ABOVE: "lower", Side.BELOW: "upper"}
    if side != Side.EITHER:  # Only one end can show non-inferiority.
        ends = {side: ends[side]}

    def gap(end: str, delta: float) -> float:
        return shifts.effect(compared, {arm: delta})[end] - null

    found = {}
    for lies, end in ends.items():
        excludes = (table[end] > null if lies == Side.ABOVE else table[end] < null).to_numpy()
        for position in np.flatnonzero(excludes[:-1] != excludes[1:]):
            low, high = table["delta"].iloc[[position, position + 1]]
            delta = brentq(partial(gap, end), low, high, xtol=1e-4 * (high - low))
            where = "Below" if excludes[position] else "Above"
            found[delta] = f"{where} {delta:.3g}, the interval lies {lies.value} {null:g}."
    return dict(sorted(found.items()))


def _searched(
    shifts: Shifts, compared: int, shifted: int, deltas: Floats
) -> tuple[pd.DataFrame, dict[float, str]]:
    """The effect at 0 and at each delta, and the crossings between them."""
    searched = np.union1d(deltas, 0.0)  # The conclusion may change before the first that is given.
    table = pd.DataFrame([shifts.effect(compared, {shifted: delta}) for delta in searched])
    table.insert(0, "delta", searched)
    return table, _crossings(shifts, compared, shifted, table)


def _default_ranges(shifts: Shifts, shifted: int) -> list[Floats]:
    """Ever wider deltas, to be tried until the conclusion changes."""
    reaches = [_REACH]
    if shifts.is_bounded and shifts.reaches(shifted):
        reaches += _FURTHER_REACHES
    return [_round_deltas(reach * shifts.unit, 6) for reach in reaches]


def _imputed_means(shifts: Shifts, shifted: int, deltas: Iterable[float]) -> str:
    """What these deltas do to the responses, which their own size does not show."""
    means = [f"{shifts.imputed_mean(shifted, delta):.2f} at {delta:.3g}" for delta in deltas]
    return (
        "A delta acts within each subject's state and random effects. The imputed responses that it "
        f"shifts have a mean of {shifts.imputed_mean(shifted, 0.0):.2f} at delta = 0, and "
        f"{' and '.join(means)}."
    )


def _verdict(crossings: dict[float, str], table: pd.DataFrame, start: str, moved: bool) -> str:
    tried = table["delta"].to_numpy()
    unshifted = table[table["delta"] == 0].iloc[0]
    opening = (
        f"Unshifted ({start}), the estimate is {unshifted.estimate:.3g} and p = {unshifted.p:.2g}."
    )
    if not moved:
        return (
            f"{opening} No imputed response of that arm gets a delta there, so it changes nothing."
        )
    if not crossings:
        ends = f"from {tried[0]:g} to {tried[-1]:g}"
        return f"{opening} The conclusion is the same at every delta tried, {ends}."
    slopes = np.abs(np.gradient(table["estimate"], tried))
    errors = np.hypot(table["mc_error"], 2 * table["se_mc_error"].fillna(0)) / slopes
    places = []
    for delta in crossings:
        error = f" (MC error {np.interp(delta, tried, errors):.2g})" if errors.any() else ""
        places.append(f"{delta:.3g}{error}")
    change = f"The conclusion changes at delta = {' and '.join(places)}."
    return " ".join([opening, change, *crossings.values()])


def _grid(shifts: Shifts, compared: int, deltas: Floats, reference_deltas: Floats) -> pd.DataFrame:
    estimand = shifts.estimand
    pairs = pd.MultiIndex.from_product(
        [deltas, reference_deltas], names=["delta", "reference_delta"]
    )
    lines = [shifts.effect(compared, {compared: own, estimand.base: other}) for own, other in pairs]
    table = pd.DataFrame(lines, pairs).reset_index()
    table.attrs["arms"] = [estimand.trial.name_arm(arm) for arm in (compared, estimand.base)]
    return table


def find_tipping_point(
    shifts: Shifts,
    compared: int,
    shifted: int,
    start: str,
    *,
    growth: Growth | None = None,
    deltas: Floats | None = None,
    reference_deltas: Floats | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> TippingPoint:
    """The effect of the arm ``compared`` as the dropouts of the arm ``shifted`` move.

    ``start`` is the assumption at a delta of 0, in words.
    """
    estimand = shifts.estimand
    trial = estimand.trial
    unit = shifts.unit
    for tried in _default_ranges(shifts, shifted) if deltas is None else [deltas]:
        table, crossings = _searched(shifts, compared, shifted, tried)
        if crossings:
            break
    verdict = _verdict(crossings, table, start, shifts.reaches(shifted))
    if shifts.is_bounded and shifts.reaches(shifted):
        telling = list(crossings) or np.unique(tried[[0, -1]]).tolist()
        verdict += " " + _imputed_means(shifts, shifted, telling)
    axis = deltas
    if axis is None:  # The grid closes in on the nearest change, if there is one.
        nearest = min(map(abs, crossings), default=np.inf)
        furthest = tried[-1] if shifts.is_bounded else _REACH * unit
        axis = _round_deltas(np.clip(2 * nearest, unit, furthest), 5)
    reference_axis = axis if reference_deltas is None else reference_deltas
    who = f"dropouts with {trial.name_arm(shifted)}"
    if trial.events.reasons:
        who = f"those with {trial.name_arm(shifted)}, after an event or after leaving"
    return TippingPoint(
        table=table[table["delta"].isin(tried)].reset_index(drop=True),
        tipping=list(crossings),
        effect=estimand.in_words([trial.arms.levels[compared]]),
        shifted=who + growth_in_words(growth),
        scale=_SCALES.get(shifts.link, f"{shifts.link} linear predictor"),
        null=estimand.null,
        verdict=verdict,
        notes=list(notes),
        warnings=list(warnings),
        _make_grid=partial(_grid, shifts, compared, axis, reference_axis),
    )
