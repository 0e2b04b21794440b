"""The command ``bayeslm replicate``."""

from pathlib import Path
from typing import Literal

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import connect
from bayeslm.cli.common.output import note, use_files_for_plots
from bayeslm.errors import check_count


def replicate(
    *,
    out: Path = Path("replication"),
    quick: bool = False,
    part: Literal["all", "skin", "simulation"] = "all",
    replicates: int | None = None,
    seed: int = 0,
    download: flags.Download = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Recompute every table and figure of the paper, beside the printed values.

    Parameters
    ----------
    out
        The folder to write to. An interrupted study resumes from it. Default: replication.
    quick
        Use few starts, draws and replicates, and finish in a few minutes.
    part
        Only the skin trial, or only the simulation study.
    replicates
        For each cell of the study. Default: 200, or 3 with --quick.
    seed
        Makes the result repeatable. Default: 0.
    workers
        The number of local cores to use. Default: all.
    scheduler
        The address of a Dask scheduler to run on.
    """
    check_count("seed", seed, least=0)
    if replicates is not None:
        check_count("replicates", replicates, least=2)

    from bayeslm.datasets import load_skin_cancer

    data = None if part == "simulation" else load_skin_cancer(download)
    use_files_for_plots()

    from bayeslm.paper import replication

    if part == "skin":
        replicates = 0
    elif replicates is None:
        replicates = replication.QUICK_REPLICATES if quick else 200
    with connect(workers, scheduler) as pool:
        replication.replicate(
            out, data, replicates, quick=quick, seed=seed, workers=pool, say=print
        )
    note(f"Wrote the tables, the figures and replication.md to {out}.")
