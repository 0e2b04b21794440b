"""Fitting the imputation models: their starts, their numbers of states, and those that are kept."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayeslm.analysis.estimating import estimate_with
from bayeslm.analysis.imputation.training_data import SEED_OF_STARTS, values_by_label
from bayeslm.analysis.selection.nested_starts import nested_starts
from bayeslm.analysis.trial.imputation_model import ImputationModels, Size
from bayeslm.analysis.trial.row_names import PATTERN_ROWS
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_count, warnings_held
from bayeslm.families.gaussian import LocationScale
from bayeslm.inference.maximum.search import Settings
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.fit import Fit
from bayeslm.running.parallel import Workers
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Floats, Ints

_STARTS_PER_STATE = 8
_STARTS_PER_CLASS = 4  # where nobody moves
_FURTHER_STARTS = 1  # beside the maxima of a model that this one contains
_INHERITED_MAXIMA = 2
_FEWEST_TRIED = 4
_MOST_STATES = 6
_TRIAL_DRAWS = 100  # that show which sizes the data cannot tell apart
_LEAST_SHARE = 0.1


@dataclass(eq=False)
class Searching:
    """How the imputation models are estimated."""

    seed: int
    workers: Workers = None
    starts: int | None = None
    method: str | None = None
    options: Options = field(default_factory=dict)  # for fit or sample
    states: Sequence[int] = ()  # those to try, or none for the user's own model
    random: Sequence[str | None] = (None,)
    slope: str | None = None  # random effects to try with one state

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts)

    def let_go_of_cluster(self) -> None:
        """A result outlives a Dask client, and cannot be pickled with one."""
        if hasattr(self.workers, "submit"):
            self.workers = 1


def states_to_try(states: int | None) -> Sequence[int]:
    return range(2, _MOST_STATES + 1) if states is None else [states]


def choose_models(fits: Sequence[Fit], count: int, seed: int) -> Ints:
    """For each of ``count`` draws, the model with the best AIC under that draw's weights."""
    if len(fits) == 1:
        return np.zeros(count, np.int64)
    chosen = np.empty(count, np.int64)
    for number in range(count):
        weights = fits[0].reweighting.random_weights(seed, number)
        scores = [
            fit.reweighting.heights(weights).max() - fit.structure.n_estimated for fit in fits
        ]
        chosen[number] = np.argmax(scores)
    return chosen


def aic(result: Result) -> float:
    return float(result.criteria["AIC"])


def _inherited_starts(smaller: Result, larger: Structure) -> list[Floats]:
    """The best maxima of a model with the same states and fewer terms."""
    reweighting = only_fits([smaller])[0].reweighting
    maxima = map(reweighting.target.prior.values, reweighting.maxima[:_INHERITED_MAXIMA])
    thetas = map(smaller.structure.parameters.theta, maxima)
    return [values_by_label(smaller.structure, theta, larger) for theta in thetas]


def _fits_the_rounding(fit: Result) -> bool:
    """Whether states sit on tied values of a continuous response, which a density rewards without end."""
    structure = fit.structure
    family = structure.designs[0].family
    if not isinstance(family, LocationScale):
        return False
    extras = structure.parameters.layout.split(fit.values).responses[0].extra
    rounding_sd = np.diff(np.unique(structure.problem.responses[0].y)).min() / np.sqrt(12)
    return bool(min(map(family.residual_scale, extras)) < rounding_sd)


class StateSearch:
    """The fits of one set of training responses. Each is made when it is first needed."""

    def __init__(self, models: ImputationModels, searching: Searching) -> None:
        self.models = models
        self._searching = searching
        self._fits: dict[tuple[str | None, Size, bool], Result] = {}

    def _estimate(self, model: LatentMarkov, given: list[Floats], is_nested: bool) -> Result:
        """Starts that are ``given`` come first. Beside those of a nested model, few others are needed."""
        searching = self._searching
        spec = model.structure.spec
        per_state = _STARTS_PER_CLASS if spec.transition is None else _STARTS_PER_STATE
        starts = _FURTHER_STARTS if is_nested or spec.states == 1 else per_state * spec.states
        starts = searching.starts or starts
        with warnings_held():
            if searching.method in (None, "map") and not searching.options:
                settings = Settings(
                    method="map",
                    starts=starts,
                    seed=SEED_OF_STARTS,
                    given=tuple(given),
                    workers=searching.workers,
                    race=searching.starts is None,
                    rough=True,
                )
                return model.searched(settings)
            return estimate_with(
                model,
                searching.method or "map",
                starts=starts,
                seed=searching.seed if searching.method == "nuts" else SEED_OF_STARTS,
                workers=searching.workers,
                progress=False,
                **searching.options,
            )

    def _new_fit(self, chain: str | None, size: Size, last_response: bool) -> Result:
        model = self.models.model(chain, size, last_response)
        structure = model.structure
        if self._searching.method not in (None, "map"):
            return self._estimate(model, [], is_nested=False)
        if chain in ("M1", "appendix", "joint"):
            contained = self._fits.get(("joint", size, False)) if last_response else None
            contained = contained or self.fit("ignorable", size)
            return self._estimate(model, _inherited_starts(contained, structure), is_nested=True)
        given = []
        fewer_states = self._fits.get((chain, size._replace(states=size.states - 1), False))
        if chain == "ignorable" and fewer_states is not None:
            thetas = nested_starts(fewer_states, structure)[::2]  # The copy, and the wide splits.
            given = [structure.parameters.values(theta) for theta in thetas]
        return self._estimate(model, given, is_nested=False)

    def fit(self, chain: str | None, size: Size, last_response: bool = False) -> Result:
        key = (chain, size, last_response)
        if key not in self._fits:
            self._fits[key] = self._new_fit(*key)
        return self._fits[key]

    def _aic(self, size: Size) -> float:
        return aic(self.fit("ignorable", size))

    def _rising_states(self) -> list[Size]:
        """The sizes of the ignorable chain that were fitted, as the states rose.

        They rise to four, and on while AIC falls. BIC prefers fewer states, which leave more of the
        bias in. After three states, only the better kind of random effects goes on.
        """
        kinds = self._searching.random
        tried: list[Size] = []
        for states in self._searching.states:
            for size in (Size(states, random) for random in kinds):
                try:
                    if not _fits_the_rounding(self.fit("ignorable", size)) or not tried:
                        tried.append(size)
                except InputError:
                    if not tried:
                        raise
            best = min(tried, key=self._aic)
            if tried[-1].states != states or (states >= _FEWEST_TRIED and best.states != states):
                break
            if states >= 3:
                kinds = [best.random]
        return tried

    @cached_property
    def tried(self) -> list[Size]:
        """All the sizes of the ignorable chain that were fitted."""
        searching = self._searching
        if not searching.states:
            return [self.models.own_size]
        tried = self._rising_states()
        if searching.slope is not None:
            sloped = Size(1, searching.slope)
            with suppress(InputError):
                self.fit("ignorable", sloped)
                tried.append(sloped)
        return tried

    @cached_property
    def best_with_states(self) -> Size:
        """The best of those with several states, if there are any."""
        several = [size for size in self.tried if size.states > 1] or self.tried
        return min(several, key=self._aic) if len(several) > 1 else several[0]

    @cached_property
    def plausible(self) -> list[Size]:
        """The size with the best AIC, and its closest rival if that often wins under reweighting."""
        if len(self.tried) == 1:
            return self.tried
        sizes = sorted(self.tried, key=self._aic)
        fits = [self.fit("ignorable", size) for size in sizes]
        chosen = choose_models(only_fits(fits), _TRIAL_DRAWS, SEED_OF_STARTS)
        shares = np.bincount(chosen, minlength=len(sizes)) / _TRIAL_DRAWS
        rival = 1 + int(shares[1:].argmax())
        return [sizes[0], sizes[rival]] if shares[rival] >= _LEAST_SHARE else sizes[:1]

    @cached_property
    def hazard_takes_last_response(self) -> bool:
        """Whether AIC prefers that. Without it, dropout at random is taken for a hidden cause."""
        trial = self.models.trial
        has_numbers = trial.panel.rows[trial.response].dtype.kind in "biuf"
        is_directed = len(trial.family.predictor_labels) == 1
        if (
            self.models.has_own_hazard
            or not is_directed
            or not (has_numbers or trial.family.discrete)
        ):
            return False
        size = self.plausible[0]
        without = self.fit("joint", size)
        with suppress(InputError):  # Some models cannot have the term.
            return aic(self.fit("joint", size, last_response=True)) < aic(without)
        return False

    def at_size(self, chain: str | None, size: Size) -> Result:
        """The chain's model of that size, with the hazard that AIC chose."""
        return self.fit(chain, size, chain == "joint" and self.hazard_takes_last_response)

    def candidates(self, chain: str | None) -> list[Result]:
        """The chain's models that imputations range over, best first."""
        sizes = self.plausible
        if chain in PATTERN_ROWS:  # The dropout time acts through the states.
            sizes = [size for size in sizes if size.states > 1] or [self.best_with_states]
        best, *rivals = sizes
        if chain in ("M1", "appendix"):  # A further state would cost these far more parameters.
            rivals = [size for size in rivals if size.states <= best.states]
        fits = [self.at_size(chain, best)]
        for size in rivals:
            with suppress(InputError):  # The data may not carry this chain with more states.
                fits.append(self.at_size(chain, size))
        return sorted(fits, key=aic) if len(fits) > 1 else fits


def only_fits(results: Sequence[Result]) -> list[Fit]:
    """The results, which must be point estimates to be refitted."""
    fits = [result for result in results if isinstance(result, Fit)]
    if len(fits) < len(results):
        raise InputError("The bootstrap and the jackknife are not supported with method 'nuts'.")
    return fits
