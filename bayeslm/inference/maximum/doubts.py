"""Plain warnings about a point estimate, each with what to try."""

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import counted, listing
from bayeslm.inference.log_density import Target
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.search import NEARLY_EMPTY, Optimum
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats

BOUNDARY_PROBABILITY = 1e-5
PRIOR_PULL, RIVAL = "The default priors move", "Another maximum"  # how two warnings begin
_Z = 1.959964
_EXTREME = 8.0  # on the standardised scale


def _extreme_logits(problem: Problem, values: Floats) -> Bools:
    """Marks every logit in a row of the chain that has a probability of next to nothing."""
    marks = np.zeros(len(values), bool)
    blocks = zip(
        problem.chain.parts,
        problem.layout.split(values)[1:],
        problem.layout.split(marks)[1:],
        strict=True,
    )
    for logits, coef, rows in blocks:
        if logits.are_rates:
            relative = logits.probs(coef - problem.layout.split(problem.layout.shift).transition)
            rows[(((relative < 1e-4) | (relative > 1e2)) & logits.allowed).any(axis=0)] = True
            continue
        rows[((logits.probs(coef) < BOUNDARY_PROBABILITY) & logits.allowed).any(axis=(0, 2))] = True
    return marks


def missing_errors(
    parameters: Parameterisation, problem: Problem, values: Floats, no_error: Bools, method: str
) -> list[str]:
    """Say why these free parameters have no standard error."""
    free, labels = parameters.free, np.array(parameters.labels)
    kinds = np.array([parameters.blocks[name].kind for name in parameters.block_of[free]])
    large = np.abs(parameters.layout.standardise(values))[free] > np.where(
        kinds == "extra", 5, _EXTREME
    )
    chain = no_error & _extreme_logits(problem, values)[free]
    separated = no_error & large & (kinds != "logit") & (kinds != "extra")
    no_sd = no_error & (labels == "random_sd") & (parameters.layout.standardise(values)[free] < -3)
    no_sd |= no_error & (kinds == "loading") & no_sd.any()
    dispersion = no_error & large & (kinds == "extra") & ~no_sd
    priors = (
        "method='map' or sample(), whose priors keep it finite" if method != "map" else "sample()"
    )
    causes = [
        (chain, "The estimate lies on the boundary: some probabilities of the chain are 0 or 1",
         f"{priors}; or fewer states, a simpler chain, or forbidden for a move that never occurs"),
        (separated, "The estimate lies on the boundary: a covariate or a state predicts the response "
         "perfectly (separation)",
         f"{priors}; or fewer states or terms"),
        (dispersion, "The estimate lies on the boundary: a dispersion is 0 or infinite",
         "a simpler family, or dispersion='shared'"),
        (no_sd, "The estimate lies on the boundary: the random intercept's sd is 0",
         "leaving random out"),
        (no_error & ~chain & ~separated & ~dispersion & ~no_sd,
         "The information matrix is singular: the data do not determine every parameter",
         "fewer states or terms, or sample()"),
    ]  # fmt: skip
    return [
        f"{cause}, so there is no standard error for {listing(labels[which], 4)}. Try {advice}."
        for which, cause, advice in causes
        if which.any()
    ]


def empty_states(parameters: Parameterisation, shares: Floats) -> list[str]:
    space = parameters.space
    return [
        f"{noun} {index + 1} is nearly empty: it holds {share:.2%} of the occasions, so its "
        f"parameters rest on very little. Try fewer {plural}."
        for noun, plural, by in (
            ("State", "states", space.by_state),
            ("Class", "classes", space.by_class),
        )
        for index, share in enumerate(by(shares))
        if share < NEARLY_EMPTY
    ]


def order_doubts(optima: list[Optimum]) -> list[str]:
    best = optima[0]
    gap = max((o.height for o in optima if o.flaw == "out of order"), default=-np.inf) - best.height
    if best.flaw != "out of order" and gap < 2:
        return []
    finding = f"is {gap:.1f} higher" if best.flaw != "out of order" else "has a maximum only"
    return [
        f"forbidden and absorbing number the states from low to high, but the log-likelihood "
        f"{finding} with the states in another order. Fit the model without them, see in "
        "transition_probs which moves do not occur, and name those."
    ]


def rival_doubts(parameters: Parameterisation, optima: list[Optimum], se: Floats) -> list[str]:
    """Coefficients that a maximum inside the 95% likelihood region puts outside their interval."""
    best, shared = optima[0], np.array([parameters.kind_of(i) == "coef" for i in range(len(se))])
    theta, worst = parameters.theta(best.values), dict[int, tuple[float, float]]()
    for rival in optima[1:]:
        if rival.flaw == best.flaw and best.height - rival.height < _Z**2 / 2:
            theirs = parameters.theta(rival.values)
            for i in np.flatnonzero(shared & (se > 0) & (np.abs(theirs - theta) > _Z * se)):
                worst.setdefault(int(i), (theirs[i], best.height - rival.height))
    found = [
        f"{parameters.labels[i]} at {value:.3g}, only {drop:.2f} lower"
        for i, (value, drop) in worst.items()
    ]
    return [
        f"{RIVAL}, which the data cannot reject, lies outside a printed interval: it has "
        f"{listing(found, 3)}. Report the interval from profile() after method='ml', or from sample()."
    ] * bool(found)


def prior_doubts(
    parameters: Parameterisation, target: Target, values: Floats, se: Floats
) -> list[str]:
    """Coefficients that would be over half a standard error away under priors ten times as wide."""
    precision = target.prior.precision

    def widened(point: Floats) -> tuple[float, Floats]:
        value, gradient = target(point)
        return value + 0.495 * float(precision @ point**2), gradient + 0.99 * precision * point

    now, wide = (
        parameters.theta(v) for v in (values, climb(target, values, 1e-8, 300, widened).values)
    )
    moved = [
        f"{label} from {wide[i]:.3g} to {now[i]:.3g}"
        for i, label in enumerate(parameters.labels)
        if parameters.kind_of(i) == "coef"
        and abs(wide[i] - now[i]) > se[i] / 2 > 1e-12 * abs(now[i])
    ]
    return [
        f"{PRIOR_PULL} the mode of {listing(moved, 3)}, compared with priors ten times as wide. "
        "Choose priors that you can defend (priors=), or report this beside method='ml'."
    ] * bool(moved)


def search_doubts(parameters: Parameterisation, optima: list[Optimum], rough: bool) -> list[str]:
    best, doubts = optima[0], []
    by_state = any(response.extras_by_state for response in parameters.responses)
    remedy = "dispersion='shared'" if by_state else "family='ordinal' for a few grades,"
    total = sum(optimum.starts for optimum in optima)
    collapses = sum(optimum.starts for optimum in optima if optimum.flaw == "collapsed")
    if not best.converged:
        doubts.append(
            "The search did not converge: the estimate is not a maximum. Try more starts, "
            "method='map', or a simpler model."
        )
    if best.flaw == "collapsed":
        doubts.append(
            "A state collapsed onto tied values: its spread is next to 0 and the likelihood is "
            f"unbounded, so this is not an estimate. Try {remedy} or fewer states."
        )
    elif collapses:
        doubts.append(
            f"In {counted(collapses, 'start')} a state collapsed onto tied values, where the "
            f"likelihood is unbounded. Those were set aside. As a check, try {remedy} or fewer states."
        )
    doubts += order_doubts(optima)
    if best.starts == 1 and total > 1 and not rough:
        doubts.append(
            f"Only one of {total} runs reached this maximum, so there may be a higher one. Try "
            "more starts, and compare the coefficients in optima."
        )
    return doubts
