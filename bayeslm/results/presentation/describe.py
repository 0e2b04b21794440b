"""A model in words."""

from bayeslm.assembly.chain_design import LogitDesign
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import counted, spelt


def model_title(structure: Structure) -> str:
    """The kind of model, and its numbers of states and classes."""
    spec = structure.spec
    if spec.states == 1:
        kind = "Generalised linear mixed model" if spec.random else "Generalised linear model"
        return f"{kind} (one state)"
    if spec.observes_states:
        adjective = "misclassified" if spec.misclassified else "observed"
        return f"Markov model with {spec.states} {adjective} states"
    kind = "Latent class model" if spec.transition is None else "Latent Markov model"
    title = f"{kind} with {spec.states} states"
    if spec.classes > 1:
        title += f" and {spec.classes} classes"
    return title


def _terms(formula: str) -> str:
    """A formula as it was given. Chosen moves or exits are in braces."""
    if isinstance(formula, ChosenTerms):
        return f"{{{formula.written()}}}"
    return formula


def _response_line(design: ResponseDesign, spec: Specification) -> str:
    family = design.family
    formula = design.formula.spec.formula
    if design.formula.spec.recording is not None:
        if not spec.misclassified:
            return f"{formula}  (names the state)"
        known = f"; surely right where {spec.known}" if spec.known else ""
        return f"{formula}  (names the state; log odds of each wrong record{known})"
    varies = list(design.varying.names)
    if design.extras_by_state:
        varies += family.extra_labels
    by_state = f"; by state: {', '.join(varies)}" if spec.states > 1 and varies else ""
    return f"{formula}  ({family.name}, {family.link} link{by_state})"


def _chain_line(structure: Structure) -> str:
    spec = structure.spec
    parts = []
    if spec.classes > 1:
        parts.append(f"classes ~ {spec.membership}")
    first = [str(j + 1) for j, can_start in enumerate(structure.chain.first_states) if can_start]
    if len(first) > 1:
        parts.append(f"initial ~ {spec.initial}")
    if len(first) < spec.states:
        parts.append(f"starts in state {' or '.join(first)}")
    if spec.transition is None:
        parts.append("no transitions")
    elif spec.order == 2:
        parts.append(f"second-order transitions ~ {_terms(spec.transition)}")
    elif spec.continuous:
        parts.append(f"continuous-time transitions ~ {_terms(spec.transition)}")
    else:
        parts.append(f"transitions ~ {_terms(spec.transition)}")
    parts += [f"{origin}->{target} forbidden" for origin, target in spec.forbidden]
    parts += [f"{state} absorbing" for state in spec.absorbing]
    return "Chain: " + "; ".join(parts)


def _random_effects(structure: Structure) -> str:
    slopes = structure.designs[0].random_names
    if not slopes:
        return "normal intercept"
    return f"normal intercept and a correlated slope on {' and on '.join(slopes)}"


def _hazard_line(spec: Specification, formula: str, panel: Panel) -> str:
    terms = ["state", "random effects"] if spec.random else ["state"]
    terms.append(_terms(formula))
    if panel.timeline.has_terminal:
        return f"Hazard of exit ~ {' + '.join(terms)}; the likelihood includes the exit times."
    return f"Dropout hazard ~ {' + '.join(terms)}; the likelihood includes the dropout times."


def _exit_lines(panel: Panel) -> list[str]:
    if panel.timeline.reasons is None:
        return []
    counts = []
    for code, reason in enumerate(panel.timeline.reasons.labels, start=1):
        count = f"{round(panel.weights[panel.timeline.exits == code].sum()):,} by '{spelt(reason)}'"
        counts.append(f"{count} (terminal)" if panel.timeline.terminal[code - 1] else count)
    title = "Exits, weighted" if (panel.weights != 1).any() else "Exits"
    return [f"{title}: {'; '.join(counts) or 'none'}."]


def _data_line(structure: Structure) -> str:
    panel = structure.panel
    size = f"{counted(structure.n_obs, 'observation')} of {counted(len(panel.subjects), 'subject')}"
    if panel.continuous:
        last = panel.real_time.times_at(panel.visits).max()
        return f"{size} from {panel.time} {panel.real_time.entry_times.min():g} to {last:g}"
    n_early = int((panel.lengths < len(panel.occasions)).sum())
    n_gaps = int(panel.lengths.sum()) - structure.n_obs
    line = f"{size} over {counted(len(panel.occasions), 'occasion')}"
    line += f"; {n_early:,} last seen before the end"
    if n_gaps:
        line += f"; {counted(n_gaps, 'gap')}"
    return line


def model_lines(structure: Structure) -> list[str]:
    """The formulas and the data, as the head of a summary."""
    spec = structure.spec
    lines = [_response_line(design, spec) for design in structure.outcomes]
    if spec.states > 1:
        lines.append(_chain_line(structure))
    if spec.random:
        n_nodes = structure.problem.space.n_nodes
        lines.append(
            f"A {_random_effects(structure)} for each subject, integrated over {n_nodes} nodes."
        )
    if spec.hazard is not None:
        lines.append(_hazard_line(spec, spec.hazard, structure.panel))
    lines += _exit_lines(structure.panel)
    lines.append(_data_line(structure))
    if spec.dropout is not None:
        lines.append(f"S is the column {spec.dropout}.")
    if spec.weights is not None:
        total = structure.weights.sum()
        lines.append(f"Subjects count {spec.weights} times each: {total:,.6g} in all.")
    if spec.sampling_weights is not None:
        lines.append(f"Sampling weights: {spec.sampling_weights}, scaled to a mean of 1.")
    lines += [f"Equal: {' = '.join(names)}." for names in spec.equal]
    return lines + structure.notes


def _dependence(part: LogitDesign) -> str:
    names = ["the dropout time S" if name == "S" else name for name in part.covariates]
    return f"depends on {', '.join(names)}" if names else "is the same for everybody"


def _chain_in_words(structure: Structure) -> list[str]:
    spec = structure.spec
    chain = structure.chain
    states = "states" if spec.observes_states else "hidden states"
    sentences = [
        f"At each occasion a subject is in one of {spec.states} {states}. The chance of each "
        f"first state {_dependence(chain.initial)}."
    ]
    moves = _dependence(chain.transition)
    if chain.chosen is not None:
        moves = f"has the terms that are chosen for it ({chain.chosen.written()})"
    if spec.transition is None:
        sentences.append("Subjects stay in their first state.")
    elif spec.continuous:
        sentences.append(f"A move can happen at any time, and its intensity {moves}.")
    else:
        memory = "the current state" if spec.order == 1 else "the last two states"
        sentences.append(f"Given {memory}, the chance of each next state {moves}.")
    if spec.classes > 1:
        sentences.append(
            f"Each subject also belongs for good to one of {spec.classes} classes, which shifts "
            f"the intercept. The chance of each {_dependence(chain.membership)}."
        )
    return sentences


def _response_in_words(design: ResponseDesign, spec: Specification) -> str:
    family = design.family
    if design.formula.spec.recording is not None:
        if not spec.misclassified:
            return f"The column {design.name} records the state without error."
        pairs = ", ".join(family.predictor_labels)
        return f"The column {design.name} records the state, but may give state {pairs}."
    words = (
        f"Given the state, {design.name} follows a {family.name.replace('_', ' ')} model with a "
        f"{family.link} link."
    )
    if design.shared.names:
        words += f" All states share the coefficients of {', '.join(design.shared.names)}."
    if design.varying.names and spec.states > 1:
        words += f" Each has its own for {', '.join(design.varying.names)}."
    return words


def _dropout_in_words(structure: Structure) -> str:
    spec = structure.spec
    if spec.hazard is not None:
        leaving = "leaving for each reason" if spec.exit_reason else "leaving"
        when = "that moment" if spec.continuous else "the occasion that would come next"
        return (
            f"Dropout is modelled jointly: the chance of {leaving} depends on the state at {when}."
        )
    if "S" in structure.formulas.covariates:
        return (
            "The model conditions on when each subject left. Beyond what S explains, dropout is "
            "taken to be unrelated to the unseen responses."
        )
    return "Dropout is taken to be ignorable."


def model_in_words(structure: Structure) -> list[str]:
    """The model and its assumptions, in whole sentences for the report."""
    spec = structure.spec
    sentences = _chain_in_words(structure) if spec.states > 1 else []
    sentences += [_response_in_words(design, spec) for design in structure.outcomes]
    if spec.random:
        sentences.append(
            f"Each subject also has a lasting, {_random_effects(structure)} of their own."
        )
    sentences.append(_dropout_in_words(structure))
    if spec.continuous:
        visits = "The times of visits are taken to be unrelated to the states."
    else:
        visits = "Skipped visits are taken as missing at random."
    sentences.append(f"{visits} The observed data cannot test these assumptions.")
    return sentences
