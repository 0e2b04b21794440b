"""Which coefficients are absent when terms are given to chosen moves and exits."""

import numpy as np

from bayeslm.assembly.chain_design import ChainDesign
from bayeslm.assembly.coordinates import Columns
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.data.chosen_terms import EVERY, Choice, ChosenTerms, reasons_named
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.errors import InputError
from bayeslm.likelihood.layout import Layout
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools


def absent_coefficients(
    layout: Layout, responses: list[ResponseDesign], chain: ChainDesign
) -> Bools:
    """Marks, in ``values``, each slope of a move or an exit that was not given that term."""
    absent = np.zeros(layout.size, bool)
    blocks = layout.split(absent)
    if chain.chosen is not None and blocks.transition.size:
        blocks.transition[...] = ~_terms_of_moves(chain, chain.chosen)
    for design, own in zip(responses, blocks.responses, strict=True):
        if isinstance(design.formula.spec.formula, ChosenTerms):
            chosen = design.formula.spec.formula
            own.state_coef[...] = ~_terms_of_exits(design, chosen, chain.space.n_states)
    return absent


def _columns_of(choice: Choice, role: str, encoder: Encoder, columns: Columns) -> Bools:
    terms = parse_terms(choice.terms, role)
    if not terms.has_intercept or terms.offsets:
        raise InputError(
            f"In {role}, '{choice}' is not supported: a chosen move or exit keeps its intercept, and "
            "takes no offset."
        )
    return np.array(encoder.belongs_to(terms), bool)[columns.positions]


def _marked(state: Label, n_states: int) -> Bools:
    if state == EVERY:
        return np.ones(n_states, bool)
    return np.arange(1, n_states + 1) == state


def _terms_of_moves(chain: ChainDesign, chosen: ChosenTerms) -> Bools:
    """(from, to, terms) whether the move has the term."""
    part = chain.transition
    n_states = chain.space.n_states
    has_term = np.zeros((n_states, n_states, len(part.columns.names)), bool)
    has_term[..., 0] = True
    has_logit = chain.space.moves & (np.arange(n_states) != chain.transition_references[:, None])
    for choice in chosen.choices:
        moves = np.outer(_marked(choice.origin, n_states), _marked(choice.target, n_states))
        if not (moves & has_logit).any():
            raise InputError(
                f"transition has terms for a move that is forbidden, or that is the only way out "
                f"of its state ('{choice}'). Remove them, or allow the move."
            )
        has_term[moves] |= _columns_of(choice, "transition", part.encoder, part.columns)
    return has_term


def _terms_of_exits(design: ResponseDesign, chosen: ChosenTerms, n_states: int) -> Bools:
    """(state, reason, terms) whether the exit has the term."""
    reasons = design.family.predictor_labels
    has_term = np.zeros((n_states, len(reasons), len(design.varying.names)), bool)
    has_term[..., 0] = True
    for choice in chosen.choices:
        exits = np.zeros((n_states, len(reasons)), bool)
        exits[:, reasons_named(choice.target, reasons, "hazard")] = True
        exits &= _marked(choice.origin, n_states)[:, None]
        if not (exits & design.allowed_exits(n_states)).any():
            raise InputError(f"hazard has terms for an exit that is forbidden ('{choice}').")
        has_term[exits] |= _columns_of(choice, "hazard", design.encoder, design.varying)
    return has_term
