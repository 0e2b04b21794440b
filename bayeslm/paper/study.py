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
# Method, Newton finish, and random starts for M1 and M2. The paper's EM stops at its tolerance.
ESTIMATORS = {"EM": ("em", False, 12, 12), "ML": ("ml", True, 10, 4), "MAP": ("map", True, 5, 3)}
KEYS = ["scheme", "T", "n", "model", "estimator"]


class Replicate(NamedTuple):
    scheme: str
    T: int
    n: int
    number: int
    seed: int
    posterior: bool

    def file(self, folder: Path) -> Path:
        cell, kind = f"{self.scheme}-T{self.T}-n{self.n}", "-posterior" * self.posterior
        return folder / f"{cell}-seed{self.seed}-{self.number}{kind}.json"


def _point_estimate(model: LatentMarkov, chain: str, estimator: str, seed: int) -> Json:
    """The search alone: standard errors and warnings would take as long again, and go unused."""
    method, finish, *starts = ESTIMATORS[estimator]
    parameters = model.structure.parameters
    target = Target(model.structure.problem, prior_for(method, parameters, {}))
    best = search(
        parameters, target, Settings(method, starts[chain == "M2"], seed, finish, workers=1)
    )[0]
    return {
        "estimate": parameters.theta(best.values)[parameters.labels.index("x")],
        "converged": best.converged,
    }


def _posterior_estimate(model: LatentMarkov, seed: int) -> Json:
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
    data, rows = SCHEMES[task.scheme](task.n, task.T, seed), []
    for chain in ("M1", "M2"):
        with warnings_held():
            model = LatentMarkov(
                "y ~ x", data, subject="id", time="time", states=2, **CHAINS[chain]
            )
        for estimator in ["posterior"] if task.posterior else ESTIMATORS:
            try:
                model.structure.check_estimable()
                found = (
                    _posterior_estimate(model, seed)
                    if task.posterior
                    else _point_estimate(model, chain, estimator, seed)
                )
            except (InputError, RuntimeError, np.linalg.LinAlgError) as error:
                found = {"estimate": None, "converged": False, "error": str(error)}
            rows.append(
                dict(zip(KEYS, (*task[:3], chain, estimator), strict=True))
                | {"replicate": task.number}
                | found
            )
    return rows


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
    """Every estimate of beta, for (scheme, T, n) cells. A ``folder`` keeps them, and is resumed from."""
    check_count("replicates", replicates)
    for scheme, _, _ in (*cells, *posterior_cells):
        check_choice("scheme", scheme, SCHEMES)
    kinds = [(cell, False) for cell in cells] + [(cell, True) for cell in posterior_cells]
    tasks = [
        Replicate(*cell, number, seed, posterior)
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
    error = rows["estimate"].dropna() - BETA
    root, spread = np.sqrt(len(error)), error.quantile(0.75) - error.quantile(0.25)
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
    """Bias, sd and MSE with their Monte Carlo errors. Runs that did not converge are kept, and counted."""
    table = estimates.groupby(KEYS)[["estimate", "lower", "upper", "converged"]].apply(
        _cell_summary
    )
    counts = dict.fromkeys(("replicates", "failed", "not_converged"), int)
    return table.astype(float).astype(counts | {"heavy_tailed": bool}).reset_index()
