"""The command ``bayeslm simulate``."""

import json
from pathlib import Path

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import Job, input_files, is_saved_result, read_toml, result_from
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import Params


def _read_parameters(path: Path) -> Params:
    """Parameters from a TOML or JSON file, which may be the output of fit --json."""
    if path.suffix.lower() == ".toml":
        return read_toml(path)
    try:
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and "estimates" in content:
            return {name: row["estimate"] for name, row in content["estimates"].items()}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} does not hold parameters in JSON: {error}") from None
    return content


def simulate(
    source: flags.SourceOrResult,
    /,
    *,
    params: Path | None = None,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write a simulated data set, with its true states, as CSV.

    Parameters
    ----------
    params
        A TOML or JSON file of parameters by block or by name, or the output of fit --json, to use
        in place of the estimates.
    """
    check_outputs(out, inputs=(*input_files(source, given), params))
    if params is None:
        result = result_from(source, given)
        frame = result.simulate(given.run.seed if is_saved_result(source) else result.seed)
    elif is_saved_result(source):
        from bayeslm.model import LatentMarkov

        saved = result_from(source, given).structure
        model = LatentMarkov.from_prepared(saved.spec.to_mapping(), saved.prepared)
        frame = model.simulate(_read_parameters(params), given.run.seed)
    else:
        job = Job.of(source, given)
        frame = job.model().simulate(_read_parameters(params), job.run.get("seed"))
    deliver(frame, out)
