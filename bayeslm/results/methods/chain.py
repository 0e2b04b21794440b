"""What a result says about the chain: probabilities, intensities, stays and covariate effects."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import ChainByDropout
from bayeslm.assembly.rates import Rates
from bayeslm.data.panel.validation import check_settable
from bayeslm.errors import InputError, check_choice, check_level
from bayeslm.forecast.time_in_states import TimeInStates
from bayeslm.help_text import documented
from bayeslm.results.derived.intensities import intensity_table, matrix_table, stay_table
from bayeslm.results.derived.profiles import StateProfiles
from bayeslm.results.derived.ratios import hazard_ratio_table, move_odds_table
from bayeslm.results.methods.estimates import EstimateMethods
from bayeslm.type_names.aliases import Label


@documented()
class ChainMethods(EstimateMethods):
    """The tables about the chain that multi-state and latent transition analyses print."""

    _internal: ClassVar[tuple[str, ...]] = ("by_dropout",)

    @cached_property
    def by_dropout(self) -> ChainByDropout:
        return ChainByDropout(self.structure)

    def probabilities(
        self,
        which: str = "initial",
        level: float = 0.95,
        *,
        at: Mapping[str, Label] | None = None,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """The chain's probabilities, or each state's responses, with intervals.

        Parameters
        ----------
        which : {"initial", "transition", "membership", "response"}
            The first states, the moves or the classes, averaged over the subjects who share an S;
            or each state's response probabilities or mean, at mean covariates.
        {level}
        {at}
        interval : float, optional
            With ``"transition"``, how long the moves take: a time, by default 1 in continuous time,
            or on a grid a number of steps. They are then at mean covariates, and include the exits.

        Returns
        -------
        DataFrame
            The columns that name each probability, such as ``S``, ``from_state`` and ``to_state``,
            and ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        {example fit}
        >>> three_visits_on = fit.probabilities("transition", at={"S": 4}, interval=3)
        >>> three_visits_on.columns.tolist()
        ['from_state', 'to_state', 'estimate', 'se', 'lower', 'upper']
        """
        if interval is not None or (which == "transition" and self.structure.spec.continuous):
            check_choice("set of probabilities with an interval", which, ["transition"])
            time = 1.0 if interval is None else interval
            return matrix_table(self._rates("interval", level, at), self.interval, level, time)
        check_level(level)
        choices = ["response", *(key.removesuffix("_probs") for key in self.by_dropout.coords)]
        check_choice("set of probabilities", which, choices)
        check_settable(at or {}, self.structure.formulas.covariates)
        if which == "response":
            profiles = StateProfiles(self.structure, at)
            return profiles.keys.assign(**self.interval(profiles, level, profiles.scales)._asdict())
        chain = ChainByDropout(self.structure, at) if at else self.by_dropout
        name = f"{which}_probs"
        found = self.interval(partial(chain.flat, name), level, "logit")
        return pd.DataFrame(found._asdict(), index=chain.index(name)).reset_index()

    def _rates(self, what: str, level: float, at: Mapping[str, Label] | None) -> Rates:
        if self.structure.spec.order == 2:
            raise InputError(
                f"{what} is not supported with order=2, where it depends on the state before. Use "
                "time_in_states or prevalence."
            )
        check_level(level)
        check_settable(at or {}, self.structure.formulas.covariates)
        return Rates(self.structure, at)

    def _check_continuous(self, what: str, on_a_grid: str) -> None:
        if not self.structure.spec.continuous:
            raise InputError(
                f"{what} is not supported without occasions='continuous'. Use {on_a_grid}."
            )

    def intensities(
        self, level: float = 0.95, *, at: Mapping[str, Label] | None = None
    ) -> pd.DataFrame:
        """In continuous time, the intensity of each move and exit, at mean covariates.

        Each subject counts once in those means, where msm counts each row.

        Parameters
        ----------
        {level}
        {at}

        Returns
        -------
        DataFrame
            ``from_state``, ``to_state``, ``estimate``, ``se``, ``lower`` and ``upper``, for one unit
            of time. If the moves depend on ``S``, that is the first column.

        Examples
        --------
        {example cohort fit}
        >>> fit.intensities(at={"smoker": 1})["to_state"].tolist()
        [2, 'exit: death', 1, 'exit: death']
        """
        self._check_continuous("intensities", "probabilities('transition')")
        return intensity_table(self._rates("intensities", level, at), self.interval, level)

    def mean_stays(
        self, level: float = 0.95, *, at: Mapping[str, Label] | None = None
    ) -> pd.DataFrame:
        """The mean length of one stay in each state, until a move or an exit, at mean covariates.

        Parameters
        ----------
        {level}
        {at}

        Returns
        -------
        DataFrame
            ``state``, ``estimate``, ``se``, ``lower`` and ``upper``, in units of time, or on a grid
            in occasions. A state that cannot be left has no row. If the moves depend on ``S``, that
            is the first column.

        Examples
        --------
        {example cohort fit}
        >>> fit.mean_stays()["state"].tolist()
        [1, 2]
        """
        return stay_table(self._rates("mean_stays", level, at), self.interval, level)

    def _time_in_states(
        self, until: Label, since: Label, start: int | None, at: Mapping[str, Label] | None
    ) -> TimeInStates:
        return TimeInStates(
            self.structure, self.values, since=since, until=until, start=start, at=at or {}
        )

    def time_in_states(
        self,
        until: Label = None,
        *,
        at: Mapping[str, Label] | None = None,
        since: Label = None,
        start: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The expected total time in each state, averaged over the subjects' own covariates.

        A terminal exit ends that time, and dropout does not. On a grid it counts occasions.

        Parameters
        ----------
        until : float or label, optional
            The time or the occasion at which to stop. By default there is no limit.
        {at}
        since : float or label, optional
            Count from this time, among those who are then alive. By default it counts from
            ``origin``, or from the first occasion of a grid, or else from each subject's first row.
        start : int, optional
            The state in which everybody begins. By default, the model says where they are.
        {level}

        Returns
        -------
        DataFrame
            ``state``, ``estimate``, ``se``, ``lower`` and ``upper``. With no limit, the time in an
            absorbing state is infinite.

        Examples
        --------
        {example cohort fit}
        >>> years = fit.time_in_states(until=5, at={"smoker": 1})
        >>> bool(years["estimate"].sum() < 5)
        True
        """
        check_level(level)
        times = self._time_in_states(until, since, start, at)
        found = self.interval(times, level, "log", costly=True).without(times.is_endless)
        found = found._replace(estimate=np.where(times.is_endless, np.inf, found.estimate))
        return pd.DataFrame({"state": self.structure.parameters.states, **found._asdict()})

    def life_expectancy(
        self,
        until: Label = None,
        *,
        at: Mapping[str, Label] | None = None,
        since: Label = None,
        start: int | None = None,
        level: float = 0.95,
    ) -> pd.Series:
        """The expected time before a terminal exit or an absorbing state: the sum over the states.

        Parameters
        ----------
        until : float or label, optional
            The time or the occasion at which to stop, for a restricted mean.
        {at}
        since : float or label, optional
            Count from this time, among those who are then alive. By default it counts from
            ``origin``, or from the first occasion of a grid, or else from each subject's first row.
        start : int, optional
            The state in which everybody begins. By default, the model says where they are.
        {level}

        Returns
        -------
        Series
            ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        {example cohort fit}
        >>> well, ill = (fit.life_expectancy(start=state)["estimate"] for state in (1, 2))
        >>> bool(well > ill)
        True
        """
        check_level(level)
        times = self._time_in_states(until, since, start, at)
        if times.is_lasting.all():
            raise InputError(
                "life_expectancy needs a terminal exit or an absorbing state. Use time_in_states."
            )
        found = self.interval(
            lambda values: times(values)[~times.is_lasting].sum(keepdims=True),
            level,
            "log",
            costly=True,
        )
        return pd.DataFrame(found._asdict()).iloc[0].rename("life expectancy")

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """In continuous time, the factor by which a unit of each covariate multiplies each intensity.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            Indexed by parameter, with the columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        {example cohort fit}
        >>> fit.hazard_ratios().index.tolist()
        ['transition[1->2]:smoker', 'transition[2->1]:smoker']
        """
        self._check_continuous("hazard_ratios", "odds_ratios")
        check_level(level)
        return hazard_ratio_table(self.structure.parameters, self.interval, level)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """On a grid, the factor by which a unit of each covariate multiplies the odds of each move.

        The odds are those of the move against staying in the state.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            Indexed by move and term, with the columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        {example fit}
        >>> fit.odds_ratios().index.tolist()
        ['transition[1->2]:S', 'transition[2->1]:S']
        """
        if self.structure.spec.continuous:
            raise InputError(
                "odds_ratios is not supported with occasions='continuous'. Use hazard_ratios."
            )
        check_level(level)
        return move_odds_table(self.structure.parameters, self.interval, level)

    def _wide_probabilities(self, name: str) -> pd.DataFrame:
        if name in self.by_dropout.coords:
            return self.by_dropout.wide(name, self.decoding_values())
        states = self.structure.parameters.states
        return pd.DataFrame(np.eye(len(states)), pd.Index(states, name="from_state"), states)

    @property
    def initial_probs(self) -> pd.DataFrame:
        """The probability of each first state, with a row for each S."""
        return self._wide_probabilities("initial_probs")

    @property
    def transition_probs(self) -> pd.DataFrame:
        """The probability of each next state, with a row for each S and current state.

        It is the identity if nobody moves. In continuous time, it is over one unit of time.
        """
        if self.structure.spec.continuous:
            table = self.probabilities("transition")
            keys = [name for name in ("S", "from_state", "to_state") if name in table]
            return table.set_index(keys)["estimate"].unstack(sort=False)
        return self._wide_probabilities("transition_probs")
