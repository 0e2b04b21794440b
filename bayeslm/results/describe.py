"""A model in words."""

from bayeslm.assembly.chain_design import LogitDesign
from bayeslm.assembly.structure import Structure
from bayeslm.errors import counted


def model_title(structure: Structure) -> str:
    spec = structure.spec
    if spec.states == 1:
        return "Generalised linear model (one state)"
    kind = "Latent class model" if spec.transition is None else "Latent Markov model"
    return f"{kind} with {spec.states} states" + (
        f" and {spec.classes} classes" if spec.classes > 1 else ""
    )


def model_lines(structure: Structure) -> list[str]:
    spec, panel, lines = structure.spec, structure.panel, []
    for design in structure.outcomes:
        family, own = design.family, design.formula.spec
        varies = [*design.varying.names, *(family.extra_labels if design.extras_by_state else ())]
        by_state = f"; by state: {', '.join(varies)}" if spec.states > 1 and varies else ""
        lines.append(f"{own.formula}  ({family.name}, {family.link} link{by_state})")
    if spec.states > 1:
        order = "second-order " * (spec.order == 2)
        moves = (
            "no transitions"
            if spec.transition is None
            else f"{order}transitions ~ {spec.transition}"
        )
        classes = f"classes ~ {spec.membership}; " * (spec.classes > 1)
        limits = [f"{k}->{j} forbidden" for k, j in spec.forbidden] + [
            f"{k} absorbing" for k in spec.absorbing
        ]
        lines.append("; ".join([f"Chain: {classes}initial ~ {spec.initial}", moves, *limits]))
    if spec.hazard is not None:
        lines.append(
            f"Dropout hazard ~ state + {spec.hazard}; the likelihood includes the dropout times."
        )
    early = int((panel.lengths < len(panel.occasions)).sum())
    gaps = int(panel.lengths.sum()) - structure.n_obs
    lines.append(
        f"{counted(structure.n_obs, 'observation')} of {counted(len(panel.subjects), 'subject')} "
        f"over {counted(len(panel.occasions), 'occasion')}; {early:,} last seen before the end"
        + (f"; {counted(gaps, 'gap')}" if gaps else "")
    )
    if spec.dropout is not None:
        lines.append(f"S is the column {spec.dropout}.")
    if spec.weights is not None:
        lines.append(
            f"Subjects count {spec.weights} times each: {structure.weights.sum():,.6g} in all."
        )
    if spec.sampling_weights is not None:
        lines.append(f"Sampling weights: {spec.sampling_weights}, scaled to a mean of 1.")
    return lines + structure.notes


def _chain_in_words(structure: Structure) -> list[str]:
    spec, chain = structure.spec, structure.chain

    def depends(part: LogitDesign) -> str:
        names = ["the dropout time S" if name == "S" else name for name in part.covariates]
        return f"depends on {', '.join(names)}" if names else "is the same for everybody"

    sentences = [
        f"At each occasion a subject is in one of {spec.states} hidden states. The chance of each "
        f"first state {depends(chain.initial)}."
    ]
    if spec.transition is None:
        sentences.append("Subjects stay in their first state.")
    else:
        memory = "the current state" if spec.order == 1 else "the last two states"
        sentences.append(
            f"Given {memory}, the chance of each next state {depends(chain.transition)}."
        )
    if spec.classes > 1:
        sentences.append(
            f"Each subject also belongs for good to one of {spec.classes} classes, which shifts "
            f"the intercept. The chance of each {depends(chain.membership)}."
        )
    return sentences


def model_in_words(structure: Structure) -> list[str]:
    spec = structure.spec
    sentences = _chain_in_words(structure) if spec.states > 1 else []
    for design in structure.outcomes:
        shared, varying = ", ".join(design.shared.names), ", ".join(design.varying.names)
        sentences.append(
            f"Given the state, {design.name} follows a {design.family.name.replace('_', ' ')} "
            f"model with a {design.family.link} link."
            + f" All states share the coefficients of {shared}." * bool(shared)
            + f" Each has its own for {varying}." * bool(varying and spec.states > 1)
        )
    if spec.hazard is not None:
        sentences.append(
            "Dropout is modelled jointly: the chance of leaving depends on the state at the "
            "occasion that would come next."
        )
    elif "S" in structure.formulas.covariates:
        sentences.append(
            "The model conditions on when each subject left. Beyond what S explains, dropout is "
            "taken to be unrelated to the unseen responses."
        )
    else:
        sentences.append("Dropout is taken to be ignorable.")
    return [
        *sentences,
        "Skipped visits are taken as missing at random. The observed data cannot test these "
        "assumptions.",
    ]
