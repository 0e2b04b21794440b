"""Intercurrent events and their strategies."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from benchmarks.event_trials import event_trial, true_effect
from tests.panels import model

RUN = {"seed": 1, "workers": 1, "progress": False}
BY_MMRM = {"imputer": "MMRM", "models": ["by event"], "m": 5}
BY_STATES = {"states": 2, "random": True, "starts": 1, "models": ["by event"], "m": 5}
PLAN = {
    "response": "change",
    "subject": "id",
    "time": "week",
    "by": "arm",
    "reference": "placebo",
    "adjust": ["base", "region"],
    "formula": "(arm + base) * week + region",
    "event": "event",
    "event_time": "event_week",
}


def trial(strategy, endpoint="continuous", n=120):
    return event_trial(np.random.default_rng(0), endpoint, strategy, n)


def analyse(data, arguments, **options):
    return blm.analyse_trial(data, **arguments | RUN | options)


def test_a_strategy_for_each_event_against_rbmi(real):
    strategies = {
        "adverse event": "jump_to_reference",
        "lack of efficacy": "copy_increments",
        "rescue": "hypothetical",
    }
    analysis = analyse(real("events"), PLAN, **BY_MMRM, strategies=strategies, variance="jackknife")
    visits = analysis.by_visit.set_index("week").loc[8:]
    np.testing.assert_allclose(visits.estimate, [-2.59595, -3.00297, -3.77588, -4.19918], atol=1e-3)
    np.testing.assert_allclose(visits.se, [0.71401, 0.72743, 0.88465, 0.85840], atol=1e-3)
    row = analysis.table.iloc[0]
    assert (row.reference_mean, row.reference_mean_se) == pytest.approx(
        (5.90086, 0.60688), abs=1e-3
    )


@pytest.mark.parametrize(
    ("strategy", "effects", "placebo"),
    [
        ("hypothetical", [-2.71215, -3.41585, -4.34974, -5.19165], 5.88599),
        ("treatment_policy", [-2.77790, -3.29881, -4.30114, -4.98768], 5.77087),
        ("copy_reference", [-2.73325, -3.11868, -3.99563, -4.51557], 5.78928),
        ("jump_to_reference", [-2.71980, -2.97099, -3.84083, -4.19524], 5.78637),
    ],
)
def test_one_strategy_for_all_events_against_rbmi(real, strategy, effects, placebo):
    analysis = analyse(real("events"), PLAN, **BY_MMRM, strategies=strategy, variance="bootstrap")
    np.testing.assert_allclose(analysis.by_visit.estimate[1:], effects, atol=1e-3)
    assert analysis.table.reference_mean[0] == pytest.approx(placebo, abs=1e-3)


@pytest.mark.parametrize(
    ("endpoint", "strategy", "options"),
    [
        ("continuous", "retrieved_dropout", BY_MMRM),
        ("continuous", "copy_increments", BY_MMRM | {"covariance_by_arm": True}),
        ("continuous", "jump_to_reference", BY_STATES),
        ("binary", "retrieved_dropout", BY_STATES),
        ("count", "hypothetical", BY_STATES),
    ],
)
def test_a_true_strategy_finds_the_effect_and_a_false_one_does_not(endpoint, strategy, options):
    data, arguments = trial(strategy, endpoint, 6000)
    truth = true_effect(endpoint, strategy)
    row = analyse(data, arguments, **options).table.iloc[0]
    assert abs(row.estimate - truth) < 2.5 * row.se
    false = "jump_to_reference" if strategy == "hypothetical" else "hypothetical"
    completers = analyse(
        data, arguments, **BY_MMRM | {"models": ["complete cases"]}, strategies=false
    )
    assert abs(completers.table.estimate[0] - truth) > abs(row.estimate - truth)


def test_what_is_set_aside_or_replaced_holds_in_every_row():
    data, arguments = trial("hypothetical")
    data.loc[(data.id % 3 == 0) & data.event.notna(), "event"] = "death"
    after = data.visit >= data.event_visit
    rows = BY_STATES | {"models": ["complete cases", "MMRM", "ignorable", "M1", "copy reference"]}
    strategies = {"stopped": "hypothetical", "death": 5, "never happened": "copy_reference"}
    planned = analyse(data, arguments, **rows, strategies=strategies).table
    spoilt = data.assign(y=data.y + 100 * after)
    again = analyse(spoilt, arguments, **rows, strategies=strategies).table
    pd.testing.assert_frame_equal(planned, again)
    by_hand = data.assign(y=data.y.mask(after).mask(after & (data.event == "death"), 5))
    plain = dict.fromkeys(["event", "event_time", "strategies"])
    theirs = analyse(by_hand, arguments | plain, models=["complete cases", "MMRM"]).table
    np.testing.assert_allclose(planned[["estimate", "se"]][:2], theirs[["estimate", "se"]])


@pytest.mark.parametrize("imputer", ["MMRM", "latent Markov"])
def test_responses_after_a_jump_are_conditioned_on_but_do_not_train(imputer):
    data, arguments = trial("jump_to_reference")
    after = data.visit >= data.event_visit
    retrieved = data[after & data.y.notna() & (data.visit == 3)].id.iloc[0]
    data.loc[(data.id == retrieved) & (data.visit == 4), "y"] = np.nan
    options = {name: arguments[name] for name in ("event", "event_time", "strategies", "by")}

    def imputed(frame):
        built = model("y ~ arm * C(visit)", frame, 1, time="visit", family="gaussian", random="1")
        fit = built.fit(**RUN)
        return blm.impute(fit, 2, **options, imputer=imputer, **RUN)[0].query("imputed")

    before = imputed(data)
    moved = imputed(data.assign(y=data.y + 3 * after)).y - before.y
    is_theirs = before.id == retrieved
    assert (moved[is_theirs] > 0.5).all()
    np.testing.assert_allclose(moved[~is_theirs], 0, atol=0.02)


def test_a_composite_strategy_gives_the_dead_a_response():
    data, arguments = trial("composite")
    data = data[~(data.visit >= data.event_visit)].assign(why=lambda frame: frame.event)
    deaths = {"exit_reason": "why", "terminal": ["stopped"]}
    with_deaths = analyse(data, arguments, **BY_MMRM, **deaths).table
    assert with_deaths.subjects[0] == 120
    assert with_deaths.estimate[0] == pytest.approx(
        analyse(data, arguments, **BY_MMRM).table.estimate[0]
    )
    fit = model("y ~ arm", data, 1, time="visit", family="gaussian", **deaths).fit(**RUN)
    completed = blm.impute(fit, 2, event="event", strategies={"stopped": 9}, **RUN)[0]
    assert len(completed) == 480
    assert (completed.y[completed.replaced] == 9).all()
    assert completed.replaced.sum() == (5 - data.groupby("id").event_visit.first()).sum()


@pytest.mark.parametrize("per", ["visit", "time"])
def test_a_delta_grows_from_the_event(per):
    data, arguments = trial("hypothetical")
    data = data.assign(visit=4 * data.visit, event_visit=4 * data.event_visit - 1)
    fit = model("y ~ arm", data, 1, time="visit", family="gaussian").fit(**RUN)
    options = {name: arguments[name] for name in ("event", "event_time", "strategies")}
    plain = blm.impute(fit, 2, **options, **RUN)
    frame = plain[0]
    since = (frame.visit - frame.event_visit).clip(lower=0).fillna(0)
    steps = since if per == "time" else np.ceil(since / 4)
    for delta in ({1: 0.5}, {"stopped": {1: 0.5}}):
        moved = plain.shifted(delta, "arm", delta_per=per)[0].y - frame.y
        np.testing.assert_allclose(moved, 0.5 * steps * frame.arm, atol=1e-9)


def test_the_tipping_point_and_the_delta_row_start_from_the_planned_strategies():
    data, arguments = trial("jump_to_reference")
    analysis = analyse(data, arguments, **BY_MMRM, delta_per="visit")
    tipping = analysis.tipping[0].table
    assert tipping.set_index("delta").estimate[0] == pytest.approx(analysis.table.estimate[0])
    last = tipping.iloc[-1]
    shifted = analyse(data, arguments, **BY_MMRM, delta_per="visit", delta={1: last.delta}).table
    assert (shifted.estimate[1], shifted.se[1]) == pytest.approx((last.estimate, last.se))


def test_the_disposition_counts_events_by_arm():
    data, arguments = trial("hypothetical")
    table = analyse(data, arguments, **BY_MMRM).disposition.set_index("subjects")
    events = data.dropna(subset="event").groupby("arm").id.nunique()
    assert table.loc["event: stopped"].tolist() == events.tolist()
    assert table.loc["observed and kept at visit 4"].tolist() == (60 - events).tolist()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"strategies": {"rescue": "hypothetical"}}, "nothing for 'stopped'.*are: stopped"),
        ({}, {"strategies": None}, "nothing for 'stopped'"),
        ({}, {"strategies": "jump_to_refrence"}, "Did you mean 'jump_to_reference'"),
        ({}, {"event": None}, "need event"),
        ({"event_visit": np.nan}, {}, "both its reason and its time"),
        ({"event": lambda d: d.event.mask(d.visit == 2, "other")}, {}, "changes within subject"),
        (
            {"y": lambda d: 1.0 * (d.y > 0)},
            {"family": "bernoulli", "strategies": {"stopped": 2}},
            "2 is not",
        ),
        (
            {"y": lambda d: d.y.mask(d.visit >= d.event_visit)},
            {"strategies": "retrieved_dropout"},
            "nothing to impute theirs from",
        ),
    ],
)
def test_mistakes_in_events_are_named(change, options, message):
    data, arguments = trial("hypothetical")
    with pytest.raises(blm.InputError, match=message):
        analyse(data.assign(**change), arguments, **BY_MMRM | options)
