"""Random effects against lme4, and against the release whose nodes were one even grid.

    python -m benchmarks.random_effects cd4|fev

prints the CPU time of one default fit as JSON. The release takes over five minutes on fev.
"""

import json
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayeslm as blm
from benchmarks import peers

EVEN_GRID_RELEASE = "803a4fb"


def _cpu_seconds(work):
    began = time.process_time()
    fit = work()
    return time.process_time() - began, fit.loglik


def cd4():
    """From the frame to the fit, as lmer goes. The median of seven."""
    data = pd.read_csv(peers.data_file("cd4"))
    options = {"subject": "id", "time": "visit", "family": "gaussian", "random": "1 + years"}

    def fit():
        return blm.LatentMarkov("lcount ~ years", data, states=1, **options).fit(**peers.ONE_CORE)

    fit()  # Compiling is not timed.
    seconds, loglik = np.median([_cpu_seconds(fit) for _ in range(7)], axis=0)
    return {"cpu": seconds, "loglik": loglik}


def fev():
    peers.model("fev", 20).replace(random="1").fit(starts=1, **peers.ONE_CORE)
    model = peers.model("fev").replace(random="1")
    seconds, loglik = _cpu_seconds(lambda: model.fit(**peers.ONE_CORE))
    return {"cpu": seconds, "loglik": loglik}


def _run(name, folder):
    command = [sys.executable, "-m", "benchmarks.random_effects", name]
    return json.loads(subprocess.check_output(command, cwd=folder, stderr=subprocess.DEVNULL))


def random_slope():
    from benchmarks.release import ROOT, _in_r  # Here, since the old release cannot import them.
    from benchmarks.timing import ratio, row

    theirs = _in_r("lme4", "cd4")
    if theirs is None:
        return row("lme4", "skipped: R or lme4 was not found")
    ours = _run("cd4", ROOT)
    work = f"a random slope on cd4: {ours['loglik']:.4f}, against lme4's {theirs[1]:.4f}"
    return ratio(work, ours["cpu"], theirs[0])


def random_with_exits():
    from benchmarks.release import ROOT, _released
    from benchmarks.timing import ratio

    ours = _run("fev", ROOT)
    with _released(EVEN_GRID_RELEASE) as folder:
        theirs = _run("fev", folder)
    work = f"a random intercept on fev: {ours['loglik']:.3f}, against {theirs['loglik']:.3f}"
    ratio(work, ours["cpu"], theirs["cpu"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"cd4": cd4, "fev": fev}[sys.argv[1]]()))
