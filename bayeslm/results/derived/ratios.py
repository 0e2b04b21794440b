"""The chain's covariate effects, as hazard ratios and odds ratios."""

import numpy as np
import pandas as pd

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.results.intervals import IntervalOf
from bayeslm.type_names.arrays import Floats, Ints

_INTENSITY_BLOCKS = ("transition_coef", "hazard_coef", "hazard_state_coef", "hazard_random_loading")


def _is_intercept(label: str) -> bool:
    return label.endswith(":Intercept") or "~Intercept[" in label


def _table(
    parameters: Parameterisation,
    interval: IntervalOf,
    level: float,
    positions: Ints,
    against: Ints | None = None,
) -> pd.DataFrame:
    """The exponentials of the coefficients at these positions of ``values``, less those ``against``."""
    labels = np.empty(parameters.layout.size, object)
    for block in parameters.blocks.values():
        labels[block.positions.ravel()] = block.labels

    def ratios(values: Floats) -> Floats:
        coefficients = parameters.on_user_scale(values)
        if against is None:
            return np.exp(coefficients[positions])
        return np.exp(coefficients[positions] - coefficients[against])

    with np.errstate(over="ignore", invalid="ignore"):  # An estimate may lie on the boundary.
        found = interval(ratios, level, "log")
    return pd.DataFrame(found._asdict(), pd.Index(labels[positions].tolist(), name="parameter"))


def _slopes_in(parameters: Parameterisation, blocks: tuple[str, ...]) -> Ints:
    """The positions in ``values`` of those blocks' parameters, other than intercepts."""
    positions = [
        position
        for position, label in zip(parameters.free, parameters.labels, strict=True)
        if parameters.block_of[position] in blocks and not _is_intercept(label)
    ]
    return np.array(positions, np.int64)


def hazard_ratio_table(
    parameters: Parameterisation, interval: IntervalOf, level: float
) -> pd.DataFrame:
    """In continuous time, what a unit of each covariate multiplies each intensity by."""
    return _table(parameters, interval, level, _slopes_in(parameters, _INTENSITY_BLOCKS))


def start_odds_table(
    parameters: Parameterisation, interval: IntervalOf, level: float, role: str
) -> pd.DataFrame:
    """The odds ratios of each first state ('initial') or class ('membership'), against the last."""
    return _table(parameters, interval, level, _slopes_in(parameters, (f"{role}_coef",)))


def move_odds_table(
    parameters: Parameterisation, interval: IntervalOf, level: float
) -> pd.DataFrame:
    """The odds ratios of each move against staying. A state that must be left has none."""
    space = parameters.space
    logits = parameters.layout.positions.transition
    rows = np.arange(space.n_histories)
    current = space.state_of[rows]
    staying = np.broadcast_to(logits[rows, current][:, None], logits.shape)

    is_move = space.moves & space.moves[rows, current][:, None]
    is_move[rows, current] = False
    row_has_term = np.isin(logits, parameters.free).any(axis=1, keepdims=True)
    shown = is_move[..., None] & row_has_term & ~np.isin(logits, parameters.absent)
    if parameters.chain.transition.columns.has_intercept:
        shown[..., 0] = False
    return _table(parameters, interval, level, logits[shown], against=staying[shown])
