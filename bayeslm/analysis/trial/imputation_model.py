"""The latent Markov model that supplies a trial's missing responses.

It must leave the arms free to differ, or the imputations would pull the effect towards its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.analysis.dropout_models import arm_in_chain, chain_arguments
from bayeslm.analysis.effects.arms import Arms, arm_term, occasion_position
from bayeslm.analysis.effects.baseline import Baseline, subject_values
from bayeslm.analysis.estimating import estimate_with
from bayeslm.analysis.imputation.estimand import Estimand, refuse_continuous
from bayeslm.assembly.structure import Structure
from bayeslm.bayes.priors import Priors
from bayeslm.data.columns import as_yes_no, has_column
from bayeslm.data.formulas.model_formulas import parse_formulas
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.layout.constant import spread
from bayeslm.data.panel.panel import Panel
from bayeslm.data.preparation import Prepared, prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, check_count, counted, listing, warnings_held
from bayeslm.families import make_family
from bayeslm.inference.maximum.search import Settings
from bayeslm.likelihood.problem import ranges
from bayeslm.limits import check_limit
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.type_names.aliases import Label, Options

_STARTS_PER_STATE, _FURTHER_STARTS = 8, 2
_MOSTLY_MISSING = 0.6

_MOST_COPIES = 50_000  # Beyond that the bootstrap counts them, at no cost for each.


def _unused_name(name: str, frame: pd.DataFrame) -> str:
    return _unused_name(f"{name}_", frame) if has_column(frame, name) else name


def _as_copies(frame: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """A subject of weight w as w subjects, who each get imputations of their own."""
    check_limit(
        "array cells", int(panel.weights @ panel.lengths) * frame.shape[1], "The table of copies"
    )
    origin = np.repeat(np.arange(len(panel.weights)), panel.weights.astype(np.int64))
    sizes = np.bincount(panel.cells.subject)
    copies = frame.iloc[ranges((np.cumsum(sizes) - sizes)[origin], sizes[origin])]
    return copies.assign(**{panel.subject: np.arange(len(origin)).repeat(sizes[origin])})


def _in_every_row(frame: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """With what any one row may say of a subject in all of their rows."""
    numbers = tuple(filter(None, (spec.weights, spec.sampling_weights, spec.dropout)))
    frame = spread(frame, spec.subject, numbers, "has one value for each subject")
    if not spec.censored:
        return frame
    column = frame[spec.censored]  # One yes outweighs the other rows' no.
    marks = column.where(as_yes_no(column, "The censored column") == 1)
    own = marks.groupby(pd.factorize(frame[spec.subject])[0]).transform("first")
    return frame.assign(**{spec.censored: column.mask(own.notna().array, own.array).array})


def _opens_with_baseline(prepared: Prepared, frame: pd.DataFrame, columns: list[str]) -> bool:
    """Whether the response at the first occasion only repeats a baseline covariate, or is a change of 0."""
    panel, (response, *others) = prepared.panel, prepared.formulas.responses
    if others or prepared.formulas.feedback or panel.in_sequence or len(panel.occasions) < 2:
        return False
    first = frame[(panel.cells.occasion == 0) & panel.observed]
    y = first[response.name]
    if len(y) < 3:
        return False
    if y.nunique() == 1:
        return not make_family(prepared.spec.responses[0].family).discrete
    return any(
        np.allclose(y.astype(float), own.astype(float), rtol=1e-7, atol=0)
        if {y.dtype.kind, own.dtype.kind} <= set("biuf")
        else (y.astype(str) == own.astype(str)).all()
        for own in (first[name] for name in columns)
    )


class ImputationModels:
    """The user's model with arm by occasion and the arm in the chain, under any chain and J."""

    def __init__(
        self,
        prepared: Prepared,
        by: str,
        adjust: Sequence[str],
        priors: Priors | None = None,
        every_occasion: bool = False,
    ) -> None:
        refuse_continuous(prepared.spec)
        of_subject = subject_values(prepared, by, is_arm=True).array[prepared.panel.cells.subject]
        arms = Arms.of(
            replace(prepared.panel, rows=prepared.panel.rows.assign(**{by: of_subject})), by
        )
        baseline = Baseline.of(prepared, adjust, arms)
        # The other columns are for completed frames. In a formula, S is never the user's column.
        others = [name for name in prepared.other_columns if name != "S"]
        panel = prepared.with_columns(dict.fromkeys([by, *baseline.columns, *others]))
        spec = prepared.spec
        self.by, self.arm, self.adjust = by, arm_term(panel, arms), baseline.terms
        self._priors, self.doubts = (
            priors,
            prepared.doubts_about(" + ".join([self.arm, *self.adjust])),
        )
        if spec.fixed:
            self.doubts.append(
                "The imputation model fixes no parameter. estimator='model' keeps yours."
            )
        frame = panel.rows.assign(
            **{
                n: subject_values(prepared, n).array[panel.cells.subject]
                for n in (by, *baseline.columns)
            }
        )
        occasion, step = (_unused_name(name, frame) for name in ("occasion", "steps"))
        labels = panel.occasions.astype(str)
        frame[occasion] = pd.Categorical.from_codes(panel.cells.occasion, labels)
        frame[step] = panel.cells.occasion
        # The model has no term for a planned visit at which nobody was seen, so it leaves those out.
        self._planned, self._held = (
            panel,
            np.bincount(panel.cells.occasion, panel.observed, len(labels)) > 0,
        )
        whole = spec.weights is not None and (panel.weights % 1 == 0).all()
        whole = whole and panel.weights.sum() <= _MOST_COPIES
        self._frame = _as_copies(frame, panel) if whole else frame
        self._at_baseline = not every_occasion and _opens_with_baseline(
            prepared, frame, baseline.columns
        )
        if self._at_baseline:
            self._frame = _in_every_row(self._frame, spec)
            self._leave_out_baseline(step)

        terms, n_held = " + ".join([self.arm, *baseline.changing]), int(self._held.sum())
        if n_held > 1:
            terms = f"({terms}) * {occasion}" if baseline.changing else f"{terms} * {occasion}"
        terms = " + ".join([terms, *(t for t in baseline.terms if t not in baseline.changing)])
        # Subjects drift apart over time, and states at fixed levels would understate how far.
        drift = f" + {step}" * (n_held > 2 and not spec.forbidden and not spec.absorbing)
        self._spec = replace(
            spec,
            formula=tuple(f"{r.formula} + {terms}".replace("~ 1 + ", "~ ") for r in spec.responses),
            occasions="sequence" if panel.in_sequence else tuple(panel.occasions[self._held]),
            weights=None if whole else spec.weights,
            wide=(),
            fixed=(),
            nodes=None,
        )
        self._varying = tuple(response.varying + drift for response in spec.responses)

    def _leave_out_baseline(self, step: str) -> None:
        """Such a visit has no residual, so it would leave no covariance and distort the states."""
        panel, self._held[0] = self._planned, False
        self._frame = self._frame[self._frame[step] > 0]
        alone = panel.subjects[panel.lengths == 1]
        self.doubts.append(
            f"At {panel.occasion_name} {panel.occasions[0]} the response is constant, or equals a "
            "covariate in adjust, so those rows are taken as the baseline and not as outcomes."
            + f" That leaves out {counted(len(alone), 'subject')} with no later response "
            f"({listing(alone, 4)})." * bool(len(alone))
        )

    def estimand(self, kind: str, occasion: Label = None, **options: Label) -> Estimand:
        position = occasion_position(self._planned, occasion)
        time = self._planned.occasions[position]
        if self._at_baseline and position == 0:
            raise InputError(
                f"{self._planned.occasion_name} {time} is the baseline. Choose a later occasion."
            )
        if not self._held[position]:
            raise InputError(
                f"Nobody is seen at {self._planned.occasion_name} {time}. Choose another occasion."
            )
        # The estimand needs no hazard, which may not be estimable, but must know who is censored.
        spec = replace(self._spec, hazard=None, censored=None)
        prepared = prepare(self._spec, self._frame)
        structure = Structure(replace(prepared, spec=spec, formulas=parse_formulas(spec)))
        estimand = Estimand.choose(
            structure, self.by, kind, occasion=time, adjust=self.adjust, **options
        )
        if (share := np.average(estimand.missing, weights=structure.weights)) > _MOSTLY_MISSING:
            self.doubts.append(
                f"{share:.0%} of the responses at {self._planned.occasion_name} {time} are missing, "
                "so the answer rests mostly on the model. If that is not the planned endpoint, "
                "remove its rows (--where), or choose another with occasion (--occasion)."
            )
        panel = structure.panel
        unexplained = ~panel.timeline.dropped_out & (panel.lengths <= estimand.occasion)
        if spec.exit_reason and unexplained.any():
            self.doubts.append(
                f"'{spec.exit_reason}' is empty for {counted(int(unexplained.sum()), 'subject')} last "
                f"seen before {self._planned.occasion_name} {time}, which counts as censoring: no "
                "reference-based rule or delta reaches them. If they dropped out, give them a reason."
            )
        return estimand

    def model(
        self, chain: str | None = None, states: int | None = None, random: bool = False
    ) -> LatentMarkov:
        """With the named chain and that many states, or else the user's."""
        spec = replace(
            self._spec,
            states=states or self._spec.states,
            random="1" if random else self._spec.random,
        )
        spec = replace(spec, **chain_arguments(spec, chain)) if chain else spec
        changes = arm_in_chain(spec, self.by, self.arm)
        if spec.hazard is not None and self.by not in parse_terms(spec.hazard, "hazard").columns:
            changes["hazard"] = f"{spec.hazard} + {self.arm}"
        spec = replace(spec, **changes, varying=self._varying if spec.states > 1 else spec.varying)
        with warnings_held():
            model = LatentMarkov.from_prepared(spec.to_mapping(), prepare(spec, self._frame))
            if not (custom := self._priors.custom if self._priors else {}):
                return model
            kept = self._priors.applicable_to(model.structure.parameters)  # type: ignore[union-attr]
            self.doubts += [
                f"The imputation model has other terms in {name}, so it takes the default prior "
                "there. estimator='model' keeps yours."
                for name in custom
                if name not in kept and name in model.structure.parameters.blocks
            ]
            return model.replace(priors=kept)


def fit_for_imputation(
    model: LatentMarkov, method: str | None, options: Options, ignorable: Result | None = None
) -> Result:
    """Fewer starts than a fit's own default: rival maxima impute much alike.

    A chain that contains the ``ignorable`` one starts there, and needs fewer still.
    """
    parameters, states, given = (
        model.structure.parameters,
        model.structure.spec.states,
        options.get("starts"),
    )
    count = 1 if states == 1 else _FURTHER_STARTS if ignorable else _STARTS_PER_STATE * states
    with warnings_held():
        if method not in (None, "map") or options.keys() - {
            "seed",
            "starts",
            "workers",
            "progress",
        }:
            return estimate_with(model, method or "map", **options | {"starts": given or count})
        check_count("starts", count if given is None else given)
        nested = []
        if ignorable is not None:
            theta = pd.Series(ignorable.theta, ignorable.structure.parameters.labels).reindex(
                parameters.labels
            )
            nested = [
                parameters.values(
                    np.where(theta.isna(), parameters.theta(parameters.layout.shift), theta)
                )
            ]
        settings = Settings(
            "map", given or count, options["seed"], given=tuple(nested), workers=options.get("workers"),
            progress=options.get("progress", True), race=given is None, rough=True,
        )  # fmt: skip
        return model.searched(settings)


def in_words(result: Result) -> str:
    spec = result.structure.spec
    responses = "; ".join(
        f"{r.formula} ({r.family}" + f", by state: {r.varying}" * (spec.states > 1) + ")"
        for r in spec.responses
    )
    return f"{responses}; {counted(spec.states, 'state')}" + "; a random intercept" * bool(
        spec.random
    )


def chain_in_words(result: Result) -> str:
    spec = result.structure.spec
    parts = {
        "classes": spec.classes > 1 and spec.membership,
        "first state": spec.states > 1 and spec.initial,
        "moves": spec.states > 1 and spec.transition,
        "leaving": spec.hazard,
    }
    return ", ".join(f"{name} ~ {formula}" for name, formula in parts.items() if formula)
