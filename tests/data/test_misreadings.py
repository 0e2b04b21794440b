"""Times, rows, ids and labels that look ordinary, and would give another fit without a word."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayeslm as blm
from tests.files import CLEAN, built, doubts, loglik
from tests.panels import gaussian_trial

RIGHT = pytest.approx(loglik(CLEAN), abs=1e-9)
MONDAY = pd.Timestamp("2020-01-06 09:00")


def timed(labels):
    return CLEAN.assign(t=[labels[t - 1] for t in CLEAN.t])


def ordered(labels):
    return CLEAN.assign(t=pd.Categorical(timed(labels).t, ordered=True))


@pytest.fixture
def as_csv(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "a.csv", index=False)
        return blm.read_data(tmp_path / "a.csv", subject="id", **options)

    return read


@pytest.fixture
def as_sav(tmp_path):
    def read(frame, labels, **options):
        pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
        return blm.read_data(tmp_path / "a.sav", **options)

    return read


def advised_occasions(doubt):
    return re.search(r"--occasions (\S+)\)", doubt)[1].split(",")


@pytest.mark.parametrize("unit", ["5h", "1s"])
def test_text_timestamps_that_split_a_visit(as_csv, unit):
    times = MONDAY + pd.to_timedelta(7 * CLEAN.t, "D") + pd.Timedelta(unit) * (CLEAN.id % 2)
    frame = CLEAN.assign(t=times)
    assert doubts(as_csv(frame)) == doubts(frame)
    assert "nearly the same" in doubts(frame)[-1]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y"])
def test_text_dates_that_skip_a_week(as_csv, form):
    weeks = list((MONDAY + pd.to_timedelta([7, 14, 21, 28, 35], "D")).strftime(form))
    frame = as_csv(timed(weeks[:2] + weeks[3:]))
    (doubt,) = doubts(frame)
    assert "No row has t 2020-01-27," in doubt
    assert loglik(frame, occasions=weeks) == loglik(timed([1, 2, 4, 5]), occasions=range(1, 6))


def test_an_ordered_factor_with_alphabetical_levels():
    weeks = ["Week 2", "Week 4", "Week 8", "Week 12"]
    assert loglik(ordered(weeks)) == pytest.approx(loglik(timed([2, 3, 4, 1])))
    assert "their numbers suggest Week 2, Week 4" in doubts(ordered(weeks))[0]
    assert doubts(ordered(weeks), occasions=weeks) == []
    assert loglik(ordered(weeks), occasions=weeks) == RIGHT


def test_days_that_count_up_after_a_dash():
    days = ["Day-1", "Day-2", "Day-3", "Day-4"]
    assert loglik(timed(days)) == RIGHT and "as a hyphen" in doubts(timed(days))[0]
    assert doubts(timed(days), occasions=days) == []


@pytest.mark.parametrize(
    "labels", ["pre,mid,post,tail", "Baseline,V2,V10,Withdrawal", "FY98,FY99,FY00,FY01"]
)
def test_alphabetical_levels_that_no_number_corrects(labels):
    frame = ordered(labels.split(","))
    assert re.search("alphabetical.*--occasions", doubts(frame)[0])
    assert loglik(frame, occasions=labels.split(",")) == RIGHT


def test_codes_against_their_labels(as_sav, tmp_path):
    labels = {"t": {4: "Week 0", 1: "Week 4", 2: "Week 8", 3: "Week 12"}}
    frame = as_sav(timed([4, 1, 2, 3]), labels)
    doubt = doubts(frame)[0]
    listed = {"occasions": advised_occasions(doubt)}
    assert loglik(frame, **listed) == RIGHT and doubts(frame, **listed) == []
    built(frame, states=1, **listed).fit().save(tmp_path / "fit.nc")
    new = blm.load(tmp_path / "fit.nc").decode(data=timed([4, 1, 2, 3]))
    assert list(map(str, new.t.unique())) == ["4", "1", "2", "3"]
    assert doubts(as_sav(CLEAN, {"t": {1: "Baseline", 2: "Week 4", 3: "Week 12", 4: "End"}})) == []


@pytest.mark.parametrize(
    "labels",
    [
        "2019.9,2019.10,2019.11,2019.12",
        "1.7,1.8,1.9,1.10",
        "112019,122019,012020,022020",
        "11.2019,12.2019,01.2020,02.2020",
        "1119,1219,0120,0220",
        "17122019,24122019,31122019,07012020",
    ],
)
def test_numbers_that_are_dates_or_counters(as_csv, labels):
    frame = as_csv(timed(labels.split(",")))
    listed = advised_occasions(doubts(frame)[0])
    assert listed == labels.split(",")
    assert loglik(frame, occasions=listed) == RIGHT and doubts(frame, occasions=listed) == []


@pytest.mark.parametrize(
    "times", [[2019.9, 2019.10, 2019.11, 2019.12], [112019, 122019, 12020, 22020]]
)
def test_such_numbers_in_a_frame(times):
    assert list(map(float, advised_occasions(doubts(timed(times))[0]))) == times
    assert loglik(timed(times), occasions=times) == RIGHT


@pytest.mark.parametrize(
    "labels",
    [
        "Visit 1.8,Visit 1.9,Visit 1.10,Visit 1.11",
        "19/11/05,19/12/03,20/01/07,20/02/04",
        "Dec-17,Dec-24,Dec-31,Jan-07",
        "D-28,D-21,D-14,D-7",
        "Week-8,Week-6,Week-4,Week-2",
        "112019,122019,012020,022020",
    ],
)
def test_text_with_two_orders(labels):
    with pytest.raises(blm.InputError, match="order of the times.*--occasions"):
        built(timed(labels.split(",")))
    assert loglik(timed(labels.split(",")), occasions=labels.split(",")) == RIGHT


@pytest.mark.parametrize(
    "labels",
    [
        "Day 500;Day 750;Day 1,000;Day 1,250",
        "Hour .25;Hour .5;Hour .75;Hour .9",
        "Hour .5;Hour 1;Hour 2;Hour 4",
        "Day −14;Day −7;Day 0;Day 7",
        "Hour 0,25;Hour 0,5;Hour 1,125;Hour 2",
        "Month 0.25;Month 0.5;Month 0.75;Month 1",
        "Visit-1;Visit-2;Visit-3;Visit-4",
        "Week-1;Week-2;Week-3;Week-4",
        "13/01/20;20/01/20;27/01/20;03/02/20",
        "Nov-19;Dec-19;Jan-20;Feb-20",
        "Jan-19;Jul-19;Jan-20;Jul-20",
        "2019.25;2019.5;2019.75;2020",
        "0.25;0.50;0.75;1.00",
        "0800;0830;0900;0930",
    ],
)
def test_text_with_one_order(as_csv, labels):
    frame = as_csv(timed(labels.split(";")))
    for form in (frame, frame.astype({"t": "category"})):
        assert loglik(form) == RIGHT and doubts(form) == []


def test_counters_that_are_one_number(as_csv):
    with pytest.raises(blm.InputError, match="two rows for one time.*1.1 and 1.10"):
        built(as_csv(timed(["1.1", "1.2", "1.9", "1.10"])))
    assert loglik(as_csv(timed(["1.01", "1.02", "1.09", "1.10"]))) == RIGHT


def test_a_comma_that_may_not_group_thousands():
    assert "group thousands" in doubts(timed(["Hour 1", "Hour 1,250", "Hour 1,500", "Hour 2"]))[0]


TRIAL = gaussian_trial(80, 4).round(3)[["id", "t", "arm", "x", "y"]]
LAST = TRIAL.groupby("id").tail(1)


@pytest.mark.parametrize("kind", ["LOCF", "AVERAGE", "SPONSOR"])
def test_derived_records(as_csv, kind):
    filled = [LAST[LAST.t < t].assign(t=t, DTYPE=kind) for t in (2, 3, 4)]
    frame = pd.concat([TRIAL.assign(DTYPE=""), *filled], ignore_index=True)
    for form in (frame, as_csv(frame)):
        doubt = doubts(form)[0]
        assert f"{len(frame) - len(TRIAL)} responses as derived ({kind};" in doubt
        assert "--where DTYPE=)" in doubt
    kept = as_csv(frame, where=["DTYPE="])
    assert loglik(kept) == loglik(TRIAL) and doubts(kept) == []


def test_a_trial_keeps_the_warning_of_derived_records():
    frame = pd.concat([TRIAL, LAST[LAST.t == 3].assign(t=4, DTYPE="LOCF")], ignore_index=True)
    options = {"states": 2, "random": False, "models": ["MMRM"], "workers": 1, "progress": False}
    found = blm.analyse_trial(frame, response="y", subject="id", time="t", by="arm", **options)
    assert sum("--where DTYPE=" in doubt for doubt in found.warnings) == 1


def test_a_dtype_that_is_not_adam_s():
    assert doubts(CLEAN.assign(DTYPE=np.where(CLEAN.arm, "type 1", "type 2"))) == []


def test_an_endpoint_that_no_column_marks():
    doubt = doubts(pd.concat([TRIAL, LAST.assign(t=99)]))[0]
    assert "At t 99" in doubt and "--where 't=1,2,3,4'" in doubt
    steady = pd.concat([TRIAL, LAST.assign(t=99)]).assign(y=lambda frame: frame.id % 7)
    assert not any("At t 99" in doubt for doubt in doubts(steady))


@pytest.mark.parametrize("forms", ["P{} p{}", "{} {}.0", "{:03} {}", "P-{} P{}"])
@pytest.mark.parametrize("occasions", [None, "sequence"])
def test_two_spellings_of_an_id(as_csv, forms, occasions):
    early, late = (CLEAN.id.map(form.format) for form in forms.split())
    frame = as_csv(CLEAN.assign(id=early.where(CLEAN.t < 3, late)))
    count = CLEAN.id[CLEAN.t > 2].nunique()
    assert f"{count} ids in more than one spelling" in doubts(frame, occasions=occasions)[0]


def test_like_ids_that_are_seen_together_are_two_subjects():
    ids = np.where(CLEAN.id % 2, "a", "A") + (CLEAN.id // 2).astype(str)
    assert doubts(CLEAN.assign(id=ids)) == []


SCALE = CLEAN.assign(y=np.resize(range(5), len(CLEAN)))
STEPS = ["Poor", "Fair", "Good", "Excellent"]
ORDINAL = {"family": "ordinal", "states": 1}


@pytest.mark.parametrize("label", ["Don't remember", "NIU", "Not sure", "RF", "dont_know"])
def test_no_answer_is_not_the_top_of_a_scale(as_sav, label):
    labels = {"y": dict(enumerate([*STEPS, label]))}
    try:
        (message,) = doubts(as_sav(SCALE, labels), **ORDINAL)
    except blm.InputError as error:
        message = str(error)
    assert f"4 ({label})" in message and "--na-values='y=4'" in message
    cured = as_sav(SCALE, labels, na_values=["y=4"])
    assert loglik(cured, **ORDINAL) == pytest.approx(loglik(SCALE[SCALE.y < 4], **ORDINAL))


def test_no_answer_as_the_top_level_of_a_factor(tmp_path):
    frame = SCALE.assign(y=pd.Categorical.from_codes(SCALE.y, [*STEPS, "Not sure"], ordered=True))
    assert "'--na-values=y=Not sure'" in doubts(frame, **ORDINAL)[0]
    frame.to_parquet(tmp_path / "a.parquet")
    cured = blm.read_data(tmp_path / "a.parquet", na_values=["y=Not sure"])
    assert loglik(cured, **ORDINAL) == pytest.approx(loglik(SCALE[SCALE.y < 4], **ORDINAL))


@pytest.mark.parametrize(
    "labels", ["No,Doubt it,Not sure,Likely,Yes", "Not sure,A little,Somewhat,Sure,Very sure"]
)
def test_not_sure_as_a_step_of_the_scale(as_sav, labels):
    assert doubts(as_sav(SCALE, {"y": dict(enumerate(labels.split(",")))}), **ORDINAL) == []
