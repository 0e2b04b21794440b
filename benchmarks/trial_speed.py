"""The trial analysis against the second release and R's mmrm, and as the trial grows. CPU time."""

import time
import tracemalloc

import numpy as np
import pandas as pd

import bayeslm as blm
from benchmarks import peers
from benchmarks.release import _in_r, _released, _run
from benchmarks.timing import ratio, row

_SIZES = {"subjects": 600, "visits": 3, "arms": 2, "centres": 5}


def _cpu(work):
    began = time.process_time()
    output = work()
    return time.process_time() - began, output


def trial_analysis():
    with _released("803a4fb") as folder:
        theirs = _run("default_trials", folder)
    ours = _run("default_trials")
    ratio("default analyse_trial, antidepressant trial, seeds 1 to 3", ours["cpu"], theirs["cpu"])


def mmrm():
    theirs = _in_r("mmrm", "bcva")
    if theirs is None:
        return row("mmrm", "skipped: R or mmrm was not found")
    data = pd.read_csv(peers.data_file("bcva"))
    plan = {
        "response": "BCVA_CHG",
        "subject": "USUBJID",
        "time": "VISITN",
        "by": "ARMCD",
        "adjust": ["BCVA_BL", "RACE"],
        "formula": "(ARMCD + BCVA_BL + RACE) * VISITN",
        "models": ["MMRM"],
    }
    blm.analyse_trial(data[:400], **plan | {"formula": None})  # The first call imports.
    for df, figures in (("satterthwaite", theirs[:4]), ("kenward-roger", theirs[4:])):
        seconds, analysis = _cpu(lambda df=df: blm.analyse_trial(data, **plan, df=df))
        found = analysis.table.loc[0, ["estimate", "se", "df"]]
        words = ["{:.5f} ({:.5f}) on {:.1f} df".format(*own) for own in (found, figures[1:])]
        ratio(f"MMRM of bcva, {df}: {words[0]}, against {words[1]}", seconds, figures[0])
    return None


def _simulated(subjects, visits, arms, centres):
    rng = np.random.default_rng(0)
    ids = np.arange(subjects).repeat(visits)
    data = pd.DataFrame({"id": ids, "visit": np.tile(np.arange(visits), subjects)})
    data["arm"] = "arm " + (data.id % arms).astype(str)
    data["centre"] = rng.integers(centres, size=subjects)[ids]
    data["y"] = rng.normal(size=subjects)[ids] + rng.normal(size=len(ids))
    last = np.where(rng.random(subjects) < 0.3, rng.integers(visits - 1, size=subjects), visits)
    return data[data.visit <= last[ids]]


def _costs(sizes):
    """CPU seconds of the rows and of the tipping points, and the peak of memory in MB."""
    data = _simulated(**sizes)
    plan = {"response": "y", "subject": "id", "time": "visit", "by": "arm", "adjust": ["C(centre)"]}
    plan |= {"models": ["MMRM", "ignorable", "jump to reference"], "states": 2, "random": False}
    seconds, analysis = _cpu(lambda: blm.analyse_trial(data, **plan, **peers.ONE_CORE))
    tipping_seconds, _ = _cpu(lambda: analysis.tipping)
    tracemalloc.start()
    blm.analyse_trial(data, **plan, **peers.ONE_CORE)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.array([seconds, tipping_seconds, peak])


def trial_growth():
    _costs(_SIZES)  # The first call compiles.
    sizes = _SIZES
    small = _costs(sizes)
    row(
        f"a trial of {sizes}",
        *map(str.format, ("{:.2f} s", "tipping {:.2f} s", "{:.0f} MB"), small),
    )
    for name, size in sizes.items():
        times = _costs(sizes | {name: 10 * size}) / small
        labels = ("time x{:.1f}", "tipping x{:.1f}", "memory x{:.1f}")
        row(f"ten times the {name}", *map(str.format, labels, times))
