"""Results that were saved under earlier rules: keeping their meaning, and saying where it differs."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.formulas.expressions import STATEFUL
from bayeslm.data.layout.wide import misread_waves
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import EDITION
from bayeslm.errors import InputError, listing
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Array, Floats


def _sharing_terms(structure: Structure) -> list[str]:
    """Transforms of columns whose names differ only in punctuation, which edition 1 confused."""
    stems = {name: re.sub(r"\W", "_", name) for name in structure.formulas.covariates}
    alike = {name for name, stem in stems.items() if [*stems.values()].count(stem) > 1}
    return sorted(
        {
            source
            for terms in structure.formulas.terms
            for source, factor in terms.factors.items()
            if alike & set(factor.columns) and set(factor.calls) & set(STATEFUL)
        }
    )


def as_fitted(structure: Structure, theta: Floats) -> Structure:
    """Chance decided whose centre and scale the others took. The estimates fit only that choice."""
    if structure.spec.edition > 1 or structure.spec.lenders:
        return structure
    sharing = _sharing_terms(structure)
    estimate = theta.reshape(-1, theta.shape[-1]).mean(axis=0)

    def attempt(order: list[str]) -> tuple[float, Structure]:
        try:
            tried = Structure(
                prepare(replace(structure.spec, lenders=tuple(order)), structure.data)
            )
        except InputError:  # One column can lie outside another's knots.
            return -np.inf, structure
        if tried.parameters.theta_names != structure.parameters.theta_names:
            return -np.inf, structure
        return FusedLikelihood(tried.problem)(tried.parameters.values(estimate))[0], tried

    best = attempt(sharing) if sharing else (0.0, structure)
    for source in sharing[1:]:
        others = [other for other in best[1].spec.lenders or sharing if other != source]
        best = max(best, attempt([source, *others]), key=lambda pair: pair[0])
    return best[1]


def _designs(structure: Structure) -> Iterator[Array]:
    chain = structure.problem.chain
    for response in structure.problem.responses:
        yield from (response.offset, response.shared, response.slopes)
    yield from (logits.design for logits in (chain.membership, chain.initial, chain.transition))
    for design in structure.designs:
        yield from (design.shared.centre, design.varying.centre)


def _difference(then: Structure, now: Structure) -> str | None:
    places = [(s.panel.rows.index, *s.panel.cells) for s in (then, now)]
    if not all(map(np.array_equal, *places)):
        return f"the times in column '{then.spec.time}' would give other occasions"
    pairs = zip(_designs(then), _designs(now), strict=True)
    if then.n_params != now.n_params or not all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12) for a, b in pairs
    ):
        return "its formulas would give other terms"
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
        now = Structure(
            prepare(replace(structure.spec, edition=EDITION, lenders=()), structure.data)
        )
        change = _difference(structure, now)
        doubts = [] if change else [w for w in now.warnings if w not in structure.warnings]
    except InputError as error:
        change = f"it would be refused ({str(error).rstrip('.')})"
    if waves := misread_waves(notes, structure.formulas.response_names[0]):
        change = f"the wide columns {listing(waves)} would not have their bare numbers as times"
    if change is None:
        return doubts
    return [
        f"This result was fitted by an earlier bayeslm, and keeps the meaning that it had then. "
        f"Today {change}. Fit the model again from the original data to get today's reading."
    ]
