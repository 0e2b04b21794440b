"""What missing does with an empty covariate, and that the advice of each error leads to a model."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeslm as blm

pytestmark = pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
PLAIN = {
    "subject": "id",
    "time": "t",
    "states": 2,
    "family": "gaussian",
    "initial": "1",
    "transition": "1",
}


def panel(empty=()):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(12), 4), "t": np.tile(range(4), 12)})
    data[["y", "z", "x"]] = rng.normal(size=(48, 3))
    data.loc[list(empty), "x"] = np.nan
    return data.drop(index=[3, 10, 11])


def loglik(model):
    return model.log_likelihood_function()(np.linspace(-1, 1, model.n_params))[0]


def test_carry_equals_filling_in_by_hand_in_the_order_of_time():
    data = panel([1, 2, 7])
    options = PLAIN | {"transition": "x", "hazard": "x"}
    carried = blm.LatentMarkov("y ~ x", data[::-1], **options, missing="carry")
    by_hand = blm.LatentMarkov("y ~ x", data.assign(x=data.groupby("id")["x"].ffill()), **options)
    assert loglik(carried) == pytest.approx(loglik(by_hand))
    assert "'x' is empty at 3 visits (rows 1, 2, 7)" in repr(carried)


def test_a_carried_covariate_reaches_predictions():
    data = panel([1])
    fit = blm.LatentMarkov("y ~ x", data, **PLAIN | {"states": 1}, missing="carry").fit()
    line = fit.state_coef["Intercept"][1] + fit.coef["x"] * data["x"][[0, 0, 2, 2]]
    for new in (None, data.query("id == 0")):
        predicted = blm.predict(fit, new).query("id == 0")["estimate"]
        assert predicted.to_numpy() == pytest.approx(line.to_numpy())


def test_drop_loses_only_the_responses_that_need_the_covariate():
    data = panel([1, 7])
    formulas = ["y ~ x", "z ~ 1"]
    with pytest.warns(blm.FitWarning, match="Dropped 2 responses"):
        dropped = blm.LatentMarkov(formulas, data, **PLAIN, missing="drop")
    by_hand = blm.LatentMarkov(formulas, data.assign(y=data["y"].mask(data["x"].isna())), **PLAIN)
    assert loglik(dropped) == pytest.approx(loglik(by_hand))


@settings(max_examples=20)
@given(
    empty=st.sets(st.integers(0, 15), min_size=1, max_size=5),
    role=st.sampled_from(["formula", "initial", "transition", "hazard"]),
    occasions=st.sampled_from([None, "continuous", "sequence"]),
    missing=st.sampled_from(["error", "carry"]),
)
def test_every_advised_value_of_missing_gives_a_model(empty, role, occasions, missing):
    data = panel(empty).assign(why=lambda d: np.where(d["id"].isin([0, 2]), "left", None))
    options = PLAIN | {"formula": "y ~ 1", "occasions": occasions, "exit_reason": "why"}
    options[role] = "y ~ x" if role == "formula" else "x"
    try:
        blm.LatentMarkov(data=data, **options, missing=missing)
    except blm.InputError as error:
        advised = re.findall(r"missing='(\w+)'", str(error))
        assert advised, error
        for value in advised:
            assert np.isfinite(loglik(blm.LatentMarkov(data=data, **options, missing=value)))
