"""A model in words."""

from bayeslm.assembly.structure import Structure
from bayeslm.errors import counted


def model_title(structure: Structure) -> str:
    spec = structure.spec
    if spec.states == 1:
        return "Generalised linear model (one state)"
    kind = "Latent class model" if spec.transition is None else "Latent Markov model"
    return f"{kind} with {spec.states} states" + (f" and {spec.classes} classes" if spec.classes > 1 else "")


def model_lines(structure: Structure) -> list[str]:
    spec, panel, lines = structure.spec, structure.panel, []
    for design in structure.outcomes:
        family, own = design.family, design.formula.spec
        varies = [*design.varying.names, *(family.extra_labels if design.extras_by_state else ())]
        by_state = f"; by state: {', '.join(varies)}" if spec.states > 1 and varies else ""
        lines.append(f"{own.formula}  ({family.name}, {family.link} link{by_state})")
    if spec.states > 1:
        order = "second-order " * (spec.order == 2)
        moves = "no transitions" if spec.transition is None else f"{order}transitions ~ {spec.transition}"
        classes = f"classes ~ {spec.membership}; " * (spec.classes > 1)
        limits = [f"{k}->{j} forbidden" for k, j in spec.forbidden] + [f"{k} absorbing" for k in spec.absorbing]
        lines.append("; ".join([f"Chain: {classes}initial ~ {spec.initial}", moves, *limits]))
    if spec.hazard is not None:
        lines.append(f"Dropout hazard ~ state + {spec.hazard}; the likelihood includes the dropout times.")
    early = int((panel.lengths < len(panel.occasions)).sum())
    gaps = int(panel.lengths.sum()) - structure.n_obs
    lines.append(
        f"{counted(structure.n_obs, 'observation')} of {counted(len(panel.subjects), 'subject')} over "
        f"{counted(len(panel.occasions), 'occasion')}; {early:,} last seen before the end"
        + (f"; {counted(gaps, 'gap')}" if gaps else "")
    )
    if spec.dropout is not None:
        lines.append(f"S is the column {spec.dropout}.")
    if spec.weights is not None:
        lines.append(f"Subjects count {spec.weights} times each: {structure.weights.sum():,.6g} in all.")
    return lines + structure.notes
