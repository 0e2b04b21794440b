"""The rows of a sensitivity analysis: one estimate for each assumption about dropout."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import pandas as pd

from bayeslm.analysis.imputation.after_dropout import Strategy, in_words_by_reason
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.trial.estimator import IMPUTERS, Estimator
from bayeslm.analysis.trial.imputation_model import (
    ImputationModels,
    chain_in_words,
    fit_for_imputation,
    in_words,
)
from bayeslm.errors import InputError, as_list, check_choice, check_kind, listing
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.unseen import Drawn, Expected
from bayeslm.inference.maximum.doubts import PRIOR_PULL, RIVAL
from bayeslm.results.base import Result
from bayeslm.type_names.aliases import Label, Options
from bayeslm.type_names.arrays import Floats

LABELS = {
    "complete cases": "Completers only",
    "MMRM": "Missing at random: MMRM",
    "ignorable": "Missing at random: hidden states",
    "M2": "Dropout patterns, fixed classes (M2)",
    "M1": "Dropout patterns, changing states (M1)",
    "appendix": "Dropout patterns, each on its own (appendix)",
    "joint": "Leaving depends on the unseen state (joint)",
    "jump to reference": "Jump to reference",
    "copy reference": "Copy reference",
    "copy increments": "Copy increments in reference",
    "by reason": "A rule for each reason for leaving",
}
ESTIMATORS = ("imputation", "model")
REFERENCE_BASED = ("jump to reference", "copy reference", "copy increments", "by reason")
_COLUMNS = (
    "model arm subjects reference_mean arm_mean estimate se lower upper coef coef_se p df mc_error "
    "se_mc_error p_mc_error label"
)
Row = tuple[pd.DataFrame, list[str]]  # a line for each arm, and doubts


def check_models(models: Sequence[str], by_reason: Strategy | None = None) -> list[str]:
    if by_reason is not None:
        check_kind("after_dropout", by_reason, Mapping, "a dict from reasons for leaving to rules")
        models = [*as_list(models), "by reason"]
    for name in as_list(models) or [""]:
        check_choice("model", name, LABELS)
    return list(dict.fromkeys(as_list(models)))


def grouped(doubts: Mapping[str, Sequence[str]]) -> list[str]:
    """Each kind of warning once, after the names of the rows that gave it."""
    kinds: dict[str, dict[str, str]] = {}
    for name, sentences in doubts.items():
        for sentence in sentences:
            kinds.setdefault(re.sub(r"\d+(\.\d+)?", "", sentence), {}).setdefault(name, sentence)
    differ = " (with the figures of the first)"
    return [
        f"{', '.join(kind)}{differ * (len(set(kind.values())) > 1)}: {next(iter(kind.values()))}"
        for kind in kinds.values()
    ]


def own_warnings(result: Result) -> list[str]:
    """Without those about the data, terms added twice, or coefficients that nobody reads."""
    own = [warning for warning in result.warnings if warning not in result.structure.warnings]
    return [warning for warning in own if not warning.startswith((PRIOR_PULL, RIVAL))]


def tabulate(
    names: Sequence[str], row: Callable[[str], Row], estimand: Estimand, needs_one: bool = True
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """A model that cannot be estimated keeps its line, with the reason among its doubts."""
    tables, doubts, failures = [], {}, []
    for name in names:
        try:
            table, doubts[name] = row(name)
        except InputError as error:
            failures.append(error)
            table, doubts[name] = (
                pd.DataFrame(index=estimand.compared),
                [f"could not be estimated. {error}"],
            )
        tables.append(table.assign(model=name, arm=estimand.compared, label=LABELS[name]))
    if needs_one and len(failures) == len(names):
        raise failures[-1]
    return pd.concat(tables, ignore_index=True).reindex(columns=_COLUMNS.split()), doubts


class ImputedRows:
    """Rows that stand on one chain share its fit and its draws."""

    def __init__(
        self,
        models: ImputationModels,
        estimator: Estimator,
        imputer: str,
        method: str | None,
        options: Options,
        states: int | None = None,
        random: bool = False,
        by_reason: Strategy | None = None,
    ) -> None:
        check_choice("imputer", imputer, IMPUTERS)
        self.models, self.estimator, self.imputer, self.states = models, estimator, imputer, states
        self._method, self._options, self.random, self._by_reason = (
            method,
            options,
            random,
            by_reason,
        )
        self.fits: dict[str | None, Result] = {}
        self._draws: dict[str | None, tuple[Forecast, Floats]] = {}
        self._fitted: dict[str | None, Result] = {}
        self._rows: dict[str, Row] = {}

    def _fit(self, chain: str | None) -> Result:
        if chain not in self._fitted:
            nests = chain in ("M1", "appendix", "joint") and self._method in (None, "map")
            model, smaller = (
                self.models.model(chain, self.states, self.random),
                self._fit("ignorable") if nests else None,
            )
            self._fitted[chain] = fit_for_imputation(model, self._method, self._options, smaller)
        return self._fitted[chain]

    def fit(self, chain: str | None) -> Result:
        """``fits`` lists those that were asked for, and not one that was only a start."""
        if chain not in self.fits:
            self.fits[chain] = self._fit(chain)
        return self.fits[chain]

    def unseen(self, chain: str | None, strategy: Strategy = "model") -> Drawn | Expected:
        if self.imputer == "MMRM" and chain in ("ignorable", None):
            return self.estimator.from_mmrm(strategy)
        if chain not in self._draws:
            fit = self.fit(chain)
            self._draws[chain] = (
                Forecast.of(fit.structure),
                self.estimator.parameters(fit),
            )
        return self.estimator.from_states(*self._draws[chain], strategy)

    def __call__(self, name: str) -> Row:
        if name not in self._rows:
            self._rows[name] = self._row(name)
        return self._rows[name]

    def _row(self, name: str) -> Row:
        if name in ("complete cases", "MMRM"):
            return self.estimator.mmrm_row() if name == "MMRM" else self.estimator.completers_row()
        chain, strategy = (
            ("ignorable", self._by_reason if name == "by reason" else name)
            if name in REFERENCE_BASED
            else (name, "model")
        )
        if strategy is None:
            raise InputError("It needs after_dropout, a dict from reasons to rules.")
        if (
            chain == "joint"
            and not self.estimator.estimand.structure.panel.timeline.dropped_out.any()
        ):
            raise InputError("Nobody drops out, so there is no leaving to model.")
        table, doubts = self.estimator.imputed_row(self.unseen(chain, strategy))
        if self.imputer == "MMRM" and chain == "ignorable":
            return table, doubts + self.estimator.mmrm_doubts
        return table, doubts + (own_warnings(self.fits[chain]) if chain in self.fits else [])

    def notes(self, names: Collection[str]) -> list[str]:
        """The method, and the models that were used."""
        estimand = self.estimator.estimand
        notes = [
            "Observed responses are kept. The missing ones are filled in by "
            f"{self.estimator.in_words}. The analysis is {estimand.analysis}."
        ]
        if linear := estimand.baseline.linear:
            notes.append(
                f"Linear in {listing(linear)}. For codes, such as centres, write C(column)."
            )
        if self._by_reason is not None:
            notes.append(
                f"By reason: {in_words_by_reason(self._by_reason)}; otherwise missing at random."
            )
        if estimand.ended.any():
            notes.append(
                "Nothing is imputed after a terminal exit, so each arm's mean is of its own "
                "survivors: read it beside their number. The joint row draws such exits for those "
                "who left for other reasons, and the other rows take them to be alive."
            )
        if self.fits:
            notes.append(f"Imputation model: {in_words(next(iter(self.fits.values())))}.")
            chains = {name or "Chain": chain_in_words(fit) for name, fit in self.fits.items()}
            notes += [f"{name}: {words}." for name, words in chains.items() if words]
        if "MMRM" in names or self.imputer == "MMRM":
            terms = [self.models.arm, *estimand.baseline.changing]
            constant = [term for term in estimand.baseline.terms if term not in terms]
            formula = " + ".join([f"({' + '.join(terms)}) * occasion", *constant])
            role = " It imputes the ignorable and reference-based rows." * (self.imputer == "MMRM")
            notes.append(
                f"MMRM: {formula}, with one unstructured covariance, by REML, and Satterthwaite's "
                f"degrees of freedom.{role}"
            )
        return notes


def check_no_at(at: Mapping[str, Label] | None, imputes: bool) -> None:
    if at and imputes:
        raise InputError(
            "at cannot set covariates here, because the observed responses are kept. To remove an "
            f"imbalance at baseline, pass adjust={list(at)}."
        )
