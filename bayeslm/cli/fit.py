"""The command ``bayeslm fit``."""

from pathlib import Path
from typing import TYPE_CHECKING

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import Job
from bayeslm.cli.common.output import check_outputs, note, show, show_json
from bayeslm.errors import InputError

if TYPE_CHECKING:
    from bayeslm.results.base import Result


def _try_to_save(result: "Result", path: Path) -> str | None:
    """Save the result. Returns why that failed, or None if it did not."""
    try:
        result.save(path)
    except (InputError, OSError, MemoryError) as error:
        return getattr(error, "strerror", None) or str(error) or "out of memory"
    note(f"Saved {path}.")
    return None


def fit(
    source: flags.Source,
    /,
    *,
    json: flags.AsJson = False,
    out: Path | None = None,
    bootstrap: int | None = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Fit a model and print its summary.

    Parameters
    ----------
    out
        Save the result in this NetCDF file (.nc).
    bootstrap
        Add a parametric bootstrap with this many replicates.
    """
    job = Job.of(source, given)
    if bootstrap is not None and job.run.get("method") == "nuts":
        raise InputError("--bootstrap is not supported with method nuts.")
    check_outputs(out, inputs=(source, job.reading["data"]))
    result = job.result()
    # If saving fails, the estimates are still worth printing.
    why_unsaved = None if out is None else _try_to_save(result, out)
    if not json:
        show(result.summary())
    content = result.to_dict()
    if bootstrap is not None:
        with job.estimation() as options:
            resampled = result.bootstrap(bootstrap, seed=result.seed, workers=options["workers"])  # type: ignore[attr-defined]
        content["bootstrap"] = {
            "replicates": bootstrap,
            "failed": resampled.n_failed,
            "se": resampled.se.to_dict(),
        }
        content["warnings"] += resampled.warnings
        if not json:
            print()
            show(resampled.summary())
    if json:
        show_json(content)
    if why_unsaved is not None:
        raise InputError(f"The result was printed, but not saved in {out}. {why_unsaved}")
