"""The paper's EM from random starts, continued until it reaches the printed log-likelihood.

No printed parameter is used as a start. The printed log-likelihood is the stopping rule.
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.errors import warnings_held
from bayeslm.inference.maximum import em
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.model import LatentMarkov
from bayeslm.paper import printed
from bayeslm.results.fit import Fit
from bayeslm.running.parallel import Workers, run_all
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Floats

STARTS = 20
_MOST_ITERATIONS = 2000
COLUMNS = [*printed.TERMS, "intercept", "location 1", "location 2", "location 3"]
# The paper's states 1, 2 and 3 are the highest, the lowest and the middle one.
PAPER_ORDER = np.array([2, 0, 1])


def intercept_and_locations(structure: Structure, values: Floats) -> Floats:
    """The state intercepts' mean under the first occasion's shares, then their offsets from it."""
    problem = structure.problem
    parameters = structure.parameters
    by_pattern = problem.chain.initial.probs(problem.layout.split(values).initial)
    shares = by_pattern[problem.initial_pattern, 0].mean(axis=0)
    intercepts = parameters.on_user_scale(values)[parameters.blocks["state_coef"].positions[:, 0]]
    return np.append(shares @ intercepts, intercepts[PAPER_ORDER] - shares @ intercepts)


def printed_model(chain: str) -> str:
    """The paper's name for a chain. It prints one set of figures for all whose states move."""
    return "M2" if chain == "M2" else "M1"


def printed_loglik(chain: str) -> float:
    """The printed log-likelihood of a chain with three states."""
    *_criteria, loglik, _n_params = printed.SELECTION[printed_model(chain), 3]
    return loglik


def stopped_fit(
    model: LatentMarkov, goal: float, starts: int, tolerance: float, seed: int
) -> tuple[Fit, int]:
    """The fit where EM first reaches ``goal``, or gives up, and how many more iterations that took."""
    structure = model.structure
    run: Options = {"seed": seed, "workers": 1, "progress": False, "finish": False}
    with warnings_held(), np.errstate(all="ignore"):
        values = model.fit("em", starts=starts, **run).values
        path = em.iterate(FusedLikelihood(structure.problem), values, tolerance)
        iterations = 0
        for loglik, point in islice(path, _MOST_ITERATIONS):
            if loglik >= goal:
                break
            values = point
            iterations += 1
        # From the last point below the goal, so that the fit's one iteration is the one that reaches it.
        start = structure.parameters.theta(values)
        return model.fit("em", starts=0, start=start, tolerance=0.5, **run), iterations


def stopped_runs(
    model: LatentMarkov,
    chain: str,
    seeds: Sequence[int],
    starts: int,
    workers: Workers,
    tolerance: float = em.LONG_TOLERANCE,
) -> tuple[pd.DataFrame, list[Fit]]:
    """A row for each seed. ``distance`` is its largest gap from Table 7, in printed standard errors.

    ``tolerance`` sets how exact the M-steps are, as it does in ``fit``.
    """
    runs = run_all(
        partial(stopped_fit, model, printed_loglik(chain), starts, tolerance), seeds, workers
    )
    name = printed_model(chain)
    rows = []
    for seed, (fit, iterations) in zip(seeds, runs, strict=True):
        figures = np.append(fit.coef, intercept_and_locations(fit.structure, fit.values))
        gaps = np.abs(figures[:6] - printed.COEFFICIENTS[name]) / printed.STANDARD_ERRORS[name]
        row = {"seed": seed, "iterations": iterations, "loglik": fit.loglik, "distance": gaps.max()}
        rows.append(row | dict(zip(COLUMNS, figures, strict=True)) | {"H": fit.H})
    table = pd.DataFrame(rows)
    reached = table["loglik"] > printed_loglik(chain) - 0.01
    table["at_papers_mode"] = reached & (table["distance"] <= 0.5)
    return table, [fit for fit, _ in runs]
