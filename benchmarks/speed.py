"""Every ratio in docs/reference/performance.md. Needs the skin data, JAX, and Rscript with flexmix.

python -m benchmarks.speed [SECTION ...]
"""

import compileall
import itertools
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.paper.trial import FORMULA, skin_model
from benchmarks import panels
from benchmarks.models import models
from benchmarks.multi_state import multi_state
from benchmarks.random_effects import random_slope, random_with_exits
from benchmarks.reading import reading
from benchmarks.release import msm, release
from benchmarks.timing import best_times, empty_caches, one_core, process, python, ratio, row, timed
from benchmarks.trial_speed import mmrm, trial_analysis, trial_growth
from benchmarks.waiting import waiting

BEST_KNOWN = -2731.5885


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
        cold, *later = (process("sample", environment=environment) for _ in range(4))
    fastest, warm, slowest = sorted(later, key=lambda run: run["seconds"])
    row(
        "sample(), the median of three",
        f"ESS {warm['ess']:.0f} in {warm['seconds']:.0f} s",
        f"from {fastest['seconds']:.0f} to {slowest['seconds']:.0f} s",
    )
    for sampler in ["nutpie"]:  # PyMC's own NUTS is slower still.
        with empty_caches() as environment:
            scan = process("scan_sample", sampler, 1000, environment=environment)
        set_up = scan["seconds"] - scan["sampling"]
        row(
            f"pm.sample on the scan with {sampler}'s NUTS, two chains",
            f"ESS {scan['ess']:.0f} in {scan['sampling']:.0f} s, {scan['steps']:.0f} steps a draw",
            f"compiling and set-up {set_up:.0f} s more",
        )
        ratio(
            f"an effective sample, our whole process against {sampler}'s sampling alone",
            warm["seconds"] / warm["ess"],
            scan["sampling"] / scan["ess"],
        )
        # On two cores, four chains are two chains twice.
        ratio(
            f"first-ever run of four chains, against {sampler}",
            cold["seconds"],
            set_up + 2 * scan["sampling"],
        )


def first_draw():
    waits = []
    for engine in ("fused", "scan"):
        with empty_caches() as environment:
            waits.append(process("first_draw", engine, environment=environment)["wait"])
    ratio("from observe to the first-ever draw, against the scan", *waits)


def start_up():
    compileall.compile_dir(Path(blm.__file__).parent, quiet=1)  # as pip has done for PyMC
    with empty_caches() as environment:
        seconds, demo = python("-m", "bayeslm", "demo", environment=environment)
        demo.check_returncode()
        scan = process("scan_compile", environment=environment)
    ratio("first-ever demo, against the scan's first compile", seconds, scan["compile"])

    source = blm.datasets.load_skin_cancer().attrs["source"]
    fit = ("-m", "bayeslm", "fit", source, "--subject", "id", "--time", "year", "--states", 3)
    # Each command, and words that show that it did what is being timed.
    commands = {
        "--help": (("-m", "bayeslm", "--help"), "replicate"),
        "a misspelt column": ((*fit, "--formula", FORMULA + " + height"), "height"),
        "a response that is not binary": ((*fit, "--formula", "age ~ skin"), "bernoulli"),
    }
    for command, words in commands.values():
        done = python(*command)[1]
        assert words in done.stdout + done.stderr, done.stderr
    pymc, *ours = best_times(
        partial(python, "-c", "import pymc"),
        *(partial(python, *command) for command, _ in commands.values()),
    )
    for name, seconds in zip(commands, ours, strict=True):
        ratio(f"{name}, against import pymc", seconds, pymc)


def _gradients_by(n_processes):
    with ThreadPoolExecutor(n_processes) as pool:
        runs = pool.map(lambda _: process("busy", 8), range(n_processes))
        return sum(run["calls"] for run in runs)


def cores():
    data = blm.datasets.load_skin_cancer()
    m1 = skin_model(data, "M1", 3)
    m2 = skin_model(data, "M2", 3).fit(seed=1, workers=1)
    large = panels.model(panels.panel(200_000, 10, dropout=0.3))
    works = {
        "200 starts": partial(m1.fit, starts=200),
        "60 bootstrap replicates": partial(m2.bootstrap, 60),
        "default fit of 200,000 subjects": large.fit,
    }
    for name, work in works.items():
        two, one = (partial(work, seed=1, progress=False, workers=n) for n in (2, 1))
        ratio(f"{name}, two cores against one", *best_times(two, one, rounds=3))
    two, one = np.max([[_gradients_by(n) for n in (2, 1)] for _ in range(3)], axis=0)
    row("the machine's own limit: two unrelated processes against one", f"{two / one:.3g}")


def scale():
    sizes = [
        *((n, 10) for n in (1000, 10_000, 100_000, 1_000_000)),
        *((200, T) for T in (5, 100, 1000, 10_000)),
    ]
    for n, T in sizes:
        found = process("large_panel", n, T, "gradient")
        each = {key: found[key] / (n * T) for key in ("gradient", "build", "growth")}
        row(
            f"{n:,} subjects, {T:,} occasions; per row",
            f"gradient {each['gradient'] * 1e9:.0f} ns",
            f"model {each['build'] * 1e9:.0f} ns",
            f"{each['growth']:.0f} bytes",
        )
    for kind, n in itertools.product(("categorical", "continuous"), (10_000, 100_000, 1_000_000)):
        found = process("large_panel", n, 10, kind)
        row(
            f"{kind}, {n:,} subjects; per row",
            f"gradient {found['gradient'] / n * 1e8:.0f} ns",
            f"model {found['build'] / n * 1e8:.0f} ns",
            f"{found['growth'] / n / 10:.0f} bytes",
        )

    short, long = panels.panel(20_000, 5), panels.panel(1, 10_000).assign(id=-1)
    models = [
        panels.model(frame, initial="1", transition="1")
        for frame in (short, pd.concat([short, long], ignore_index=True))
    ]
    theta = np.linspace(-0.5, 0.5, models[0].n_params)
    without, with_long = best_times(*(partial(m.log_likelihood_function(), theta) for m in models))
    row(
        "one subject of 10,000 occasions among 20,000 of 5",
        f"gradient takes {with_long / without:.2f} times as long",
    )
    found = process("large_panel", 1_000_000, 10, "fit")
    row(
        "default fit of a million subjects",
        f"{found['fit']:.0f} s, converged {bool(found['converged'])}",
        f"largest error {found['worst_z']:.1f} se",
        f"peak {found['peak'] / 1e9:.2f} GB, {found['peak'] / found['frame']:.2f} times the frame",
    )


SECTIONS = {
    section.__name__: section
    for section in (
        gradients,
        models,
        start_up,
        reading,
        scale,
        fits,
        release,
        msm,
        multi_state,
        random_slope,
        random_with_exits,
        trial_analysis,
        mmrm,
        trial_growth,
        sampling,
        first_draw,
        waiting,
        cores,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    row("work", "ours", "theirs", "times as fast")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
