"""A model in words."""

from bayeslm.assembly.chain_design import LogitDesign
from bayeslm.assembly.structure import Structure
from bayeslm.errors import counted, spelt


def model_title(structure: Structure) -> str:
    spec = structure.spec
    if spec.states == 1:
        return f"Generalised linear {'mixed ' * bool(spec.random)}model (one state)"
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
        order = "second-order " * (spec.order == 2) + "continuous-time " * spec.continuous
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
    if spec.random:
        lines.append(
            f"A normal intercept for each subject, integrated over {structure.problem.space.n_nodes} nodes."
        )
    if spec.hazard is not None:
        lines.append(
            f"Dropout hazard ~ state + {'random intercept + ' * bool(spec.random)}{spec.hazard}; "
            "the likelihood includes the dropout times."
        )
    if panel.exits is not None:
        reasons, terminal, codes = panel.exits
        counts = [
            f"{spelt(r)} {round(panel.weights @ (codes == k + 1)):,}"
            + " (terminal)" * bool(terminal[k])
            for k, r in enumerate(reasons)
        ]
        title = "Exits" + ", weighted" * bool((panel.weights != 1).any())
        lines.append(f"{title}: {'; '.join(counts) or 'none'}.")
    early = int((panel.lengths < len(panel.occasions)).sum())
    gaps = int(panel.lengths.sum()) - structure.n_obs
    when = f"over {counted(len(panel.occasions), 'occasion')}; {early:,} last seen before the end"
    when += f"; {counted(gaps, 'gap')}" if gaps else ""
    if panel.continuous:
        when = f"from {panel.time} {panel.times.min():g} to {panel.times[panel.observed].max():g}"
    lines.append(
        f"{counted(structure.n_obs, 'observation')} of {counted(len(panel.subjects), 'subject')} {when}"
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
    elif spec.continuous:
        sentences.append(
            f"A move can happen at any time, and its intensity {depends(chain.transition)}."
        )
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
    if spec.random:
        sentences.append("Each subject also has a lasting, normal intercept of their own.")
    if spec.hazard is not None:
        sentences.append(
            f"Dropout is modelled jointly: "
            f"the chance of leaving{' for each reason' * bool(spec.exit_reason)} "
            "depends on the state at "
            + ("that moment." if spec.continuous else "the occasion that would come next.")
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
        (
            "The times of visits are taken to be unrelated to the states. "
            if spec.continuous
            else "Skipped visits are taken as missing at random. "
        )
        + "The observed data cannot test these assumptions.",
    ]
