"""The parts of a trial's analysis that are worked out when they are first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from bayeslm.analysis.imputation.mixed_model import LATENT_MARKOV
from bayeslm.analysis.trial.description import means_by_arm
from bayeslm.analysis.trial.estimator import Effect, Estimator
from bayeslm.analysis.trial.imputation_model import Size
from bayeslm.analysis.trial.row_names import PATTERN_ROWS, label_of
from bayeslm.analysis.trial.rows import Row, Rows
from bayeslm.analysis.trial.shifts import Anchor, Shifts
from bayeslm.analysis.trial.sources import StateSource, imputed_where_possible
from bayeslm.analysis.trial.state_search import StateSearch, aic
from bayeslm.analysis.trial.tables import make_rows, table_at
from bayeslm.analysis.trial.tipping_search import TippingPoint, find_tipping_point
from bayeslm.analysis.trial.variance import Rubin
from bayeslm.errors import InputError, warnings_held

_ROWS_BY_STATES = ("by event", "ignorable", "M1", "joint")
_COLUMNS_BY_STATES = ["model", "arm", "estimate", "se", "lower", "upper", "p", "states", "AIC"]
_IMPUTATIONS_BY_STATES = 30


def shifts_from(rows: Rows, name: str) -> Shifts:
    """The named row's imputations, ready to be shifted. The MMRM's own result is kept at 0."""
    anchor = None
    if name == "MMRM":
        effect = rows.row(name).effects[rows.estimand.visits]
        assert isinstance(effect, Effect)  # Otherwise the row would have raised it.
        anchor = Anchor(*(effect.columns[column] for column in Anchor._fields))
    multiples = rows.study.departures.multiples(rows.plan.growth)
    return Shifts(rows.imputed(rows.route(name)), multiples, anchor=anchor)


@dataclass(frozen=True, eq=False)
class Further:
    """The tipping points, the table by number of states, and the means."""

    rows: Rows
    names: Sequence[str]  # of the rows that were estimated
    has_own_m: bool

    @cached_property
    def tipping(self) -> list[TippingPoint]:
        rows = self.rows
        name = rows.plan.primary
        if name not in self.names:
            return []
        try:
            with warnings_held():
                shifts = shifts_from(rows, name)
        except InputError:  # Nothing is imputed, or categories have no direction.
            return []
        start = f"the row '{label_of(name, rows.route(name).imputer)}'"
        return [
            find_tipping_point(
                shifts, arm, shifts.arm_to_shift(arm), start, growth=rows.plan.growth
            )
            for arm in rows.estimand.others
        ]

    @cached_property
    def means(self) -> pd.DataFrame:
        with warnings_held():
            return means_by_arm(self.rows)

    @cached_property
    def search(self) -> StateSearch | None:
        """That of the primary row, or else of the first that has hidden states."""
        rows = self.rows
        for name in (rows.plan.primary, *rows.sources):
            if isinstance(rows.sources.get(name), StateSource):
                return rows.search(rows.route(name).assumption.training)
        return None

    def _row_at(self, size: Size, name: str) -> Row:
        rows = self.rows
        route = rows.route(name)
        search = rows.search(route.assumption.training)
        if route.chain in PATTERN_ROWS and size.states == 1:
            raise InputError("A pattern model needs several states.")
        fit = search.at_size(route.chain, size)
        source = rows.source(route)
        if len(search.tried) > 1 or not isinstance(source, StateSource):
            variance = rows.variance
            if isinstance(variance, Rubin) and not self.has_own_m:
                variance = replace(variance, m=_IMPUTATIONS_BY_STATES)
            source = StateSource([fit], rows.estimand, variance, rows.searching)
        imputed = imputed_where_possible(source, route.assumption, rows.estimand)
        return Row(
            Estimator(rows.estimand, imputed.variance).of_imputed(imputed), [], LATENT_MARKOV
        )

    @cached_property
    def by_states(self) -> pd.DataFrame:
        search = self.search
        if search is None:
            return pd.DataFrame(columns=_COLUMNS_BY_STATES)
        with_states = [n for n, own in self.rows.sources.items() if isinstance(own, StateSource)]
        names = [name for name in _ROWS_BY_STATES if name in with_states] or with_states[:1]
        tables = []
        for size in search.tried:
            if size.random not in (search.best_with_states.random, self.rows.searching.slope):
                continue
            with warnings_held():
                made = make_rows(
                    names, partial(self._row_at, size), progress=False, needs_one=False
                )
            table = table_at(made, self.rows.estimand)
            tables.append(table.assign(states=size.states, AIC=aic(search.fit("ignorable", size))))
        return pd.concat(tables, ignore_index=True)[_COLUMNS_BY_STATES]
