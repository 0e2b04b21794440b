"""The result of comparing assumptions about dropout."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from bayeslm.analysis.effects.arms import arm_term
from bayeslm.analysis.imputation.training_data import SEED_OF_STARTS
from bayeslm.analysis.trial.rows import Rows
from bayeslm.analysis.trial.sources import StateSource
from bayeslm.data.names import quoted
from bayeslm.errors import InputError, warnings_held
from bayeslm.help_text import documented
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.presentation.summary import Summarised, Summary, Table, digits_for, number


@documented()
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity(Summarised):
    """One effect under several assumptions about dropout.

    Attributes
    ----------
    table : DataFrame
        A line for each ``model`` and compared ``arm``. It has the effect (``estimate``, ``se``,
        ``lower``, ``upper``, ``p``, ``df``); the standardised means (``reference_mean``,
        ``arm_mean``, ``reference_mean_se``, ``arm_mean_se``) and their number of ``subjects``; the
        arm's coefficient in the analysis (``coef``, ``coef_se``); how much another seed would change
        the result (``mc_error``, ``se_mc_error``, ``p_mc_error``); the ``imputer``, and the
        ``shift`` from its estimate under missing at random; a ``flag`` on a row that should not be
        trusted; and a ``label``.
    by_visit : DataFrame
        The same columns at every visit, with the time under its own name.
    results : dict
        The best fit behind each latent Markov row, and the completers' regression. A fit knows
        nothing of the strategies for events.
    effect : str
        The effect, in words.
    null : float
        What p tests: no effect, or the margin.
    warnings : list of str
        What needs a look before the result is reported.
    seed : int
        The seed that repeats the analysis.
    notes : list of str
        The methods, as they were run.
    """

    _internal: ClassVar[tuple[str, ...]] = ("digits", "shown")

    table: pd.DataFrame
    by_visit: pd.DataFrame
    results: dict[str, Result]
    effect: str
    null: float
    warnings: list[str]
    seed: int
    notes: list[str]

    @property
    def digits(self) -> int:
        """The decimals that the tables are printed with."""
        return digits_for(self.table["se"].min())

    @property
    def shown(self) -> Table:
        """The table as it is printed."""
        columns = ["label", "arm", "estimate", "se", "lower", "upper", "p", "mc_error"]
        if self.table["shift"].notna().any():
            columns.append("shift")
        if (self.table["flag"] != "").any():
            columns.append("flag")
        names = {"label": "assumption", "mc_error": "MC error"}
        return Table(
            self.effect, for_printing(self.table[columns]).rename(columns=names), self.digits
        )

    def summary(self) -> Summary:
        """The table, the methods and the warnings, for printing.

        Returns
        -------
        Summary
            It prints in a terminal and in Jupyter.

        Examples
        --------
        {example model}
        >>> summary = blm.sensitivity(model, "arm", adjust=["base"], models=["MMRM"]).summary()
        """
        title = "Sensitivity to the dropout assumption"
        return Summary(title, self.notes, [self.shown], self.warnings)


def for_printing(table: pd.DataFrame) -> pd.DataFrame:
    """With p as text, so that a small one does not print as 0, and without a lone arm's name."""
    table = table.assign(p=["<0.001" if p < 0.001 else number(p, 3) for p in table["p"]])
    return table if table["arm"].nunique() > 1 else table.drop(columns="arm")


def _completers_regression(rows: Rows) -> Result:
    estimand = rows.estimand
    trial = estimand.trial
    spec, frame = trial.at_every_visit
    response = spec.responses[trial.index]
    at_visit = trial.observed & (pd.RangeIndex(trial.n_visits) == estimand.visits[-1])
    terms = " + ".join([arm_term(trial.panel, trial.arms), *estimand.baseline.terms])
    model = LatentMarkov(
        f"{quoted(trial.response)} ~ {terms}",
        frame[at_visit.ravel()],
        subject=spec.subject,
        time=spec.time,
        states=1,
        family=response.family,
        link=response.link,
        trials=response.trials,
        weights=spec.weights,
    )
    return model.fit(seed=SEED_OF_STARTS, workers=1, progress=False)


def results_behind(rows: Rows, names: Collection[str]) -> dict[str, Result]:
    """The best fit of each chain. A row that is trained on other responses has its own."""
    estimand = rows.estimand
    trial = estimand.trial
    results: dict[str, Result] = {}
    is_plain = estimand.responder is None and trial.exposure is None and not trial.replaced.any()
    if "complete cases" in names and len(estimand.visits) == 1 and is_plain:
        with suppress(InputError), warnings_held():  # The row itself does without it.
            results["complete cases"] = _completers_regression(rows)
    for name, source in rows.sources.items():
        if isinstance(source, StateSource):
            route = rows.route(name)
            is_shared = route.assumption.training.key == rows.at_random.training.key
            results[str(route.chain) if is_shared else name] = source.fits[0]
    return results
