"""One point estimate, from the search to its information and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeslm.aliases import CustomPriors, Label
from bayeslm.arrays import Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, Target, make_prior, normal_prior
from bayeslm.inference.maximum import doubts
from bayeslm.inference.maximum.information import Information, observed_information
from bayeslm.inference.maximum.search import Settings, search, state_shares
from bayeslm.parallel import local_cores, one_blas_thread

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
) -> Estimate:
    parameters, problem = structure.parameters, structure.distinct
    prior = prior_for(settings.method, parameters, custom)
    target = Target(problem, prior, engine, local_cores(settings.workers))
    with one_blas_thread():
        optima = search(
            parameters, target, replace(settings, subject_order=structure.subject_order)
        )
        best = optima[0]
        information = observed_information(structure, target, best.values, robust)
    theta = parameters.theta(best.values)
    se = information.standard_errors(lambda point: point, theta)
    warnings = [
        *doubts.search_doubts(optima),
        *doubts.missing_errors(parameters, problem, best.values, np.isnan(se), settings.method),
        *doubts.rival_doubts(parameters, optima, se),
        *(
            doubts.prior_doubts(parameters, target, best.values, se)
            if settings.method == "map"
            else ()
        ),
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
    return Estimate(
        theta,
        information,
        best.converged and best.flaw != "collapsed",
        warnings,
        thetas,
        table,
        best.trace,
    )
