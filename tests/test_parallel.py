import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import bayeslm as blm
from bayeslm.running.parallel import run_all


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def everything(built, workers):
    fit = built.fit(seed=1, starts=12, workers=workers)
    return [
        fit.optima,
        built.fit(seed=1, workers=workers).optima,
        blm.sensitivity(
            built.replace(formula="y ~ arm"),
            "arm",
            models=["ignorable"],
            m=30,
            seed=1,
            workers=workers,
        ).table,
        fit.bootstrap(4, seed=1, workers=workers).replicates,
        blm.select(built, [2], ["M2"], seed=1, starts=7, workers=workers).table,
        blm.paper.simulation_study(2, [("joint", 5, 100)], posterior_cells=[], workers=workers),
    ]


def test_results_are_identical_wherever_they_run(trial_model, client):
    alone = everything(trial_model, 1)
    for workers in (2, client):
        for ours, theirs in zip(alone, everything(trial_model, workers), strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_the_scheduler_flag(cli, trial, tmp_path, client):
    trial.to_csv(tmp_path / "t.csv", index=False)
    command = [
        "fit",
        tmp_path / "t.csv",
        "--formula",
        "y ~ x",
        "--family",
        "gaussian",
        "--subject",
        "id",
        "--time",
        "t",
        "--states",
        2,
        "--seed",
        1,
        "--json",
    ]
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert cli(*command, "--scheduler", client.scheduler.address)[1] == cli(*command)[1]
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before


def test_tasks_get_one_blas_thread(client):
    def threads(_):
        import threadpoolctl

        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    assert [run_all(threads, range(2), workers) for workers in (1, 2, client)] == [[1, 1]] * 3


def test_a_worker_killed_mid_run(trial_fit, client):
    expected, killed = trial_fit.bootstrap(40, seed=1, workers=1).replicates, []
    address, pid = next(iter(client.run(os.getpid).items()))

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[address])[
            address
        ]

    def kill_once_busy(before):
        for _ in range(3000):
            if executed() > before + 2:
                os.kill(pid, signal.SIGKILL)
                return killed.append(time.monotonic())
            time.sleep(0.01)
        return None

    killer = threading.Thread(target=kill_once_busy, args=[executed()])
    killer.start()
    found = trial_fit.bootstrap(40, seed=1, workers=client).replicates
    finished = time.monotonic()
    killer.join()
    assert killed and killed[0] < finished
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize(
    "work",
    [
        ["--starts", 50_000, "--workers", 2],
        ["--method", "nuts", "--draws", 500_000, "--starts", 1, "--workers", 1],
        ["--method", "nuts", "--draws", 500_000, "--starts", 1, "--workers", 2],
        None,
    ],
    ids=["fit", "sampling here", "sampling in workers", "study"],
)
@pytest.mark.slow
def test_ctrl_c_leaves_no_worker_and_damages_no_file(trial, tmp_path, work):
    trial.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "old.nc").write_text("old")
    fit = [
        "fit",
        "t.csv",
        "--formula",
        "y ~ x",
        "--family",
        "gaussian",
        "--subject",
        "id",
        "--time",
        "t",
        "--states",
        2,
        "--out",
        "old.nc",
    ]
    arguments = [*fit, *work] if work else ["replicate", "--part", "simulation", "--workers", 2]
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); from "
        "bayeslm.cli import main; sys.exit(main())"
    )
    process = psutil.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        # Processor time, unlike the clock, shows work under way however busy the machine is.
        while (
            process.poll() is None
            and max(p.cpu_times().user for p in (process, *process.children())) < 7
        ):
            time.sleep(0.2)
        children = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        err = process.communicate(timeout=30)[1]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, err) == (130, "Interrupted.\n")
    assert [
        child
        for child in psutil.wait_procs(children, timeout=10)[1]
        if child.status() != psutil.STATUS_ZOMBIE
    ] == []
    assert (tmp_path / "old.nc").read_text() == "old"
    assert all(len(pd.read_json(path)) for path in tmp_path.rglob("*.json")) and not list(
        tmp_path.rglob("*.part")
    )
