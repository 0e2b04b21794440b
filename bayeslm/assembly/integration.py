"""The nodes that a model has before it is fitted, and the record of those that a fit chose."""

from dataclasses import replace

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError
from bayeslm.families.base import Family
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.placement import NodePlan
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Json

# Along each axis, by the number of effects, where no fit has found how few are enough.
_DEFAULT_COUNT = {1: 161, 2: 41, 3: 15}
_LEAST_TO_FORECAST = {1: 15, 2: 7, 3: 7}
_ENOUGH_FOR_LINKS = {1: 41, 2: 13, 3: 9}


def unfitted_nodes(spec: Specification, designs: list[ResponseDesign]) -> Nodes:
    """Nodes that cover the prior, for parameters that could be anywhere."""
    if not spec.random:
        return Nodes()
    slopes = designs[0].random_names
    for design in designs:
        if not design.formula.is_hazard and design.random_names != slopes:
            raise InputError(
                f"random='{spec.random}' gives other columns where '{design.name}' is seen than "
                f"where '{designs[0].name}' is. Make a numeric column for each slope."
            )
    n_effects = 1 + len(slopes)
    nodes = Nodes(n_effects, spec.nodes or _DEFAULT_COUNT[n_effects])
    check_limit("quadrature nodes", nodes.rough_size, "The model", "Use fewer nodes.")
    return nodes


def forecasting_nodes(fitted: Nodes, families: list[Family]) -> Nodes:
    """The fit's placed nodes, or more. Unseen responses can bend where the seen ones do not."""
    count = max(fitted.count, _LEAST_TO_FORECAST[fitted.n_effects])
    if any(family.link != "identity" for family in families):
        count = max(count, min(fitted.prior_count, _ENOUGH_FOR_LINKS[fitted.n_effects]))
    return replace(fitted, placed_count=count)


def check_slopes_vary(problem: Problem, names: list[str]) -> None:
    """Refuse a random slope on a term that never changes within a subject."""
    changes = np.zeros(len(names), bool)
    for response in problem.outcomes:
        if response.random_terms is not None:
            same_subject = np.diff(problem.subject_of[response.cells]) == 0
            changes |= np.diff(response.random_terms[:, 1:], axis=0)[same_subject].any(axis=0)
    for name in np.array(names)[~changes]:
        raise InputError(
            f"'{name}' cannot have a random slope, because it never changes within a subject. "
            "Leave it out of random."
        )


def plan_record(plan: NodePlan | None, parameters: Parameterisation) -> Json | None:
    """What a saved result needs to place the same nodes again."""
    if plan is None:
        return None
    anchors = parameters.theta(plan.anchors).tolist()
    counts = {"prior_count": plan.nodes.prior_count, "placed_count": plan.nodes.placed_count}
    return {"nodes": counts, "anchors": anchors, "drift": plan.drift}


def recorded_plan(record: Json, parameters: Parameterisation) -> NodePlan:
    """The inverse of ``plan_record``."""
    nodes = Nodes(parameters.space.nodes.n_effects, **record["nodes"])
    check_limit("quadrature nodes", max(nodes.rough_size, nodes.covering().rough_size), "The file")
    anchors = parameters.values(np.array(record["anchors"], dtype=float))
    return NodePlan(nodes, anchors, float(record["drift"]))
