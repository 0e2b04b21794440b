"""A TOML file and the flags that override it, as a model and a way to estimate it."""

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayeslm.cli.common.flags import FileOptions, FitOptions, RunOptions
from bayeslm.cli.common.parsing import numbers, split_list, whole_numbers
from bayeslm.data.spec import BY_ROW, Specification
from bayeslm.errors import InputError, check_choice, warnings_held
from bayeslm.type_names.aliases import Options

if TYPE_CHECKING:
    from bayeslm.model import LatentMarkov
    from bayeslm.results.base import Result

_NUTS_ONLY = ("draws", "tune", "chains", "target_accept", "sampler")


def read_toml(path: Path) -> Options:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None


def _by_name(options: FitOptions) -> Options:
    return {"states": options.states} | vars(options.model) | vars(options.run) | vars(options.file)


def _flag_value(name: str, value: Any) -> Any:
    if name == "occasions" and value not in BY_ROW:
        return split_list(value)
    if name in ("wide", "constant"):
        return [column for entry in value for column in split_list(entry)]
    if name in ("forbidden", "misclassified"):
        return [whole_numbers(name, pair) for pair in value.split(",")]
    if name == "fixed":  # A parameter's name may hold an equals sign.
        pairs = [entry.rpartition("=") for entry in value]
        return {label.strip(): numbers(name, [text])[0] for label, _, text in pairs}
    if name == "ambiguous":
        pairs = [entry.rpartition("=") for entry in value]
        return {code.strip(): whole_numbers(name, states) for code, _, states in pairs}
    if name == "equal":  # A lone equals sign separates; a name may hold one inside brackets.
        return [re.split(r"\s*(?<![=<>!])=(?![^(]*\)|=)\s*", entry.strip()) for entry in value]
    if name in ("absorbing", "first_states"):
        return whole_numbers(name, value)
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _find_data(name: object, model_file: Path) -> Path:
    if not isinstance(name, str):
        raise InputError(f'{model_file} names no data file. Add data = "FILE", or pass --data.')
    folders = [str(model_file.parent), os.environ.get("BAYESLM_DATA") or str(model_file.parent)]
    for folder in folders:
        if (Path(folder) / name).exists():
            return Path(folder) / name
    raise InputError(
        f"{model_file} needs the data file {name}, which is not beside it or in the folder that "
        "BAYESLM_DATA names. Set that variable, or pass --data."
    )


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """What ``workers=`` takes: a number of cores, or a client of that scheduler."""
    if scheduler is None:
        yield workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install the package with its 'dask' extra."
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{scheduler}': {error}") from None
    with client:
        yield client


@dataclass(frozen=True)
class Job:
    settings: Options
    run: Options
    reading: Options
    sampling: Options  # for NUTS beside another method

    @classmethod
    def of(cls, source: Path, options: FitOptions, samples_too: bool = False) -> "Job":
        if is_saved_result(source):
            raise InputError(
                f"{source} is a finished result. This command takes a data or model file."
            )
        given = _by_name(options)
        merged = read_toml(source) if source.suffix.lower() == ".toml" else {"data": source}
        for name in merged:
            # A model file is data: it does not get to name a server to connect to.
            check_choice(
                f"setting in {source}:", name, [key for key in given if key != "scheduler"]
            )
        merged |= {
            name: _flag_value(name, value) for name, value in given.items() if value is not None
        }
        if not isinstance(merged.get("data"), Path):
            merged["data"] = _find_data(merged.get("data"), source)
        run_settings, reading = (
            {field.name: merged.pop(field.name) for field in fields(group) if field.name in merged}
            for group in (RunOptions, FileOptions)
        )
        check_choice("method", run_settings.get("method", "ml"), ("ml", "map", "em", "nuts"))
        nuts = run_settings.get("method") == "nuts"
        sampling = {
            name: run_settings.pop(name)
            for name in _NUTS_ONLY
            if name in run_settings and samples_too and not nuts
        }
        for name in ("finish", "tolerance", "se") if nuts else _NUTS_ONLY:
            if name in run_settings:
                raise InputError(
                    f"{name} is not supported with method {run_settings.get('method', 'ml')}."
                )
        return cls(merged, run_settings, reading, sampling)

    def model(self, **changes: Any) -> "LatentMarkov":
        settings = self.settings | changes
        if absent := [
            f"--{name}" for name in ("formula", "subject", "time", "states") if name not in settings
        ]:
            raise InputError(f"The model needs {', '.join(absent)}.")
        spec, reading = Specification(**settings), dict(self.reading)
        path = reading.pop("data")

        from bayeslm.cli.common.preflight import check_names

        check_names(spec, path, reading.get("encoding"))

        from bayeslm.data.reading.files import read_data

        with warnings_held():  # The model gives those that are about its columns.
            data = read_data(path, subject=spec.subject, **reading)

        from bayeslm.data.preparation import prepare

        prepared = prepare(
            spec, data
        )  # Most other mistakes show here, before Numba and SciPy load.

        from bayeslm.model import LatentMarkov

        return LatentMarkov.from_prepared(settings, prepared)

    @contextmanager
    def estimation(self) -> Iterator[Options]:
        """The keyword arguments of ``fit`` or ``sample``, with the method."""
        run = {"method": "ml"} | self.run
        with connect(run.pop("workers", None), run.pop("scheduler", None)) as workers:  # type: ignore[arg-type]
            yield run | {"workers": workers}

    def result(self) -> "Result":
        model = self.model()

        from bayeslm.analysis.estimating import estimate_with

        with self.estimation() as options:
            return estimate_with(model, **options)


def input_files(source: Path, options: FitOptions) -> tuple[Path | None, ...]:
    """What a command reads, and so must not write."""
    if options.file.data is None and source.suffix.lower() == ".toml":
        return source, _find_data(read_toml(source).get("data"), source)
    return source, options.file.data


def setting(source: Path, options: FitOptions, name: str) -> Any:
    """From its flag, or else from the model file."""
    value = _by_name(options)[name]
    in_file = value is None and source.suffix.lower() == ".toml"
    return read_toml(source).get(name) if in_file else value


def seed_for(result: "Result", options: FitOptions) -> int:
    return result.seed if options.run.seed is None else options.run.seed


def is_saved_result(source: Path) -> bool:
    return source.suffix.lower() == ".nc"


def result_from(
    source: Path, options: FitOptions, reads_data: bool = False, also: Sequence[str] = ()
) -> "Result":
    """Open a saved result, or else fit the model. ``also`` names flags that the caller uses."""
    if not is_saved_result(source):
        return Job.of(source, options).result()
    given = _by_name(options)
    if reads_data:
        given = {
            name: given[name] for name in given if name == "data" or name not in vars(options.file)
        }
    if unused := [
        f"--{name}"
        for name, value in given.items()
        if value is not None and name not in ("seed", *also)
    ]:
        raise InputError(f"{source} is a finished result, so {', '.join(unused)} cannot change it.")

    from bayeslm.errors import warn_all
    from bayeslm.results.loading.opening import load

    with warnings_held():
        result = load(source)
    warn_all(result.warnings)
    return result
