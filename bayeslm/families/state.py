"""A response that names the state itself, perhaps wrongly or vaguely.

Each pair of a true state and a wrong record that can happen has one linear predictor: the log odds
of that record against the right one. Any other wrong record has a probability of exactly 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.data.columns import is_text, refuse_near_duplicate_levels, sorted_levels
from bayeslm.data.state_records import Recording
from bayeslm.errors import InputError, counted, listing, spelt
from bayeslm.families.base import Density, TileKernel
from bayeslm.families.categorical import Categorical
from bayeslm.families.sample import Sampled
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH, aligned, exp, load, maximum, spread, store, where
from bayeslm.type_names.aliases import Label, Tensor
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

# log 0, whose exponential is exactly 0. With -inf, gradients would be NaN.
NEVER = -1e30
_TYPICAL_LOG_ODDS = (
    -2.5
)  # of a wrong record; searches start here, and the default prior is about it


@kernel
def _tiles(
    fits: Floats,
    true: Ints,
    recorded: Ints,
    seen: Floats,
    _extra: Floats,
    _intercepts: Floats,
    eta: Floats,
    emission: Floats,
    log_scale: Floats,
    _d_extra: Floats,
) -> None:
    """``fits`` (J, steps, WIDTH) is 1 where a record of that state agrees with the response."""
    for step in range(len(seen)):
        store(log_scale, step, 0.0)
        present = load(seen, step)
        for k in range(len(emission)):
            state = k % len(fits)
            top = spread(0.0)
            for pair in range(len(true)):
                if true[pair] == state:
                    top = maximum(top, load(eta, (pair, k, step)))
            total = exp(0.0 - top)
            agreeing = total * load(fits, (state, step))
            for pair in range(len(true)):
                odds = spread(0.0)
                if true[pair] == state:
                    odds = exp(maximum(load(eta, (pair, k, step)) - top, spread(-800.0)))
                store(eta, (pair, k, step), odds)
                total += odds
                agreeing += odds * load(fits, (recorded[pair], step))
            store(emission, (k, step), where(present, agreeing / total, 1.0))
            for pair in range(len(true)):
                odds = load(eta, (pair, k, step))
                slope = odds * load(fits, (recorded[pair], step)) / agreeing - odds / total
                store(eta, (pair, k, step), where(present * agreeing, slope, 0.0))


@dataclass(frozen=True)
class State(Categorical):
    """``y`` is a state's position among ``levels``. The ambiguous codes come after those.

    The family has no extra parameters. In their place its methods take the true state.
    """

    recording: Recording = Recording(0, (), (), None)
    name = "state"
    attenuates = False

    @property
    def predictor_labels(self) -> tuple[str, ...]:
        """Without misclassification there is one predictor, which has no terms."""
        pairs = self.recording.misclassified
        return tuple(f"{true} as {recorded}" for true, recorded in pairs) or ("",)

    @property
    def coding(self) -> str:
        named = [f"state {j} is {spelt(level)}" for j, level in enumerate(self.levels, start=1)]
        for code, states in self.recording.ambiguous:
            named.append(f"{spelt(code)} is state {' or '.join(map(str, states))}")
        return ", ".join(named)

    @cached_property
    def _pairs(self) -> Ints:
        """(2, pairs) the true and the recorded state of each predictor, counted from 0."""
        pairs = np.array(self.recording.misclassified, np.int64).reshape(-1, 2)
        return np.ascontiguousarray(pairs.T - 1)

    @cached_property
    def members(self) -> Bools:
        """(values of y, J) the records that each value stands for."""
        states = np.arange(1, self.recording.n_states + 1)
        vague = [np.isin(states, listed) for _, listed in self.recording.ambiguous]
        return np.vstack([np.eye(len(states), dtype=bool), *vague])

    def possible_states(self, y: Floats, is_known: Bools) -> Bools:
        """(rows, J) the true states that could have given each response."""
        can_give = np.eye(self.recording.n_states, dtype=bool)
        can_give[*self._pairs] = True
        named = self.members[y.astype(np.int64)]
        return np.where(is_known[:, None], named, named @ can_give.T)

    def learn(self, column: pd.Series) -> Self:
        n_states = self.recording.n_states
        if is_text(column):
            refuse_near_duplicate_levels(column)
        codes = {spelt(code) for code, _ in self.recording.ambiguous}
        levels = [level for level in sorted_levels(column) if spelt(level) not in codes]
        numbers = list(range(1, n_states + 1))
        if len(levels) < n_states and set(levels) <= set(numbers):
            levels = list(numbers)  # A state may be passed through without ever being recorded.
        if len(levels) != n_states:
            raise InputError(
                f"With family='state', each value of '{column.name}' is a state, but states is "
                f"{n_states} and it has {counted(len(levels), 'value')}: {listing(levels)}. Set "
                "states to their number, or list an exit such as death in terminal, and a code for "
                "'one of these' in ambiguous."
            )
        return replace(self, levels=tuple(levels))

    @property
    def _values(self) -> list[Label]:
        return [*self.levels, *(code for code, _ in self.recording.ambiguous)]

    def encode(self, column: pd.Series, trials: Floats) -> Floats:
        position = {spelt(value): y for y, value in enumerate(self._values)}
        which, values = pd.factorize(column)
        y = np.array([position.get(spelt(value), -1) for value in values], float)[which]
        self.refuse(column, y < 0, "one of " + ", ".join(position))
        return y

    def decode(self, y: Floats) -> Array | pd.Categorical:
        if (y < len(self.levels)).all():
            return super().decode(y)
        return pd.Index(self._values).to_numpy()[y.astype(np.int64)]

    def centre(self, sample: Sampled) -> Floats:
        return np.full(len(self.predictor_labels), _TYPICAL_LOG_ODDS)

    def extras_in(self, extra: Floats, states: Ints) -> Floats:
        return (states % self.recording.n_states).astype(float)[None]

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        """(J, ..., n) the probability of each record, given the true state in ``extra``."""
        state = np.broadcast_to(extra[0], np.broadcast_shapes(extra.shape[1:], eta.shape[1:]))
        log_odds = np.array([np.where(state == j, 0.0, -np.inf) for j in range(len(self.levels))])
        for pair, (true, recorded) in enumerate(self._pairs.T):
            log_odds[recorded] = np.where(state == true, eta[pair], log_odds[recorded])
        return special.softmax(log_odds, axis=0)

    def brackets(self, y: Floats) -> tuple[Floats, Floats]:
        """An ambiguous code stands for all the states from its lowest to its highest."""
        named = self.members[y.astype(np.int64)]
        lowest = named.argmax(axis=1)
        highest = len(self.levels) - 1 - named[:, ::-1].argmax(axis=1)
        return lowest - 1.0, highest.astype(float)

    def density(self, y: Floats, eta: Floats, extra: Floats, trials: Floats) -> Density:
        probs = self.mean(eta, extra)
        fits = self.members[y.astype(np.int64)].T
        agreeing = np.einsum("j...n,jn->...n", probs, fits)
        d_eta = np.zeros((len(eta), *agreeing.shape))
        with np.errstate(divide="ignore", invalid="ignore"):
            for pair, (true, recorded) in enumerate(self._pairs.T):
                slope = probs[recorded] * (fits[recorded] / agreeing - 1)
                d_eta[pair] = np.where((extra[0] == true) & (agreeing > 0), slope, 0.0)
            return Density(np.log(agreeing), d_eta, d_eta[:0])

    def symbolic(
        self, pt: ModuleType, y: Floats, eta: Tensor, extra: Tensor, trials: Floats
    ) -> Tensor:
        n_states = len(self.levels)
        fits = self.members[y.astype(np.int64)].T.astype(float)
        by_state = []
        for state in range(n_states):
            own = np.flatnonzero(self._pairs[0] == state)
            log_odds = pt.concatenate([pt.zeros((1, len(y))), eta[own, state]])
            records = np.append(state, self._pairs[1, own])
            agreeing = (pt.special.softmax(log_odds, axis=0) * fits[records]).sum(axis=0)
            possible = pt.gt(agreeing, 0)
            by_state.append(pt.where(possible, pt.log(pt.where(possible, agreeing, 1.0)), NEVER))
        return pt.stack(by_state)[pt.arange(eta.shape[1]) % n_states]

    def tile_kernel(self, y: Floats, trials: Floats) -> TileKernel:
        fits = aligned(len(self.levels), len(y), WIDTH)
        fits[...] = np.moveaxis(self.members[y.astype(np.int64)], -1, 0)
        return partial(_tiles, fits, *self._pairs)
