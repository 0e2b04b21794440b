"""Work that is timed as a whole process. Each prints one JSON object.

python -m benchmarks.processes NAME [ARGUMENT ...]
"""

import json
import re
import sys
import time
import timeit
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


def scan_sample(sampler, draws):
    """``pm.sample`` on ``model.pymc_model``, with a chain on each of two cores."""
    az = compat.arviz()
    import pymc as pm
    import xarray as xr

    idata = pm.sample(
        int(draws),
        tune=int(draws),
        chains=2,
        cores=2,
        target_accept=0.9,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        model=_skin().pymc_model,
        nuts_sampler=sampler,
    )
    posterior = compat.group(idata, "posterior")
    # Sorted, so that label switching does not count against it.
    intercepts = np.sort(posterior["state_coef"][..., 0])
    watched = np.concatenate([posterior["coef"], intercepts], axis=-1)
    ess = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), watched)}))["x"].min()
    return {
        "ess": float(ess),
        "sampling": posterior.attrs["sampling_time"],
        "steps": float(compat.group(idata, "sample_stats")["n_steps"].mean()),
    }


def first_draw(engine):
    """The wait from ``observe`` to the first draw of PyMC's default sampler."""
    compat.arviz()
    import pymc as pm

    model, began = _skin(), time.perf_counter()
    with pm.Model():
        model.observe(coef=pm.Normal("slope", 0, pm.HalfNormal("tau", 1), shape=5), engine=engine)
        pm.sample(1, tune=1, chains=1, progressbar=False, compute_convergence_checks=False)
    return {"wait": time.perf_counter() - began}


def scan_compile():
    model = _skin()
    began = time.perf_counter()
    model.log_likelihood_function("scan")(np.zeros(model.n_params))
    return {"compile": time.perf_counter() - began}


def _peak_bytes():
    # Not ru_maxrss, which starts at the parent's peak.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def large_panel(n, T, work):
    from benchmarks import panels

    # Imports and compiled code are not the data's.
    options = {"categorical": {"family": work}, "continuous": {"occasions": work}}.get(work, {})

    def drawn(n, T):
        frame = panels.panel(n, T, dropout=0.3)
        if work == "categorical":
            frame["y"] = np.floor(frame["y"].clip(-2, 2))
        elif work == "continuous":
            frame["t"] += np.random.default_rng(0).uniform(0, 0.9, n * T)
        return frame

    panels.model(drawn(100, 3), **options).fit(starts=1)
    idle = _peak_bytes()
    frame = drawn(int(n), int(T))
    began = time.perf_counter()
    model = panels.model(frame, **options)
    found = {"frame": frame.memory_usage().sum(), "build": time.perf_counter() - began}
    if work == "fit":
        result = model.fit(seed=1, progress=False)
        table, truth = result.estimates()[:9], [*panels.SLOPES, *panels.INTERCEPTS, 0.6]
        found |= {
            "fit": time.perf_counter() - began,
            "worst_z": ((table.estimate - truth) / table.se).abs().max(),
            "converged": result.converged,
        }
    else:
        function, theta = model.log_likelihood_function(), np.linspace(-0.5, 0.5, model.n_params)
        found["gradient"] = min(timeit.repeat(lambda: function(theta), number=1, repeat=5))
    return found | {"peak": _peak_bytes(), "growth": _peak_bytes() - idle}


def busy(seconds):
    """Gradients in a fixed time. Two of these at once show the most that a second core can give."""
    model = _skin()
    function, theta = model.log_likelihood_function(), np.zeros(model.n_params)
    function(theta)
    calls, end = 0, time.perf_counter() + float(seconds)
    while time.perf_counter() < end:
        function(theta)
        calls += 1
    return {"calls": calls}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
