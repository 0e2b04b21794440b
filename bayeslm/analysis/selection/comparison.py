"""Comparing fitted models by their criteria."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.assembly.remarks import count_in_likelihood
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.errors import Caution, InputError, check_kind, warn_all
from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.help_text import documented
from bayeslm.results.base import Result
from bayeslm.results.posterior import Posterior
from bayeslm.type_names.aliases import Label, Options
from bayeslm.type_names.arrays import Floats


def _sorted_responses(design: ResponseDesign, y: Floats) -> bytes:
    """The responses as the user has them. Numbered categories are held as 0, 1, ..."""
    levels = np.array(getattr(design.family, "levels", ()))
    if levels.size and levels.dtype.kind in "iuf":
        is_level = (y >= 0) & (y < len(levels))
        y = np.where(is_level, levels[np.where(is_level, y, 0).astype(int)], y)
    return np.sort(y).tobytes()


def _exits_of(structure: Structure) -> list[Label]:
    """The exits and the time at risk, however that time is cut into pieces."""
    hazard = structure.problem.hazard
    if hazard is None:
        return []
    at_risk = hazard.trials[hazard.y != SURVIVED].sum()
    return [np.sort(hazard.y[hazard.y > 0]).tobytes(), f"{at_risk:.7g}"]


def _data_of(structure: Structure) -> list[Label]:
    """What must be the same for two likelihoods to be of the same data."""
    problem = structure.problem
    responses = []
    for index, design in enumerate(structure.outcomes):
        seen: Label = _sorted_responses(design, problem.outcomes[index].y)
        if problem.completions is not None:  # The responses after a gap are in the copies.
            column = structure.panel.rows[design.name]
            seen = (count_in_likelihood(structure, index), column.value_counts().to_dict())
        responses.append((design.name, design.family.discrete, seen))
    return [structure.weights.sum(), *sorted(responses), *_exits_of(structure)]


def check_comparable(structures: Sequence[Structure]) -> None:
    """Refuse models whose likelihoods are not of the same data."""
    if len({structure.spec.hazard is None for structure in structures}) > 1:
        raise InputError(
            "A joint model cannot be compared with a conditional one by these criteria: its "
            "likelihood covers the dropout times as well as the responses. Compare their "
            "conclusions instead, with sensitivity."
        )
    if any(_data_of(structure) != _data_of(structures[0]) for structure in structures[1:]):
        raise InputError(
            "These models cannot be compared: their likelihoods are not of the same responses, "
            "subjects and weights, or one is discrete and another continuous. Under a lag with "
            "gaps, select gives every number of states the same responses."
        )


def criteria_warnings(structure: Structure) -> list[str]:
    """Why the criteria may mislead on these data."""
    if structure.spec.sampling_weights and np.ptp(structure.weights) > 0:
        sentence = (
            "With sampling_weights these criteria are of a pseudo-likelihood, and favour too many "
            "states, AIC most of all. Prefer BIC, and repeat the choice without the weights."
        )
        return [Caution("criteria_with_weights", sentence)]
    if np.log(structure.weights.sum()) <= 2:
        sentence = (
            "BIC counts subjects. With fewer than eight it penalises parameters less than AIC does, "
            "and with one it is left blank. Prefer AIC3."
        )
        return [Caution("bic_few_subjects", sentence)]
    return []


def criteria_row(result: Result) -> Options:
    """One model's row of a table of criteria."""
    return result.criteria | {
        "loglik": result.loglik,
        "n_params": result.n_params,
        "states": result.structure.spec.states,
        "H": result.H,
    }


def loo_columns(posteriors: Sequence[Posterior]) -> pd.DataFrame:
    """A row for each posterior: LOO, and its difference from the best, with standard errors.

    A difference is taken subject by subject, so its error is far smaller than either model's own.
    """
    loos = [posterior.loo() for posterior in posteriors]
    table = pd.DataFrame([compat.loo_summary(loo) for loo in loos])
    table = table.rename(columns={"elpd": "elpd_loo", "se": "elpd_se", "p": "p_loo"})
    by_subject = pd.concat([compat.loo_pointwise(loo).to_series() for loo in loos], axis=1)
    if by_subject.isna().to_numpy().any():
        raise InputError(
            "loo compares the models subject by subject, but their subjects have different ids. "
            "Fit them to the same data."
        )
    pointwise = by_subject.to_numpy()
    differences = pointwise - pointwise[:, [table["elpd_loo"].idxmax()]]
    return table.assign(
        elpd_diff=differences.sum(axis=0),
        elpd_diff_se=np.sqrt(len(differences) * differences.var(axis=0)),
    )


@documented()
def compare(results: Mapping[str, Result], loo: bool = False) -> pd.DataFrame:
    """The criteria of named results, if their likelihoods are of the same data.

    Parameters
    ----------
    results : dict
        From a name of your choice to a ``Fit`` or a ``Posterior``.
    loo : bool, default False
        Add leave-one-subject-out cross-validation. Every result must then be a ``Posterior``.

    Returns
    -------
    DataFrame
        A row for each model, with ``AIC``, ``AIC3``, ``AICc``, ``AICu``, ``BIC``, ``loglik``,
        ``n_params``, ``states`` and ``H``. ``loo`` adds ``elpd_loo``, ``elpd_se`` and ``p_loo``, and
        the difference from the best model, ``elpd_diff``, with its error ``elpd_diff_se``.

    Examples
    --------
    {example fit}
    >>> glm = model.replace(states=1).fit()
    >>> blm.compare({"two states": fit, "one": glm})["BIC"].idxmin()
    'two states'
    """
    check_kind("results", results, Mapping, "a dict from names to results")
    check_comparable([result.structure for result in results.values()])
    rows = {name: criteria_row(result) for name, result in results.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    doubts = [doubt for result in results.values() for doubt in criteria_warnings(result.structure)]
    warn_all(dict.fromkeys(doubts))
    if not loo or not results:
        return table
    posteriors = []
    for name, result in results.items():
        if not isinstance(result, Posterior):
            raise InputError(f"loo needs posterior draws, but '{name}' is a point estimate.")
        posteriors.append(result)
    return table.join(loo_columns(posteriors).set_axis(table.index))
