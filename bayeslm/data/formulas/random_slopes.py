"""The formula of the random effects."""

from bayeslm.data.formulas.expressions import STATEFUL
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError


def random_slopes(spec: Specification, responses: list[str]) -> Terms | None:
    """The terms of ``random``, or None if it has no more than an intercept."""
    if not spec.random:
        return None
    if "|" in spec.random:
        raise InputError(
            f"random='{spec.random}' takes only the terms, as in random='1 + {spec.time}'. Their "
            f"effects are correlated, and differ by '{spec.subject}'."
        )
    terms = parse_terms(spec.random, "random", spec.edition)
    if not terms.has_intercept:
        raise InputError(
            f"random='{spec.random}' is not supported: random slopes come with a random intercept. "
            "Leave out the 0 or -1. For no random effects, leave random out."
        )
    if terms.offsets:
        raise InputError("An offset is not supported in random. Put it in the formula.")
    for column in terms.columns:
        if column in responses or column in terms.lags:
            raise InputError(f"A response as a covariate ('{column}') is not supported in random.")
    for source, factor in terms.factors.items():
        if len(responses) > 1 and set(factor.calls) & set(STATEFUL):
            raise InputError(
                f"{source} is not supported in random with several responses, each of which would "
                "learn it from its own rows. Make a column of it."
            )
    return terms if terms.columns else None
