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
    assert "events_outside_the_visits" not in codes_of(analyse(data, **options).warnings)
    in_days = analyse(data.assign(event_week=7 * data.event_week), **options)
    assert "events_outside_the_visits" in codes_of(in_days.warnings)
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


def test_a_binomial_composite_needs_no_trials_for_0_and_enough_for_more():
    rng = np.random.default_rng(0)
    stopped = rng.random(200) < 0.3
    is_after = stopped[:, None] & (WEEKS >= 8)
    y = np.where(is_after, np.nan, rng.binomial(28, 0.4, (200, 4)))
    data = long(y, **events(stopped, "stopped", 8)).assign(days=np.where(is_after, 0, 28).ravel())
    options = {"family": "binomial", "trials": "days", **EVENTS, **BY_STATES}
    row = analyse(data, strategies={"stopped": 0}, **options).table.iloc[-1]
    assert row.arm_mean == pytest.approx(np.nan_to_num(y[1::2, 3]).mean() / 28)
    with pytest.raises(blm.InputError, match="more successes than there are trials"):
        analyse(data, strategies={"stopped": 28}, **options)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_a_delta_starts_from_the_mmrm_row_as_its_tipping_point_does(kind):
    rng, arm, y = normal()
    rescued = rng.random(len(y)) < 0.3 - 0.2 * arm
    y[~rescued & (rng.random(len(y)) < 0.4), 1:] = np.nan
    data = long(y + 10, **events(rescued, "rescue", 8))
    options = {"strategies": {"rescue": 12}, "primary": "MMRM", "kind": kind, **EVENTS, **BY_MMRM}
    analysis = analyse(data, delta={1: 0}, **options)
    table = analysis.table.set_index("model")[["estimate", "se", "p", "arm_mean"]]
    assert table.loc["delta"].tolist() == pytest.approx(table.loc["MMRM"].tolist())
    tipped = analyse(data, delta={1: analysis.tipping[0].tipping[0]}, **options).table
    assert tipped.p.iloc[-1] == pytest.approx(0.05, abs=1e-3)


@pytest.fixture(scope="module")
def deaths():
    rng, arm, y = normal()
    died = rng.random(len(y)) < 0.1 + 0.2 * arm
    moved = ~died & (rng.random(len(y)) < 0.3)
    y[died | moved, 2:] = np.nan
    why = np.where(died, "death", np.where(moved, "moved", None))
    return long(y, why=why, **events(died, "death", 8))


def test_no_death_is_drawn_where_the_dead_count_too(deaths):
    exits = {"exit_reason": "why", "terminal": ["death"]}
    plan = {"strategies": {"death": 9}, **EVENTS}
    table = analyse(deaths, **plan, **exits, **BY_STATES | {"models": ["joint"]}).table
    assert (table.subjects == 400).all()
    fit = model("y ~ arm", deaths, 1, time="week", family="gaussian", hazard="1", **exits).fit(
        **RUN
    )
    assert len(blm.impute(fit, 1, **plan, **RUN)[0]) == 1600


def test_a_death_that_is_both_terminal_and_an_event_must_mean_one_thing(deaths):
    options = {"exit_reason": "why", "terminal": ["death"], **EVENTS, **BY_MMRM}
    with pytest.raises(blm.InputError, match="Take it out of terminal"):
        analyse(deaths, strategies="hypothetical", **options)
    rescued_first = deaths.assign(
        event=deaths.event.mask(deaths.event.notna() & (deaths.id < 50), "rescue")
    )
    with pytest.raises(blm.InputError, match="would not reach them"):
        analyse(rescued_first, strategies={"death": 9, "rescue": "hypothetical"}, **options)


def test_a_rescue_is_leaving_to_the_joint_model_with_or_without_reasons(deaths):
    is_rescued = deaths.why.isna() & (deaths.id % 5 == 0)
    data = deaths.assign(**events(is_rescued, "rescue", 8))
    data.loc[data.id == data.id[is_rescued].iloc[0], "why"] = "death"  # after the last visit
    options = {"strategies": "hypothetical", **EVENTS, **BY_STATES, "models": ["joint"]}
    plain = analyse(data, **options).results["joint"]
    by_reason = analyse(data, exit_reason="why", terminal=["death"], **options).results["joint"]
    left = [fit.structure.panel.timeline.dropped_out for fit in (plain, by_reason)]
    assert left[1].tolist() == left[0].tolist()


def test_an_offset_weighs_missing_periods_as_an_exposure_does():
    rng, arm, _ = normal(1000)
    left = rng.random(1000) < 0.4
    days = np.full((1000, 4), 90.0)
    days[left, 0] = 20
    is_after = left[:, None] & (WEEKS > 2)
    counts = rng.poisson(0.02 * days * np.where((arm[:, None] == 1) & ~is_after, 0.5, 1))
    truth = counts[arm == 1].sum() / days[arm == 1].sum() / 0.02
    data = long(counts).assign(days=days.ravel())[~is_after.ravel()]
    built = model("y ~ arm * C(week) + offset(log(days))", data, 1, time="week", family="poisson")
    question = {"kind": "ratio", "occasion": list(WEEKS), "reference": 0}
    rule = "jump to reference"
    completed = blm.impute(built.fit(**RUN), 10, by="arm", reference=0, after_dropout=rule, **RUN)
    for table in (
        blm.sensitivity(built, "arm", models=[rule], m=10, starts=1, **question, **RUN).table,
        completed.contrast("arm", **question),
    ):
        assert table.estimate.iloc[0] == pytest.approx(truth, abs=2.5 * table.se.iloc[0])


def test_a_covariate_of_attenders_does_not_make_the_mmrms_means_theirs():
    rng, arm, y = normal()
    base = rng.normal(size=len(y))
    y += ((1 + arm) * base)[:, None]
    y[(base > 0) & (rng.random(len(y)) < 0.7), 1:] = np.nan
    data = long(y, base=base).assign(x=rng.normal(size=y.size))
    options = {"formula": "arm * base * week + x", "models": ["MMRM"]}
    everywhere, attended = (analyse(own, **options).table.iloc[0] for own in (data, data.dropna()))
    assert attended.estimate == pytest.approx(everywhere.estimate)
    assert attended.arm_mean == pytest.approx(everywhere.arm_mean, abs=0.01)


def test_event_times_as_dates_in_single_precision_or_too_early():
    rng, _, y = normal(100)
    data = long(y, **events(rng.random(100) < 0.3, "rescue", 8))
    options = {"strategies": {"rescue": 9}, **EVENTS, **BY_MMRM}
    right = analyse(data, **options).by_visit.estimate.tolist()
    years = data.assign(
        week=(data.week * 0.0875).astype("float32"), event_week=data.event_week * 0.0875
    )
    assert analyse(years, **options).by_visit.estimate.tolist() == pytest.approx(right)

    def dates(weeks):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(weeks, unit="W")

    late = data.assign(week=dates(data.week), event_week=dates(data.event_week + 52))
    for wrong in (late, data.assign(week=7 * data.week)):
        assert "events_outside_the_visits" in codes_of(analyse(wrong, **options).warnings)


def test_a_contrast_keeps_the_reference_that_impute_was_given(deaths):
    fit = model("y ~ arm", deaths, 1, time="week", family="gaussian").fit(**RUN)
    plan = {"strategies": "hypothetical", **EVENTS}
    completed = blm.impute(fit, 2, by="arm", reference=1, **plan, **RUN)
    assert completed.contrast("arm").index.tolist() == [0]


def test_subjects_who_are_left_out_while_reading_were_still_randomised():
    rng = np.random.default_rng(0)
    data = long(rng.binomial(10, 0.4, (100, 4)).astype(float)).assign(
        days=10.0 + np.arange(400) // 4
    )
    data.loc[data.id < 10, ["y", "days"]] = np.nan
    analysis = analyse(data, family="binomial", trials="days", **BY_STATES)
    counts = analysis.disposition.set_index("subjects").sum(axis=1)
    assert (counts["randomised"], counts["analysed"]) == (100, 90)
