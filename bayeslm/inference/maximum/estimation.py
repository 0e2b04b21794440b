"""One point estimate, from the search to its information and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, Target, make_prior, normal_prior
from bayeslm.inference.maximum import doubts
from bayeslm.inference.maximum.accuracy import quadrature_doubts, room_doubts
from bayeslm.inference.maximum.information import Information, observed_information
from bayeslm.inference.maximum.optima import Flaw, Optimum, state_shares
from bayeslm.inference.maximum.quadrature import search_with_nodes
from bayeslm.inference.maximum.search import Settings
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import CustomPriors, Label
from bayeslm.type_names.arrays import Floats

METHODS = ("ml", "map", "em")


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a search found. Parameters are as ``theta``, which does not depend on how it was run."""

    theta: Floats
    information: Information
    converged: bool
    warnings: list[str]
    optima_theta: Floats
    optima: dict[str, list[Label]]  # loglik, objective, starts, note
    trace: Sequence[float] = ()


def prior_for(method: str, parameters: Parameterisation, custom: CustomPriors) -> Prior:
    """The model's priors under MAP, and otherwise the flat one."""
    if method == "map":
        return make_prior(parameters, custom)
    return normal_prior(parameters)


def _warnings(
    structure: Structure, target: Target, optima: list[Optimum], se: Floats, settings: Settings
) -> list[str]:
    parameters = structure.parameters
    problem = structure.distinct
    values = optima[0].values
    warnings = doubts.search_doubts(parameters, optima, settings.rough)
    warnings += doubts.missing_errors(parameters, problem, values, np.isnan(se), settings.method)
    warnings += doubts.rival_doubts(parameters, target, optima, se)
    if not settings.rough:
        if settings.method == "map":
            warnings += doubts.prior_doubts(parameters, target, values, se)
        if structure.node_plan is None or not structure.node_plan.is_checked:
            warnings += quadrature_doubts(problem, values[None])
    warnings += room_doubts(structure.node_plan)
    warnings += doubts.swapped_records(parameters, values)
    return warnings + doubts.empty_states(parameters, state_shares(target.fused, values))


def _loglik(target: Target, optimum: Optimum) -> float:
    if target.problem.frames is None:
        return target.fused(optimum.values)[0]
    # Placed nodes suit only the best maxima, so it is the height less the log prior.
    point = target.prior.point(optimum.values)
    return optimum.height - target.prior.add(point, 0.0, np.zeros(len(optimum.values)))[0]


def _note(optimum: Optimum) -> str:
    if optimum.flaw == Flaw.NONE and not optimum.converged:
        return "not converged"
    return optimum.flaw.value


def estimate(
    structure: Structure, custom: CustomPriors, engine: str, settings: Settings, robust: bool
) -> tuple[Structure, Estimate]:
    """The structure with its nodes chosen, and the estimate. ``robust`` asks for sandwich errors."""
    prior = prior_for(settings.method, structure.parameters, custom)
    with one_blas_thread():
        structure, target, optima = search_with_nodes(structure, prior, engine, settings)
        best = optima[0]
        information = observed_information(structure, target, best.values, robust)
    parameters = structure.parameters
    theta = parameters.theta(best.values)
    se = information.standard_errors(lambda point: point, theta)
    se[list(parameters.fixed)] = 0.0  # Their rounding error can pass for a flat direction.
    table: dict[str, list[Label]] = {
        "loglik": [_loglik(target, optimum) for optimum in optima],
        "objective": [optimum.height for optimum in optima],
        "starts": [optimum.starts for optimum in optima],
        "note": [_note(optimum) for optimum in optima],
    }
    return structure, Estimate(
        theta=theta,
        information=information,
        converged=best.converged and best.flaw != Flaw.COLLAPSED,
        warnings=_warnings(structure, target, optima, se, settings),
        optima_theta=parameters.theta(np.array([optimum.values for optimum in optima])),
        optima=table,
        trace=best.trace,
    )
