"""Comparing models, and choosing the number of states."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.analysis.dropout_models import CHAINS, chain_arguments, is_chain, variant
from bayeslm.analysis.estimating import estimate_with
from bayeslm.analysis.selection.nested_starts import nested_starts
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.errors import (
    InputError,
    as_list,
    check_choice,
    check_count,
    check_kind,
    warn_all,
    warnings_held,
)
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.derived.criteria import CRITERIA
from bayeslm.results.posterior import Posterior
from bayeslm.results.presentation.summary import Summarised, Summary, Table
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Label, Options, Seed
from bayeslm.type_names.arrays import Floats


def _check_comparable(structures: Sequence[Structure]) -> None:
    if len({structure.spec.hazard is None for structure in structures}) > 1:
        raise InputError(
            "A joint model cannot be compared with a conditional one by these criteria: its "
            "likelihood covers the dropout times as well as the responses. Compare their "
            "conclusions instead, with sensitivity."
        )

    def seen(design: ResponseDesign, y: Floats) -> bytes:
        """Numbered categories are held as 0, 1, ..., and counts as they are."""
        levels = np.array(getattr(design.family, "levels", ()))
        numbered = levels.size and levels.dtype.kind in "iuf"
        return np.sort(levels.astype(float)[y.astype(int)] if numbered else y).tobytes()

    def data_of(structure: Structure) -> list[Label]:
        pairs = zip(structure.designs, structure.problem.responses, strict=True)
        return [
            structure.weights.sum(),
            *sorted((d.name, d.family.discrete, seen(d, r.y)) for d, r in pairs),
        ]

    if any(data_of(structure) != data_of(structures[0]) for structure in structures[1:]):
        raise InputError(
            "These models cannot be compared: their likelihoods are not of the same responses, "
            "subjects and weights, or one is discrete and another continuous."
        )


def _criteria_doubts(structure: Structure) -> list[str]:
    if structure.spec.sampling_weights and np.ptp(structure.weights) > 0:
        return [
            "With sampling_weights these criteria are of a pseudo-likelihood, and favour too many "
            "states, AIC most of all. Prefer BIC, and repeat the choice without the weights."
        ]
    if np.log(structure.weights.sum()) > 2:
        return []
    return [
        "BIC counts subjects. With fewer than eight it penalises parameters less than AIC does, "
        "and with one it is left blank. Prefer AIC3."
    ]


def _row(result: Result) -> Options:
    return result.criteria | {
        "loglik": result.loglik,
        "n_params": result.n_params,
        "states": result.structure.spec.states,
        "H": result.H,
    }


def _loo_columns(posterior: Posterior) -> dict[str, float]:
    found = compat.loo_summary(posterior.loo())
    return {"elpd_loo": found["elpd"], "elpd_se": found["se"], "p_loo": found["p"]}


def compare(results: Mapping[str, Result], loo: bool = False) -> pd.DataFrame:
    """The criteria of named results, if their likelihoods are of the same data."""
    check_kind("results", results, Mapping, "a dict from names to results")
    _check_comparable([result.structure for result in results.values()])
    rows = {name: _row(result) for name, result in results.items()}
    warn_all({doubt for result in results.values() for doubt in _criteria_doubts(result.structure)})
    for name, result in results.items() if loo else ():
        if not isinstance(result, Posterior):
            raise InputError(f"loo needs posterior draws, but '{name}' is a point estimate.")
        rows[name] |= _loo_columns(result)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Summarised):
    table: pd.DataFrame
    fits: dict[tuple[str, int], Result]  # by chain and number of states
    posteriors: dict[tuple[str, int], Posterior]  # those that LOO was computed from
    warnings: list[str]
    seed: int

    def best(self, criterion: str = "BIC") -> tuple[str, int]:
        """The chain and number of states that a criterion, or 'LOO', prefers."""
        check_choice("criterion", criterion, [*CRITERIA, *["LOO"] * bool(self.posteriors)])
        scores = -self.table["elpd_loo"] if criterion == "LOO" else self.table[criterion]
        if scores.isna().all():
            raise InputError(f"There are too few subjects for {criterion}. Use AIC or AIC3.")
        row = self.table.loc[scores.idxmin()]
        return row["chain"], int(row["states"])

    def summary(self) -> Summary:
        choices = [
            "{}: {} with {} states".format(name, *self.best(name))
            for name in (*CRITERIA, *["LOO"] * bool(self.posteriors))
            if name == "LOO" or self.table[name].notna().any()
        ]
        return Summary(
            "Model selection",
            [f"Seed {self.seed}. Preferred by", *choices],
            [Table("Criteria", self.table, 3)],
            self.warnings,
        )


def _candidates(
    model: LatentMarkov, states: Iterable[int], chains: Any
) -> dict[tuple[str, int], LatentMarkov]:
    spec, counts = model.structure.spec, as_list(states)
    for count in counts or [0]:
        check_count("states", count)
    if spec.forbidden or spec.absorbing:
        raise InputError(
            "select is not supported with forbidden or absorbing, which name particular states."
        )
    if chains is None:
        chains = (
            {"joint": {}} if spec.hazard else {n: chain_arguments(spec, n) for n in ("M2", "M1")}
        )
        own = [name for name in CHAINS if is_chain(spec, name)]
        chains |= {} if spec.hazard or chains.keys() & set(own) else {(own or ["as given"])[0]: {}}
    if not isinstance(chains, Mapping):
        chains = {name: chain_arguments(spec, name) for name in as_list(chains)}
    if not chains:
        raise InputError("select needs at least one chain.")
    glm = {"order": 1, "classes": 1}
    models = {
        (name, count): variant(model, {**changes, "states": count, **(glm if count == 1 else {})})
        for name, changes in chains.items()
        for count in sorted(set(counts))
    }
    _check_comparable([candidate.structure for candidate in models.values()])
    for candidate in models.values():
        candidate.structure.check_estimable()
    return models


def select(
    model: LatentMarkov,
    states: Iterable[int] = (1, 2, 3, 4),
    chains: Sequence[str] | Mapping[str, Options] | None = None,
    *,
    method: str = "ml",
    loo: bool | Options = False,
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
    **options: Any,
) -> Selection:
    """Fit each chain with each number of states, and tabulate the criteria (the paper's Table 5).

    ``chains`` names some of 'ignorable', 'M2', 'M1', 'appendix' and 'joint', or maps your own names
    to changes of the model. By default they are M2, M1 and the model's own.
    Each fit also starts from the one before with a state split in two.
    ``loo`` samples every model too; a dict gives the arguments of ``sample``. ``options`` go to
    ``fit``.
    """
    check_kind("model", model, LatentMarkov, "a LatentMarkov")
    common: Options = {"seed": resolve_seed(seed), "workers": workers, "progress": progress}
    fits = dict[tuple[str, int], Result]()
    posteriors = dict[tuple[str, int], Posterior]()
    rows = []
    doubts = _criteria_doubts(model.structure)
    with warnings_held():
        for key, candidate in _candidates(model, states, chains).items():
            smaller = next(
                (fit for (name, _), fit in reversed(fits.items()) if name == key[0]), None
            )
            nested = {}
            if smaller is not None and method != "nuts":
                nested["start"] = nested_starts(smaller, candidate.structure) or None
            fit = fits[key] = estimate_with(candidate, method, **common, **nested, **options)
            found, row = list(fit.warnings), {"chain": key[0]} | _row(fit)
            if (
                smaller is not None
                and method in ("ml", "em")
                and fit.loglik < smaller.loglik - 1e-6
            ):
                found.append(
                    "Its likelihood is below that of the smaller model. Try more starts, and an "
                    "intercept in the chain."
                )
            if isinstance(fit, Posterior) or loo:
                sampling = loo if isinstance(loo, Mapping) else {}
                posterior = posteriors[key] = (
                    fit
                    if isinstance(fit, Posterior)
                    else candidate.sample(**common | dict(sampling))
                )
                row |= _loo_columns(posterior)
                found += posterior.warnings
            rows.append(row)
            doubts += [f"{key[0]}, {key[1]} states: {warning}" for warning in dict.fromkeys(found)]
    warn_all(doubts)
    return Selection(pd.DataFrame(rows), fits, posteriors, doubts, common["seed"])
