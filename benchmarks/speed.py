"""Every ratio in docs/performance.md. Needs the skin data, JAX, and Rscript with flexmix.

python -m benchmarks.speed [SECTION ...]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import bayeslm as blm
from bayeslm.inference.search import Settings, search
from bayeslm.inference.target import NormalPrior, Target
from bayeslm.paper.trial import FORMULA, skin_model
from bayeslm.parallel import one_blas_thread
from benchmarks import panels

BEST_KNOWN = -2731.5885
SCAN_DRAWS = int(os.environ.get("SCAN_DRAWS", "100"))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ratio(work, ours, theirs):
    row(work, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}")


def timed(work):
    began = time.perf_counter()
    output = work()
    return time.perf_counter() - began, output


def best_times(*works, rounds=7):
    """Each one's fastest time for a call. They take turns, so that a busy spell hits them alike."""
    for work in works:
        work()
    calls = [max(int(0.1 / timed(work)[0]), 1) for work in works]
    turns = [
        [timeit.timeit(work, number=n) / n for work, n in zip(works, calls, strict=True)]
        for _ in range(rounds)
    ]
    return np.min(turns, axis=0)


def python(*arguments, environment=None):
    command = [sys.executable, *map(str, arguments)]
    return timed(
        lambda: subprocess.run(
            command, capture_output=True, text=True, env=os.environ | (environment or {})
        )
    )


def process(*arguments, environment=None):
    seconds, done = python("-m", "benchmarks.processes", *arguments, environment=environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout) | {"seconds": seconds}


@contextmanager
def empty_caches():
    with tempfile.TemporaryDirectory() as folder:
        yield {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }


@contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    with one_blas_thread():
        yield
    os.sched_setaffinity(0, cores)


def gradients():
    from benchmarks import jax_forward

    frames = {
        family: panels.panel(10_000, 10, family, dropout=0.3) for family in ("poisson", "gaussian")
    }
    models = {"skin M1": skin_model(blm.datasets.load_skin_cancer(), "M1", 3)} | {
        f: panels.model(frames[f], f) for f in frames
    }
    with one_core():
        for name, model in models.items():
            theta = np.linspace(-0.05, 0.05, model.n_params)
            engines = {
                engine: model.log_likelihood_function(engine) for engine in ("fused", "scan")
            }
            if name in frames:
                engines["JAX"] = jax_forward.value_and_gradient(frames[name], name)
            for other in engines.values():
                np.testing.assert_allclose(
                    other(theta)[1], engines["fused"](theta)[1], rtol=1e-7, atol=1e-6
                )
            times = best_times(*(lambda f=f, theta=theta: f(theta) for f in engines.values()))
            for rival, seconds in zip(list(engines)[1:], times[1:], strict=True):
                ratio(f"value and gradient, {name}, against {rival}", times[0], seconds)


def fits():
    data = blm.datasets.load_skin_cancer()
    m2, m1 = skin_model(data, "M2", 3), skin_model(data, "M1", 3)
    m2.fit(starts=1)
    runs = {
        name: [timed(lambda m=m, s=s: m.fit(seed=s, progress=False)) for s in range(10)]
        for name, m in (("M2", m2), ("M1", m1))
    }
    logliks = np.array([fit.loglik for _, fit in runs["M1"]])
    row(
        "skin M1, ten seeds",
        f"{(logliks > BEST_KNOWN - 0.01).sum()} reach the best known",
        f"lowest {logliks.min():.3f}",
    )
    if not shutil.which("Rscript"):
        return row("flexmix", "skipped: Rscript was not found")
    output = subprocess.check_output(
        ["Rscript", Path(__file__).with_name("flexmix.R"), data.attrs["source"]], text=True
    )
    seconds, loglik, iterations = map(float, output.split())
    row(
        "flexmix",
        f"reached {loglik:.4f} in {iterations:.0f} iterations",
        f"ours {min(fit.loglik for _, fit in runs['M2']):.4f}",
    )
    for name, times in runs.items():
        ratio(
            f"default fit of skin {name} (median), against one flexmix start of M2",
            np.median([t for t, _ in times]),
            seconds,
        )
    return None


def sampling():
    with empty_caches() as environment:
        cold, warm = (process("sample", environment=environment) for _ in range(2))
        scan = process("scan_sample", SCAN_DRAWS, environment=environment)
    # At our length its four chains would take an hour, so its sampling time and ESS are scaled up
    # to that.
    compiling = scan["seconds"] - scan["sampling"]
    sampling_time = scan["sampling"] * 2000 / SCAN_DRAWS
    ess = scan["ess"] * 2000 / SCAN_DRAWS
    row(
        "sample()",
        f"ESS {warm['ess']:.0f} in {warm['seconds']:.0f} s",
        f"compiling {cold['seconds'] - warm['seconds']:.0f} s more",
    )
    row(
        "pm.sample on the scan",
        f"ESS {scan['ess']:.0f} in {scan['sampling']:.0f} s of sampling",
        f"compiling and set-up {compiling:.0f} s more",
    )
    ratio(
        "seconds per effective sample, our whole process against its sampling alone",
        warm["seconds"] / warm["ess"],
        sampling_time / ess,
    )
    ratio(
        "first-ever run of four chains of 1000 + 1000", cold["seconds"], compiling + sampling_time
    )


def start_up():
    with empty_caches() as environment:
        demo = python("-m", "bayeslm", "demo", environment=environment)[0]
        ratio(
            "first-ever demo, against the scan's first compile",
            demo,
            process("scan_compile", environment=environment)["compile"],
        )
    source = blm.datasets.load_skin_cancer().attrs["source"]
    wrong = [
        "fit",
        source,
        "--formula",
        FORMULA + " + height",
        "--subject",
        "id",
        "--time",
        "year",
        "--states",
        3,
    ]
    commands = [("-c", "import pymc"), ("-m", "bayeslm", "--help"), ("-m", "bayeslm", *wrong)]
    pymc, helping, failing = np.min(
        [[python(*command)[0] for command in commands] for _ in range(3)], axis=0
    )
    ratio("--help, against import pymc", helping, pymc)
    ratio("an input error, against import pymc", failing, pymc)


def cores():
    data = blm.datasets.load_skin_cancer()
    large = panels.model(panels.panel(200_000, 10, dropout=0.3)).structure
    m1, m2 = skin_model(data, "M1", 3), skin_model(data, "M2", 3).fit(seed=1)
    near = large.problem.layout.restore(
        np.random.default_rng(0).normal(0, 0.3, large.problem.layout.size)
    )
    works = {
        "200 starts": lambda n: m1.fit(seed=1, starts=200, workers=n, progress=False),
        "60 bootstrap replicates": lambda n: m2.bootstrap(60, seed=1, workers=n, progress=False),
        "one fit of 200,000 subjects": lambda n: search(
            large.parameters,
            Target(large.problem, NormalPrior(large.problem.layout), threads=n),
            Settings("ml", 0, 1, given=(near,), workers=1),
        ),
    }
    row(
        "starting two worker processes",
        f"{timed(lambda: m1.fit(starts=10, workers=2, progress=False))[0]:.2g} s, once",
    )
    for name, work in works.items():
        with one_blas_thread():
            ratio(
                f"{name}, two cores against one",
                *(timed(lambda work=work, n=n: work(n))[0] for n in (2, 1)),
            )


def scale():
    sizes = [(n, 10) for n in (1000, 10_000, 100_000, 1_000_000)] + [
        (200, T) for T in (5, 100, 1000, 10_000)
    ]
    for n, T in sizes:
        found = process("large_fit", n, T, "gradient")
        each = {key: found[key] / (n * T) for key in ("gradient", "build", "growth")}
        row(
            f"{n:,} subjects, {T:,} occasions; per row",
            f"gradient {each['gradient'] * 1e9:.0f} ns",
            f"model {each['build'] * 1e9:.0f} ns",
            f"{each['growth']:.0f} bytes",
        )
    short = panels.panel(20_000, 5)
    frames = (
        short,
        short.reindex(range(110_000)).fillna(
            panels.panel(1, 10_000).assign(id=-1).set_axis(range(100_000, 110_000))
        ),
    )
    functions = [
        (model := panels.model(f, initial="1", transition="1")).log_likelihood_function()
        for f in frames
    ]
    without, with_long = best_times(
        *(lambda f=f: f(np.linspace(-0.5, 0.5, model.n_params)) for f in functions)
    )
    row(
        "one subject of 10,000 occasions among 20,000 of 5",
        f"gradient takes {with_long / without:.2f} times as long",
    )
    found = process("large_fit", 1_000_000, 10)
    row(
        "default fit of a million subjects",
        f"{found['fit']:.0f} s, converged {found['converged']}, largest error "
        f"{found['worst_z']:.1f} se",
        f"peak {found['peak'] / 1e9:.2f} GB, {found['peak'] / found['frame']:.2f} times the frame",
    )


SECTIONS = {
    section.__name__: section for section in (gradients, start_up, scale, fits, sampling, cores)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    row("work", "ours", "theirs", "times as fast")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
