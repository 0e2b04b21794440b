"""Expected responses of individual subjects: in gaps, after dropout, in the future, or for new subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.aliases import Frame, Label
from bayeslm.analysis.effects.full_follow_up import (
    Grid,
    expected,
    extended_occasions,
    not_identified,
    with_values,
)
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Floats
from bayeslm.errors import check_level, warn_all
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result, check_result


def predict(
    result: Result,
    data: "Frame | None" = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each subject's expected response at every occasion, given the responses they have.

    ``data`` holds other subjects, with or without responses. ``times`` adds later occasions.
    ``at`` sets covariates, and asks what the same hidden states would then give. The interval is
    for the expectation, not for a single response.
    """
    check_result(result)
    check_level(level)
    structure, outcome = result.structure, Outcome.choose(result.structure, response, category)
    occasions = extended_occasions(structure, times)
    panel = (
        replace(structure.panel, occasions=occasions)
        if data is None
        else structure.prepared.subjects_to_predict(data, occasions)
    )
    target = Grid(structure, with_values(structure, panel, at or {}))
    evidence = FusedLikelihood(Grid(structure, panel).evidence)

    def given_responses(values: Floats) -> Floats:
        return expected(target.problem, outcome, values, evidence.expectations(values).smoothed)

    found = result.interval(given_responses, level, outcome.scale, costly=True)
    if (unknown := target.undetermined(outcome.index)).any():
        warn_all([not_identified(target.name_occasions(unknown))])
    seen = ~np.isnan(target.problem.responses[outcome.index].y)
    return target.keys({"observed": seen, **found.without(unknown.ravel())._asdict()})
