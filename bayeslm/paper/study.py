"""The paper's simulation study: seeded by replicate, parallel, and resumable."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.analysis.dropout_models import CHAINS
from bayeslm.data.writing import write_atomically
from bayeslm.errors import InputError, check_choice, check_count, warnings_held
from bayeslm.help_text import documented
from bayeslm.inference.log_density import Target
from bayeslm.inference.maximum.estimation import prior_for
from bayeslm.inference.maximum.search import Settings, search
from bayeslm.model import LatentMarkov
from bayeslm.paper.schemes import BETA, SCHEMES
from bayeslm.running.parallel import Workers, as_finished
from bayeslm.running.progress import progress_bar
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Json

CELLS = tuple((scheme, T, n) for scheme in SCHEMES for T in (5, 10) for n in (100, 250, 500))
POSTERIOR_CELLS = tuple((scheme, 5, 100) for scheme in SCHEMES)


class FittingPlan(NamedTuple):
    method: str
    finish: bool  # with Newton steps. The paper's EM stops at its tolerance.
    starts: dict[str, int]  # by chain


ESTIMATORS = {
    "EM": FittingPlan("em", finish=False, starts={"M1": 12, "M2": 12}),
    "ML": FittingPlan("ml", finish=True, starts={"M1": 10, "M2": 4}),
    "MAP": FittingPlan("map", finish=True, starts={"M1": 5, "M2": 3}),
}
KEYS = ["scheme", "T", "n", "model", "estimator"]


class Replicate(NamedTuple):
    """One simulated data set of the study, and whether it is sampled or fitted."""

    scheme: str
    T: int
    n: int
    number: int
    seed: int
    posterior: bool

    def file(self, folder: Path) -> Path:
        cell = f"{self.scheme}-T{self.T}-n{self.n}"
        kind = "-posterior" if self.posterior else ""
        return folder / f"{cell}-seed{self.seed}-{self.number}{kind}.json"


def _point_estimate(model: LatentMarkov, chain: str, estimator: str, seed: int) -> Json:
    """The estimate of beta from the search alone. Standard errors would take as long again."""
    method, finish, starts = ESTIMATORS[estimator]
    parameters = model.structure.parameters
    target = Target(model.structure.problem, prior_for(method, parameters, {}))
    settings = Settings(method=method, starts=starts[chain], seed=seed, finish=finish, workers=1)
    best = search(parameters, target, settings)[0]
    return {
        "estimate": parameters.theta(best.values)[parameters.labels.index("x")],
        "converged": best.converged,
    }


def _posterior_estimate(model: LatentMarkov, seed: int) -> Json:
    """The posterior mean of beta and its interval, from one short chain."""
    posterior = model.sample(
        500, tune=150, chains=1, seed=seed, starts=5, workers=1, progress=False, diagnose=False
    )
    draws = posterior.sample.theta[..., model.parameter_names.index("x")]
    lower, upper = np.quantile(draws, [0.025, 0.975])
    mixed = np.ptp(draws.reshape(2, -1).mean(axis=1)) < 0.5 * draws.std()
    return {
        "estimate": draws.mean(),
        "lower": lower,
        "upper": upper,
        "converged": bool(mixed and not posterior.divergences),
    }


def run_replicate(task: Replicate) -> list[Json]:
    """A row for each model and estimator. A failure is a row too, with its reason."""
    rng = stream(task.seed, list(SCHEMES).index(task.scheme), task.T, task.n, task.number)
    seed = int(rng.integers(2**31))
    data = SCHEMES[task.scheme](task.n, task.T, seed)
    rows = []
    for chain in ("M1", "M2"):
        with warnings_held():
            model = LatentMarkov(
                "y ~ x", data, subject="id", time="time", states=2, **CHAINS[chain]
            )
        for estimator in ["posterior"] if task.posterior else ESTIMATORS:
            try:
                model.structure.check_estimable()
                if task.posterior:
                    found = _posterior_estimate(model, seed)
                else:
                    found = _point_estimate(model, chain, estimator, seed)
            except (InputError, RuntimeError, np.linalg.LinAlgError) as error:
                found = {"estimate": None, "converged": False, "error": str(error)}
            cell = {"scheme": task.scheme, "T": task.T, "n": task.n}
            fitted = {"model": chain, "estimator": estimator, "replicate": task.number}
            rows.append(cell | fitted | found)
    return rows


@documented()
def simulation_study(
    replicates: int = 200,
    cells: Sequence[tuple[str, int, int]] = CELLS,
    *,
    posterior_cells: Sequence[tuple[str, int, int]] = POSTERIOR_CELLS,
    folder: str | os.PathLike[str] | None = None,
    seed: int = 0,
    workers: Workers = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The paper's simulation study: every estimate of beta, whose true value is 0.5.

    Parameters
    ----------
    replicates : int, default 200
        The number of data sets in each cell.
    cells : list of (scheme, T, n)
        The cells to fit by EM, ML and MAP: ``"conditional"`` or ``"joint"``, the number of occasions,
        and the number of subjects. The default is the paper's twelve.
    posterior_cells : list of (scheme, T, n)
        The cells whose posterior is sampled.
    folder : str or Path, optional
        Where to keep each replicate's results, so that an interrupted study resumes.
    seed : int, default 0
        Makes the study repeatable. More replicates leave the earlier ones as they were.
    {workers}
    {progress}

    Returns
    -------
    DataFrame
        A row for each fit, with ``scheme``, ``T``, ``n``, ``model`` (M1 or M2), ``estimator``,
        ``replicate``, ``estimate``, a posterior's ``lower`` and ``upper``, ``converged``, and the
        ``error`` of a fit that failed.

    Examples
    --------
    >>> import bayeslm as blm
    >>> estimates = blm.paper.simulation_study(
    ...     2, [("joint", 5, 100)], posterior_cells=[], workers=1
    ... )
    """
    check_count("replicates", replicates)
    for scheme, _, _ in (*cells, *posterior_cells):
        check_choice("scheme", scheme, SCHEMES)
    kinds = [(cell, False) for cell in cells] + [(cell, True) for cell in posterior_cells]
    tasks = [
        Replicate(*cell, number=number, seed=seed, posterior=posterior)
        for number in range(replicates)
        for cell, posterior in kinds
    ]
    done: dict[Replicate, list[Json]] = {}
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        done = {
            task: json.loads(path.read_bytes())
            for task in tasks
            if (path := task.file(Path(folder))).exists()
        }
    waiting = [task for task in tasks if task not in done]
    with progress_bar("Simulation study" if progress else None, len(tasks)) as update:
        for index, rows in as_finished(run_replicate, waiting, workers):
            done[waiting[index]] = rows
            if folder is not None:
                write_atomically(waiting[index].file(Path(folder)), json.dumps(rows).encode())
            update(len(done))
    columns = [*KEYS, "replicate", "estimate", "lower", "upper", "converged", "error"]
    estimates = pd.DataFrame([row for task in tasks for row in done[task]], columns=columns)
    return estimates.astype(dict.fromkeys(("estimate", "lower", "upper"), float))


def _cell_summary(rows: pd.DataFrame) -> pd.Series:
    """The figures of ``summarise_study`` for one estimator in one cell."""
    error = rows["estimate"].dropna() - BETA
    root = np.sqrt(len(error))
    spread = error.quantile(0.75) - error.quantile(0.25)  # which is 1.349 sds of a normal
    covered = ((rows["lower"] <= BETA) & (rows["upper"] >= BETA))[rows["lower"].notna()].mean()
    return pd.Series(
        {
            "replicates": len(rows),
            "failed": len(rows) - len(error),
            "not_converged": int((~rows["converged"] & rows["estimate"].notna()).sum()),
            "bias": error.mean(),
            "bias_mcse": error.std() / root,
            "sd": error.std(),
            "sd_mcse": ((error - error.mean()) ** 2).std() / root / (2 * error.std()),
            "mse": (error**2).mean(),
            "mse_mcse": (error**2).std() / root,
            "median_bias": error.median(),
            "robust_sd": spread / 1.349,
            "heavy_tailed": error.std() > 1.5 * spread / 1.349,
            "coverage": covered,
            "coverage_mcse": np.sqrt(covered * (1 - covered)) / root,
        }
    )


def summarise_study(estimates: pd.DataFrame) -> pd.DataFrame:
    """The bias, sd and mean squared error in each cell of a study, with Monte Carlo errors.

    Parameters
    ----------
    estimates : DataFrame
        What ``simulation_study`` returned. Fits that did not converge are kept, and counted.

    Returns
    -------
    DataFrame
        A row for each ``scheme``, ``T``, ``n``, ``model`` and ``estimator``. It counts the
        ``replicates``, ``failed`` and ``not_converged``. It has ``bias``, ``sd``, ``mse`` and
        ``coverage``, each with its error in a column that ends in ``_mcse``; and ``median_bias``,
        ``robust_sd`` and ``heavy_tailed``.

    Examples
    --------
    >>> import bayeslm as blm
    >>> estimates = blm.paper.simulation_study(
    ...     2, [("joint", 5, 100)], posterior_cells=[], workers=1
    ... )
    >>> len(blm.paper.summarise_study(estimates))
    6
    """
    table = estimates.groupby(KEYS)[["estimate", "lower", "upper", "converged"]].apply(
        _cell_summary
    )
    counts = dict.fromkeys(("replicates", "failed", "not_converged"), int)
    return table.astype(float).astype(counts | {"heavy_tailed": bool}).reset_index()
