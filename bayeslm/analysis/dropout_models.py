"""The ways of handling dropout that are compared, by name."""

from dataclasses import replace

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


def _with_dropout_term(formula: str | None, term: str) -> str:
    """The formula's terms that do not involve S, and ``term``."""
    if isinstance(formula, ChosenTerms):
        return formula.rewritten(lambda own: _with_dropout_term(own, "1")).with_term(term)
    parsed, kept = parse_terms(formula or "1", "the chain"), []
    if term == "S" and any(
        f.columns == ("S",) and f.function not in FACTORS for f in parsed.factors.values()
    ):
        return parsed.text  # Already M1, perhaps with interactions.
    for other in parsed.terms:
        factors = [factor for factor in other.factors if factor.expr in parsed.factors]
        if factors and not any("S" in parsed.factors[factor.expr].columns for factor in factors):
            quoted = (
                f"{{{f.expr}}}" if f.eval_method.value == "python" else f"`{f.expr}`"
                for f in factors
            )
            kept.append(":".join(quoted))
    return " + ".join([term, *kept])


def chain_arguments(spec: Specification, name: str, hazard: str = "1") -> Options:
    """What to change in a model to give it the named chain. Its other chain covariates stay."""
    check_choice("chain", name, CHAINS)
    terms = CHAINS[name]
    changes: Options = (
        {"hazard": spec.hazard or hazard, "dropout": None}
        if name == "joint"
        else {"hazard": None, "censored": None}
    )
    if name == "appendix":
        changes["dropout"] = (
            None  # A chain for each value of a continuous S would be one for each subject.
        )
    if name == "M2":
        changes |= {"order": 1, "classes": 1, "forbidden": (), "absorbing": ()}
    elif spec.classes > 1:
        terms = {"membership": terms["initial"], "initial": "1", "transition": "1"}
    return changes | {
        role: term and _with_dropout_term(getattr(spec, role), term) for role, term in terms.items()
    }


def arm_in_chain(spec: Specification, by: str, term: str) -> Options:
    """What to change so that every part of the chain depends on the arm."""
    roles = ["initial", "transition", *["membership"] * (spec.classes > 1)]
    formulas = {role: getattr(spec, role) for role in roles if getattr(spec, role) is not None}
    return {
        role: term if formula.strip() == "1" else f"{formula} + {term}"
        for role, formula in formulas.items()
        if by not in parse_terms(formula, role).columns
    }


def variant(model: LatentMarkov, changes: Options) -> LatentMarkov:
    """``model.replace``, keeping the custom priors of the blocks and terms that remain."""
    changed = model.replace(**{"priors": None, **changes})
    kept = model.priors.known_to(changed.structure.parameters)
    return changed.replace(priors=kept) if kept and "priors" not in changes else changed


def assumption_of(spec: Specification) -> str:
    if spec.hazard is not None:
        return "leaving depends on the unseen state"
    conditional = "S" in parse_formulas(spec).covariates
    return "the states depend on the dropout time" if conditional else "missing at random"


def is_chain(spec: Specification, name: str) -> bool:
    """Whether the model has the named chain already."""

    def terms(spec: Specification) -> list[object]:
        chain = parse_formulas(spec).chain.values()
        return [spec.hazard, spec.dropout, spec.order, spec.classes, *({*t.terms} for t in chain)]

    if (name == "joint") != (spec.hazard is not None):
        return False
    several = replace(spec, states=max(spec.states, 2))
    return terms(replace(several, **chain_arguments(several, name))) == terms(several)
