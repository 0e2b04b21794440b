"""Choosing the number of states, and the chain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from bayeslm.analysis.estimating import estimate_with
from bayeslm.analysis.selection.bootstrap_test import RatioTest, bootstrap_test, check_testable
from bayeslm.analysis.selection.candidates import DEFAULT_STATES, Chains, candidates
from bayeslm.analysis.selection.comparison import criteria_row, criteria_warnings, loo_columns
from bayeslm.analysis.selection.nested_starts import nested_starts
from bayeslm.errors import (
    Caution,
    InputError,
    check_choice,
    check_count,
    check_kind,
    counted,
    prefixed,
    warn_all,
    warnings_held,
)
from bayeslm.help_text import documented
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.derived.criteria import CRITERIA
from bayeslm.results.posterior import Posterior
from bayeslm.results.presentation.summary import Summarised, Summary, Table
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed
from bayeslm.type_names.aliases import Options, Seed

Key = tuple[str, int]  # a chain's name, and a number of states
AnyResult = TypeVar("AnyResult", bound=Result)
_SAME_WITHOUT_DROPOUT = {"latent classes": "M2", "ignorable": "M1"}
_TEST_COLUMNS = ["lr", "p_value", "p_lower", "p_upper", "replicates"]


class _ByModel(dict[Key, AnyResult]):
    """If nobody drops out, M2 and M1 are the chains without S, and their names find those."""

    def __missing__(self, key: Key) -> AnyResult:
        for chain, n_states in self:
            if chain in _SAME_WITHOUT_DROPOUT and key == (_SAME_WITHOUT_DROPOUT[chain], n_states):
                return self[chain, n_states]
        raise KeyError(key)


@documented()
@dataclass(frozen=True, repr=False, eq=False)
class Selection(Summarised):
    """What ``select`` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each chain and number of states, with the columns that ``select`` describes.
    fits : dict
        Each result, by (chain, number of states).
    posteriors : dict
        The posteriors that LOO was computed from, by the same keys.
    warnings : list of str
        Those of all the fits, each with its model's name.
    seed : int
        The seed that repeats the selection.
    """

    table: pd.DataFrame
    fits: dict[Key, Result]
    posteriors: dict[Key, Posterior]
    warnings: list[str]
    seed: int

    @property
    def _criteria(self) -> list[str]:
        return [*CRITERIA, "LOO"] if self.posteriors else list(CRITERIA)

    def _scores(self, criterion: str) -> pd.Series:
        """Lower is better."""
        return -self.table["elpd_loo"] if criterion == "LOO" else self.table[criterion]

    def best(self, criterion: str = "BIC") -> Key:
        """The model that a criterion prefers.

        Parameters
        ----------
        criterion : {"BIC", "AIC", "AIC3", "AICc", "AICu", "LOO"}
            LOO needs ``select(..., loo=True)``.

        Returns
        -------
        (str, int)
            The chain and the number of states, which is a key of ``fits``.

        Examples
        --------
        {example model}
        >>> blm.select(model, [1, 2], ["M1"], starts=2, seed=1).best("AIC")
        ('M1', 2)
        """
        check_choice("criterion", criterion, self._criteria)
        scores = self._scores(criterion)
        if scores.isna().all():
            raise InputError(f"There are too few subjects for {criterion}. Use AIC or AIC3.")
        row = self.table.loc[scores.idxmin()]
        return row["chain"], int(row["states"])

    def summary(self) -> Summary:
        """The criteria, the model that each prefers, and any tests.

        Returns
        -------
        Summary

        Examples
        --------
        {example model}
        >>> blm.select(model, [1], ["M1"]).summary().title
        'Model selection'
        """
        lines = [f"Seed {self.seed}. Preferred by"]
        for criterion in self._criteria:
            if self._scores(criterion).notna().any():
                chain, n_states = self.best(criterion)
                lines.append(f"{criterion}: {chain} with {n_states} states")
        tables = [Table("Criteria", self.table.drop(columns=_TEST_COLUMNS, errors="ignore"), 3)]
        if "lr" in self.table:
            tests = self.table.dropna(subset="lr")[["chain", "states", *_TEST_COLUMNS]]
            title = "Bootstrap likelihood-ratio tests, each against the next smaller model"
            tables.append(Table(title, tests.astype({"replicates": int}), 3))
        return Summary("Model selection", lines, tables, self.warnings)


def _next_smaller(key: Key, keys: Iterable[Key]) -> Key | None:
    """The same chain with the most states below this model's."""
    return max((other for other in keys if other[0] == key[0] and other[1] < key[1]), default=None)


def _fit_after(
    model: LatentMarkov, smaller: Result | None, method: str, options: Options
) -> tuple[Result, list[str]]:
    """A fit that also starts from the smaller model's, and its warnings."""
    if smaller is not None and method != "nuts":
        options = options | {"start": nested_starts(smaller, model.structure) or None}
    fit = estimate_with(model, method, **options)
    warnings = list(fit.warnings)
    if smaller is not None and method in ("ml", "em") and fit.loglik < smaller.loglik - 1e-6:
        sentence = (
            "Its likelihood is below that of the smaller model. Try more starts, and an intercept "
            "in the chain."
        )
        warnings.append(Caution("below_smaller_model", sentence))
    return fit, warnings


def _test_warnings(test: RatioTest) -> list[str]:
    if not test.failed:
        return []
    sentence = (
        f"In the bootstrap test, {counted(test.failed, 'replicate')} could not be fitted, and the "
        "p-value is from the others. Try fewer states or terms."
    )
    return [Caution("test_replicates_failed", sentence)]


def _labelled(warnings: Mapping[Key, list[str]]) -> list[str]:
    return [
        prefixed(f"{chain}, {n_states} states: ", warning)
        for (chain, n_states), own in warnings.items()
        for warning in dict.fromkeys(own)
    ]


@documented()
def select(
    model: LatentMarkov,
    states: Iterable[int] = DEFAULT_STATES,
    chains: Chains = None,
    *,
    method: str = "ml",
    loo: bool | Options = False,
    test: str | None = None,
    replicates: int = 99,
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
    **options: Any,
) -> Selection:
    """Fit each chain with each number of states, and tabulate the criteria (the paper's Table 5).

    Each fit also starts from the one before, with a state split in two.

    Parameters
    ----------
    model : LatentMarkov
        The model to vary.
    states : list of int, default (1, 2, 3, 4)
        The numbers of states to try.
    chains : list of str or dict, optional
        Some of ``"ignorable"``, ``"M2"``, ``"M1"``, ``"appendix"`` and ``"joint"``, or a dict from
        your own names to changes of the model. By default they are M2, M1 and the model's own. If
        nobody drops out, they are ``"latent classes"`` and ``"ignorable"``, which have no S.
    method : {"ml", "map", "em", "nuts"}
        How each model is estimated.
    loo : bool or dict, default False
        Sample every model too, for leave-one-subject-out cross-validation. A dict gives the
        arguments of ``sample``.
    test : {"bootstrap"}, optional
        Add the bootstrap likelihood-ratio test of each number of states against the one before.
    replicates : int, default 99
        The most data sets that a test simulates. It stops once ten reach the observed ratio.
    {seed}
    {workers}
    {progress}
    **options
        Further arguments of ``fit``, such as ``starts``.

    Returns
    -------
    Selection
        Its ``table`` has ``chain`` and the columns of ``compare``. The test adds ``lr`` (twice the
        gain in log-likelihood), ``p_value``, its Monte Carlo interval ``p_lower`` to ``p_upper``,
        and ``replicates``.

    Examples
    --------
    {example model}
    >>> blm.select(model, [1, 2], starts=2, seed=1).best("BIC")[1]
    2
    """
    check_kind("model", model, LatentMarkov, "a LatentMarkov")
    if test is not None:
        check_choice("test", test, ["bootstrap"])
        check_count("replicates", replicates)
        check_testable(model, method)
    common: Options = {"seed": resolve_seed(seed), "workers": workers, "progress": progress}
    sampling = common | (dict(loo) if isinstance(loo, Mapping) else {})
    fits: dict[Key, Result] = {}
    posteriors: dict[Key, Posterior] = {}
    warnings: dict[Key, list[str]] = {}
    rows = []
    with warnings_held():
        models = candidates(model, states, chains)
        if test is not None and not any(_next_smaller(key, models) for key in models):
            raise InputError("test='bootstrap' needs two numbers of states or more.")
        for key, candidate in models.items():
            smaller = _next_smaller(key, fits)
            smaller_fit = None if smaller is None else fits[smaller]
            fit, warnings[key] = _fit_after(candidate, smaller_fit, method, common | options)
            fits[key] = fit
            row = {"chain": key[0]} | criteria_row(fit)
            if test is not None and smaller is not None:
                found = bootstrap_test(
                    models=(models[smaller], candidate),
                    fits=(fits[smaller], fit),
                    replicates=replicates,
                    options={"method": method} | options,
                    **common,
                )
                row |= {name: getattr(found, name) for name in _TEST_COLUMNS}
                warnings[key] += _test_warnings(found)
            if isinstance(fit, Posterior) or loo:
                posteriors[key] = (
                    fit if isinstance(fit, Posterior) else candidate.sample(**sampling)
                )
                warnings[key] += posteriors[key].warnings
            rows.append(row)
        table = pd.DataFrame(rows)
        if posteriors:
            table = table.join(loo_columns(list(posteriors.values())))
    all_warnings = criteria_warnings(model.structure) + _labelled(warnings)
    warn_all(all_warnings)
    if chains is None and model.dropout_time.nunique() == 1:
        fits = _ByModel(fits)
        posteriors = _ByModel(posteriors)
    return Selection(table, fits, posteriors, all_warnings, common["seed"])
