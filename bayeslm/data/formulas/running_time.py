"""In continuous time: following the terms in time of the moves and the exits, between visits.

The likelihood takes each intensity as constant from one occasion to the next. So a step gets an
occasion where it changes. A smooth term gets many, in pairs of pieces that take its value at the two
points of a Gauss rule. That integrates each intensity to the fourth order, and leaves an eighth of
the second-order error that comes from the order of the moves.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayeslm.data.formulas.curvature import Curve
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.panel.further_times import laid_out
from bayeslm.data.panel.panel import Panel
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Floats, Ints

_CAN_JUMP = re.compile(r"[<>%]|==|!=|//|floor")
_PIECES = 24  # over the times of the fitted data
_PIECES_PER_COLUMN = 6  # of a spline
_PROBES = 16
_REFINEMENTS = 10
_GAUSS_POINT = 0.5 - 0.5 / np.sqrt(3)


def _alone(source: str, terms: Terms) -> Terms:
    """One factor as a formula with numbers for its columns. Of a spline, only its argument."""
    factor = terms.factors[source]
    if factor.function in (*FACTORS, "offset", "bs", "cr", "cc"):
        return parse_terms(f"0 + I({factor.argument})", "transition")
    term = Term([Factor(source, eval_method="python")])
    return replace(terms, terms=(term,), offsets=(), factors={source: factor})


def _probe(
    terms: Terms, time: str, frame: pd.DataFrame, starts: Floats, ends: Floats
) -> tuple[Ints, Floats, bool]:
    """Where the term jumps between each row's two times: the rows and the times. Also whether it
    changes in any other way.
    """
    rows = np.arange(len(frame))
    span = float(ends.max() - starts.min())
    encoder = None
    last_changes = np.zeros(len(rows))
    drifts = False
    for refinement in range(_REFINEMENTS):
        times = np.linspace(starts, ends, _PROBES + 1, axis=1)
        probes = frame.iloc[rows.repeat(_PROBES + 1)].assign(**{time: times.ravel()})
        encoder = encoder or Encoder.learn(terms, probes)[0]
        values = encoder.apply(probes)[0].reshape(len(rows), _PROBES + 1, -1)
        changes = np.abs(np.diff(values, axis=1)).sum(axis=2)
        # A jump keeps its size as the interval shrinks, and a slope does not.
        which, piece = np.nonzero(changes > 0.5 * last_changes[:, None])
        if refinement > 0:
            drifts |= bool((np.count_nonzero(changes, axis=1) > _PROBES // 2).any())
        rows = rows[which]
        starts = times[which, piece]
        ends = times[which, piece + 1]
        last_changes = changes[which, piece]
        if not len(rows):
            break
    return rows, np.round(ends, 10 - int(np.ceil(np.log10(span)))), drifts


def _jumps(terms: Terms, panel: Panel) -> tuple[Ints, Floats, bool]:
    """The subjects and the times at which a term jumps, and whether it also drifts."""
    timeline = panel.real_time
    margin = 1e-9 * np.ptp(timeline.times)  # A term such as log(t) has no value at the very start.
    others = [name for name in terms.columns if name != panel.time]
    if others:  # Each subject can have jumps of their own.
        cells = timeline.cells.take(timeline.cells.occasion > 0)
        frame = panel.frame_of_exits(others, cells)
        starts = timeline.times_at(cells.before()) + margin
        rows, times, drifts = _probe(terms, panel.time, frame, starts, timeline.times_at(cells))
        return cells.subject[rows], times, drifts
    edges = np.linspace(timeline.times.min() + margin, timeline.times.max(), 201)
    _, times, drifts = _probe(
        terms, panel.time, pd.DataFrame(index=edges[1:]), edges[:-1], edges[1:]
    )
    return *_for_everybody(panel, np.unique(times)), drifts


def _for_everybody(panel: Panel, times: Floats) -> tuple[Ints, Floats]:
    count = len(panel.subjects)
    check_limit("array cells", 20 * count * len(times), "The table of times at which terms change")
    return np.arange(count).repeat(len(times)), np.tile(times, count)


@dataclass(frozen=True, eq=False)
class RunningTime:
    """The ``Pace`` of a model whose moves or exits have terms in time."""

    stepping: list[Terms]  # the factors that can jump
    is_smooth: bool
    curves: list[Curve]  # the smooth factors that can bend
    start: float
    piece: float
    breaks: Floats | None  # the user's, in place of those that would be found
    # A spline has no value outside the times that it learnt from: their range, and the end of the data.
    bounds: tuple[float, float, float] | None = None

    def _changes(self, panel: Panel) -> tuple[Ints, Floats]:
        """The subjects and the times of the pieces' ends."""
        if self.breaks is not None:
            return _for_everybody(panel, self.breaks)
        found = [_jumps(terms, panel)[:2] for terms in self.stepping]
        if self.is_smooth:
            reach = (panel.real_time.times.max() - self.start) / self.piece
            check_limit("occasions", int(reach), "The forecast")
            found.append(_for_everybody(panel, self.start + self.piece * np.arange(1, reach)))
        for curve in self.curves:
            owners, ends = curve.further_ends(panel, self.start, self.piece)
            found.append(_for_everybody(panel, ends[owners < 0]))
            found.append((owners[owners >= 0], ends[owners >= 0]))
        subjects, times = zip(*found, strict=True)
        return np.concatenate(subjects), np.concatenate(times)

    def followed(self, panel: Panel) -> Panel:
        timeline = panel.real_time
        subjects, times = self._changes(panel)
        if self.is_smooth:  # An exit needs the intensity at its own moment.
            leavers = np.flatnonzero(timeline.dropped_out)
            subjects = np.append(subjects, leavers)
            times = np.append(times, timeline.end_times[leavers] - 1e-6 * self.piece)
        last = timeline.times[np.cumsum(timeline.sizes) - 1]
        inside = (timeline.start_times[subjects] < times) & (times < last[subjects])
        pieces = laid_out(panel, subjects[inside], times[inside], marked=False)
        ends = pieces.real_time.times
        lengths = pieces.real_time.gaps(pieces.real_time.cells)
        if not self.is_smooth:
            return self._with_move_times(pieces, ends - lengths / 2)
        owners = pieces.real_time.cells.subject
        middles = ends - lengths / 2
        halved = laid_out(panel, np.tile(owners, 2), np.append(ends, middles), marked=False)
        return self._with_move_times(halved, _gauss_points(halved, pieces))

    def _with_move_times(self, panel: Panel, times: Floats) -> Panel:
        if self.bounds is not None:
            low, high, end = self.bounds
            times = np.where(times <= end, np.clip(times, low, high), times)
        return replace(panel, timeline=replace(panel.real_time, move_times=times))


def _gauss_points(halved: Panel, pieces: Panel) -> Floats:
    """For each half of a piece, the piece's Gauss point that lies in it."""
    timeline = halved.real_time
    # Complex numbers sort by their real part first, so these keys are by subject and then time.
    keys = timeline.cells.subject + 1j * timeline.times
    is_second = np.isin(keys, pieces.real_time.cells.subject + 1j * pieces.real_time.times)
    halves = timeline.gaps(timeline.cells)
    inset = 2 * _GAUSS_POINT * halves
    return np.where(is_second, timeline.times - inset, timeline.times - halves + inset)


def running_time(
    formulas: list[Terms], panel: Panel, span: Ints, breaks: tuple[float, ...] | None
) -> RunningTime | None:
    """None if no term changes between rows. The likelihood runs for ``span`` occasions."""
    timeline = panel.real_time
    factors = {
        source: terms
        for terms in formulas
        for source, factor in terms.factors.items()
        if panel.time in factor.columns
    }
    used = [terms.factors[source] for source, terms in factors.items()]
    # C(time) has a level for each time of a row, so it can change only there.
    by_row = any(f.function in FACTORS and f.argument.strip("`") == panel.time for f in used)
    if not factors or by_row or np.ptp(timeline.times) == 0:
        return None
    plain = {source: re.sub(r"`[^`]*`", "x", source) for source in factors}
    plain[panel.time] = "x"
    stepping = []
    smooth = []
    for source, terms in factors.items():
        if _CAN_JUMP.search(plain[source]):
            stepping.append(_alone(source, terms))
            if not _jumps(stepping[-1], panel)[2]:
                continue
        smooth.append(source)
    end = float(timeline.times[timeline.cells.occasion < span[timeline.cells.subject]].max())
    start = float(timeline.times.min())
    count = max(_PIECES, _PIECES_PER_COLUMN * max(factor.basis_size for factor in used))
    piece = (end - start or float(np.ptp(timeline.times))) / count
    bending = [_alone(source, factors[source]) for source in smooth if plain[source] != "x"]
    pace = RunningTime(
        stepping=stepping,
        is_smooth=bool(smooth),
        curves=[Curve.of(terms, panel, start, piece) for terms in bending],
        start=start,
        piece=piece,
        breaks=None if breaks is None else np.array(breaks, float),
    )
    if not any("bs" in factor.calls for factor in used):
        return pace
    followed = pace.followed(panel).real_time
    last = timeline.times[np.cumsum(timeline.sizes) - timeline.sizes + span - 1]
    learnt = (followed.cells.occasion > 0) & (followed.times <= last[followed.cells.subject])
    times = np.asarray(followed.move_times)[learnt]
    return replace(pace, bounds=(float(times.min()), float(times.max()), end))
