"""Starts for a model from the fit of one with fewer states."""

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.results.base import Result
from bayeslm.type_names.arrays import Floats


def split_states(smaller: Result, larger: Structure, state: int, apart: float) -> Floats:
    """``theta`` with copies of one state. With ``apart`` at 0, the likelihood is unchanged."""
    old, new = smaller.structure.parameters, larger.parameters
    J, values = old.space.n_states, np.zeros(new.layout.size)
    source = np.array([*range(J), *[state] * (new.space.n_states - J)])
    before = old.layout.split(smaller.values)
    after = new.layout.split(values)
    scale = new.layout.split(new.layout.scale)
    copies = source == state
    for was, now, unit in zip(before.responses, after.responses, scale.responses, strict=True):
        now.coef[...], now.log_sd[...], now.loading[...] = was.coef, was.log_sd, was.loading
        now.class_coef[: len(was.class_coef)] = was.class_coef
        now.state_coef[...] = was.state_coef[source]
        now.state_coef[copies, :, :1] += (
            np.linspace(-apart, apart, copies.sum())[:, None, None] * unit.state_coef[0, :, :1]
        )
        now.extra[...] = was.extra[source] if len(was.extra) > 1 else was.extra
    if J > 1:
        histories = (
            source if new.space.order == 1 else np.append(source, J + J * source[:, None] + source)
        )
        after.membership[...] = before.membership
        after.initial[...] = before.initial[:, source]
        after.transition[...] = before.transition[histories][:, source]
        for part, logits in (
            (new.chain.initial, after.initial),
            (new.chain.transition, after.transition),
        ):
            if part.columns.has_intercept:
                logits[:, copies, 0] -= np.log(copies.sum())
    if new.space.continuous:  # The copies need a usual intensity between them.
        between = np.ix_(copies, copies)
        after.transition[between] = new.layout.split(new.layout.shift).transition[between]
    return new.theta(values)


def nested_starts(smaller: Result, larger: Structure) -> list[Floats]:
    """The smaller fit itself, then each of its states split narrowly and widely."""
    pairs = zip(smaller.structure.designs, larger.designs, strict=True)
    if any(was.varying.names != now.varying.names for was, now in pairs):
        return []  # Under 0 +, one state has no intercept and several do.
    states = range(smaller.structure.spec.states)
    splits = [(0, 0.0), *((state, apart) for state in states for apart in (0.3, 1.5))]
    return [split_states(smaller, larger, *split) for split in splits]
