"""Starts for a model from the fit of one with fewer states."""

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.likelihood.layout import Parameters, ResponseParameters
from bayeslm.results.base import Result
from bayeslm.type_names.arrays import Bools, Floats, Ints

_DISTANCES = (0.3, 1.5)  # between the halves of a state, in units of a large change


def _copy_response(before: ResponseParameters, after: ResponseParameters, source: Ints) -> None:
    for name in ResponseParameters._fields:
        if name not in ("state_coef", "class_coef", "extra"):
            getattr(after, name)[...] = getattr(before, name)
    after.state_coef[...] = before.state_coef[source]
    after.class_coef[: len(before.class_coef)] = before.class_coef
    after.extra[...] = before.extra[source] if len(before.extra) > 1 else before.extra


def _copy_chain(
    before: Parameters, after: Parameters, new: Parameterisation, source: Ints, copies: Bools
) -> None:
    """The copies share the probability of going to the state that they came from."""
    n_old = before.initial.shape[1]
    histories = source
    if new.space.order == 2:
        histories = np.append(source, n_old + n_old * source[:, None] + source)
    after.membership[...] = before.membership
    after.initial[...] = before.initial[:, source]
    after.transition[...] = before.transition[histories][:, source]
    if new.chain.initial.columns.has_intercept:
        after.initial[:, copies, 0] -= np.log(copies.sum())
    if new.chain.transition.columns.has_intercept:
        after.transition[:, copies, 0] -= np.log(copies.sum())


def split_states(smaller: Result, larger: Structure, state: int, apart: float) -> Floats:
    """``theta`` with copies of one state. With ``apart`` at 0, the likelihood is unchanged."""
    old = smaller.structure.parameters
    new = larger.parameters
    n_old = old.space.n_states
    source = np.append(np.arange(n_old), np.full(new.space.n_states - n_old, state))
    copies = source == state

    values = np.zeros(new.layout.size)
    before = old.layout.split(smaller.values)
    after = new.layout.split(values)
    scale = new.layout.split(new.layout.scale)
    steps = np.linspace(-apart, apart, copies.sum())[:, None, None]
    for was, now, unit in zip(before.responses, after.responses, scale.responses, strict=True):
        _copy_response(was, now, source)
        now.state_coef[copies, :, :1] += steps * unit.state_coef[0, :, :1]
    if n_old > 1:
        _copy_chain(before, after, new, source, copies)
    if new.space.continuous:  # The copies need a usual intensity between them.
        between = np.ix_(copies, copies)
        after.transition[between] = new.layout.split(new.layout.shift).transition[between]
    return new.theta(values)


def nested_starts(smaller: Result, larger: Structure) -> list[Floats]:
    """The smaller fit itself, then each of its states split narrowly and widely."""
    pairs = zip(smaller.structure.designs, larger.designs, strict=True)
    if any(was.varying.names != now.varying.names for was, now in pairs):
        return []  # Under 0 +, one state has no intercept and several do.
    starts = [split_states(smaller, larger, state=0, apart=0.0)]
    for state in range(smaller.structure.spec.states):
        starts += [split_states(smaller, larger, state, apart) for apart in _DISTANCES]
    return starts
