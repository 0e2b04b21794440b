"""Intercurrent events together with categories, deaths, exposures, deltas and coded arms."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.analysis.trial.terms import with_factor
from bayeslm.errors import codes_of
from tests.panels import model

WEEKS = np.array([2, 4, 8, 12])
RUN = {"seed": 1, "workers": 1, "progress": False}
COLUMNS = {"response": "y", "subject": "id", "time": "week", "by": "arm", "reference": 0}
EVENTS = {"event": "event", "event_time": "event_week"}
BY_STATES = {"states": 1, "random": False, "starts": 1, "m": 20, "models": ["ignorable"]}
BY_MMRM = {"imputer": "MMRM", "m": 20, "models": ["ignorable"]}


def long(y, weeks=WEEKS, **of_subjects):
    subject, visit = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": subject, "week": weeks[visit], "arm": subject % 2, "y": y.ravel()})
    return frame.assign(**{name: values[subject] for name, values in of_subjects.items()})


def events(who, name, week):
    return {"event": np.where(who, name, None), "event_week": np.where(who, week, np.nan)}


def analyse(data, **options):
    return blm.analyse_trial(data, **COLUMNS | RUN | options)


def normal(n=400):
    rng = np.random.default_rng(0)
    arm = np.arange(n) % 2
    return rng, arm, rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)) - arm[:, None]


@pytest.fixture(scope="module")
def grades():
    """The living have the grades 2 to 5, and a death is grade 1. Leaving is completely at random."""
    rng, arm, _ = normal(1000)
    whole = 2.0 + np.digitize(arm[:, None] + rng.logistic(size=(1000, 4)), [-1, 0, 1.5])
    died = rng.random(1000) < 0.05
    whole[died, 2:] = 1
    seen = whole.copy()
    seen[~died & (rng.random(1000) < 0.1 + 0.3 * arm), 3] = np.nan
    return long(whole, **events(died, "death", 8)), long(seen, **events(died, "death", 8))


@pytest.mark.parametrize("death_is_recorded", [True, False])
@pytest.mark.parametrize(
    "question",
    [
        {"family": "ordinal"},
        {"family": "ordinal", "variance": "bootstrap", "m": 3},
        {"family": "ordinal", "responder": "y >= 4"},
        {"family": "categorical", "category": 5},
    ],
)
def test_a_grade_that_only_follows_an_event_shifts_no_other(grades, question, death_is_recorded):
    whole, seen = grades
    if not death_is_recorded:
        seen = seen[seen.y != 1]
    last = whole[whole.week == 12]
    endpoint = last.y
    if "responder" in question:
        endpoint = last.y >= 4
    elif "category" in question:
        endpoint = last.y == 5
    options = BY_STATES | EVENTS | question
    row = analyse(seen, strategies={"death": 1}, **options).table.iloc[-1]
    # The missing grades are worth about one standard error, and a slip by one grade six.
    error = endpoint[last.arm == 1].sem()
    assert row.arm_mean == pytest.approx(endpoint[last.arm == 1].mean(), abs=2.5 * error)


@pytest.mark.parametrize("strategy", [1, "hypothetical"])
def test_completed_data_have_the_grades_of_the_living(grades, strategy):
    fit = model("y ~ arm", grades[1], 1, time="week", family="ordinal").fit(**RUN)
    completed = blm.impute(fit, 1, **EVENTS, strategies={"death": strategy}, **RUN)[0]
    assert set(completed.y[completed.imputed]) == {2, 3, 4, 5}


def test_a_grade_that_the_imputer_cannot_condition_on_is_named(grades):
    seen = grades[1]
    lost = seen[seen.event.isna() | (seen.week < 12)]
    analysis = analyse(lost, family="ordinal", strategies="jump_to_reference", **BY_STATES | EVENTS)
    assert "y = 1 is seen only after an event" in analysis.warnings[0]


def test_the_codes_of_three_arms_are_no_dose():
    y = normal(300)[2]
    data = long(y, arm=np.arange(300) % 3)
    data["y"] -= 2 * (data.arm == 1)
    table = analyse(data, formula="arm * week", models=["MMRM"]).table
    means = data[data.week == 12].groupby("arm").y.mean()
    assert table.estimate.tolist() == pytest.approx((means[1:] - means[0]).tolist())


def test_an_arm_inside_a_function_stays_as_it_is_written():
    terms = "(arm + farm) * week + I((arm > 0) * base) + C(arm):x + arm:sex"
    assert with_factor(terms, "arm") == (
        "(C(arm) + farm) * week + I((arm > 0) * base) + C(arm):x + C(arm):sex"
    )


@pytest.mark.parametrize("options", [BY_MMRM, BY_STATES | {"random": True}])
def test_those_who_miss_a_visit_and_then_die_count_in_an_average(options):
    rng, arm, y = normal()
    died = rng.random(len(y)) < 0.05 + 0.2 * arm
    y[died, 3] = 9
    truth = y[arm == 1, 1:].mean() - y[arm == 0, 1:].mean()
    y[died, 2:] = np.nan
    data = long(y, **events(died, "death", 10))
    exits = {"exit_reason": "why", "terminal": ["death"]}
    data["why"] = data.event
    plan = {"strategies": {"death": 9}, **EVENTS}
    row = analyse(data, occasion=[4, 8, 12], **plan, **exits, **options).table.iloc[-1]
    assert row.subjects == len(y)
    assert row.estimate == pytest.approx(truth, abs=0.5 * row.se)
    fit = model("y ~ arm", data, 1, time="week", family="gaussian", **exits).fit(**RUN)
    completed = blm.impute(fit, 1, imputer=options.get("imputer", "latent Markov"), **plan, **RUN)
    assert completed[0].y.count() == y.size


def test_event_times_on_another_scale_are_noticed():
    rng, _, y = normal(100)
    data = long(y, **events(rng.random(100) < 0.3, "rescue", 8))
    options = {"strategies": "hypothetical", **EVENTS, **BY_MMRM}
    assert "events_after_the_end" not in codes_of(analyse(data, **options).warnings)
    in_days = analyse(data.assign(event_week=7 * data.event_week), **options)
    assert "events_after_the_end" in codes_of(in_days.warnings)
    with pytest.raises(blm.InputError, match="not supported with occasions='sequence'"):
        analyse(data, occasions="sequence", **options)


@pytest.mark.parametrize("words", [(True, False), (1, 0), ("Y", "N"), ("stopped", "None")])
def test_no_event_is_not_an_event(words):
    data = long(normal(40)[2], event=np.resize(words, 40))
    with pytest.raises(blm.InputError, match="would count as an event"):
        analyse(data, event="event", strategies="hypothetical", **BY_MMRM)


def test_a_composite_value_that_responds_is_warned_of():
    rng, _, y = normal(100)
    data = long(y, **events(rng.random(100) < 0.3, "rescue", 8))
    options = {"responder": "y <= 0", **EVENTS, **BY_MMRM}
    for value, is_warned in ((0, True), (9, False)):
        codes = codes_of(analyse(data, strategies={"rescue": value}, **options).warnings)
        assert ("composite_responds" in codes) == is_warned


@pytest.mark.parametrize(("periods", "cut_short"), [([30, 60, 90, 180], 1), ([90] * 4, 0.2)])
def test_a_missing_count_is_for_the_usual_length_of_its_period(periods, cut_short):
    rng, arm, _ = normal(2000)
    left = rng.random(2000) < 0.4
    days = np.tile(np.array(periods, float), (2000, 1))
    days[left, 0] *= cut_short
    is_after = left[:, None] & (WEEKS > 2)
    counts = rng.poisson(0.02 * days * np.where((arm[:, None] == 1) & ~is_after, 0.5, 1))
    rates = [counts[arm == own].sum() / days[arm == own].sum() for own in (0, 1)]
    data = long(counts).assign(days=days.ravel())[~is_after.ravel()]
    options = BY_STATES | {"models": ["jump to reference"], "occasion": list(WEEKS)}
    row = analyse(data, family="poisson", exposure="days", kind="ratio", **options).table.iloc[0]
    assert row.estimate == pytest.approx(rates[1] / rates[0], abs=2.5 * row.se)


def test_time_since_leaving_counts_from_the_baseline_visit():
    rng, arm, y = normal()
    left = rng.random(len(y)) < 0.2
    data = long(np.where(left[:, None] & (WEEKS > 2), np.nan, y), base=y[:, 0])
    options = {"delta": {1: 1}, "delta_per": "time", **BY_MMRM}
    for start in (0, 2020):
        table = analyse(data.assign(week=data.week + start), adjust=["base"], **options).table
        assert table["shift"].iloc[-1] == pytest.approx(10 * left[arm == 1].mean(), rel=0.02)
    with pytest.raises(blm.InputError, match="does not show when that was"):
        analyse(data[data.week > 2].assign(week=data.week + 2020), **options)


def test_nothing_is_gained_at_a_visit_where_nobody_responds():
    rng, _, scores = normal()
    y = (scores < 0).astype(float)
    y[:, 0] = 0
    y[rng.random(len(y)) < 0.3, 1:] = np.nan
    options = BY_STATES | {"models": ["jump to reference", "copy increments"]}
    jump, increments = analyse(long(y), **options).table.itertuples()
    assert (increments.estimate, increments.se) == pytest.approx((jump.estimate, jump.se))
