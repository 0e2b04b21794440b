"""Where a term in time bends too fast for the usual pieces, as a Weibull hazard does at its start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import Terms
from bayeslm.data.panel.panel import Panel
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats, Ints

# The coefficient is not known yet, so a large one stands in: over the term's range, it would change
# the log intensity by this much.
_LARGE_EFFECT = 4.0
_TOLERANCE = 1e-3  # of the integral of that intensity over one piece
_MOST_HALVINGS = 20
# Simpson's rule, which sees the ends, is compared with a Gauss rule, which no cycle can keep step with.
_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)
_SHARES = np.concatenate([[0, 0.5, 1], (_NODES + 1) / 2])
_SIMPSON = np.array([1, 4, 1]) / 6


@dataclass(frozen=True, eq=False)
class _Stretches:
    """Some intervals of time, each with the other columns that the term needs there."""

    frame: pd.DataFrame
    subjects: Ints  # -1 where the stretch is everybody's
    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, terms: Terms, panel: Panel, start: float, piece: float) -> "_Stretches":
        timeline = panel.real_time
        margin = 1e-9 * piece + 1e-14 * np.abs(timeline.times).max()  # log(t) has no value at 0.
        others = [name for name in terms.columns if name != panel.time]
        if not others:
            last = timeline.times.max()
            edges = np.append(np.arange(start, last - 4 * margin, piece), last)
            frame = pd.DataFrame(index=edges[1:])
            return cls(frame, np.full(len(frame), -1), edges[:-1] + margin, edges[1:] - margin)
        cells = timeline.cells.take(timeline.gaps(timeline.cells) > 4 * margin)
        starts = timeline.times_at(cells.before()) + margin
        ends = timeline.times_at(cells) - margin
        return cls(panel.frame_of_exits(others, cells), cells.subject, starts, ends)

    def probes(self, time: str) -> pd.DataFrame:
        check_limit("array cells", 20 * len(_SHARES) * len(self.starts), "Following a term in time")
        times = self.starts[:, None] + np.outer(self.ends - self.starts, _SHARES)
        rows = np.arange(len(times)).repeat(len(_SHARES))
        return self.frame.iloc[rows].assign(**{time: times.ravel()})

    def halves(self, chosen: Bools) -> "_Stretches":
        """The first half of each chosen one, and then the second halves."""
        rows = np.tile(np.flatnonzero(chosen), 2)
        middles = (self.starts[chosen] + self.ends[chosen]) / 2
        return _Stretches(
            frame=self.frame.iloc[rows],
            subjects=self.subjects[rows],
            starts=np.append(self.starts[chosen], middles),
            ends=np.append(middles, self.ends[chosen]),
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """A factor that changes smoothly with the time."""

    terms: Terms
    encoder: Encoder
    coef: Floats  # the stand-in, for each of its columns

    @classmethod
    def of(cls, terms: Terms, panel: Panel, start: float, piece: float) -> "Curve":
        probes = _Stretches.of(terms, panel, start, piece).probes(panel.time)
        encoder, values, _ = Encoder.learn(terms, probes)
        ranges = np.ptp(values, axis=0)
        return cls(terms, encoder, _LARGE_EFFECT / np.where(ranges > 0, ranges, np.inf))

    def _are_too_long(self, stretches: _Stretches, time: str) -> Bools:
        values = self.encoder.apply(stretches.probes(time))[0] * self.coef
        values = values.reshape(len(stretches.starts), len(_SHARES), -1)
        too_long = np.zeros(len(values), bool)
        for log_intensity in (values, -values):
            intensity = np.exp(log_intensity - log_intensity.max(axis=1, keepdims=True))
            rough = np.tensordot(intensity[:, :3], _SIMPSON, (1, 0))
            exact = np.tensordot(intensity[:, 3:], _GAUSS_WEIGHTS / 2, (1, 0))
            too_long |= (np.abs(rough - exact) > _TOLERANCE * exact).any(axis=1)
        return too_long

    def further_ends(self, panel: Panel, start: float, piece: float) -> tuple[Ints, Floats]:
        """The subjects, or -1 for all, and the times at which the usual pieces must be cut again."""
        stretches = _Stretches.of(self.terms, panel, start, piece)
        subjects: list[Ints] = [np.empty(0, np.int64)]
        times = [np.empty(0)]
        while len(stretches.starts):
            lengths = stretches.ends - stretches.starts
            can_halve = lengths > piece * 0.5**_MOST_HALVINGS
            too_long = self._are_too_long(stretches, panel.time) & can_halve
            is_news = too_long & (lengths < 2 * piece)  # The usual pieces cut the longer ones.
            subjects.append(stretches.subjects[is_news])
            times.append((stretches.starts + lengths / 2)[is_news])
            stretches = stretches.halves(too_long)
        return np.concatenate(subjects), np.concatenate(times)
