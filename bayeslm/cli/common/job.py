"""A TOML file and the flags that override it, as a model and a way to estimate it."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayeslm.cli.common.flags import FileOptions, FitOptions, RunOptions
from bayeslm.cli.common.parsing import numbers, split_list, whole_numbers
from bayeslm.data.spec import BY_ROW, REQUIRED, Specification
from bayeslm.errors import InputError, check_choice, warnings_held
from bayeslm.type_names.aliases import Options

if TYPE_CHECKING:
    from bayeslm.model import LatentMarkov
    from bayeslm.results.base import Result

_NUTS_ONLY = ("draws", "tune", "chains", "target_accept", "sampler")
_NOT_FOR_NUTS = ("finish", "tolerance", "se")


def _is_model_file(source: Path) -> bool:
    return source.suffix.lower() == ".toml"


def read_toml(path: Path) -> Options:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None


def _by_name(options: FitOptions) -> Options:
    """Every flag's value, which is None if it was not given."""
    return {"states": options.states} | vars(options.model) | vars(options.run) | vars(options.file)


def _forbidden_pair(text: str) -> list[int | str]:
    """A move such as 2-1, or an exit such as 1-death."""
    origin, _, target = text.partition("-")
    if target.strip()[:1].isalpha():
        return [*whole_numbers("forbidden", origin), target.strip()]
    return list(whole_numbers("forbidden", text))


def _flag_value(name: str, value: Any) -> Any:
    """A flag's text as the argument of the same name takes it."""
    if name == "occasions" and value not in BY_ROW:
        return split_list(value)
    if name in ("wide", "constant"):
        return [column for entry in value for column in split_list(entry)]
    if name == "forbidden":
        return [_forbidden_pair(pair) for pair in value.split(",")]
    if name == "misclassified":
        return [whole_numbers(name, pair) for pair in value.split(",")]
    if name == "fixed":  # A parameter's name may hold an equals sign.
        pairs = [entry.rpartition("=") for entry in value]
        return {label.strip(): numbers(name, [text])[0] for label, _, text in pairs}
    if name == "ambiguous":
        pairs = [entry.rpartition("=") for entry in value]
        return {code.strip(): whole_numbers(name, states) for code, _, states in pairs}
    if name == "equal":  # A lone equals sign separates; a name may hold one inside brackets.
        return [re.split(r"\s*(?<![=<>!])=(?![^(]*\)|=)\s*", entry.strip()) for entry in value]
    if name == "breaks":
        return numbers(name, split_list(value))
    if name == "origin" and value != "entry":
        return numbers(name, [value])[0]
    if name in ("absorbing", "first_states"):
        return whole_numbers(name, value)
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def find_data(name: object, model_file: Path) -> Path:
    """The data file that a model file names: beside it, or in the folder BAYESLM_DATA."""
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


def _merged_settings(source: Path, options: FitOptions) -> Options:
    """The settings of a model file, or of a bare data file, with the flags on top."""
    flags = _by_name(options)
    merged = read_toml(source) if _is_model_file(source) else {"data": source}
    # A model file is data: it does not get to name a server to connect to.
    allowed = [name for name in flags if name != "scheduler"]
    for name in merged:
        check_choice(f"setting in {source}:", name, allowed)
    for name, value in flags.items():
        if value is not None:
            merged[name] = _flag_value(name, value)
    if not isinstance(merged.get("data"), Path):
        merged["data"] = find_data(merged.get("data"), source)
    return merged


def _take_out(settings: Options, names: Iterable[str]) -> Options:
    """Remove those of the names that ``settings`` has, and return them with their values."""
    return {name: settings.pop(name) for name in names if name in settings}


@dataclass(frozen=True)
class Job:
    """What a command was asked to fit, sorted by the function that takes each setting."""

    settings: Options  # for LatentMarkov
    run: Options  # for fit or sample
    reading: Options  # for read_data, with the path under "data"
    sampling: Options  # for NUTS beside another method

    @classmethod
    def of(cls, source: Path, options: FitOptions, samples_too: bool = False) -> "Job":
        """The job for a data or model file. With ``samples_too``, any method takes NUTS's flags."""
        if is_saved_result(source):
            raise InputError(
                f"{source} is a finished result. This command takes a data or model file."
            )
        settings = _merged_settings(source, options)
        run = _take_out(settings, (field.name for field in fields(RunOptions)))
        reading = _take_out(settings, (field.name for field in fields(FileOptions)))
        method = run.get("method", "ml")
        check_choice("method", method, ("ml", "map", "em", "nuts"))
        sampling = {}
        if samples_too and method != "nuts":
            sampling = _take_out(run, _NUTS_ONLY)
        unsupported = _NOT_FOR_NUTS if method == "nuts" else _NUTS_ONLY
        for name in unsupported:
            if name in run:
                raise InputError(f"{name} is not supported with method {method}.")
        return cls(settings=settings, run=run, reading=reading, sampling=sampling)

    def model(self, **changes: Any) -> "LatentMarkov":
        """The model, on its data. Slow imports come as late as they can, so mistakes show early."""
        settings = self.settings | changes
        absent = [f"--{name}" for name in REQUIRED if name not in settings]
        if absent:
            raise InputError(f"The model needs {', '.join(absent)}.")
        spec = Specification(**settings)
        reading = dict(self.reading)
        path = reading.pop("data")

        from bayeslm.cli.common.preflight import check_names

        check_names(spec, path, reading.get("encoding"))

        from bayeslm.data.reading.files import read_data

        with warnings_held():  # The model gives those that are about its columns.
            data = read_data(path, subject=spec.subject, **reading)

        from bayeslm.data.preparation import prepare

        # Most other mistakes show here, before Numba and SciPy load.
        prepared = prepare(spec, data)

        from bayeslm.model import LatentMarkov

        return LatentMarkov.from_prepared(settings, prepared)

    @contextmanager
    def estimation(self) -> Iterator[Options]:
        """The keyword arguments of ``fit`` or ``sample``, with the method."""
        run = {"method": "ml"} | self.run
        with connect(run.pop("workers", None), run.pop("scheduler", None)) as workers:  # type: ignore[arg-type]
            yield run | {"workers": workers}

    def result(self) -> "Result":
        """The fit or the posterior."""
        model = self.model()

        from bayeslm.analysis.estimating import estimate_with

        with self.estimation() as options:
            return estimate_with(model, **options)


def input_files(source: Path, options: FitOptions) -> tuple[Path | None, ...]:
    """What a command reads, and so must not write."""
    if options.file.data is None and _is_model_file(source):
        return source, find_data(read_toml(source).get("data"), source)
    return source, options.file.data


def setting(source: Path, options: FitOptions, name: str) -> Any:
    """One setting, from its flag or else from the model file."""
    value = _by_name(options)[name]
    if value is None and _is_model_file(source):
        return read_toml(source).get(name)
    return value


def seed_for(result: "Result", options: FitOptions) -> int:
    """The seed of a command's own draws: the flag's, or else the result's."""
    return result.seed if options.run.seed is None else options.run.seed


def is_saved_result(source: Path) -> bool:
    return source.suffix.lower() == ".nc"


def result_from(
    source: Path, options: FitOptions, reads_data: bool = False, also: Sequence[str] = ()
) -> "Result":
    """A saved result, or else the fit of the model.

    With a saved result, the flags that would change it are refused. ``also`` names those that the
    caller has its own use for, and with ``reads_data`` it uses those about a data file.
    """
    if not is_saved_result(source):
        return Job.of(source, options).result()
    still_useful = {"seed", *also}
    if reads_data:
        still_useful |= set(vars(options.file)) - {"data"}
    unused = [
        f"--{name}"
        for name, value in _by_name(options).items()
        if value is not None and name not in still_useful
    ]
    if unused:
        raise InputError(f"{source} is a finished result, so {', '.join(unused)} cannot change it.")

    from bayeslm.errors import warn_all
    from bayeslm.results.loading.opening import load

    with warnings_held():
        result = load(source)
    warn_all(result.warnings)
    return result
