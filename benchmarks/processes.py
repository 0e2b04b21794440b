"""Work that is timed as a whole process. Each prints one JSON object.

python -m benchmarks.processes NAME [ARGUMENT ...]
"""

import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import bayeslm as blm
from bayeslm import compat


def _skin():
    from bayeslm.paper.trial import skin_model

    return skin_model(blm.datasets.load_skin_cancer(), "M1", 3)


def sample():
    posterior = _skin().sample(seed=1, progress=False)
    return {"ess": posterior.diagnostics.ess_bulk[:8].min()}


def scan_sample(draws):
    """``pm.sample`` on ``model.pymc_model``, with PyMC's own sampler and a chain on each of two cores."""
    az = compat.arviz()
    import pymc as pm
    import xarray as xr

    options = {
        "tune": int(draws),
        "chains": 2,
        "cores": 2,
        "target_accept": 0.9,
        "random_seed": 1,
        "progressbar": False,
    }
    idata = pm.sample(
        int(draws),
        model=_skin().pymc_model,
        compute_convergence_checks=False,
        **options,
        nuts_sampler="pymc",
    )
    posterior = compat.group(idata, "posterior")
    sorted_draws = np.concatenate(
        [posterior["coef"], np.sort(posterior["state_coef"][..., 0])], axis=-1
    )
    ess = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), sorted_draws)}))["x"].min()
    return {"ess": float(ess), "sampling": posterior.attrs["sampling_time"]}


def scan_compile():
    model = _skin()
    began = time.perf_counter()
    model.log_likelihood_function("scan")(np.zeros(model.n_params))
    return {"compile": time.perf_counter() - began}


def _peak_kilobytes():
    # Not ru_maxrss, which starts at the parent's peak.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def large_fit(n, T, fit="fit"):
    from benchmarks import panels

    panels.model(panels.panel(100, 3, dropout=0.3)).fit(
        starts=1
    )  # Imports and compiled code are not the data's.
    idle = _peak_kilobytes()
    frame = panels.panel(int(n), int(T), dropout=0.3)
    began = time.perf_counter()
    model = panels.model(frame)
    found = {"frame": frame.memory_usage().sum(), "build": time.perf_counter() - began}
    if fit == "fit":
        result = model.fit(seed=1, progress=False)
        table, truth = result.estimates()[:9], [*panels.SLOPES, *panels.INTERCEPTS, 0.6]
        found |= {
            "fit": time.perf_counter() - began,
            "worst_z": ((table.estimate - truth) / table.se).abs().max(),
            "converged": result.converged,
        }
    else:
        function, theta = model.log_likelihood_function(), np.linspace(-0.5, 0.5, model.n_params)
        found["gradient"] = min(_timed(function, theta) for _ in range(5))
    peak = _peak_kilobytes()
    return found | {"peak": 1024 * peak, "growth": 1024 * (peak - idle)}


def _timed(function, theta):
    began = time.perf_counter()
    function(theta)
    return time.perf_counter() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
