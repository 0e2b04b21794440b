"""The command ``bayeslm states``."""

from typing import TYPE_CHECKING

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import covariate_values
from bayeslm.errors import InputError, check_choice
from bayeslm.type_names.aliases import Options

if TYPE_CHECKING:
    import pandas as pd

    from bayeslm.results.base import Result

# The options that each table takes.
_TABLES = {
    "time": ("until", "since", "start", "at"),
    "life": ("until", "since", "start", "at"),
    "stays": ("at",),
    "ratios": (),
    "classification": ("of",),
}


def _table(result: "Result", name: str, options: Options) -> "pd.DataFrame":
    if name == "time":
        return result.time_in_states(**options)
    if name == "life":
        return result.life_expectancy(**options).to_frame().T
    if name == "stays":
        return result.mean_stays(**options)
    if name == "ratios":
        ratios = result.hazard_ratios if result.structure.spec.continuous else result.odds_ratios
        return ratios(**options).reset_index()
    found = result.classification(**options)
    lower, upper = found.entropy_interval
    return found.probabilities.assign(
        entropy=found.entropy, entropy_lower=lower, entropy_upper=upper
    )


def states(
    source: flags.SourceOrResult,
    /,
    *,
    table: str = "time",
    until: str | None = None,
    since: str | None = None,
    start: int | None = None,
    at: flags.At = None,
    of: str | None = None,
    level: flags.Level = 0.95,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write the time in each state, or another table about the states, as CSV.

    Parameters
    ----------
    table
        time (in each state), life (expectancy), stays, ratios (of hazards or odds) or classification.
    until
        The time at which to stop counting. By default, it is the terminal exit.
    since
        The time from which to count, among those who are then alive.
    start
        The state in which everybody begins.
    of
        What the classification is of: states (default) or classes.
    """
    check_choice("table", table, _TABLES)
    passed = {"until": until, "since": since, "start": start, "at": at, "of": of}
    options: Options = {name: value for name, value in passed.items() if value is not None}
    for name in options:
        if name not in _TABLES[table]:
            raise InputError(f"--{name} is not supported with --table {table}.")
    check_outputs(out, inputs=input_files(source, given))
    result = result_from(source, given)
    if at is not None:
        options["at"] = covariate_values(at, result)
    deliver(_table(result, table, options | {"level": level}), out)
