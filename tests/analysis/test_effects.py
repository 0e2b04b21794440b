import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayeslm as blm
from benchmarks.dropout_bias import true_mean
from tests.enumeration import Enumeration
from tests.panels import grid, markov_states, model


@pytest.fixture(scope="module")
def study():
    """Complete trajectories, with the response hidden once the high state has caused dropout."""
    rng = np.random.default_rng(0)
    frame = grid(500, 4, rng).assign(high=markov_states(500, 4, rng))
    frame["full"] = rng.normal(3 * frame.high + 0.6 * frame.arm + 0.5 * frame.x, 0.8)
    left = (
        pd.Series((rng.random(2000) < np.where(frame.high, 0.35, 0.05)) & (frame.t > 1))
        .groupby(frame.id)
        .cummax()
    )
    return frame.assign(y=frame.full.mask(left | (frame.t == 2) & (frame.id % 10 == 0)))


@pytest.fixture(scope="module")
def conditional(study):
    return model("y ~ x + arm", study, family="gaussian")


@pytest.fixture(scope="module", params=["ml", "map", "nuts"])
def joint(request, conditional):
    built = conditional.replace(hazard="1")
    return (
        built.sample(150, tune=150, chains=1, seed=1, starts=4)
        if request.param == "nuts"
        else built.fit(request.param, seed=1, starts=4)
    )


def test_predictions_and_means_match_enumeration(study):
    frame = study[study.id < 40]
    built = model("y ~ x + arm", frame, family="gaussian")
    fit = built.fit("map", seed=1, starts=4)
    naive = Enumeration(built, frame, fit.theta, {"y": "gaussian"}, states=2)
    given = []
    marginal = []
    for subject, rows in frame.groupby("id"):
        S, records = built.dropout_time[subject], rows.to_dict("records")
        table = naive.joint(subject, upto=4)
        chain = [{"S": S} | row for row in records]
        prior = {
            path: naive.choice("initial[{}]", chain[0], path[0], [1, 2])
            * np.prod([naive.move(path[:t], path[t], chain[t]) for t in (1, 2, 3)])
            for _, path in table
        }
        means = np.array(
            [
                [naive.eta("", row, j, 1) for row, j in zip(records, path, strict=True)]
                for path in prior
            ]
        )
        given += list(np.average(means, axis=0, weights=list(table.values())))
        marginal += list(np.average(means, axis=0, weights=list(prior.values())))
    np.testing.assert_allclose(blm.predict(fit).estimate, given, atol=1e-9)
    by_arm = frame.assign(mean=marginal).groupby(["arm", "t"])["mean"].mean()
    np.testing.assert_allclose(blm.marginal_means(fit, "arm").estimate, by_arm, atol=1e-9)
    np.testing.assert_allclose(blm.contrasts(fit, "arm").estimate, by_arm[1] - by_arm[0], atol=1e-9)
    np.testing.assert_allclose(
        blm.contrasts(fit, "arm", "ratio", reference=1).estimate, by_arm[0] / by_arm[1], atol=1e-9
    )


def test_the_joint_model_recovers_what_dropout_hid(study, joint):
    last, truth = blm.marginal_means(joint).iloc[-1], study.full[study.t == 4].mean()
    assert last.lower < truth < last.upper
    assert study.y[study.t == 4].mean() < last.lower - 0.2
    pooled = (
        blm.impute(joint, 30, seed=1)
        .pool(lambda frame: smf.ols("y ~ 1", frame[frame.t == 4]).fit())
        .iloc[0]
    )
    assert (pooled.estimate, pooled.se) == pytest.approx((last.estimate, last.se), abs=0.05)


def test_the_binary_scheme_too():
    fit = model(
        "y ~ x", blm.paper.joint_scheme(5000, 5, seed=1, complete=True), time="time", hazard="1"
    ).fit(seed=1, starts=4)
    last = blm.marginal_means(fit).iloc[-1]
    assert abs(last.estimate - true_mean()) < 3 * last.se < 0.04


@pytest.mark.slow
def test_intervals_include_the_sampling_of_covariates():
    rng = np.random.default_rng(0)
    frame = grid(400, 1, rng)
    frame["y"] = 3 * frame.x + rng.normal(size=400)
    built = model("y ~ x", frame, 1, family="gaussian")
    assert blm.marginal_means(built.fit()).se[0] == pytest.approx(frame.y.sem(), rel=0.01)
    assert blm.marginal_means(built.sample(seed=1, diagnose=False)).se[0] == pytest.approx(
        frame.y.sem(), rel=0.1
    )


def test_forecasts_new_subjects_and_new_values(study):
    fit = model("y ~ arm + t", study, family="gaussian").fit(seed=1, starts=4)
    ahead = blm.predict(fit, times=[5, 6])
    pd.testing.assert_frame_equal(ahead[ahead.t < 5].reset_index(drop=True), blm.predict(fit))
    assert (ahead.lower < ahead.estimate).all() and ahead.t.max() == 6
    np.testing.assert_allclose(
        blm.predict(fit, at={"arm": 1}).estimate - blm.predict(fit, at={"arm": 0}).estimate,
        fit.coef["arm"],
    )
    np.testing.assert_allclose(
        blm.predict(fit, study[study.id < 3]).estimate, blm.predict(fit).estimate[:12]
    )

    unseen = pd.DataFrame({"id": ["new"], "t": [1], "arm": [1]})
    first = fit.initial_probs.loc[3] @ fit.state_coef["Intercept"] + fit.coef.sum()
    assert blm.predict(fit, unseen.assign(S=3)).estimate[0] == pytest.approx(first)
    with pytest.raises(blm.InputError, match="Give it in a column S"):
        blm.predict(fit, unseen)


def test_an_unknown_covariate_after_dropout_is_not_invented(trial_fit):
    with pytest.warns(blm.FitWarning, match="'x' is needed but unknown"):
        means = blm.marginal_means(trial_fit, "arm")
    assert means.estimate.isna().tolist() == (means.t > 1).tolist()
    assert len(blm.marginal_means(trial_fit, "arm", at={"x": 0})) == 10


def test_imputations_keep_the_data_and_shift_only_the_chosen_dropouts(study, joint):
    plain, shifted = (
        blm.impute(joint, 2, seed=1, delta=delta, by="arm") for delta in (0, {1: 2.0})
    )
    first = plain[0]
    assert first.y.notna().all() and (first.imputed == study.y.isna()).all()
    assert (first.y == study.y)[~first.imputed].all() and (first.y != plain[1].y)[
        first.imputed
    ].all()
    after = study.t > study.t.where(study.y.notna()).groupby(study.id).transform("max")
    np.testing.assert_allclose(shifted[0].y - first.y, 2.0 * (after & (study.arm == 1)), atol=1e-9)
    assert plain.to_frame().groupby("imputation").size().to_dict() == {1: 2000, 2: 2000}


def test_rubins_rules_by_hand():
    row = blm.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).iloc[0]
    assert (row.estimate, row.se**2, row.df, row.missing_share) == pytest.approx(
        (2, 7 / 3, 2 * 1.75**2, 4 / 7)
    )
    assert blm.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0], df=10).df[0] == pytest.approx(
        1 / (1 / 6.125 + 13 / 110 * 7 / 3)
    )


def test_the_tipping_point_is_where_the_interval_meets_no_effect(joint):
    analysis = blm.tipping_point(
        joint, "arm", np.linspace(-2, 2, 17), m=20, seed=1, estimator="model"
    )
    at_tip = (
        blm.impute(joint, 20, seed=1, delta={1: analysis.tipping[-1]}, by="arm")
        .contrast("arm")
        .iloc[0]
    )
    assert at_tip.lower == pytest.approx(0, abs=0.005) and at_tip.p == pytest.approx(
        0.05, abs=0.005
    )
    assert analysis.table.estimate.is_monotonic_increasing and "changes at delta" in repr(analysis)


def test_a_pooled_risk_ratio_without_missing_data():
    rng = np.random.default_rng(0)
    frame = grid(300, 2, rng)
    frame["y"] = rng.binomial(1, expit(frame.arm - 0.5))
    row = blm.impute(model("y ~ arm", frame, 1).fit(), 3).contrast("arm", "ratio").iloc[0]
    risk = frame[frame.t == 2].groupby("arm").y.mean()
    assert row.estimate == pytest.approx(risk[1] / risk[0])
    assert row.se / row.estimate == pytest.approx(np.sqrt(((1 - risk) / risk / 149).sum()))


@pytest.mark.parametrize(
    "options", [{"method": "ml"}, {"method": "nuts", "draws": 60, "tune": 80, "chains": 1}], ids=str
)
def test_sensitivity(study, conditional, options):
    analysis = blm.sensitivity(conditional, "arm", seed=1, starts=4, m=20, **options)
    table, truth = analysis.table.set_index("model"), study[study.t == 4].groupby("arm").full.mean()
    assert list(table.index) == ["complete cases", "ignorable", "M2", "M1", "appendix", "joint"]
    assert table.drop(columns="shift").notna().all(axis=None)
    assert table["shift"].isna().tolist() == [True, True, False, False, False, False]
    assert table.subjects["complete cases"] == study.y[study.t == 4].count()
    assert abs(table.reference_mean["joint"] - truth[0]) < abs(
        table.reference_mean["complete cases"] - truth[0]
    )
    assert "cannot tell missing at random from missing not at random" in " ".join(
        repr(analysis).split()
    )


def test_a_model_that_cannot_be_fitted_keeps_its_row(study):
    with pytest.warns(blm.FitWarning, match="joint: could not be estimated. Nobody drops out"):
        analysis = blm.sensitivity(
            model("full ~ arm", study, family="gaussian"),
            "arm",
            models=["M1", "joint"],
            starts=2,
            m=2,
        )
    assert analysis.table.estimate.notna().tolist() == [True, False]


def test_the_commands(cli, study, tmp_path):
    data, saved = tmp_path / "study.csv", tmp_path / "joint.nc"
    study.assign(arm=study.arm.map({0: "control", 1: "drug"})).to_csv(data, index=False)
    flags = [
        "--formula",
        "y ~ x + arm",
        "--subject",
        "id",
        "--time",
        "t",
        "--family",
        "gaussian",
        "--states",
        2,
        "--starts",
        3,
        "--seed",
        1,
    ]
    assert (
        json.loads(
            cli("fit", data, *flags, "--hazard", "1", "--out", saved, "--bootstrap", 3, "--json")[1]
        )["bootstrap"]["failed"]
        == 0
    )
    fit = blm.load(saved)
    for command, expected in [
        (
            ["effects", "--by", "arm", "--contrast", "ratio", "--plot", tmp_path / "a.png"],
            blm.contrasts(fit, "arm", "ratio").estimate,
        ),
        (
            ["effects", "--at", "x=1", "--at", "arm=drug", "--times", "5"],
            blm.marginal_means(fit, at={"x": 1, "arm": "drug"}, times=[5]).estimate,
        ),
        (["predict", "--new", data], blm.predict(fit).estimate),
        (
            ["impute", "--imputations", 2, "--by", "arm", "--delta", "drug=-1"],
            blm.impute(fit, 2, delta={"drug": -1}, by="arm", seed=1).to_frame().y,
        ),
        (
            ["check", "--kind", "residuals", "--plot", tmp_path / "b.svg"],
            blm.pseudo_residuals(fit).residual,
        ),
    ]:
        np.testing.assert_allclose(
            pd.read_csv(io.StringIO(cli(command[0], saved, *command[1:])[1]))[expected.name],
            expected,
        )
    tipping = json.loads(
        cli(
            "tipping",
            saved,
            "--by",
            "arm",
            "--deltas",
            "-2,-1,0,1",
            "--imputations",
            5,
            "--json",
            "--plot",
            tmp_path / "c.pdf",
        )[1]
    )
    assert tipping["tipping"] == pytest.approx(
        blm.tipping_point(fit, "arm", [-2, -1, 0, 1], m=5, seed=1).tipping
    )
    out = cli(
        "sensitivity", data, *flags, "--by", "arm", "--imputations", 3, "--plot", tmp_path / "d.png"
    )[1]
    assert "arm drug against control" in out and "appendix" in out
    assert all(
        (tmp_path / name).stat().st_size > 3000 for name in ("a.png", "b.svg", "c.pdf", "d.png")
    )


def test_a_forecast_takes_every_step_up_to_its_time(study):
    fit = model("y ~ arm", study.assign(t=4 * study.t), family="gaussian").fit(seed=1, starts=2)
    assert blm.marginal_means(fit, times=[28]).equals(blm.marginal_means(fit, times=[20, 24, 28]))
    with pytest.raises(blm.InputError, match="4 apart"):
        blm.marginal_means(fit, times=[22])
    with pytest.raises(blm.InputError, match="position of the last occasion, not its time"):
        blm.predict(fit, pd.DataFrame({"id": [1], "t": [4], "arm": [1], "S": [16]}))


def test_new_rows_are_numbered_as_in_fitting(study):
    fit = model("y ~ arm", study, family="gaussian", occasions="sequence").fit(seed=1, starts=2)
    np.testing.assert_allclose(blm.predict(fit, study).estimate, blm.predict(fit).estimate)


def test_copies_of_a_subject_get_their_own_paths(study):
    frame = study[study.id < 60].assign(y=lambda f: f.y.round() / 4 + f.x, w=9)
    copied = pd.concat([frame.assign(id=frame.id + 100 * k) for k in range(9)])
    fits = [
        model("y ~ 1", f, family="gaussian", weights=w).fit(seed=1, starts=5)
        for f, w in ((frame, "w"), (copied, None))
    ]
    widths = [(table.upper - table.lower).mean() for table in (fit.occupancy(300) for fit in fits)]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)


def test_the_coefficient_of_a_dose_is_scaled_to_the_contrast(study):
    built = model("y ~ dose", study.assign(dose=study.id % 3 * 10), family="gaussian")
    analysis = blm.sensitivity(built, "dose", models=["M2"], estimator="model", seed=1, starts=2)
    np.testing.assert_allclose(
        analysis.table.coef, analysis.results["M2"].coef["dose"] * np.array([10, 20])
    )


def test_a_series_of_deltas_goes_by_its_labels(conditional):
    fit = conditional.fit(seed=1, starts=2)
    frames = [
        blm.impute(fit, 1, by="arm", delta=d, seed=1)[0] for d in ({1: 2}, pd.Series({1: 2, 0: 0}))
    ]
    assert frames[0].equals(frames[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, built: blm.predict(fit, times="Week 6"), "after the last occasion"),
        (lambda fit, built: blm.predict(built), "what fit"),
        (lambda fit, built: blm.sensitivity(fit, "arm"), "must be a LatentMarkov"),
        (lambda fit, built: blm.compare([fit]), "must be a dict"),
        (lambda fit, built: blm.impute(fit, delta=[1, 2], by="arm"), "delta must be"),
        (lambda fit, built: blm.impute(fit, 2).pool(lambda frame: 1.0), "standard errors"),
        (lambda fit, built: blm.marginal_means(fit, at={"arm": [0, 1]}), "one value"),
        (lambda fit, built: blm.plots.forest(fit), "what sensitivity returns"),
        (lambda fit, built: fit.optimum(9), "row of optima"),
    ],
)
def test_ordinary_mistakes(trial, call, message):
    built = model("y ~ arm", trial.assign(t="Week " + (4 * trial.t).astype(str)), family="gaussian")
    with pytest.raises(blm.InputError, match=message):
        call(built.fit(seed=1, starts=1), built)
