"""The result of a trial's analysis, in the order that a reviewer reads it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from bayeslm.analysis.trial.comparison import Sensitivity, for_printing
from bayeslm.analysis.trial.plain_values import as_plain
from bayeslm.analysis.trial.tipping_search import TippingPoint
from bayeslm.errors import codes_of
from bayeslm.help_text import documented
from bayeslm.results.presentation.summary import Summary, Table, number
from bayeslm.type_names.aliases import Json, Options

SHIFT = (
    "The shift is a row's estimate less that of the same imputer under missing at random. It is the "
    "part that is due to the assumption, and not to the choice of model."
)


class FurtherResults(Protocol):
    """What takes long enough to be worked out only when it is asked for."""

    @property
    def tipping(self) -> list[TippingPoint]: ...

    @property
    def by_states(self) -> pd.DataFrame: ...

    @property
    def means(self) -> pd.DataFrame: ...


@dataclass(frozen=True, repr=False)
class SummaryInParts(Summary):
    """A summary whose sentences and tables are printed part by part."""

    parts: list[Summary]

    @property
    def _with_warnings(self) -> list[Summary]:
        if not self.warnings:
            return self.parts
        return [*self.parts, Summary("Warnings", [], [], self.warnings)]

    def __rich_console__(self, _console: object, _options: object) -> Iterator[object]:
        first, *others = self._with_warnings
        yield first
        for part in others:
            yield from ("", part)

    def _repr_html_(self) -> str:
        return "".join(part._repr_html_() for part in self._with_warnings)


@documented()
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrialAnalysis(Sensitivity):
    """A trial's effect under each assumption, with its estimand, disposition and tipping points.

    It has the attributes of ``Sensitivity``, and these.

    Attributes
    ----------
    primary : str
        The row that leads the output, and that the tipping points start from.
    estimand : list of str
        Its treatments, population, endpoint, intercurrent events and summary measure.
    disposition : DataFrame
        For each arm: everybody randomised, their events and exits, and who has the endpoint.
    dropout : DataFrame
        For each arm and visit: the ``subjects``, and how many were ``seen``, had ``skipped`` it or
        had ``dropped_out``, with ``share_dropped_out``. Where they apply, also those ``censored``,
        those past a ``terminal`` exit, and those ``after_event``.
    states : int
        The number of hidden states with the best AIC, or 0 if no row needed any.
    by : str
        The column of arms.
    reference : str
        The reference arm.
    level : float
        The coverage of the intervals.
    plan : dict
        The arguments that repeat the analysis, as ``analyse_trial(data, **plan)``.
    versions : dict
        Those of bayeslm and of the libraries that it ran on.
    """

    _internal = ("parts", "shown_by_states", "test_notes", "further")

    primary: str
    estimand: list[str]
    disposition: pd.DataFrame
    dropout: pd.DataFrame
    states: int
    by: str
    reference: str
    level: float
    plan: Options
    versions: dict[str, str]
    test_notes: list[str]
    further: FurtherResults

    @property
    def tipping(self) -> list[TippingPoint]:
        """A tipping point from the primary row for each compared arm. Categories have none."""
        return self.further.tipping

    @property
    def by_states(self) -> pd.DataFrame:
        """Some rows again for each number of ``states`` that was tried, with its ``AIC``."""
        return self.further.by_states

    @property
    def means(self) -> pd.DataFrame:
        """Each arm's unadjusted means by visit: ``observed``, ``completed`` and ``fitted``."""
        return self.further.means

    @property
    def shown_by_states(self) -> list[Table]:
        """That table as it is printed, unless only one number of states was tried."""
        table = self.by_states
        if table["states"].nunique() < 2:
            return []
        cells = [
            f"{number(estimate, self.digits)} ({number(se, self.digits)})"
            for estimate, se in zip(table["estimate"], table["se"], strict=True)
        ]
        keys = ["states", "AIC", "arm"]
        wide = table.assign(cell=cells).pivot_table("cell", keys, "model", "first", sort=False)
        wide = wide.reset_index()
        if wide["arm"].nunique() == 1:
            wide = wide.drop(columns="arm")
        return [Table("Estimate (se) by number of hidden states", wide, 1)]

    def _primary_result(self) -> Summary:
        lines = [f"{self.effect}."]
        for row in self.table[self.table["model"] == self.primary].itertuples():
            if pd.isna(row.estimate):
                lines.append(f"{row.label}: could not be estimated. The warnings say why.")
                continue
            estimate, se, lower, upper = (
                number(value, self.digits) for value in (row.estimate, row.se, row.lower, row.upper)
            )
            p = "p < 0.001" if row.p < 0.001 else f"p = {row.p:.3f}"
            flag = f" Flagged: {row.flag}." if row.flag else ""
            lines.append(
                f"{row.label}, {self.by} = {row.arm}: {estimate} (se {se}; {100 * self.level:.4g}% "
                f"interval {lower} to {upper}; {p}).{flag}"
            )
        return Summary("Primary result", [*lines, *self.test_notes], [], [])

    def _primary_by_visit(self) -> Table:
        rows = self.by_visit[self.by_visit["model"] == self.primary]
        table = rows[["arm", rows.columns[2]]].copy()
        for side in ("reference", "arm"):
            pairs = zip(rows[f"{side}_mean"], rows[f"{side}_mean_se"], strict=True)
            table[f"{side} mean (se)"] = [
                f"{number(mean, self.digits)} ({number(se, self.digits)})" for mean, se in pairs
            ]
        table = table.join(rows[["estimate", "se", "lower", "upper", "p"]])
        return Table(rows["label"].iloc[0], for_printing(table), self.digits)

    def parts(self) -> dict[str, Summary]:
        """The sections that the terminal and the report share, in order, by a short name."""
        on_rows = [SHIFT] if self.table["shift"].notna().any() else []
        tips = [f"Shifting the {tip.scale} of {tip.shifted}: {tip.verdict}" for tip in self.tipping]
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        methods = [note for note in self.notes if note not in self.test_notes]
        parts = {
            "primary": self._primary_result(),
            "estimand": Summary("Estimand", self.estimand, [], []),
            "disposition": Summary("Disposition", [], [Table("By arm", self.disposition)], []),
            "visits": Summary("The effect at each visit", [], [self._primary_by_visit()], []),
            "rows": Summary("Sensitivity to the missing responses", on_rows, [self.shown], []),
            "tipping": Summary("Tipping point", tips, [], []),
            "methods": Summary("Methods", [*methods, f"Estimated with {versions}."], [], []),
        }
        return {name: part for name, part in parts.items() if part.lines or part.tables}

    def summary(self) -> Summary:
        """The primary result, the estimand, the disposition, the tables and the methods.

        Returns
        -------
        Summary
            It prints in a terminal and in Jupyter.

        Examples
        --------
        {example analysis}
        >>> summary = analysis.summary()
        """
        parts = list(self.parts().values())
        lines = [line for part in parts for line in part.lines]
        tables = [table for part in parts for table in part.tables]
        return SummaryInParts("Treatment effect", lines, tables, self.warnings, parts)

    def to_dict(self) -> Json:
        """All of the analysis as plain values, which ``json.dumps`` takes.

        Returns
        -------
        dict
            ``table``, ``by_visit``, ``disposition``, ``dropout``, ``means`` and ``by_states`` as
            lists of records; ``tipping``, the deltas for each compared arm; and ``primary``,
            ``effect``, ``estimand``, ``null``, ``states``, ``notes``, ``warnings``,
            ``warning_codes``, ``plan``, ``seed`` and ``versions``. An empty figure is None.

        Examples
        --------
        {example analysis}
        >>> analysis.to_dict()["primary"]
        'MMRM'
        """
        tables = ("table", "by_visit", "disposition", "dropout", "means", "by_states")
        others = ("primary", "effect", "estimand", "null", "states", "plan", "seed", "versions")
        content = {name: getattr(self, name).to_dict("records") for name in tables}
        content |= {name: getattr(self, name) for name in others}
        arms = self.table["arm"].unique()
        content["tipping"] = {
            str(arm): tip.tipping for arm, tip in zip(arms, self.tipping, strict=False)
        }
        content["notes"] = self.summary().lines
        content["warnings"] = self.warnings
        content["warning_codes"] = codes_of(self.warnings)
        return {name: as_plain(value) for name, value in content.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the analysis to a file that ``load`` opens.

        The file holds every table, and the fits in ``results`` with the data that they were made from.

        Parameters
        ----------
        path : str or Path
            The file, which by custom ends in ``.nc``.

        Examples
        --------
        {example analysis}
        >>> analysis.save("trial.nc")
        >>> blm.load("trial.nc").primary
        'MMRM'
        """
        from bayeslm.analysis.trial.saving import save_analysis  # It needs this class.

        save_analysis(self, path)
