"""Plain warnings about a point estimate, each with what to try."""

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import Caution, counted, listing
from bayeslm.inference.log_density import Target
from bayeslm.inference.maximum.optima import Flaw, Optimum, relabelled_like
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.search import NEARLY_EMPTY
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats

BOUNDARY_PROBABILITY = 1e-5
_Z = 1.959964
_RIVAL_GAP = _Z**2 / 2  # 1.92: the depth of a 95% likelihood interval
# On the standardised scale, what counts as on the boundary.
_EXTREME_COEFFICIENT = 8.0
_EXTREME_LOG_DISPERSION = 5.0
_VANISHING_LOG_SD = -3.0
_PERFECT_ATANH = 3.0  # a correlation of 0.995


def _extreme_logits(problem: Problem, values: Floats) -> Bools:
    """Marks every logit in a row of the chain that has a probability of next to nothing."""
    layout = problem.layout
    marks = np.zeros(len(values), bool)
    at = layout.positions
    for logits, positions in zip(
        problem.chain.parts, (at.membership, at.initial, at.transition), strict=True
    ):
        if logits.are_rates:
            relative = logits.probs((values - layout.shift)[positions])
            is_extreme = (relative < 1e-4) | (relative > 1e2)
            marks[positions[(is_extreme & logits.allowed).any(axis=0)]] = True
        else:
            is_extreme = logits.probs(values[positions]) < BOUNDARY_PROBABILITY
            marks[positions[(is_extreme & logits.allowed).any(axis=(0, 2))]] = True
    return marks


def missing_errors(
    parameters: Parameterisation, problem: Problem, values: Floats, no_error: Bools, method: str
) -> list[str]:
    """Warnings that say why the free parameters marked in ``no_error`` have no standard error."""
    if not no_error.any():
        return []
    labels = np.array(parameters.labels)
    kinds = np.array([parameters.kind_of(index) for index in range(len(labels))])
    standard = parameters.layout.standardise(values)[parameters.free]

    in_chain = no_error & _extreme_logits(problem, values)[parameters.free]
    is_coefficient = ~np.isin(kinds, ["logit", "extra", "correlation"])
    separated = no_error & is_coefficient & (np.abs(standard) > _EXTREME_COEFFICIENT)
    no_sd = no_error & np.char.startswith(labels, "random_sd") & (standard < _VANISHING_LOG_SD)
    vanished = labels[no_sd]
    of_effects = no_error & np.isin(kinds, ["loading", "correlation"])
    if no_sd.any():
        no_sd |= of_effects
    is_perfect = (kinds == "correlation") & (np.abs(values[parameters.free]) > _PERFECT_ATANH)
    collinear = of_effects & ~no_sd & is_perfect.any()
    separated &= ~collinear & ~no_sd
    is_extreme = np.abs(standard) > _EXTREME_LOG_DISPERSION
    dispersion = no_error & (kinds == "extra") & is_extreme & ~no_sd
    unexplained = no_error & ~(in_chain | separated | dispersion | no_sd | collinear)

    def lacking(which: Bools) -> str:
        return f"so there is no standard error for {listing(labels[which], 4)}"

    boundary = "The estimate lies on the boundary:"
    priors = "method='map' or sample(), whose priors keep it finite"
    if method == "map":
        priors = "sample()"
    doubts: list[str] = []
    if in_chain.any():
        sentence = (
            f"{boundary} some probabilities of the chain are 0 or 1, {lacking(in_chain)}. Try "
            f"{priors}; or fewer states, a simpler chain, or forbidden for a move that never occurs."
        )
        doubts.append(Caution("boundary_chain", sentence))
    if separated.any():
        sentence = (
            f"{boundary} a covariate or a state predicts the response perfectly (separation), "
            f"{lacking(separated)}. Try {priors}; or fewer states or terms."
        )
        doubts.append(Caution("separation", sentence))
    if dispersion.any():
        sentence = (
            f"{boundary} a dispersion is 0 or infinite, {lacking(dispersion)}. Try a simpler "
            "family, or dispersion='shared'."
        )
        doubts.append(Caution("boundary_dispersion", sentence))
    if no_sd.any():
        what = "the random intercept's sd"
        cure = "leaving random out"
        if parameters.space.nodes.n_effects > 1:
            what = listing(vanished)
            cure = "fewer terms in random"
        sentence = f"{boundary} {what} is 0, {lacking(no_sd)}. Try {cure}."
        doubts.append(Caution("boundary_random_sd", sentence))
    if collinear.any():
        sentence = (
            f"{boundary} the random effects are perfectly correlated, {lacking(collinear)}. Try "
            f"fewer terms in random; or {priors}."
        )
        doubts.append(Caution("boundary_correlation", sentence))
    if unexplained.any():
        sentence = (
            "The information matrix is singular: the data do not determine every parameter, "
            f"{lacking(unexplained)}. Try fewer states or terms, or sample()."
        )
        doubts.append(Caution("singular_information", sentence))
    return doubts


def swapped_records(parameters: Parameterisation, values: Floats) -> list[str]:
    """A warning if a wrong record of an observed state is likelier than the right one."""
    pairs = []
    for design, own in zip(
        parameters.responses, parameters.layout.split(values).responses, strict=True
    ):
        if design.formula.spec.recording is not None and design.shared.has_intercept:
            pairs += np.array(design.family.predictor_labels)[own.coef[:, 0] > 0].tolist()
    if not pairs:
        return []
    sentence = (
        f"A wrong record is estimated to be likelier than the right one (state {listing(pairs)}), so "
        "the states may not mean what their records do. List fewer pairs in misclassified, hold "
        "their log odds with fixed, or mark sure records with known."
    )
    return [Caution("records_mostly_wrong", sentence)]


def empty_states(parameters: Parameterisation, shares: Floats) -> list[str]:
    """A warning for each state or class that holds next to none of the occasions."""
    if parameters.chain.observed:  # A rare state is then a fact, and no choice of the user's.
        return []
    space = parameters.space
    doubts: list[str] = []
    for noun, plural, own_shares in (
        ("State", "states", space.by_state(shares)),
        ("Class", "classes", space.by_class(shares)),
    ):
        for index in np.flatnonzero(own_shares < NEARLY_EMPTY):
            sentence = (
                f"{noun} {index + 1} is nearly empty: it holds {own_shares[index]:.2%} of the "
                f"occasions, so its parameters rest on very little. Try fewer {plural}."
            )
            doubts.append(Caution("empty_state", sentence))
    return doubts


def order_doubts(optima: list[Optimum]) -> list[str]:
    """A warning if the data would rather have the forbidden moves between other states."""
    best = optima[0]
    if best.flaw == Flaw.OUT_OF_ORDER:
        finding = "has a maximum only"
    else:
        heights = [optimum.height for optimum in optima if optimum.flaw == Flaw.OUT_OF_ORDER]
        gap = max(heights, default=-np.inf) - best.height
        if gap < 2:
            return []
        finding = f"is {gap:.1f} higher"
    sentence = (
        "forbidden and absorbing number the states from low to high, as do first_states, equal and "
        f"chosen moves, but the log-likelihood {finding} with the states in another order. "
        "Fit the model without them, see in transition_probs which moves do not occur, and name "
        "those."
    )
    return [Caution("states_out_of_order", sentence)]


def rival_doubts(
    parameters: Parameterisation, target: Target, optima: list[Optimum], se: Floats
) -> list[str]:
    """A warning if a maximum inside the 95% likelihood region has a parameter outside its interval."""
    best, *others = optima
    theta = parameters.theta(best.values)
    findings: dict[int, str] = {}
    for rival in others:
        drop = best.height - rival.height
        if rival.flaw != best.flaw or drop >= _RIVAL_GAP:
            continue
        values = relabelled_like(parameters, target, rival.values, best.values)
        reported = parameters.reported(values)[parameters.free]
        # A fixed parameter has an error of 0, and differs only by rounding.
        margin = _Z * se + 1e-9 * (1 + np.abs(theta))
        for index in np.flatnonzero(np.abs(parameters.theta(values) - theta) > margin):
            finding = f"{parameters.labels[index]} at {reported[index]:.3g}, only {drop:.2f} lower"
            findings.setdefault(int(index), finding)
    if not findings:
        return []
    # In the order of the estimates, which begin with the coefficients that people report.
    shown = listing([findings[index] for index in sorted(findings)], 3)
    sentence = (
        "Another maximum, which the data cannot reject, lies outside a printed interval: it has "
        f"{shown}. Report the interval from profile() after method='ml', or from sample()."
    )
    return [Caution("rival_maximum", sentence)]


def prior_doubts(
    parameters: Parameterisation, target: Target, values: Floats, se: Floats
) -> list[str]:
    """A warning of coefficients that priors ten times as wide would move by half a standard error."""
    precision = target.prior.precision

    def with_wide_priors(point: Floats) -> tuple[float, Floats]:
        """The target with 99% of the prior's precision taken off again."""
        value, gradient = target(point)
        return value + 0.495 * float(precision @ point**2), gradient + 0.99 * precision * point

    now = parameters.theta(values)
    wide = parameters.theta(climb(target, values, 1e-8, 300, with_wide_priors).values)
    moved = []
    for index, label in enumerate(parameters.labels):
        is_estimated = se[index] / 2 > 1e-12 * abs(now[index])
        is_far = abs(wide[index] - now[index]) > se[index] / 2
        if parameters.kind_of(index) == "coef" and is_estimated and is_far:
            moved.append(f"{label} from {wide[index]:.3g} to {now[index]:.3g}")
    if not moved:
        return []
    sentence = (
        f"The default priors move the mode of {listing(moved, 3)}, compared with priors ten times as "
        "wide. Choose priors that you can defend (priors=), or report this beside method='ml'."
    )
    return [Caution("prior_pull", sentence)]


def _collapse_doubts(parameters: Parameterisation, optima: list[Optimum]) -> list[str]:
    remedy = "family='ordinal' for a few grades,"
    if any(response.extras_by_state for response in parameters.responses):
        remedy = "dispersion='shared'"
    if optima[0].flaw == Flaw.COLLAPSED:
        sentence = (
            "A state collapsed onto tied values: its spread is next to 0 and the likelihood is "
            f"unbounded, so this is not an estimate. Try {remedy} or fewer states."
        )
        return [Caution("collapsed_state", sentence)]
    n_collapsed = sum(optimum.starts for optimum in optima if optimum.flaw == Flaw.COLLAPSED)
    if not n_collapsed:
        return []
    sentence = (
        f"In {counted(n_collapsed, 'start')} a state collapsed onto tied values, where the "
        f"likelihood is unbounded. Those were set aside. As a check, try {remedy} or fewer states."
    )
    return [Caution("collapsed_starts", sentence)]


def search_doubts(parameters: Parameterisation, optima: list[Optimum], rough: bool) -> list[str]:
    """Warnings that the search may not have ended at the best sound maximum."""
    best = optima[0]
    doubts: list[str] = []
    if not best.converged:
        sentence = (
            "The search did not converge: the estimate is not a maximum. Try more starts, "
            "method='map', or a simpler model."
        )
        doubts.append(Caution("not_converged", sentence))
    doubts += _collapse_doubts(parameters, optima)
    doubts += order_doubts(optima)
    n_runs = sum(optimum.starts for optimum in optima)
    if best.starts == 1 and n_runs > 1 and not rough:
        sentence = (
            f"Only one of {n_runs} runs reached this maximum, so there may be a higher one. Try "
            "more starts, and compare the coefficients in optima."
        )
        doubts.append(Caution("lone_maximum", sentence))
    return doubts
