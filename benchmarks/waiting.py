"""Sampling, a default fit and the first compile, against release 803a4fb, in CPU time on one core.

    python -m benchmarks.waiting NAME

runs one of them here, and prints its figures as JSON.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import bayeslm as blm
from benchmarks import peers

RELEASE = "803a4fb"


def _skin_m1():
    formula = "cancer ~ age + skin + gender + exposure + treatment"
    data = blm.datasets.load_skin_cancer()
    return blm.LatentMarkov(formula, data, subject="id", time="year", states=3)


def effective_sample():
    """Seconds for one, of the worst coefficient or state intercept, over three default samples."""
    model = _skin_m1()
    model.sample(20, tune=20, chains=1, starts=1, **peers.ONE_CORE)  # Compiling is not timed.
    seconds = ess = 0.0
    for seed in (1, 2, 3):
        began = time.process_time()
        posterior = model.sample(diagnose=False, seed=seed, workers=1, progress=False)
        seconds += time.process_time() - began
        ess += posterior.diagnostics.ess_bulk[:8].min()
    return {"cpu": seconds / ess, "answer": f"exposure {posterior.coef['exposure']:.3f}"}


def rlms():
    """The fastest of five default fits."""
    runs = [peers.fit("rlms") for _ in range(5)]
    return {"cpu": min(run["cpu"] for run in runs), "answer": f"{runs[0]['loglik']:.3f}"}


def first_draw():
    """From ``observe`` to the first draw of ``pm.sample``, with the compilers' time."""
    from bayeslm import compat

    compat.arviz()
    import pymc as pm

    model = _skin_m1()
    began = sum(os.times()[:4])
    with pm.Model():
        model.observe(coef=pm.Normal("slope", 0, pm.HalfNormal("tau", 1), shape=5), engine="fused")
        pm.sample(1, tune=1, chains=1, progressbar=False, compute_convergence_checks=False)
    return {"cpu": sum(os.times()[:4]) - began, "answer": "empty caches"}


WORKS = {work.__name__: work for work in (rlms, effective_sample, first_draw)}


def waiting(*names):
    from benchmarks.release import ROOT, _released
    from benchmarks.timing import empty_caches, ratio

    def run(name, folder):
        command = [sys.executable, "-m", "benchmarks.waiting", name]
        with empty_caches() as caches:
            environment = os.environ | {"PYTHONPATH": str(folder)}
            if name == "first_draw":
                environment |= caches
            output = subprocess.check_output(
                command, cwd=folder, env=environment, stderr=subprocess.DEVNULL
            )
        return json.loads(output)

    with _released(RELEASE) as folder:
        for name in names or WORKS:
            ours, theirs = run(name, ROOT), run(name, folder)
            ratio(
                f"{name}: {ours['answer']}, against {theirs['answer']}", ours["cpu"], theirs["cpu"]
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(WORKS[sys.argv[1]]()))
