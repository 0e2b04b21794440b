import pandas as pd
import pytest

import bayeslm as blm
from tests.panels import model

PATHS = [[1, 1, 2, 3], [1, 2, 2, 4], [2, 1, 1, 2], [1, 2, 3, 2], [3, 3, 4]]
RECORDS = pd.DataFrame(
    [(i, t, state) for i, path in enumerate(PATHS) for t, state in enumerate(path)],
    columns=["id", "t", "state"],
)
OPTIONS = {"family": "state", "occasions": "continuous"}


def test_an_exit_is_not_counted_among_the_states():
    with pytest.raises(blm.InputError, match="pass states=3"):
        model("state ~ 1", RECORDS, 4, terminal=[4], **OPTIONS)
    assert model("state ~ 1", RECORDS, 3, terminal=[4], **OPTIONS).structure.spec.states == 3


def test_numbers_for_states_that_are_words_are_spelt_out():
    words = ["none", "mild", "severe", "dead"]
    data = RECORDS.assign(state=[words[state - 1] for state in RECORDS.state])
    options = OPTIONS | {"terminal": ["dead"], "forbidden": [(1, 3), (3, 1)]}
    with pytest.warns(blm.FitWarning, match="state 1 is mild, state 2 is none"):
        model("state ~ 1", data, 3, **options)
    ordered = model("state ~ 1", data.assign(state=pd.Categorical(data.state, words)), 3, **options)
    assert ordered.structure.outcomes[0].family.levels == ("none", "mild", "severe")
    assert not ordered.structure.warnings
