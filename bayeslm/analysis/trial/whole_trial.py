"""From a trial's data to the whole answer, with no formula to write."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bayeslm.analysis.imputation.after_dropout import Strategy, reference_doubts
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.trial.assumptions import (
    LABELS,
    REFERENCE_BASED,
    ImputedRows,
    check_models,
    grouped,
    tabulate,
)
from bayeslm.analysis.trial.description import dropout_by_arm, means_by_arm
from bayeslm.analysis.trial.estimator import Estimator
from bayeslm.analysis.trial.imputation_model import ImputationModels
from bayeslm.analysis.trial.sensitivity import UNTESTABLE, Sensitivity, results_behind
from bayeslm.analysis.trial.state_count import choose_states, state_doubts, table_by_states
from bayeslm.analysis.trial.tipping import Shifts, TippingPoint
from bayeslm.data.columns import YES_NO, as_numbers
from bayeslm.data.names import quoted
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_choice, check_kind, warn_all
from bayeslm.forecast.unseen import Bounds
from bayeslm.results.presentation.summary import Summary, Table, number
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Frame, Label, Seed

_M_BY_STATES = 30  # imputations for the numbers of states that were not chosen
_SETTINGS = (
    "link",
    "trials",
    "occasions",
    "censored",
    "wide",
    "constant",
    "exit_reason",
    "terminal",
)


@dataclass(frozen=True, repr=False, eq=False)
class TrialAnalysis(Sensitivity):
    states: int
    by_states: pd.DataFrame  # some rows again, for each number of states that was tried
    estimand: list[str]
    _rows: ImputedRows

    @cached_property
    def tipping(self) -> list[TippingPoint]:
        """From the ignorable row, for each arm but the reference. Categories have no direction."""
        try:
            estimator, unseen = self._rows.estimator, self._rows.unseen("ignorable")
        except InputError:  # The warnings say why.
            return []
        arms = estimator.estimand.others if len(unseen.family.predictor_labels) == 1 else []
        every = (Shifts(estimator, unseen, arm) for arm in arms)
        return [TippingPoint.of(shifts, shifts.telling_arm) for shifts in every]

    @property
    def by(self) -> str:
        return str(self._rows.estimator.estimand.arms.name)

    @property
    def level(self) -> float:
        return self._rows.estimator.estimand.level

    @property
    def dropout(self) -> pd.DataFrame:
        return dropout_by_arm(self._rows.estimator.estimand)

    @property
    def means(self) -> pd.DataFrame:
        """Under the ignorable chain, and not adjusted."""
        table = means_by_arm(self._rows.estimator.estimand, self._rows.fit("ignorable"))
        table.attrs["outcome"] = self._rows.estimator.estimand.outcome.label
        return table

    @property
    def shown_by_states(self) -> list[Table]:
        if self.by_states["states"].nunique() < 2:
            return []
        table = self.by_states.assign(
            cell=[
                f"{number(r.estimate, self.digits)} ({number(r.se, self.digits)})"
                for r in self.by_states.itertuples()
            ]
        )
        wide = table.pivot_table(
            "cell", ["states", "AIC", "arm"], "model", "first", sort=False
        ).reset_index()
        shown = wide if wide["arm"].nunique() > 1 else wide.drop(columns="arm")
        return [Table("Estimate (se) by number of hidden states", shown, 1)]

    def summary(self) -> Summary:
        tips = [f"Shifting the {t.scale} of {t.shifted}: {t.verdict}" for t in self.tipping]
        lines = [*self.estimand, *tips, *self.notes]
        return Summary(
            "Treatment effect", lines, [self.shown, *self.shown_by_states], self.warnings
        )


def _evident_family(column: pd.Series) -> tuple[str, list[str]]:
    """Yes or no, or else numbers. Whole numbers could be counts or grades, so that is said."""
    values = column.dropna()
    if values.astype(str).str.strip().str.lower().isin(YES_NO).all():
        return "bernoulli", []
    try:
        numbers = as_numbers(values)
    except InputError as error:
        raise InputError(f"{error} For grades or categories, pass family (--family).") from None
    return "gaussian", [
        f"{column.name} is taken as continuous, although it holds only whole numbers from "
        f"{numbers.min():g} to {numbers.max():g}. Pass family (--family): gaussian to confirm it, "
        "negative_binomial for counts, or ordinal for grades."
    ] * bool(((numbers >= 0) & (numbers % 1 == 0)).all())


def _benchmark_doubts(table: pd.DataFrame) -> dict[str, list[str]]:
    rows = table.set_index(["model", "arm"])
    if not {"MMRM", "ignorable"} <= set(table["model"]):
        return {}
    gap = (
        (rows.loc["ignorable", "estimate"] - rows.loc["MMRM", "estimate"]) / rows.loc["MMRM", "se"]
    ).abs()
    return {
        "ignorable": [
            f"It is {gap.max():.1f} standard errors from the MMRM, which assumes the same about "
            "dropout, so one of them describes the responses badly. If they are close to normal, "
            "pass imputer='MMRM'."
        ] * bool(gap.max() > 0.5)
    }  # fmt: skip


def _estimand_in_words(estimand: Estimand) -> list[str]:
    arms, panel = estimand.arms, estimand.structure.panel
    sizes = ", ".join(
        f"{n:,} with {arms.name} = {level}"
        for n, level in zip(arms.indicators.sum(axis=0), arms.levels, strict=True)
    )
    compared = " or ".join(map(str, estimand.compared))
    sign = "over" if estimand.kind == "ratio" else "minus"
    return [
        f"Estimand: the {estimand.measure}, {arms.name} {compared} {sign} {arms.name} "
        f"{estimand.reference}, {estimand.baseline.in_words}, "
        f"as if everybody{' alive' * panel.timeline.has_terminal} had been measured then.",
        f"The reference arm is {arms.name} = {estimand.reference}. The population is the "
        f"{len(panel.subjects):,} subjects with at least one response ({sizes}).",
    ]


def analyse_trial(
    data: Frame,
    *,
    response: str,
    subject: str,
    time: str,
    by: str,
    reference: Label = None,
    adjust: Sequence[str] = (),
    family: str | None = None,
    states: int | None = None,
    random: bool | None = None,
    after_dropout: Strategy | None = None,
    models: Sequence[str] | None = None,
    kind: str = "difference",
    occasion: Label = None,
    category: Label = None,
    imputer: str = "latent Markov",
    variance: str = "rubin",
    m: int | None = None,
    bounds: Bounds | None = None,
    level: float = 0.95,
    starts: int | None = None,
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
    **settings: Any,
) -> TrialAnalysis:
    """The effect of the arms of ``by`` under every assumption about dropout, with its tipping point.

    The arguments are as for ``sensitivity``. Without ``family``, a response is yes or no, or else
    continuous. Without ``states``, their number is chosen by AIC, and the others are shown too.
    AIC also decides on a random intercept beside them, unless ``random`` is true or false.
    ``settings`` are those of ``LatentMarkov`` that describe the data, such as ``occasions``.
    """
    for name in settings:
        check_choice("argument of analyse_trial:", name, _SETTINGS)
    for name, value in (("response", response), ("by", by)):
        check_kind(name, value, str, "a column's name")
    hazard = "1" if settings.get("censored") else None
    spec = Specification(
        f"{quoted(response)} ~ 1", subject, time, 2 if states is None else states,
        initial="1", transition="1", hazard=hazard, **settings,
    )  # fmt: skip
    prepared, seed = prepare(spec, data), resolve_seed(seed)
    doubts = list(prepared.panel.warnings)
    if family is None:
        family, guessed = _evident_family(prepared.used[response])
        doubts += guessed
    candidates = ImputationModels(
        replace(prepared, spec=replace(prepared.spec, family=family)), by, adjust
    )
    estimand = candidates.estimand(
        kind, occasion, reference=reference, category=category, level=level
    )
    doubts += candidates.doubts
    own_family = estimand.structure.designs[0].family
    directed = len(own_family.predictor_labels) == 1
    unsuited = ["by reason", *["MMRM"] * bool(own_family.discrete or estimand.ended.any())]
    unsuited += ["jump to reference", "copy increments"] * (not directed)
    names = check_models(
        [n for n in LABELS if n not in unsuited] if models is None else models, after_dropout
    )
    check_choice("value of random", random, (None, True, False))
    estimator = Estimator.choose(estimand, variance, m, bounds, seed, workers)
    options = {"seed": seed, "starts": starts, "workers": workers, "progress": progress}
    rows_at = partial(
        ImputedRows, candidates, estimator, imputer, None, options, by_reason=after_dropout
    )
    kinds = [False, *[True] * directed] if random is None else [random]
    rows, tried = choose_states(rows_at, kinds, states)

    table, by_row = tabulate(names, rows, estimand)
    for other in tried if estimator.variance == "rubin" and m is None else ():
        other.estimator = estimator if other is rows else replace(estimator, m=_M_BY_STATES)
    by_states = table_by_states(tried, names)
    for found in (state_doubts(by_states), _benchmark_doubts(table)):
        by_row |= {name: by_row.get(name, []) + sentences for name, sentences in found.items()}
    doubts += reference_doubts(estimand.arms, reference) if {*names} & {*REFERENCE_BASED} else []
    doubts += grouped(by_row)
    warn_all(doubts)
    chosen = [f"AIC chose {rows.states} states, out of 2 to {tried[-1].states}."] * (states is None)
    chosen += [f"AIC chose the model with{'out' * (not rows.random)} a random intercept."] * (
        len(kinds) > 1
    )
    notes = [*rows.notes(names), *chosen, *prepared.panel.notes, UNTESTABLE, f"Seed {seed}."]
    return TrialAnalysis(
        table, results_behind(rows, names), estimand.in_words(), estimand.null, doubts, seed, notes,
        rows.states or 0, by_states, _estimand_in_words(estimand), rows,
    )  # fmt: skip
