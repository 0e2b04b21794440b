"""Which responses are in the likelihood when others are their covariates, and gaps under a lag.

After a gap the lag is unknown. To condition on the next response would bias a model with states or a
random effect, because that response says something of them. So the missing response is summed out,
if it has few values. Otherwise the subject's responses end at the gap, which is consistent.
"""

from dataclasses import replace

import numpy as np

from bayeslm.assembly.response_rows import ResponseRows
from bayeslm.data.formulas.model_formulas import Formulas
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.lags import follows_on
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categories
from bayeslm.likelihood.problem import Problem, Term
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats, Ints

MOST_COMPLETIONS = 64  # of one subject: six binary responses, or three of four levels


def after_a_gap(formulas: Formulas, cells: Cells, seen: Bools) -> Bools:
    """Which of these sorted cells follow a gap in a lagged response. ``seen`` is (outcomes, cells)."""
    broken = np.zeros(len(cells.subject), bool)
    for name in set(formulas.lags.values()):
        own = cells.take(seen[formulas.response_names.index(name)])
        is_followed = np.append(follows_on(own)[1:], False)[: len(own.subject)]
        ends_of_runs = own.take(~is_followed)
        broken |= ends_of_runs.latest(Cells(cells.subject, cells.occasion - 2)) >= 0
    return broken


def modelled(formulas: Formulas, cells: Cells, seen: Bools, stops_at_gaps: bool) -> Bools:
    """(outcomes, cells) the responses in the likelihood: those seen with all that they depend on."""
    found = seen.copy()
    if not formulas.responses_feed_responses:
        return found
    adjacent = follows_on(cells)
    broken = after_a_gap(formulas, cells, seen)
    for index, response in enumerate(formulas.responses):
        for source in formulas.sources_of(response).values():
            given = seen[formulas.response_names.index(source.response)]
            found[index] &= adjacent & np.roll(given, 1) if source.lag else given
            if stops_at_gaps:
                found[index] &= ~broken
    return found


def number_of_values(family: Family) -> int | None:
    """How many values a response can have, if they are few."""
    if isinstance(family, Categories):
        return len(family.levels)
    return 2 if family.name == "bernoulli" else None


def with_modelled_rows(rows: ResponseRows, problem: Problem, ys: Floats, stops: bool) -> Problem:
    """The problem with the outcomes that these responses put in the likelihood."""
    seen = ~np.isnan(ys)
    kept = modelled(rows.formulas, rows.cells, seen, stops)
    outcomes = [rows.outcome(index, np.flatnonzero(marks), ys) for index, marks in enumerate(kept)]
    problem = replace(problem, outcomes=tuple(outcomes))
    return without_unexplained_exits(problem, rows.formulas, rows.cells, seen) if stops else problem


def without_unexplained_exits(
    problem: Problem, formulas: Formulas, cells: Cells, seen: Bools
) -> Problem:
    """A hazard that uses the responses must end where they do."""
    if problem.hazard is None or not formulas.responses_in_hazard:
        return problem
    dropped = cells.take(after_a_gap(formulas, cells, seen)).numbers(problem.lengths)
    return replace(
        problem, hazard=problem.hazard.where(~np.isin(problem.hazard.cells - 1, dropped))
    )


def _gaps_to_fill(rows: ResponseRows, ys: Floats, stops: bool) -> tuple[Ints, Ints]:
    """For each response that is summed out, how many copies go by before its value changes, and
    0 for the others. Also each subject's number of copies.
    """
    formulas = rows.formulas
    subject = rows.cells.subject
    available = ~np.isnan(ys)
    lagged = [i for i, name in enumerate(formulas.response_names) if name in formulas.lags.values()]
    dependent = [index for index in range(len(ys)) if rows.sources(index)]
    copies = np.ones(len(rows.problem.lengths), np.int64)
    needed_until = (
        rows.cells.take(np.asarray(available[dependent].any(axis=0))).ends(len(copies)) - 1
    )
    has_stopped = np.zeros(len(copies), bool)
    adjacent = follows_on(rows.cells)
    strides = np.zeros(ys.shape, np.int64)
    for occasion, own in rows.by_occasion.items():
        for index in lagged:
            gaps = own[~available[index, own] & adjacent[own] & available[index, own - 1]]
            gaps = gaps[(occasion < needed_until[subject[gaps]]) & ~has_stopped[subject[gaps]]]
            count = number_of_values(rows.parts[index].design.family) or MOST_COMPLETIONS + 1
            fillable = rows.is_complete[index, gaps] & rows.has_sources(index, gaps, available)
            fillable &= copies[subject[gaps]] * count <= MOST_COMPLETIONS
            if stops:
                has_stopped[subject[gaps[~fillable]]] = True
            gaps = gaps[fillable]
            available[index, gaps] = True
            strides[index, gaps] = copies[subject[gaps]]
            copies[subject[gaps]] *= count
    return strides, copies


def completions(rows: ResponseRows, problem: Problem, ys: Floats, stops: bool) -> Term | None:
    """Copies of the problem's subjects, with every value in the gaps that can be summed out."""
    strides, copies = _gaps_to_fill(rows, ys, stops)
    if (copies == 1).all():
        return None
    numbered = Cells.up_to(np.where(copies > 1, copies, 0))
    origin = numbered.subject.astype(np.int64)
    size = int(problem.lengths[origin].sum()) * problem.space.size
    check_limit("array cells", 10 * size, "The table of values for gaps under a lag")
    copied = replace(rows, frame_rows=np.arange(ys.shape[1])).take(origin)
    source = copied.frame_rows
    filled = ys[:, source]
    copy_number = numbered.occasion[copied.cells.subject]
    for index, stride in enumerate(strides[:, source]):
        gaps = stride > 0
        count = number_of_values(rows.parts[index].design.family) or 1
        filled[index, gaps] = copy_number[gaps] // stride[gaps] % count
    copied = replace(copied, frame_rows=rows.frame_rows[source])
    return Term(with_modelled_rows(copied, problem.plain().take(origin), filled, stops), origin)
