"""The models that ``select`` chooses among."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bayeslm.analysis.dropout_models import CHAINS, chain_arguments, is_chain, variant
from bayeslm.analysis.selection.comparison import check_comparable
from bayeslm.assembly.structure import Structure
from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, as_list, check_count
from bayeslm.model import LatentMarkov
from bayeslm.type_names.aliases import Options

DEFAULT_STATES = (1, 2, 3, 4)
Chains = Sequence[str] | Mapping[str, Options] | None


def _options_naming_states(spec: Specification) -> list[str]:
    used = {
        "family='state'": spec.observes_states,
        "forbidden": spec.forbidden,
        "absorbing": spec.absorbing,
        "first_states": spec.first_states,
        "terms for chosen moves or exits": any(
            isinstance(terms, ChosenTerms) for terms in (spec.transition, spec.hazard)
        ),
    }
    return [option for option, is_used in used.items() if is_used]


def _state_counts(spec: Specification, states: Iterable[int]) -> list[int]:
    """The numbers of states to try, in ascending order. Observed states have but one."""
    counts = as_list(states)
    for count in counts or [0]:
        check_count("states", count)
    if spec.observes_states and tuple(counts) == DEFAULT_STATES:
        return [spec.states]
    if (options := _options_naming_states(spec)) and set(counts) != {spec.states}:
        raise InputError(
            f"select is not supported with {' or '.join(options)}, which name particular states. "
            f"To compare only the chains, pass states=[{spec.states}]."
        )
    return sorted(set(counts))


def _default_chains(structure: Structure) -> dict[str, Options]:
    """M2, M1 and the model's own chain. If nobody drops out, their versions without S."""
    spec = structure.spec
    if spec.hazard:
        return {"joint": {}}
    own = [name for name in CHAINS if is_chain(spec, name)]
    if np.ptp(structure.panel.dropout_time) == 0:
        ignorable = chain_arguments(spec, "ignorable")
        constant = chain_arguments(spec, "M2") | {"initial": ignorable["initial"]}
        chains = {"latent classes": constant, "ignorable": ignorable}
    else:
        chains = {name: chain_arguments(spec, name) for name in ("M2", "M1")}
        if not chains.keys() & set(own):
            chains[own[0] if own else "as given"] = {}
    if spec.observes_states:  # Those who are seen to move cannot be in classes.
        chains = {name: changes for name, changes in chains.items() if changes["transition"]}
        chains = {"ignorable": chain_arguments(spec, "ignorable")} | chains
    return chains


def candidates(
    model: LatentMarkov, states: Iterable[int], chains: Chains
) -> dict[tuple[str, int], LatentMarkov]:
    """Each chain with each number of states, checked before any is fitted."""
    spec = model.structure.spec
    counts = _state_counts(spec, states)
    if chains is None:
        chains = _default_chains(model.structure)
    if not isinstance(chains, Mapping):
        chains = {name: chain_arguments(spec, name) for name in as_list(chains)}
    if not chains:
        raise InputError("select needs at least one chain.")

    if model.structure.formulas.lags and max(counts) > 1:
        model = model.stopping_at_gaps()
    models = {}
    for name, changes in chains.items():
        for count in counts:
            arguments = {**changes, "states": count}
            if count == 1:
                arguments |= {"order": 1, "classes": 1}
            models[name, count] = variant(model, arguments)
    check_comparable([candidate.structure for candidate in models.values()])
    for candidate in models.values():
        candidate.structure.check_estimable()
    return models
