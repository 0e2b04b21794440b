import json
from pathlib import Path
from typing import Any

from bayeslm.cli import options as flags
from bayeslm.cli.job import Job, input_files, is_saved_result, read_toml, result_from
from bayeslm.cli.output import check_outputs, deliver
from bayeslm.errors import InputError


def _read_parameters(path: Path) -> Any:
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
    states: flags.States = None,
    model: flags.ModelOptions = flags.NO_MODEL,
    run: flags.RunOptions = flags.NO_RUN,
    file: flags.FileOptions = flags.NO_FILE,
) -> None:
    """Write a simulated data set, with its true states, as CSV.

    Parameters
    ----------
    params
        A TOML or JSON file of parameters by block or by name, or the output of fit --json, to use
        in place of the estimates.
    """
    check_outputs(out, inputs=(*input_files(source, file), params))
    if params is None:
        result = result_from(source, states, model, run, file)
        frame = result.simulate(run.seed if is_saved_result(source) else result.seed)
    elif is_saved_result(source):
        from bayeslm.model import LatentMarkov

        saved = result_from(source, states, model, run, file).structure
        frame = LatentMarkov(data=saved.data, **saved.spec.to_mapping()).simulate(
            _read_parameters(params), run.seed
        )
    else:
        job = Job.of(source, states, model, run, file)
        frame = job.model().simulate(_read_parameters(params), job.run.get("seed"))
    deliver(frame, out)
