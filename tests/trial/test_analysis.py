import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayeslm as blm
from bayeslm.analysis.trial.row_names import NEEDS, ROWS
from bayeslm.analysis.trial.tables import grouped
from benchmarks import trials
from tests.files import ADAM_FLAGS, write_adam
from tests.panels import model
from tests.trial.conftest import QUICK, analyse


@pytest.fixture(scope="module")
def analysis(normal_trial):
    data = normal_trial.assign(arm=normal_trial.arm.map({0: "control", 1: "<b>drug"}))
    return analyse(data, reference="control", m=10)


def test_without_dropout_every_row_is_the_ancova(normal_trial):
    whole = normal_trial.groupby("id").filter(lambda rows: len(rows) == 4)
    theirs = smf.ols("y ~ arm + base", whole[whole.visit == 4]).fit()
    table = analyse(
        whole, m=2, models=[name for name in ROWS if name not in ("joint", *NEEDS)]
    ).table
    np.testing.assert_allclose(table.estimate, theirs.params["arm"])
    np.testing.assert_allclose(table.se, theirs.bse["arm"], rtol=1e-5)
    np.testing.assert_allclose(table.p[:2], theirs.pvalues["arm"], rtol=1e-3)


def test_the_mmrm_with_a_centre_equals_generalised_least_squares(normal_trial):
    data = normal_trial.assign(site=normal_trial.id // 2 % 5)
    analysis = analyse(data, adjust=["base", "C(site)"], models=["MMRM"])
    covariance, visit = (
        analysis.further.rows.planned_mmrm.fit.covariances[0],
        data.visit.to_numpy() - 1,
    )
    sigma = covariance[np.ix_(visit, visit)] * np.equal.outer(*[data.id.to_numpy()] * 2)
    formula = "y ~ 0 + C(visit) + C(visit):arm + C(visit):base + C(site)"
    theirs = smf.gls(formula, data, sigma=sigma).fit()
    assert analysis.table.estimate[0] == pytest.approx(theirs.params["C(visit)[4]:arm"])
    # At the REML estimate, the whitened residuals have a variance of exactly 1.
    assert theirs.scale == pytest.approx(1, abs=1e-5)
    assert analysis.table.se[0] == pytest.approx(theirs.bse["C(visit)[4]:arm"], rel=1e-4)


def test_the_three_variances_agree_under_missing_at_random(normal_trial):
    # Two starts can end at two lesser maxima. Rubin's draws would use both, and the others one.
    options = {"models": ["ignorable"], "m": 150, "starts": None}
    rows = [
        analyse(normal_trial, variance=variance, **options).table.iloc[0]
        for variance in ("rubin", "jackknife", "bootstrap")
    ]
    assert abs(rows[0].estimate - rows[1].estimate) < 3 * rows[0].mc_error
    assert rows[1].estimate == pytest.approx(rows[2].estimate, abs=1e-3)
    assert [row.se for row in rows[1:]] == pytest.approx([rows[0].se] * 2, rel=0.15)


def test_the_ignorable_row_tracks_the_mmrm_on_normal_trials():
    """The model's own contrasts are about one standard error from it, with too narrow an interval."""
    tables = [
        analyse(
            trials.normal(np.random.default_rng(k)).data, models=["MMRM", "ignorable"], m=15
        ).table
        for k in range(8)
    ]
    (theirs, ours), (their_se, our_se) = np.array(
        [t[["estimate", "se"]].T for t in tables]
    ).transpose(1, 2, 0)
    assert np.sqrt(np.mean(((ours - theirs) / their_se) ** 2)) < 0.4
    assert np.mean(our_se / their_se) == pytest.approx(1, abs=0.08)


def test_the_joint_model_removes_the_bias_of_state_dependent_dropout():
    data, _, effect = trials.state_dependent(np.random.default_rng(0), 4000)
    table = analyse(data, models=["ignorable", "joint"], m=3).table.set_index("model")
    errors = (table.estimate - effect) / table.se
    assert errors["ignorable"] > 3 > abs(errors["joint"])


def test_sensitivity_the_tipping_point_and_the_trial_share_one_estimator(normal_trial):
    built = model(
        "y ~ arm", normal_trial, time="visit", family="gaussian", initial="1", transition="1"
    )
    options = {"adjust": ["base"], "m": 10, "seed": 1, "starts": 2}
    row = blm.sensitivity(built, "arm", models=["ignorable"], **options).table.iloc[0]
    tipping = blm.tipping_point(built.fit(**QUICK), "arm", [-3, 0, 3], **options)
    whole = analyse(normal_trial, models=["ignorable"], m=10, random=False).table.iloc[0]
    for other in (tipping.table.iloc[1], tipping.grid.iloc[4], whole):
        assert (other.estimate, other.se) == pytest.approx((row.estimate, row.se), abs=0.01)
    # ANCOVA is linear, so a shift moves the effect by the coefficient of the shifted dropouts.
    first = normal_trial.groupby("id").agg(
        arm=("arm", "max"), base=("base", "max"), S=("visit", "max")
    )
    slopes = [
        smf.ols(f"I(1.0 * (S < 4) * (arm == {a})) ~ arm + base", first).fit().params["arm"]
        for a in (1, 0)
    ]
    moved = tipping.grid[["delta", "reference_delta"]] @ slopes
    np.testing.assert_allclose(tipping.grid.estimate - moved, tipping.table.estimate[1])


def test_weights_are_copies(normal_trial):
    part = normal_trial[normal_trial.id < 80]
    copies = pd.concat([part.assign(id=2 * part.id + k) for k in (0, 1)])
    tables = [
        blm.sensitivity(
            model("y ~ arm", data, time="visit", family="gaussian", weights=weights),
            "arm", models=["complete cases", "MMRM", "ignorable"], m=5, **QUICK,
        ).table[["estimate", "se"]]
        for data, weights in ((part.assign(w=2), "w"), (copies, None))
    ]  # fmt: skip
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)


@pytest.mark.parametrize(("generator", "kind"), [("binary", "ratio"), ("counts", "difference")])
def test_other_families(generator, kind):
    data, family, _ = trials.GENERATORS[generator](np.random.default_rng(0), 120)
    data = data.assign(
        arm=np.where(data.id % 4 == 3, 2, data.arm), visit="Week " + (4 * data.visit).astype(str)
    )
    names = ["complete cases", "ignorable", "copy increments"]
    analysis = analyse(data, family=family, kind=kind, adjust=[], m=4, models=names)
    last = data[data.visit == "Week 16"].groupby("arm").y.mean()
    plain = last[1:] / last[0] if kind == "ratio" else last[1:] - last[0]
    np.testing.assert_allclose(analysis.table.estimate[:2], plain, rtol=1e-6)
    assert (
        analysis.table.drop(columns="shift").notna().all(axis=None)
        and analysis.table.arm.tolist() == [1, 2] * 3
    )
    assert analysis.tipping[1].table.estimate.is_monotonic_increasing


def test_the_report(analysis, tmp_path):
    blm.write_report(analysis, tmp_path / "trial.html")
    page = (tmp_path / "trial.html").read_text()
    assert re.findall("<h2[^>]*>(.*?)</h2>", page)[:6] == [
        "Primary result",
        "Estimand",
        "Disposition",
        "The effect at each visit",
        "Sensitivity to the missing responses",
        "Tipping point",
    ]
    assert (
        "The reference arm is arm = control" in page and "dropouts with arm = &lt;b&gt;drug" in page
    )
    assert "<b>" not in page and all(ROWS[name].label in page for name in ROWS if name not in NEEDS)


def test_the_descriptions_count_the_data(analysis, normal_trial):
    treated = normal_trial[normal_trial.arm == 1].groupby("visit").y
    assert analysis.dropout.query("arm == '<b>drug'").dropped_out.tolist() == list(
        86 - treated.count()
    )
    means = analysis.means.query("arm == '<b>drug'")
    np.testing.assert_allclose(means.observed, treated.mean())
    assert means.completed.iloc[0] == pytest.approx(means.observed.iloc[0])


def test_the_command_chooses_the_states(cli, normal_trial, tmp_path):
    normal_trial.to_csv(tmp_path / "trial.csv", index=False)
    flags = "--response y --subject id --time visit --by arm --adjust base --seed 1 --starts 2"
    more = ["--imputations", 3, "--models", "MMRM,ignorable", "--json"]
    result = json.loads(cli("trial", tmp_path / "trial.csv", *flags.split(), *more)[1])
    tried = pd.DataFrame(result["by_states"]).set_index("states")
    assert {2, 3, 4} <= set(tried.index) and result["states"] == tried.AIC.idxmin()
    assert [row["model"] for row in result["table"]] == ["MMRM", "ignorable"]
    assert result["table"][1]["estimate"] == pytest.approx(
        tried.estimate[result["states"]], abs=0.7
    )
    assert any("(arm + base) * occasion" in line for line in result["notes"])


def test_warnings_are_grouped():
    doubts = {"M1": ["1 of 20 runs.", "Odd."], "M2": ["1 of 30 runs."], "joint": ["Odd."]}
    assert grouped(doubts) == [
        "M1, M2 (with the figures of the first): 1 of 20 runs.",
        "M1, joint: Odd.",
    ]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"adjust": ["visit"]}, "not a baseline covariate"),
        (lambda d: d, {"adjust": ["bas"]}, "Did you mean 'base'"),
        (lambda d: d.assign(twin=2 * d.arm), {"adjust": ["twin"]}, "determines the arm"),
        (lambda d: d.assign(base=d.base.mask(d.id == 7)), {}, "missing for subject 7"),
        (lambda d: d[(d.arm == 0) | (d.visit < 4)], {"models": ["ignorable"]}, "cannot identify"),
        (lambda d: d, {"family": "bernoulli"}, 'pass family="gaussian"'),
        (lambda d: d, {"reference": "placebo"}, "Unknown value of arm"),
        (lambda d: d, {"bounds": (-99, 99), "variance": "jackknife"}, "bounds is not supported"),
        (lambda d: d, {"formula": "y ~ base"}, "does not have the arm"),
    ],
)
def test_mistakes_are_named(normal_trial, change, options, message):
    with pytest.raises(blm.InputError, match=message):
        analyse(change(normal_trial), **options)


def test_ordinary_layouts_give_the_same_answer(normal_trial):
    options = {"models": ["MMRM", "ignorable"], "m": 3}
    expected = analyse(normal_trial, **options).table.estimate
    baseline_rows = normal_trial[normal_trial.visit == 1].assign(visit=0, y=np.nan)
    stacked = pd.concat([baseline_rows, normal_trial.assign(base=np.nan)])
    for found in (
        analyse(stacked, **options),
        analyse(normal_trial, occasions=[1, 2, 3, 4, 5], occasion=4, **options),
        analyse(normal_trial.assign(ended=True), censored="ended", **options),
    ):
        np.testing.assert_allclose(found.table.estimate, expected, atol=1e-6)
    with pytest.raises(blm.InputError, match="Nobody is seen at visit 5"):
        analyse(normal_trial, occasions=[1, 2, 3, 4, 5])


def test_doubtful_rows_say_so(normal_trial):
    data = normal_trial.assign(arm=normal_trial.arm.map({0: "placebo", 1: "active"}))
    jumped = analyse(data, models=["jump to reference"], m=2)
    assert "move to arm = active, only because that sorts first" in " ".join(jumped.warnings)
    options = {"after_dropout": "copy_reference", "by": "arm", "reference": "placebo"}
    assert blm.impute(jumped.results["ignorable"], 2, **options).contrast("arm").index == ["active"]
    events = normal_trial.assign(y=(normal_trial.y > 0) & (normal_trial.arm == 0))
    separated = analyse(events, models=["complete cases"])
    assert separated.table.coef.isna().all() and "no events" in separated.warnings[0]
    fixed = normal_trial.assign(
        y=normal_trial.y.mask(normal_trial.visit == 2, 2 * normal_trial.base)
    )
    with pytest.raises(blm.InputError, match=r"without the rows of visit 2 \("):
        analyse(fixed, models=["MMRM"])


def test_an_adam_file_needs_no_preparation(cli, tmp_path):
    rows = write_adam(tmp_path / "adqs.xpt")
    flags = "--response CHG --subject USUBJID --time AVISITN --by TRTP --reference Placebo --adjust BASE"
    flags += " --states 2 --starts 2 --imputations 3 --seed 1 --json"
    result = json.loads(cli("trial", tmp_path / "adqs.xpt", *flags.split(), *ADAM_FLAGS)[1])
    columns = {"response": "CHG", "subject": "USUBJID", "time": "AVISITN", "by": "TRTP"}
    clean = analyse(rows, **columns, reference="Placebo", adjust=["BASE"], m=3)
    np.testing.assert_allclose(
        [row["estimate"] for row in result["table"]], clean.table.estimate, atol=1e-6
    )


def test_what_was_assumed_of_the_arm_is_kept(normal_trial):
    data = normal_trial.assign(arm=normal_trial.arm.map({0: "Placebo", 1: "Drug"}))
    with pytest.raises(blm.InputError, match="Placebo."):
        analyse(data.assign(arm=data.arm.mask(data.id == 0, "Placebo.")), models=["MMRM"])
