"""Whole fits and analyses against the first release, and against msm. Each runs on one core."""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks import peers
from benchmarks.timing import ratio, row

RELEASE, ROOT = "394d9c3", Path(__file__).parent.parent


@contextmanager
def _released(release=RELEASE):
    """A folder with that release's package, and today's benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release, "bayeslm"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(folder) / "benchmarks")
        yield folder


def _run(work, folder=ROOT):
    command = [sys.executable, "-m", "benchmarks.peers", work]
    return json.loads(subprocess.check_output(command, cwd=folder, stderr=subprocess.DEVNULL))


def _in_r(package, example):
    """CPU seconds and the log-likelihood, or nothing if the package is not installed."""
    if not shutil.which("Rscript"):
        return None
    script = Path(__file__).with_name(f"{package}.R")
    done = subprocess.run(
        ["Rscript", script, peers.data_file(example)], capture_output=True, text=True
    )
    return None if done.returncode else [*map(float, done.stdout.split())]


def release():
    with _released() as folder:
        for name in ("rlms", "srhs", "criminal", "psid"):
            ours, theirs = _run(name), _run(name, folder)
            ratio(
                f"{name}: {ours['loglik']:.3f}, against {theirs['loglik']:.3f}",
                ours["cpu"],
                theirs["cpu"],
            )
        ours, theirs = _run("sample"), _run("sample", folder)
        ratio(
            "an effective sample of skin M1",
            ours["cpu"] / ours["ess"],
            theirs["cpu"] / theirs["ess"],
        )
        theirs = _run("sensitivity", folder)
        for work in ("trial", "trial_without_random"):
            ratio(f"{work} with its report, against sensitivity", _run(work)["cpu"], theirs["cpu"])


def msm():
    if (theirs := _in_r("msm", "fev")) is None:
        return row("msm", "skipped: R or msm was not found")
    ours = _run("fev")
    return ratio(
        f"fev: {ours['loglik']:.4f}, against msm's {theirs[1]:.4f}", ours["cpu"], theirs[0]
    )
