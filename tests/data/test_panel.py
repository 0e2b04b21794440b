import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayeslm as blm
from tests.panels import model

PANEL = pd.DataFrame(
    {
        "id": ["b", "a", "a", "c", "a", "c", "d", "b"],
        "t": [1, 1, 2, 1, 3, 3, 1, 2],
        "y": [1, 0, 1, 0, 1, 1, np.nan, np.nan],
        "x": [0.5, 1.0, -1.0, 2.0, 0.1, 0.3, np.nan, np.nan],
    }
)


def loglik(built):
    return built.log_likelihood_function()(np.linspace(-1, 1, built.n_params))[0]


def test_dropout_times_gaps_and_unseen_subjects():
    built = model("y ~ x", PANEL)
    assert "No response was seen for 1 subject (d)" in built.structure.notes[0]
    assert built.dropout_time.to_dict() == {"a": 3, "b": 1, "c": 3, "d": 1}
    decoded = built.decode(np.zeros(built.n_params))
    assert decoded.loc[~decoded.observed, ["id", "t"]].to_numpy().tolist() == [["c", 2]]


@pytest.mark.parametrize("occasions", [None, "sequence", [1, 2, 3, 4]])
def test_empty_rows_mean_the_same_as_absent_ones(occasions):
    padded = pd.concat([PANEL, pd.DataFrame({"id": ["c", "a", "b"], "t": [2, 1.5, 9]})])
    assert loglik(model("y ~ x", padded, occasions=occasions)) == loglik(
        model("y ~ x", PANEL.dropna(), occasions=occasions)
    )


def test_sequence_numbers_the_visits_and_keeps_the_times():
    built = model("y ~ x", PANEL, occasions="sequence")
    assert built.dropout_time.to_dict() == {"a": 3, "b": 1, "c": 2, "d": 1}
    assert built.decode(np.zeros(built.n_params)).t.tolist() == [1, 2, 3, 1, 1, 3]


def test_listed_occasions_can_be_empty():
    built = model("y ~ x", PANEL, occasions=[0, 1, 2, 2.5, 3])
    assert built.dropout_time.tolist() == [5, 2, 5, 2]


def test_continuous_times_are_refused(trial):
    jittered = trial.assign(t=trial.t + trial.x / 100)
    with pytest.raises(blm.InputError, match="look continuous.*sequence.*list"):
        model("y ~ x", jittered, family="gaussian")
    assert loglik(model("y ~ x", jittered, family="gaussian", occasions="sequence")) == loglik(
        model("y ~ x", trial, family="gaussian")
    )


def test_a_column_as_the_dropout_time(trial):
    days = trial.assign(days=30.5 * trial.groupby("id").t.transform("max"))
    a, b = (
        model("y ~ x", days, family="gaussian", dropout=name).fit(seed=1, starts=4)
        for name in ("days", None)
    )
    assert a.loglik == pytest.approx(b.loglik)
    assert a.initial_probs.index.tolist() == [30.5, 61, 91.5, 122, 152.5]


def test_dropping_rows_on_request_is_reported():
    holed = PANEL.assign(x=PANEL.x.mask(PANEL.index == 4))
    with pytest.warns(
        blm.FitWarning, match=r"Dropped 1 response with a missing covariate \(row 4\)"
    ):
        built = model("y ~ x", holed, missing="drop")
    assert loglik(built) == loglik(model("y ~ x", PANEL.drop(index=4)))


def test_collinear_terms_are_named_and_not_counted(trial):
    with pytest.warns(blm.FitWarning, match="cannot identify twice, one"):
        built = model(
            "y ~ x + twice + one", trial.assign(twice=2 * trial.x + 3, one=7), family="gaussian"
        )
    assert built.n_params == model("y ~ x", trial, family="gaussian").n_params


def test_a_varying_term_need_not_be_in_the_formula(trial):
    a, b = (
        model(formula, trial, family="gaussian", varying="1 + x")
        for formula in ("y ~ x + arm", "y ~ arm")
    )
    assert a.parameter_names == b.parameter_names
    assert a.parameter_names[:5] == ["arm", "Intercept[1]", "x[1]", "Intercept[2]", "x[2]"]


def test_chain_covariates_at_gaps():
    constant = PANEL.assign(g=PANEL.id.map({"a": 1, "b": 0, "c": 0, "d": 1}))
    filled = pd.concat([constant, pd.DataFrame({"id": ["c"], "t": [2], "g": [0]})])
    assert loglik(model("y ~ 1", constant, transition="g + t")) == loglik(
        model("y ~ 1", filled, transition="g + t")
    )
    held = pd.concat([PANEL, pd.DataFrame({"id": ["c"], "t": [2], "x": [2.0]})])
    assert loglik(model("y ~ 1", PANEL, transition="x")) == loglik(
        model("y ~ 1", held, transition="x")
    )


@pytest.mark.parametrize(
    "times",
    [
        ["Week 2", "Week 10", "Week 100"],
        ["2019-12-31", "2020-01-02", "2020-11-01"],
        ["31/12/2019", "02/01/2020", "01/02/2020"],
        ["12/31/99", "1/2/00", "2/1/00"],
        ["3 Mar 2020", "1 Apr 2020", "2 Jan 2021"],
        ["Day -7", "Day 0", "Day 7"],
        ["1 month", "6 months", "12 months"],
        list(pd.to_datetime(["2020-01-01", "2020-03-01", "2021-01-01"])),
    ],
)
def test_times_as_text_and_dates(times):
    assert loglik(model("y ~ x", PANEL.assign(t=[times[t - 1] for t in PANEL.t]))) == loglik(
        model("y ~ x", PANEL)
    )


def test_times_without_an_evident_order():
    named = PANEL.assign(t=PANEL.t.map({1: "screening", 2: "baseline", 3: "end"}))
    with pytest.raises(blm.InputError, match="order of the times.*occasions"):
        model("y ~ x", named)
    assert loglik(model("y ~ x", named, occasions=["screening", "baseline", "end"])) == loglik(
        model("y ~ x", PANEL)
    )
    with pytest.raises(blm.InputError, match="day or the month first"):
        model(
            "y ~ x",
            PANEL.assign(t=PANEL.t.map({1: "02/01/2020", 2: "01/02/2020", 3: "01/03/2020"})),
        )


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"id": "category", "t": "category"}),
        lambda f: f.set_index(["id", "t"]),
        lambda f: f.set_axis([0] * len(f)),
        lambda f: f.rename(columns={"x": " X ", "id": "ID"}),
        lambda f: f.assign(id=f.id.map({"a": 1, "b": "1", "c": (2, 3), "d": 4.5})),
        lambda f: f.assign(y=f.y.map({0: "No", 1: "Yes"})),
        lambda f: f.assign(y=f.y.map({0: False, 1: True})),
    ],
)
def test_other_kinds_of_frame(convert):
    assert loglik(model("y ~ x", convert(PANEL))) == pytest.approx(
        loglik(model("y ~ x", PANEL)), abs=1e-12
    )


def test_the_coding_of_words_is_printed():
    assert "Coding of y: 'No' = 0, 'Yes' = 1" in repr(
        model("y ~ x", PANEL.assign(y=PANEL.y.map({0: "No", 1: "Yes"})))
    )


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ xx", PANEL, {}, "Unknown column 'xx'. Did you mean 'x'"),
        (
            "y ~ x",
            pd.concat([PANEL, PANEL[1:2]], ignore_index=True),
            {},
            "'id' and 't' repeat in rows 1, 8",
        ),
        ("y ~ x", PANEL.assign(y=PANEL.y * 2), {}, "column 'y' has 2.0 in rows 0, 2, 4, 5"),
        (
            "y ~ x",
            PANEL.assign(y=PANEL.y - 0.5),
            {"family": "poisson"},
            "whole number of at least 0",
        ),
        ("y ~ x", PANEL.assign(x=PANEL.x.mask(PANEL.index == 3)), {}, "'x' in row 3"),
        ("y ~ log(x)", PANEL, {}, r"'log\(x\)' is infinite or undefined in row 2"),
        ("y ~ x", PANEL[:0], {}, "no rows"),
        (
            "y ~ x",
            PANEL.assign(id=PANEL.id.mask(PANEL.index == 2)),
            {},
            "subject column 'id' is empty in row 2",
        ),
        ("y ~ x", PANEL, {"occasions": [1, 2]}, "'t' has 3 in rows 4, 5"),
        ("y ~ x", PANEL, {"family": "normal"}, "Unknown family 'normal'"),
        ("y ~ x", PANEL, {"states": 0}, "states must be a whole number"),
        ("y ~ x", PANEL, {"dropout": "x"}, "one value for each subject"),
        (
            "y ~ x",
            PANEL.assign(x=["1", "2", "oops", "3", "4", "5", "6", "7"]),
            {},
            "'oops' in row 2",
        ),
        ("y ~ x", PANEL.assign(x=PANEL.t.astype(str)), {}, r"numbers written as text.*C\(x\)"),
        (
            "y ~ x",
            PANEL.assign(x=["m", "f", "M", "f", "m", "f", "m", "f"]),
            {},
            "differ only in case",
        ),
        ("x", PANEL, {}, "response ~ terms"),
        ("y ~ x +", PANEL, {}, "cannot be read"),
        ("y ~ x + (1 | id)", PANEL, {}, "cannot be read|no '|'"),
        ("y ~ x", PANEL.to_dict(), {}, "must be a pandas or Polars"),
    ],
)
def test_bad_input(formula, frame, options, message):
    with pytest.raises(blm.InputError, match=message):
        model(formula, frame, **options)
