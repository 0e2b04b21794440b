"""What an analysis plan asks for: its model, its visits, its population and its kind of endpoint."""

import json
import pickle
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayeslm as blm
from bayeslm.errors import codes_of
from benchmarks import trials
from tests.panels import model
from tests.trial.conftest import analyse

BY_MMRM = {"imputer": "MMRM", "models": ["ignorable"], "m": 5}
FEW = {"m": 5, "random": False}


@pytest.fixture(scope="module")
def btheb(real):
    names = {"month": "visit", "treatment": "arm", "bdi": "y"}
    data = real("btheb").rename(columns=names)
    plan = {"reference": "TAU", "adjust": ["base", "drug", "length"], "family": "gaussian"}
    return lambda **options: analyse(data, **plan | options)


@pytest.fixture(scope="module")
def complete(normal_trial):
    return normal_trial.groupby("id").filter(lambda rows: len(rows) == 4)


def test_the_analysts_formula_and_kenward_roger_against_r(btheb):
    plan = {"formula": "y ~ (arm + base) * visit + drug + length", "models": ["MMRM"]}
    analysis = btheb(**plan, df="kenward-roger")
    row = analysis.table.iloc[0]
    assert (row.estimate, row.se) == pytest.approx((-0.74097, 2.20264), abs=1e-3)
    assert row.df == pytest.approx(65.468, abs=0.05)
    assert (analysis.states, analysis.results) == (0, {})


def test_every_visit_their_average_and_a_margin_against_r(btheb):
    analysis = btheb(models=["MMRM"], margin=3)
    visits = analysis.by_visit
    np.testing.assert_allclose(visits.estimate, [-2.98613, -2.43675, -1.50049, -1.45554], atol=1e-3)
    np.testing.assert_allclose(visits.se, [1.79855, 2.22403, 2.31914, 2.19418], atol=1e-3)
    means = analysis.table[["reference_mean", "reference_mean_se", "arm_mean", "arm_mean_se"]]
    np.testing.assert_allclose(means.iloc[0], [12.9955, 1.53586, 11.5400, 1.49420], atol=1e-3)
    assert analysis.table.p[0] == pytest.approx(0.0234, abs=1e-4)
    average = btheb(models=["MMRM"], occasion=[2, 4, 6, 8]).table.iloc[0]
    assert (average.estimate, average.se) == pytest.approx((-2.09473, 1.79313), abs=1e-3)
    assert average.df == pytest.approx(81.0, abs=0.1)


def test_everybody_randomised_against_rbmi(btheb):
    plan = {"imputer": "MMRM", "variance": "jackknife", "models": ["jump to reference"]}
    everybody = btheb(**plan).table.iloc[0]
    assert everybody.subjects == 100
    assert (everybody.estimate, everybody.se) == pytest.approx((-0.73601, 1.10838), abs=1e-3)
    growing = {"primary": "ignorable", "delta": {"BtheB": 1}, "delta_per": "visit"}
    observed = btheb(**plan, **growing, population="observed").table
    assert (observed.subjects == 97).all()
    expected = [[-0.73990, 1.11389], [-0.21160, 2.19554]]
    np.testing.assert_allclose(observed[["estimate", "se"]][1:], expected, atol=1e-3)


def test_those_who_leave_before_any_response_jump_too(complete):
    early = (complete.arm == 1) & (complete.id % 5 == 0)
    data = complete.assign(y=complete.y.mask(early))
    options = {"models": ["ignorable", "jump to reference"], "variance": "bootstrap", "m": 2}
    analysis = analyse(data, adjust=[], imputer="MMRM", **options)
    at_random, jumped = analysis.table.estimate
    share = early.sum() / (complete.arm == 1).sum()
    assert jumped == pytest.approx((1 - share) * at_random)
    assert analysis.table["shift"][1] == pytest.approx(jumped - at_random)
    assert analysis.dropout.query("arm == 1").dropped_out.tolist() == 4 * [early.sum() / 4]


def test_responders_are_a_standardised_logistic_regression(complete):
    analysis = analyse(complete, responder="y <= -0.3 * base", **BY_MMRM)
    last = complete[complete.visit == 4].assign(met=lambda d: 1 * (d.y <= -0.3 * d.base))
    theirs = smf.glm("met ~ arm + base", last, family=sm.families.Binomial()).fit()
    shares = [theirs.predict(last.assign(arm=arm)).mean() for arm in (0, 1)]
    assert analysis.table.estimate[0] == pytest.approx(shares[1] - shares[0], abs=1e-6)


def test_responders_among_the_missing_are_imputed():
    """Those who do badly leave, so the completers respond too often."""
    data = trials.normal(np.random.default_rng(1), 4000).data
    table = analyse(
        data, responder="y <= -5", **BY_MMRM | {"models": ["complete cases", "ignorable"]}
    ).table
    truth = 0.4885  # Of a normal with mean -4.8 and variance 45.26 + (0.3 * 5.5)^2.
    errors = (table.reference_mean - truth) / table.reference_mean_se
    assert errors[0] > 3 > abs(errors[1])


def test_counts_are_compared_as_rates():
    rng = np.random.default_rng(0)
    data = trials.counts(rng, 400).data
    data["days"] = rng.integers(24, 32, len(data)) - 13 * data.arm
    data["y"] = rng.poisson(0.3 * data.days)
    options = {"kind": "ratio", "models": ["complete cases", "ignorable"], "states": 1} | FEW
    completers, imputed = analyse(data, exposure="days", **options).table.itertuples()
    last = data[data.visit == 4]
    theirs = smf.poisson("y ~ arm + base", last, exposure=last.days).fit(disp=0)
    assert completers.estimate == pytest.approx(np.exp(theirs.params["arm"]))
    assert abs(imputed.estimate - 1) < 2.5 * imputed.se
    assert imputed.reference_mean == pytest.approx(0.3, rel=0.06)


def test_an_empty_baseline_takes_the_mean_or_a_level_of_its_own(normal_trial):
    lacks = normal_trial.id % 10 == 0
    data = normal_trial.assign(site=normal_trial.id // 2 % 3)
    options = {"adjust": ["base", "C(site)"], "models": ["MMRM", "complete cases"]}
    empty = data.assign(base=data.base.mask(lacks), site=data.site.mask(data.id % 7 == 0))
    mean = empty.groupby("id").base.first().mean()
    by_hand = analyse(empty.fillna({"base": mean, "site": 9}), **options).table
    analysis = analyse(empty, missing="mean", **options)
    np.testing.assert_allclose(analysis.table.estimate, by_hand.estimate)
    assert any("'base' takes the mean" in note for note in analysis.notes)
    dropped = analyse(empty, missing="drop", **options).table
    np.testing.assert_allclose(dropped.estimate, analyse(empty.dropna(), **options).table.estimate)


def test_the_terms_of_adjust_may_be_written_in_one_string(normal_trial):
    data = normal_trial.assign(sex=np.where(normal_trial.id % 4 < 2, "f", "m"))
    joined, apart = (
        analyse(data, adjust=adjust, models=["MMRM"]).table.estimate[0]
        for adjust in (["base*sex"], ["base", "sex", "base:sex"])
    )
    assert joined == pytest.approx(apart)


def test_a_stratum_that_a_visit_lacks_keeps_one_effect(normal_trial):
    data = normal_trial.assign(region=np.where(normal_trial.id < 6, "east", "west"))
    data = data[(data.region == "west") | (data.visit < 4)]
    options = {"adjust": ["base", "region"], "models": ["MMRM"]}
    written = analyse(data, formula="(arm + base) * visit + region", **options).table
    assert analyse(data, **options).table.estimate[0] == pytest.approx(written.estimate[0])
    by_visit = analyse(data, formula="(arm + base + region) * visit", **options)
    assert by_visit.table.estimate[0] == pytest.approx(written.estimate[0], abs=0.1)
    assert "means_not_identified" in codes_of(by_visit.warnings)


def test_a_rounded_baseline_visit_and_a_screening_visit_are_no_outcomes(normal_trial):
    first = normal_trial.drop_duplicates("id")
    earlier = [
        first.assign(visit=-1, y=first.base + np.sin(first.id)),
        first.assign(visit=0, y=first.base),
    ]
    data = pd.concat([*earlier, normal_trial], ignore_index=True)
    analysis = analyse(data.assign(base=data.base.round(1)), models=["MMRM"])
    assert analysis.by_visit.visit.tolist() == [1, 2, 3, 4]
    assert "baseline_visit" in codes_of(analysis.warnings)


@pytest.mark.parametrize("imputer", ["MMRM", "latent Markov"])
@pytest.mark.parametrize("name", ["Active", "Treated"])
def test_one_subject_seen_in_an_arm_gives_the_mmrms_error(complete, imputer, name):
    lone = complete.id[complete.arm == 1].iloc[0]
    data = complete[(complete.visit < 4) | (complete.arm == 0) | (complete.id == lone)]
    data = data.assign(arm=data.arm.map({0: "Placebo", 1: name}))
    options = {"models": ["MMRM", "ignorable"], "imputer": imputer, "m": 60, "random": True}
    analysis = analyse(data, reference="Placebo", **options)
    assert analysis.table.se[1] == pytest.approx(analysis.table.se[0], rel=0.3)
    assert any(f"1 subject with arm = {name}" in warning for warning in analysis.warnings)


def test_the_seed_changes_only_the_draws_and_more_states_never_fit_worse(normal_trial):
    options = {"models": ["ignorable"], "states": None, "starts": None} | FEW
    first, second = (analyse(normal_trial, **options | {"seed": seed}) for seed in (1, 2))
    assert first.results["ignorable"].loglik == second.results["ignorable"].loglik
    assert first.table.estimate[0] != second.table.estimate[0]
    search = first.further.search
    logliks = [search.fit("ignorable", size).loglik for size in search.tried]
    assert len(logliks) >= 3 and (np.diff(logliks) > 0).all()


def test_the_joint_row_takes_the_last_response_when_leaving_depends_on_it():
    data = trials.normal(np.random.default_rng(0), 600).data
    analysis = analyse(data, models=["joint"], **FEW)
    assert "hazard~y" in analysis.results["joint"].estimates().index
    assert any("also depends on the last response" in note for note in analysis.notes)


def test_rows_that_should_not_be_trusted_are_flagged(normal_trial):
    skewed = normal_trial.assign(y=np.exp(normal_trial.y / 5))
    analysis = analyse(skewed, **BY_MMRM)
    assert analysis.table.flag[0] == "misfit"
    mistyped = normal_trial.assign(y=normal_trial.y.mask(normal_trial.index == 2, 999))
    assert "999 for subject 0 at visit 3" in analyse(mistyped, models=["MMRM"]).warnings[0]
    assert analyse(normal_trial, **BY_MMRM).table.flag[0] == ""
    # Those with no response have a covariate far beyond everybody else's.
    line = normal_trial.assign(dose=np.where(normal_trial.id % 9 == 0, 400.0, normal_trial.base))
    line = line.assign(y=line.y.mask(line.dose == 400))
    assert "extrapolates" in analyse(line, adjust=["dose"], **BY_MMRM).table.flag[0]


def test_a_tipping_point_from_the_mmrm_row_starts_at_that_row(normal_trial):
    analysis = analyse(normal_trial, models=["ignorable"], primary="MMRM", margin=2.0, **FEW)
    row = analysis.table.iloc[0]
    (tipping,) = analysis.tipping
    start = tipping.table.set_index("delta").loc[0]
    assert (row.model, tipping.null) == ("MMRM", 2)
    assert (start.estimate, start.se, start.p) == pytest.approx((row.estimate, row.se, row.p))
    upper = np.interp(tipping.tipping[0], tipping.table.delta, tipping.table.upper)
    assert len(tipping.tipping) == 1 and upper == pytest.approx(2, abs=0.02)


def test_an_offset_makes_sensitivity_compare_rates():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(200).repeat(2), "t": np.tile([1, 2], 200)})
    data["arm"] = data.id % 2
    data["days"] = 28 - 14 * data.arm
    data["y"] = pd.Series(rng.poisson(0.3 * data.days)).mask((data.t == 2) & (data.id < 50))
    built = model("y ~ arm + offset(log(days))", data, 1, family="poisson")
    found = blm.sensitivity(built, "arm", "ratio", models=["ignorable"], m=5, seed=1)
    assert found.table.estimate[0] == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def kept(normal_trial):
    data = normal_trial.assign(arm=normal_trial.arm.map({0: "control", 1: "=1+1"}))
    return data, analyse(data, reference="control", models=["MMRM", "ignorable"], **FEW)


def test_a_saved_analysis_is_the_same_analysis(kept, tmp_path):
    data, analysis = kept
    analysis.save(tmp_path / "trial.nc")
    for again in (blm.load(tmp_path / "trial.nc"), pickle.loads(pickle.dumps(analysis))):
        assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(analysis.to_dict())
        assert repr(again) == repr(analysis)
        pd.testing.assert_frame_equal(again.tipping[0].grid, analysis.tipping[0].grid)
        assert again.results["ignorable"].loglik == analysis.results["ignorable"].loglik
    repeated = blm.analyse_trial(data, **blm.load(tmp_path / "trial.nc").plan, workers=1)
    pd.testing.assert_frame_equal(repeated.table, analysis.table)


def test_the_workbook_has_full_figures_and_text_that_stays_text(kept, tmp_path):
    analysis = kept[1]
    blm.write_report(analysis, tmp_path / "tables.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tables.xlsx")["Effects"]
    header, first = ([cell.value for cell in row] for row in sheet[1:2])
    assert first[header.index("estimate")] == pytest.approx(analysis.table.estimate[0], rel=1e-14)
    assert (sheet["B2"].value, sheet["B2"].data_type) == ("=1+1", "s")


def test_the_terminal_shows_the_primary_result_first(kept):
    titles = (
        "Primary result|Estimand|Disposition|The effect at|Sensitivity to|Tipping point|Methods"
    )
    assert re.findall(f"^({titles})", repr(kept[1]), re.MULTILINE) == titles.split("|")


def test_a_plan_is_a_toml_file_that_flags_override(cli, normal_trial, tmp_path):
    normal_trial.to_csv(tmp_path / "trial.csv", index=False)
    plan = """data = "trial.csv"
        response = "y"
        subject = "id"
        time = "visit"
        by = "arm"
        adjust = ["base"]
        primary = "MMRM"
        models = ["complete cases"]
        covariance = ["ar1h", "cs"]
        imputations = 4
        """
    (tmp_path / "plan.toml").write_text(plan)
    code, out, _ = cli(
        "trial", tmp_path / "plan.toml", "--occasion", 3, "--json", "--out", tmp_path / "a.nc"
    )
    expected = analyse(normal_trial, models=["MMRM"], covariance="ar1h", occasion=3).table
    assert json.loads(out)["table"][0]["estimate"] == pytest.approx(expected.estimate[0])
    assert cli("report", tmp_path / "a.nc", "--out", tmp_path / "a.xlsx")[0] == code == 0
    (tmp_path / "plan.toml").write_text(f'{plan}covarience = "us"')
    assert "Did you mean 'covariance'" in cli("trial", tmp_path / "plan.toml")[2]
