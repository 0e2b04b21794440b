"""One point estimate, from the search to its information and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, make_prior, normal_prior
from bayeslm.inference.maximum import doubts
from bayeslm.inference.maximum.information import Information, observed_information
from bayeslm.inference.maximum.quadrature import quadrature_doubts, search_with_nodes
from bayeslm.inference.maximum.search import Settings, state_shares
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import CustomPriors, Label
from bayeslm.type_names.arrays import Floats

METHODS = ("ml", "map", "em")


@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters are in ``theta`` form, which does not depend on how the search was run."""

    theta: Floats
    information: Information
    converged: bool
    warnings: list[str]
    optima_theta: Floats
    optima: dict[str, list[Label]]  # loglik, objective, starts, note
    trace: Sequence[float] = ()


def prior_for(method: str, parameters: Parameterisation, custom: CustomPriors) -> Prior:
    return make_prior(parameters, custom) if method == "map" else normal_prior(parameters)


def estimate(
    structure: Structure, custom: CustomPriors, engine: str, settings: Settings, robust: bool
) -> tuple[Structure, Estimate]:
    """The structure comes back with its nodes chosen."""
    prior = prior_for(settings.method, structure.parameters, custom)
    with one_blas_thread():
        structure, target, optima = search_with_nodes(structure, prior, engine, settings)
        parameters, problem, best = structure.parameters, structure.distinct, optima[0]
        information = observed_information(structure, target, best.values, robust)
    theta = parameters.theta(best.values)
    se = information.standard_errors(lambda point: point, theta)
    warnings = [
        *doubts.search_doubts(parameters, optima, settings.rough),
        *doubts.missing_errors(parameters, problem, best.values, np.isnan(se), settings.method),
        *doubts.rival_doubts(parameters, optima, se),
        *(
            doubts.prior_doubts(parameters, target, best.values, se)
            if settings.method == "map" and not settings.rough
            else ()
        ),
        *(() if settings.rough else quadrature_doubts(problem, best.values[None])),
        *doubts.empty_states(parameters, state_shares(target.fused, best.values)),
    ]
    table: dict[str, list[Label]] = {
        "loglik": [target.fused(optimum.values)[0] for optimum in optima],
        "objective": [optimum.height for optimum in optima],
        "starts": [optimum.starts for optimum in optima],
        "note": [
            optimum.flaw or ("" if optimum.converged else "not converged") for optimum in optima
        ],
    }
    thetas = parameters.theta(np.array([optimum.values for optimum in optima]))
    return structure, Estimate(
        theta,
        information,
        best.converged and best.flaw != "collapsed",
        warnings,
        thetas,
        table,
        best.trace,
    )
