"""The latent Markov models that can supply a trial's missing responses."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from bayeslm.analysis.dropout_models import arm_in_chain, chain_arguments
from bayeslm.analysis.effects.arms import arm_term
from bayeslm.analysis.imputation.assumption import Training
from bayeslm.analysis.imputation.training_data import training_data
from bayeslm.analysis.trial.study import Study
from bayeslm.bayes.priors import Priors
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.names import quoted
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, counted, warnings_held
from bayeslm.model import LatentMarkov


class Size(NamedTuple):
    """How many states a model has, and which random effects."""

    states: int
    random: str | None

    @property
    def in_words(self) -> str:
        words = counted(self.states, "state")
        if self.random is None:
            return words
        if self.random.replace(" ", "") in ("1", "~1"):
            return f"{words} and a random intercept"
        return f"{words} and the random effects {self.random}"


class ImputationModels:
    """The user's model with the trial's mean terms and the arm in the chain, of any chain and size."""

    def __init__(self, study: Study, training: Training, priors: Priors | None = None) -> None:
        trial = study.trial
        self.trial = trial
        self.cautions: list[str] = []
        self._priors = priors
        self._arm = arm_term(trial.panel, trial.arms)
        spec = trial.at_every_visit[0]
        formulas = [response.formula for response in spec.responses]
        if study.tidied.formula is None:
            formulas = [f"{formula} + {study.terms}" for formula in formulas]
        formulas = [formula.replace("~ 1 + ", "~ ") for formula in formulas]
        self._spec, self._frame = training_data(
            trial, replace(spec, formula=tuple(formulas)), training
        )
        others = trial.prepared.frame.drop(columns=self._frame.columns, errors="ignore")
        self._all_columns = pd.concat([self._frame, others], axis=1)
        # Subjects drift apart over time, and states at fixed levels would understate how far.
        self._varying = [response.varying for response in spec.responses]
        if trial.n_visits > 2 and not spec.forbidden and not spec.absorbing:
            self._varying = [f"{own} + {study.tidied.steps}" for own in self._varying]

    @property
    def own_size(self) -> Size:
        return Size(self._spec.states, self._spec.random)

    @property
    def has_own_hazard(self) -> bool:
        return self._spec.hazard is not None and self._spec.hazard.strip() != "1"

    def _specification(self, chain: str | None, size: Size, last_response: bool) -> Specification:
        by = str(self.trial.arms.name)
        spec = replace(self._spec, states=size.states, random=size.random)
        if chain is not None:
            spec = replace(spec, **chain_arguments(spec, chain))
        changes = arm_in_chain(spec, by, self._arm)
        if spec.hazard is not None:
            terms = [spec.hazard]
            if last_response:
                terms.append(quoted(self.trial.response))
            if by not in parse_terms(spec.hazard, "hazard").columns:
                terms.append(self._arm)
            changes["hazard"] = " + ".join(terms) if len(terms) > 1 else spec.hazard
        if size.states > 1:
            changes["varying"] = tuple(self._varying)
        return replace(spec, **changes)

    def model(self, chain: str | None, size: Size, last_response: bool = False) -> LatentMarkov:
        """The model with the named chain, or the user's. ``last_response`` is added to a hazard."""
        spec = self._specification(chain, size, last_response)
        with warnings_held():
            prepared = replace(prepare(spec, self._frame), frame=self._all_columns)
            model = LatentMarkov.from_prepared(spec.to_mapping(), prepared)
            if self._priors is None or not self._priors.custom:
                return model
            parameters = model.structure.parameters
            kept = self._priors.applicable_to(parameters)
            for name in self._priors.known_to(parameters).keys() - kept.keys():
                sentence = (
                    f"The imputation model has other terms in {name}, so it takes the default "
                    "prior there. estimator='model' keeps yours."
                )
                self.cautions.append(Caution("imputation_model_differs", sentence))
            return model.replace(priors=kept)


def responses_in_words(spec: Specification) -> str:
    """A model's formulas, with their families and the terms that differ by state."""
    parts = []
    for response in spec.responses:
        by_state = f", by state: {response.varying}" if spec.states > 1 else ""
        parts.append(f"{response.formula} ({response.family}{by_state})")
    return "; ".join(parts)


def chain_in_words(spec: Specification) -> str:
    """The formulas of a model's chain and hazard."""
    formulas: dict[str, str | None] = {}
    if spec.classes > 1:
        formulas["classes"] = spec.membership
    if spec.states > 1:
        formulas |= {"first state": spec.initial, "moves": spec.transition}
    formulas["leaving"] = spec.hazard
    return ", ".join(f"{name} ~ {formula}" for name, formula in formulas.items() if formula)
