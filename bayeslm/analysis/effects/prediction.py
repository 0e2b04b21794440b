"""Expected responses of individual subjects: in gaps, after dropout, in the future, or for new subjects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm.errors import InputError, check_choice, check_level, warn_all
from bayeslm.forecast.blanks import blanks
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.times import extended_occasions
from bayeslm.help_text import documented
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.results.intervals import Interval
from bayeslm.running.seeds import Stream, resolve_seed, stream
from bayeslm.type_names.aliases import Frame, Label, Seed
from bayeslm.type_names.arrays import Bools, Floats

INTERVALS = ("expectation", "state", "response")
_PARAMETER_DRAWS = 200
_STATE_DRAWS = 5  # for each of those
_DRAWS_PER_HISTORIES = 10


def _simulated(
    result: Result, forecast: Forecast, outcome: Outcome, interval: str, seed: int
) -> Floats:
    """(draws, rows) each row's mean in a drawn state, or a response drawn from that."""
    n_rows = len(forecast.cells.subject)
    advice = "Ask about fewer subjects at a time."
    check_limit(
        "array cells", _PARAMETER_DRAWS * _STATE_DRAWS * n_rows, "The table of draws", advice
    )
    rng = stream(seed, Stream.PREDICTION)
    draws = []
    for number, values in enumerate(result.plausible_values(_PARAMETER_DRAWS, seed)):
        if number % _DRAWS_PER_HISTORIES == 0:
            forecast = forecast.with_other_histories(seed + number)
        mixture = forecast.mixture(values, outcome.index)
        for uniforms in rng.random((_STATE_DRAWS, n_rows)):
            drawn = mixture.component(uniforms)
            if interval == "state":
                draws.append(drawn.mean(outcome))
                continue
            y = drawn.family.sample(rng, drawn.eta[:, 0], drawn.extra[:, 0], drawn.trials)
            if drawn.settled is not None:
                y = np.where(np.isnan(drawn.settled[0]), y, drawn.settled[0])
            draws.append(outcome.of_responses(y, drawn.trials))
    return np.array(draws)


def _blank_rows(forecast: Forecast, index: int, seen: Bools, to_draw: bool) -> Bools:
    """The rows with no prediction. A warning says why, but for a response that is conditioned on."""
    conditioned = seen & ~forecast.rows.predictable[index]
    found = blanks(forecast, index, ~conditioned, to_draw)
    if found.rows.all() and found.causes:
        raise InputError(" ".join(found.causes))
    warn_all(found.warnings)
    return found.rows | conditioned


@documented()
def predict(
    result: Result,
    data: "Frame | None" = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
    interval: str = "expectation",
    seed: Seed = None,
) -> pd.DataFrame:
    """Each subject's expected response at every occasion, given the responses that they have.

    There is no row after a terminal exit, and the others are given survival. A row that cannot be
    predicted is left blank, and a warning says why.

    Parameters
    ----------
    {result}
    data : DataFrame, optional
        Other subjects, with or without responses. By default, those that were fitted.
    times : list, optional
        Later occasions to go on to. In continuous time, any times.
    at : dict, optional
        Values for covariates. It asks what the same hidden states would then give, so it leaves
        ``survival`` as it is.
    {response}
    {category}
    {level}
    interval : {"expectation", "state", "response"}
        What the interval is for: that expectation; the subject's own mean, whose state is uncertain
        too; or a new response.
    seed : int or numpy.random.Generator, optional
        For the last two kinds of interval, which are simulated. By default, the result's.

    Returns
    -------
    DataFrame
        The subject, the time, ``observed``, ``estimate``, ``se``, ``lower``, ``upper`` and
        ``interval``. Where a hazard has terminal exits, also the chance of ``survival``.

    Examples
    --------
    {example fit}
    >>> forecast = blm.predict(fit, times=[10])
    """
    check_result(result)
    check_level(level)
    check_choice("interval", interval, INTERVALS)
    structure = result.structure
    outcome = Outcome.choose(structure, response, category)
    panel = structure.panel
    if data is not None:
        panel = structure.prepared.subjects_to_predict(data, extended_occasions(structure, times))
    forecast = Forecast.of(structure, panel, times, seed=result.seed, centre=result.values)
    forecast = forecast.with_values(at or {})
    seen = ~np.isnan(forecast.rows.ys[outcome.index])
    blank = _blank_rows(forecast, outcome.index, seen, to_draw=interval == "response")

    def means(values: Floats) -> Floats:
        return forecast.mixture(values, outcome.index).mean(outcome)

    found = result.interval(means, level, outcome.scale, costly=True)
    if interval != "expectation":
        seed = result.seed if seed is None else resolve_seed(seed)
        draws = _simulated(result, forecast, outcome, interval, seed)
        ends = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(draws, ends, axis=0, method="inverted_cdf")
        found = Interval(found.estimate, draws.std(axis=0, ddof=1), lower, upper)
    columns = {"observed": seen, **found.without(blank)._asdict(), "interval": interval}
    if forecast.can_end:
        chances = [forecast.mixture(v, outcome.index).survival for v in result.decoding_values()]
        columns["survival"] = np.mean(chances, axis=0)
    return forecast.tidy(columns)
