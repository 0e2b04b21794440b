"""The order and the number of occasions define S."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests.files import CLEAN, built, doubts, loglik, widened

RIGHT = pytest.approx(loglik(CLEAN), abs=1e-9)


def waves(text):
    return [
        name.replace("y", "{}", 1) if name[0] == "y" else name[:-1] + "{}" for name in text.split()
    ]


def relabelled(labels):
    return CLEAN.assign(t=[labels[t - 1] for t in CLEAN.t])


def factor(labels, levels=None):
    return CLEAN.assign(t=pd.Categorical(relabelled(labels).t, levels or labels))


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("r1y r2y r3y r4y", [1, 2, 3, 4]),
        ("w1_y w2_y w3_y w10_y", [1, 2, 3, 10]),
        ("y_wk0 y_wk4 y_week8 y_wk12", [0, 4, 8, 12]),
        ("y_0 y_3mo y_6mo y_12mo", [0, 3, 6, 12]),
        ("y0 y1m y3m y6m", [0, 1, 3, 6]),
        ("y_12 y_24 y_36 y_96", [12, 24, 36, 96]),
        ("y.0 y.0.5 y.1 y.2", [0, 0.5, 1, 2]),
        ("y_day-7 y_day0 y_day7 y_day90", None),
        ("y_-7 y_0 y_7 y_90", [-7, 0, 7, 90]),
        ("y0 y7 y14 y90", [0, 7, 14, 90]),
        ("y_week4 y_week8 y_month3 y_month6", [4, 8, 13.04, 26.09]),
        ("y_month3 y_month6 y_year1 y_year2", [3, 6, 12, 24]),
        ("y96 y98 y00 y02", [1996, 1998, 2000, 2002]),
    ],
)
def test_wide_names_give_their_times(names, times):
    wide = widened(waves(names))
    if times is None:  # The dash may be a hyphen or a minus.
        with pytest.raises(blm.InputError, match="y_day-7.*--wide"):
            built(wide)
    else:
        assert built(wide).structure.panel.occasions.tolist() == times
        assert loglik(wide) == RIGHT


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("y_baseline y_month3 y_month6 y_month12", "y_baseline may be among the waves"),
        ("y1 y2 y3 yFollowUp", "yFollowUp may be among the waves"),
        ("y_0 y_0_5 y_1 y_2", "y_0_5 may be among the waves"),
        ("y_week4 y_week12 y_month3 y_month6", "count time in different ways"),
        ("y_w4 y_w8 y_m3 y_m6", "count time in different ways"),
        ("y_visit1 y_visit2 y_week8 y_week9", "count time in different ways"),
        ("y0 y05 y1 y2", "begins with 0"),
        ("y1998 y1999 y00 y01", "order of the wide columns"),
        ("y_pre y_mid y_post y_late", "do not say in which order"),
        ("y y_2 y_3 y_4", "may or may not be a wave"),
    ],
)
def test_unclear_wide_names_are_settled_by_a_list(names, cause):
    wide = widened(waves(names), "y")
    with pytest.raises(blm.InputError, match=f"{cause}.*--wide"):
        built(wide, "y ~ arm")
    assert loglik(wide, "y ~ arm", wide=names.split()) == loglik(CLEAN, "y ~ arm")
    assert doubts(wide, "y ~ arm", wide=names.split()) == []


def test_sorted_columns_of_two_digit_years_are_refused():
    with pytest.raises(blm.InputError, match="both sides of 2000"):
        built(widened(waves("y96 y98 y00 y02")).sort_index(axis=1))


def test_wide_doubts_are_kept_and_a_list_ends_them():
    wide = widened(waves("y1 y2 y3 y4")).assign(y_total=1.0)
    assert ["y_total did not count" in doubt for doubt in doubts(wide)] == [True]
    assert doubts(wide, wide=["y1", "y2", "y3", "y4"]) == []
    assert "y1 is both a covariate and a wave" in doubts(wide, "y ~ y1")[-1]
    assert "y_month3 at 13.04" in doubts(widened(waves("y_week4 y_week8 y_month3 y_month6")))[0]


def test_listed_waves_bring_their_covariates_and_take_the_occasions(tmp_path):
    names = "y_pre y_mid y_post y_late"
    wide, listed = widened(waves(names)), {"wide": names.split()}
    assert loglik(wide, **listed) == RIGHT
    assert "t = 1, 2, ..." in doubts(wide, "y ~ t", **listed)[0]
    timed = built(wide, "y ~ x + t", occasions=["0", "1", "3", "6"], **listed)
    assert timed.structure.warnings == []
    fit = timed.replace(states=1).fit()
    right = built(relabelled([0, 1, 3, 6]), "y ~ x + t", states=1).fit()
    np.testing.assert_allclose(fit.coef, right.coef, atol=1e-7)
    fit.save(tmp_path / "fit.nc")
    new = blm.load(tmp_path / "fit.nc").decode(data=wide[:5])
    assert new.t.tolist() == right.decode().query("id < 5").t.tolist()
    with pytest.raises(blm.InputError, match="time must be a new name"):
        built(wide.assign(t=1), **listed)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rounding_error_makes_no_occasion(kind):
    entry = np.random.default_rng(0).uniform(20, 80, 40).round(1)[CLEAN.id]
    years = (entry + (CLEAN.t - 1) * 0.4).astype(kind) - entry.astype(kind)
    noisy = CLEAN.assign(t=years)
    assert noisy.t.nunique() > 4
    assert built(noisy).structure.panel.occasions.tolist() == [0, 0.4, 0.8, 1.2]
    assert loglik(noisy, "y ~ C(t)") == loglik(CLEAN, "y ~ C(t)")
    assert "rounding error" in doubts(noisy)[0]
    assert doubts(noisy, occasions=[0, 0.4, 0.8, 1.2]) == []
    assert len(built(noisy, states=1).fit().decode(data=noisy)) == len(CLEAN)


def test_times_that_are_close_but_visited_in_turn_stay_apart():
    assert loglik(relabelled([0.0, 0.0001, 10.5, 500.0])) == RIGHT


@pytest.mark.parametrize(
    "frame",
    [
        factor(["FY98", "FY99", "FY00", "FY01"]),
        factor(["T-3", "T-2", "T-1", "T-0"]).sample(frac=1, random_state=1),
        factor(["screening", "baseline", "interim", "end"]),
        relabelled(["Week 2", "Week 4", "Week 10", "Week 12"]).astype({"t": "category"}),
        relabelled(["Baseline", "Week 2", "Month 3", "1 year"]),
        relabelled(pd.period_range("2019Q3", periods=4, freq="Q")),
        relabelled(pd.period_range("2019-12-09", periods=4, freq="W")),
    ],
)
def test_times_with_one_order(frame):
    assert loglik(frame) == RIGHT


def test_a_factor_against_its_digits_is_a_warning():
    years = ["FY98", "FY99", "FY00", "FY01"]
    assert "order of its levels (FY98, FY99, FY00, FY01)" in doubts(factor(years))[0]
    assert doubts(factor(years), occasions=years) == []


def test_levels_as_first_met_are_not_an_order():
    labelled = relabelled(["W1", "W2", "W3", "W4"])
    gap = pd.concat([labelled.drop_duplicates("t").query("t != 'W2'").assign(id=-1), labelled])
    met = gap.assign(t=pd.Categorical(gap.t, ["W1", "W3", "W4", "W2"]))
    assert loglik(met) == loglik(gap)
    assert "order of their numbers" in doubts(met)[0]


@pytest.mark.parametrize(
    "labels",
    [
        ["FY98", "FY99", "FY00", "FY01"],
        ["9 days before", "7 days before", "5 days before", "3 days before"],
        ["Week 4", "Week 12", "Month 3", "Month 6"],
    ],
)
def test_labels_whose_numbers_may_mislead(labels):
    with pytest.raises(blm.InputError, match="order of the times.*--occasions"):
        built(relabelled(labels))
    assert loglik(relabelled(labels), occasions=labels) == RIGHT


def test_numbers_that_may_be_two_digit_years():
    assert "both sides of 2000" in doubts(relabelled([98, 99, 0, 1]))[0]


@pytest.mark.parametrize(
    ("times", "named"),
    [([2.1, 2.2, 2.2], r"2.1 (1 response), 2.2 (2 responses)"), ([99], "99 (1"), ([-1], "-1 (1")],
)
def test_a_few_stray_rows_are_named(tmp_path, times, named):
    frame = pd.concat([CLEAN, CLEAN[CLEAN.t == 3][: len(times)].assign(t=times)])
    (doubt,) = doubts(frame)
    assert named in doubt and "--where 't=1,2,3,4'" in doubt
    assert ("makes dropouts" in doubt) == (times == [99])
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert loglik(blm.read_data(tmp_path / "a.csv", where=["t=1,2,3,4"])) == RIGHT
    assert doubts(frame, occasions=sorted(set(frame.t))) == []


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ([1, 2, 3, 5], "t 4,"),
        ([0, 4, 12, 16], "t 8,"),
        (["Week 2", "Week 6", "Week 8", "Week 10"], "t Week 4,"),
        (pd.to_datetime(["2020-01-06", "2020-01-20", "2020-01-27", "2020-02-03"]), "t 2020-01-13,"),
        (pd.PeriodIndex(["2020Q1", "2020Q3", "2020Q4", "2021Q1"], freq="Q"), "t 2020Q2,"),
    ],
)
def test_a_planned_visit_without_rows_is_named(labels, named):
    (doubt,) = doubts(relabelled(labels))
    assert f"No row has {named}" in doubt
    assert doubts(relabelled(labels), occasions=list(labels)) == []


def test_an_unused_level_is_a_planned_visit():
    labels = ["pre", "early", "late", "after"]
    assert "No row has t mid," in doubts(factor(labels, [*labels[:2], "mid", *labels[2:]]))[0]


@pytest.mark.parametrize("labels", [[1, 2, 3, 4], [0, 1, 3, 6], [0, 3, 6, 12], [1, 2, 4, 6]])
def test_ordinary_schedules_raise_no_doubt(labels):
    assert doubts(relabelled(labels)) == []


def test_times_rounded_in_two_ways_are_named():
    thirds = CLEAN.t / 3
    (doubt,) = doubts(CLEAN.assign(t=thirds.round(2).where(CLEAN.arm == 1, thirds.round(3))))
    assert "0.33 and 0.333, 0.667 and 0.67" in doubt


def test_periods_for_new_subjects_of_a_saved_fit(tmp_path):
    frame = relabelled(pd.period_range("2019Q3", periods=4, freq="Q"))
    fit = built(frame, "y ~ t", states=1).fit()
    fit.save(tmp_path / "fit.nc")
    new = blm.predict(blm.load(tmp_path / "fit.nc"), frame[:4])
    np.testing.assert_allclose(new.estimate, CLEAN.groupby("t").y.mean(), atol=1e-6)
