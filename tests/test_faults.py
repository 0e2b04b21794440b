"""Runs that survive their faults: dead workers, signals, forks and bad caches."""

import multiprocessing
import os
import signal
import subprocess
import sys
from functools import partial

import psutil
import pytest

import bayeslm as blm
from bayeslm.numerics.threads import Team
from bayeslm.running.parallel import run_all
from tests.conftest import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def square_or_die(deaths, n_deaths, number):
    if number == 3 and len(list(deaths.iterdir())) < n_deaths:
        (deaths / str(os.getpid())).touch()
        os._exit(9)
    return number**2


def test_a_dead_workers_tasks_run_again(tmp_path):
    assert run_all(partial(square_or_die, tmp_path, 1), range(8), 2) == [n**2 for n in range(8)]
    assert len(list(tmp_path.iterdir())) == 1


def test_they_run_again_only_once(tmp_path):
    with pytest.raises(ChildProcessError, match="fewer workers"):
        run_all(partial(square_or_die, tmp_path, 9), range(8), 2)
    assert len(list(tmp_path.iterdir())) == 2


BUSY = """
import os, sys, time
import bayeslm.cli
from bayeslm.running.parallel import run_all

def wait(_):
    os.write(1, b"busy\\n")
    time.sleep(600)

if sys.argv[1] == "library":
    run_all(wait, range(2), 2)
bayeslm.cli._run = lambda tokens: run_all(wait, range(2), 2)
sys.exit(bayeslm.cli.main([]))
"""


@posix
@pytest.mark.parametrize(("caller", "code"), [("command", 143), ("library", -signal.SIGTERM)])
def test_sigterm_ends_the_children_too(caller, code):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = psutil.Popen([sys.executable, "-c", BUSY, caller], cwd=ROOT, **pipes)
    assert process.stdout.readline() == b"busy\n"
    children = process.children(recursive=True)
    try:
        process.terminate()
        # The pipes close only once every child has ended.
        errors = process.communicate(timeout=60)[1]
    finally:
        for child in children:
            if child.is_running():
                child.kill()
    assert process.returncode == code and len(children) >= 2
    assert caller == "library" or errors == b"Terminated.\n"


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_team_of_threads_works_after_a_fork():
    team = Team(2)
    team.map(abs, range(4))
    child = multiprocessing.get_context("fork").Process(target=team.map, args=(abs, range(4)))
    child.start()
    child.join(60)
    ended = child.exitcode
    child.kill()
    assert ended == 0


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Defines one kernel anew at each call, as a new process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "source.py"
    source.write_text(
        "from bayeslm.numerics.jit import kernel\n@kernel\ndef add(x):\n    return x + 0x12345678\n"
    )

    def define():
        namespace = {"__name__": __name__}
        exec(compile(source.read_text(), source, "exec"), namespace)
        return namespace["add"]

    return define


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "other machine code": lambda content: content.replace(b"\x78\x56\x34\x12", b"\x79\x56\x34\x12"),
}


@pytest.mark.parametrize(
    ("files", "damage"), [*(("*.nbc", name) for name in DAMAGE), ("*.nbi", "cut short")]
)
def test_a_damaged_cache_costs_one_compile(new_kernel, tmp_path, files, damage):
    new_kernel()(0)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert new_kernel()(0) == 0x12345678
    mended = new_kernel()
    assert mended(0) == 0x12345678 and sum(mended.stats.cache_hits.values()) == 1


def test_a_full_cache_costs_a_compile(new_kernel, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    add = new_kernel()
    monkeypatch.setattr(os, "replace", full)
    assert add(0) == 0x12345678


def test_absurd_counts_are_refused_at_once(trial_model, trial_fit):
    calls = {
        "starts": lambda n: trial_model.fit(starts=n),
        "draws": trial_model.sample,
        "tune": lambda n: trial_model.sample(tune=n),
        "chains": lambda n: trial_model.sample(chains=n),
        "replicates": trial_fit.bootstrap,
        "m": lambda n: blm.impute(trial_fit, m=n),
        "workers": lambda n: trial_model.fit(workers=n),
    }
    for name, call in calls.items():
        with pytest.raises(blm.InputError, match=f"{name} is 10,000,000,000; the limit is"):
            call(10**10)
