"""Results that were saved under earlier rules: keeping their meaning, and saying where it differs."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.formulas.expressions import STATEFUL
from bayeslm.data.layout.wide import misread_waves
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import EDITION
from bayeslm.errors import Caution, InputError, counted, listing
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Array, Floats


def _sharing_terms(structure: Structure) -> list[str]:
    """Transforms of columns whose names differ only in punctuation, which edition 1 confused."""
    stems = {name: re.sub(r"\W", "_", name) for name in structure.formulas.covariates}
    counts = Counter(stems.values())
    alike = {name for name, stem in stems.items() if counts[stem] > 1}
    sharing = set()
    for terms in structure.formulas.terms:
        for source, factor in terms.factors.items():
            if alike & set(factor.columns) and set(factor.calls) & set(STATEFUL):
                sharing.add(source)
    return sorted(sharing)


class _Attempt(NamedTuple):
    loglik: float
    structure: Structure


def _with_lenders(structure: Structure, order: list[str], estimate: Floats) -> _Attempt:
    """How well the estimate fits if the terms lend their centres and scales in this order."""
    try:
        tried = Structure(prepare(replace(structure.spec, lenders=tuple(order)), structure.data))
    except InputError:  # One column can lie outside another's knots.
        return _Attempt(-np.inf, structure)
    if tried.parameters.theta_names != structure.parameters.theta_names:
        return _Attempt(-np.inf, structure)
    loglik, _ = FusedLikelihood(tried.problem)(tried.parameters.values(estimate))
    return _Attempt(loglik, tried)


def as_fitted(structure: Structure, theta: Floats) -> Structure:
    """The structure of an edition-1 result, with the shared centres and scales that it was fitted with.

    Chance decided which term lent its own to the others. The estimates fit only that choice.
    """
    if structure.spec.edition > 1 or structure.spec.lenders:
        return structure
    sharing = _sharing_terms(structure)
    if not sharing:
        return structure
    estimate = theta.reshape(-1, theta.shape[-1]).mean(axis=0)
    best = _with_lenders(structure, sharing, estimate)
    for source in sharing[1:]:
        others = [other for other in best.structure.spec.lenders or sharing if other != source]
        attempt = _with_lenders(structure, [source, *others], estimate)
        if attempt.loglik > best.loglik:
            best = attempt
    return best.structure


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-12)


def _other_follow_up(then: Structure, now: Structure) -> str | None:
    added = len(now.panel.subjects) - len(then.panel.subjects)
    if added > 0:
        return f"{counted(added, 'subject')} with no response would count"
    if now.panel.pace is not None:
        return f"'{then.spec.time}' would run on between rows, in the moves and the exits"
    if now.panel.timeline.enters_late.any():
        return "it would allow for the survival of late entrants until their entry"
    places = [(each.panel.rows.index, *each.panel.cells) for each in (then, now)]
    if not all(map(np.array_equal, *places)):
        return f"the times in column '{then.spec.time}' would give other occasions"
    hazards = [each.problem.hazard for each in (then, now)]
    if hazards[0] and hazards[1] and not _same(hazards[0].trials, hazards[1].trials):
        return "censored subjects could have been followed through visits that they skipped"
    counts = [[len(own.y) for own in each.problem.outcomes] for each in (then, now)]
    if now.problem.completions is not None or counts[0] != counts[1]:
        return "a response after a gap under a lag would not be conditioned on"
    return None


def _designs(structure: Structure) -> Iterator[Array]:
    chain = structure.problem.chain
    for response in structure.problem.responses:
        yield from (response.offset, response.shared, response.slopes)
    yield from (logits.design for logits in (chain.membership, chain.initial, chain.transition))
    for design in structure.designs:
        yield from (design.shared.centre, design.varying.centre)


def _other_terms(then: Structure, now: Structure) -> str | None:
    if then.n_params != now.n_params or not all(map(_same, _designs(then), _designs(now))):
        return "its formulas would give other terms"
    return None


def _other_scores(then: Structure) -> str | None:
    if then.spec.edition > 1:
        return None
    for design in then.outcomes:
        column = then.panel.rows[design.name]
        if design.family.name == "ordinal" and column.dtype == "category":
            levels = pd.Index(design.family.levels)
            last = column.cat.categories.get_loc(levels[-1])
            if levels.dtype.kind not in "iuf" and last != len(levels) - 1:
                return f"the mean score of '{design.name}' would count levels that nobody has"
    return None


def changes_since(structure: Structure, notes: list[str]) -> list[str]:
    """Warnings for a result of an earlier edition, found by reading its data by today's rules too."""
    if structure.spec.edition >= EDITION:
        return []
    doubts = []
    try:
        todays = replace(structure.spec, edition=EDITION, lenders=())
        now = Structure(prepare(todays, structure.data))
        change = _other_follow_up(structure, now) or _other_terms(structure, now)
        doubts = [warning for warning in now.warnings if warning not in structure.warnings]
    except InputError as error:
        change = f"it would be refused ({str(error).rstrip('.')})"
    change = change or _other_scores(structure)
    if waves := misread_waves(notes, structure.formulas.response_names[0]):
        change = f"the wide columns {listing(waves)} would not have their bare numbers as times"
    if change is None:
        return doubts
    sentence = (
        "This result was fitted by an earlier bayeslm, and keeps the meaning that it had then. "
        f"Today {change}. Fit the model again from the original data to get today's reading."
    )
    return [Caution("earlier_edition", sentence)]
