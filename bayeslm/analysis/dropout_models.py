"""The ways of handling dropout that are compared, by name."""

from dataclasses import replace

from formulaic.parser.types import Factor

from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.model_formulas import parse_formulas
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.spec import Specification
from bayeslm.errors import check_choice
from bayeslm.model import LatentMarkov
from bayeslm.type_names.aliases import Options

CHAINS: dict[str, Options] = {
    "ignorable": {"initial": "1", "transition": "1"},
    "M2": {"initial": "S", "transition": None},
    "M1": {"initial": "S", "transition": "S"},
    "appendix": {"initial": "C(S)", "transition": "C(S)"},
    "joint": {"initial": "1", "transition": "1"},
}


def _as_written(factor: Factor) -> str:
    if factor.eval_method.value == "python":
        return f"{{{factor.expr}}}"
    return f"`{factor.expr}`"


def _with_dropout_term(formula: str | None, term: str) -> str:
    """The formula's terms that do not involve S, and ``term``."""
    if isinstance(formula, ChosenTerms):
        return formula.rewritten(lambda own: _with_dropout_term(own, "1")).with_term(term)
    parsed = parse_terms(formula or "1", "the chain")
    is_linear_in_s = any(
        factor.columns == ("S",) and factor.function not in FACTORS
        for factor in parsed.factors.values()
    )
    if term == "S" and is_linear_in_s:
        return parsed.text  # Already M1, perhaps with interactions.
    kept = []
    for other in parsed.terms:
        factors = [factor for factor in other.factors if factor.expr in parsed.factors]
        if factors and not any("S" in parsed.factors[factor.expr].columns for factor in factors):
            kept.append(":".join(map(_as_written, factors)))
    return " + ".join([term, *kept])


def chain_arguments(spec: Specification, name: str, hazard: str = "1") -> Options:
    """What to change in a model to give it the named chain. Its other chain covariates stay."""
    check_choice("chain", name, CHAINS)
    terms = CHAINS[name]
    changes: Options = {"hazard": None, "censored": None}
    if name == "joint":
        changes = {"hazard": spec.hazard or hazard, "dropout": None}
    if name == "appendix":
        # A chain for each value of a continuous S would be one for each subject.
        changes["dropout"] = None
    if name == "M2":
        changes |= {"order": 1, "classes": 1, "forbidden": (), "absorbing": ()}
    elif spec.classes > 1:
        terms = {"membership": terms["initial"], "initial": "1", "transition": "1"}
    for role, term in terms.items():
        changes[role] = None if term is None else _with_dropout_term(getattr(spec, role), term)
    return changes


def arm_in_chain(spec: Specification, by: str, term: str) -> Options:
    """What to change so that every part of the chain depends on the arm."""
    roles = ["initial", "transition"]
    if spec.classes > 1:
        roles.append("membership")
    changes = {}
    for role in roles:
        formula = getattr(spec, role)
        if formula is not None and by not in parse_terms(formula, role).columns:
            changes[role] = term if formula.strip() == "1" else f"{formula} + {term}"
    return changes


def variant(model: LatentMarkov, changes: Options) -> LatentMarkov:
    """``model.replace``, keeping the custom priors of the blocks and terms that remain."""
    changed = model.replace(**{"priors": None, **changes})
    kept = model.priors.known_to(changed.structure.parameters)
    if kept and "priors" not in changes:
        return changed.replace(priors=kept)
    return changed


def assumption_of(spec: Specification) -> str:
    """What a model assumes about dropout, in words."""
    if spec.hazard is not None:
        return "leaving depends on the unseen state"
    if "S" in parse_formulas(spec).covariates:
        return "the states depend on the dropout time"
    return "missing at random"


def _chain_description(spec: Specification) -> list[object]:
    terms = [set(formula.terms) for formula in parse_formulas(spec).chain.values()]
    return [spec.hazard, spec.dropout, spec.order, spec.classes, *terms]


def is_chain(spec: Specification, name: str) -> bool:
    """Whether the model has the named chain already."""
    if (name == "joint") != (spec.hazard is not None):
        return False
    several = replace(spec, states=max(spec.states, 2))
    named = replace(several, **chain_arguments(several, name))
    return _chain_description(named) == _chain_description(several)
