import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import bayeslm as blm
from bayeslm.analysis.imputation.ancova import analyse_arms
from bayeslm.families import FAMILIES, make_family
from tests.panels import grid, markov_states, model, responses

RUN = {"seed": 1, "starts": 3}


def two_arms(family, n=240, seed=0):
    """The arm acts on the states and on the response. A third leave after visit 2, at random."""
    rng = np.random.default_rng(seed)
    frame = grid(n, 4, rng)
    high = markov_states(n, 4, rng) | (frame.arm * (rng.random(n) < 0.4).repeat(4))
    eta = 2 * high - 1.5 + 0.3 * frame.arm * frame.t
    frame["y"] = {
        "gaussian": lambda: rng.normal(eta, 0.7),
        "bernoulli": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=4 * n), [-1, 0.5, 2]) + 1,
    }[family]()
    return frame[(frame.id % 3 > 0) | (frame.t <= 2)]


def arm_fit(family):
    built = model(
        "y ~ arm * C(t)", two_arms(family), family=family, initial="arm", transition="arm"
    )
    return built.fit("map", **RUN)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "categorical"])
def test_a_quantile_inverts_the_distribution_function(name):
    rng = np.random.default_rng(0)
    family = make_family(name).learn(pd.Series(responses(name, rng, 40)))
    trials = np.full(200, 6.0 if family.has_trials else 1.0)
    given = rng.normal(size=(1, 200)), rng.normal(size=(len(family.extra_labels), 200)) / 2, trials
    u = rng.random(200)
    y = family.quantile(u, *given)
    if family.discrete:
        assert (family.cdf(y - 1, *given) < u).all() and (u <= family.cdf(y, *given)).all()
    else:
        np.testing.assert_allclose(family.cdf(y, *given), u, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson", "ordinal"])
def test_reference_based_means_follow_their_definitions(family):
    """Dropout is completely at random, so the dropouts' imputed mean is a marginal mean."""
    fit = arm_fit(family)
    means = blm.marginal_means(fit, "arm").set_index(["arm", "t"]).estimate
    found, options = {}, {"by": "arm", "seed": 1}
    for rule in ("model", "jump_to_reference", "copy_increments"):
        stacked = blm.impute(fit, 40, after_dropout=rule, **options).to_frame()
        found[rule] = stacked[stacked.imputed & (stacked.t == 4)].groupby("arm").y.mean()
    gap = means[1, 4] - means[0, 4]
    assert (
        len({round(by_arm[0], 9) for by_arm in found.values()}) == 1
    )  # The reference is as it was.
    lost = {rule: (found["model"][1] - by_arm[1]) / gap for rule, by_arm in found.items()}
    assert lost["jump_to_reference"] == pytest.approx(1, abs=0.15)
    assert 0.1 < lost["copy_increments"] < 0.8
    if family == "gaussian":
        kept = (means[1, 2] - means[0, 2]) / gap
        assert lost["copy_increments"] == pytest.approx(1 - kept, abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_copy_reference_is_the_prediction_for_a_reference_subject(family):
    fit, frame = arm_fit(family), two_arms(family)
    as_controls = blm.predict(fit, frame.assign(arm=0)).estimate
    completed = blm.impute(fit, 100, after_dropout="copy_reference", by="arm", seed=1)
    moved = completed[0].imputed & (completed[0].arm == 1)
    mean = np.mean([each.y for each in completed], axis=0)
    own = blm.predict(fit).estimate
    assert abs((mean - as_controls)[moved].mean()) < 0.15 * (own - as_controls)[moved].mean()


def test_imputations_carry_the_doubt_about_the_parameters():
    """With 20 of 400 seen, nearly all the variance of the mean is that of the parameters."""
    rng = np.random.default_rng(0)
    frame = grid(400, 2, rng).assign(y=rng.normal(size=800))
    frame = frame[(frame.t == 1) | (frame.id < 20)]
    fit = model("y ~ C(t)", frame, 1, family="gaussian").fit()
    pooled = blm.impute(fit, 200, seed=1).pool(
        lambda f: (f.y[f.t == 2].mean(), f.y[f.t == 2].sem())
    )
    assert pooled.se[0] == pytest.approx(frame.y[frame.t == 2].sem(), rel=0.2)


def test_imputations_are_proper_on_the_boundary():
    """Nobody changes state, so the transition logits are infinite."""
    rng = np.random.default_rng(0)
    frame = grid(300, 4, rng)
    frame["y"] = 4 * (frame.id % 5 < 2) + rng.normal(size=1200)
    seen = frame[(frame.t < 3) | (frame.id % 2 == 0) | (frame.id % 5 >= 2)]
    fit = model("y ~ 1", seen, family="gaussian", initial="1", transition="1").fit(**RUN)
    assert any("boundary" in warning for warning in fit.warnings)
    stacked = blm.impute(fit, 50, seed=1).to_frame()
    by_set = stacked[stacked.imputed].groupby("imputation").y.mean()
    assert (
        by_set.mean() == pytest.approx(seen.y[seen.id % 5 < 2].mean(), abs=0.1)
        and by_set.min() > 3.5
    )


def test_delta_goes_by_visit_and_spares_the_censored():
    frame = two_arms("gaussian").assign(ended=lambda f: f.id % 6 == 3)
    fit = model("y ~ arm", frame, family="gaussian", hazard="1", censored="ended").fit("map", **RUN)
    plain = blm.impute(fit, 1, seed=1)
    first = plain[0]
    dropouts = first.imputed & (first.id % 6 == 0)
    assert dropouts.any() and (first.imputed & ~dropouts).any()
    np.testing.assert_allclose(plain.shifted(2.0)[0].y - first.y, 2 * dropouts, atol=1e-9)
    by_visit = plain.shifted({0: {3: 1.0, 4: 5.0}}, "arm")[0].y - first.y
    np.testing.assert_allclose(by_visit, dropouts * first.t.map({3: 1, 4: 5}).fillna(0), atol=1e-9)
    # All the treated who end early are censored, so no rule may touch them.
    moved = blm.impute(fit, 1, seed=1, after_dropout="jump_to_reference", by="arm")[0]
    assert moved.y.equals(first.y)
    tipping = blm.tipping_point(fit, "arm", [-5, 5], m=3, **RUN)
    assert tipping.table.estimate.nunique() == 1 and tipping.grid.estimate.nunique() == 2


def test_bounds_truncate_and_do_not_pile_up():
    rng = np.random.default_rng(0)
    frame = grid(2000, 2, rng).assign(y=rng.uniform(0, 1, 4000))
    fit = model("y ~ 1", frame[(frame.t == 1) | (frame.id < 1000)], 1, family="gaussian").fit()
    drawn = blm.impute(fit, 1, bounds=(0, 1), delta=0.3, seed=1)[0].query("imputed").y
    mean, sd = fit.theta[0] + 0.3, np.exp(fit.theta[1])
    assert (
        stats.kstest(drawn, stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd).cdf).pvalue
        > 0.01
    )
    with pytest.raises(blm.InputError, match="not within the bounds"):
        blm.impute(fit, bounds=(0.5, None))


def test_completed_frames_keep_the_other_columns():
    frame = two_arms("gaussian", 30).assign(site=lambda f: "s" + (f.id % 4).astype(str))
    fit = model("y ~ arm", frame.sample(frac=1, random_state=0), 1, family="gaussian").fit()
    completed = blm.impute(fit, 1)[0]
    assert (completed.site == "s" + (completed.id % 4).astype(str)).all()
    np.testing.assert_array_equal(completed.x[~completed.imputed], frame.x)
    assert completed.x[completed.imputed].isna().all()


def test_pooling_uses_the_degrees_of_freedom_of_the_analysis():
    rng = np.random.default_rng(0)
    frame = grid(8, 1, rng).assign(y=rng.normal(size=8))
    completed = blm.impute(model("y ~ arm + x", frame, 1, family="gaussian").fit(), 3)
    own = smf.ols("y ~ arm + x", frame).fit()
    by_function = completed.pool(lambda f: smf.ols("y ~ arm + x", f).fit()).loc["arm"]
    for row in (by_function, completed.contrast("arm", adjust=["x"]).iloc[0]):
        assert (row.estimate, row.se) == pytest.approx((own.params["arm"], own.bse["arm"]))
        assert row.df == pytest.approx(5 * 6 / 8)  # Barnard and Rubin's, with nothing missing


def test_pooling_goes_by_name():
    estimates, errors = pd.DataFrame({"a": [1, 2.0], "b": [1, 2.0]}), {"b": [5, 5], "a": [0, 0]}
    assert blm.pool(estimates, errors).se["a"] == pytest.approx(np.sqrt(0.75))
    with pytest.raises(blm.InputError, match="same names"):
        blm.pool(estimates, {"a": [1, 1], "c": [1, 1]})
    frame = two_arms("ordinal", 60)
    completed = blm.impute(model("y ~ arm", frame, 1, family="categorical").fit(), 2, seed=1)
    pooled = completed.pool(lambda f: smf.mnlogit("y ~ arm", f).fit(disp=0))
    each = [smf.mnlogit("y ~ arm", f).fit(disp=0).params.loc["arm", 2] for f in completed]
    assert pooled.estimate[2, "arm"] == pytest.approx(np.mean(each))


def test_monte_carlo_errors_are_the_spread_over_reruns():
    rng = np.random.default_rng(0)
    pooled = blm.pool(rng.normal(2, 0.6, (40, 3000)), rng.uniform(0.8, 1.2, (40, 3000)), df=100)
    for figure, error in (("estimate", "mc_error"), ("se", "se_mc_error"), ("p", "p_mc_error")):
        assert np.sqrt((pooled[error] ** 2).mean()) == pytest.approx(pooled[figure].std(), rel=0.06)


@pytest.mark.parametrize("link", ["logit", "log"])
def test_a_standardised_glm_and_its_error(link):
    rng, n = np.random.default_rng(0), 300
    arms, x = np.eye(2, dtype=bool)[np.arange(n) % 2], rng.normal(size=(1000, n))

    def draw(x):
        eta = 1.2 * x + arms[:, 1] - 0.5
        return (
            rng.binomial(1, expit(eta))
            if link == "logit"
            else rng.poisson(np.exp(eta / 2) * rng.gamma(2, 0.5, n))
        )

    ys = [draw(row) for row in x]
    found = [
        analyse_arms(y[None] * 1.0, np.ones(n), arms, z[:, None], link)
        for y, z in zip(ys, x, strict=True)
    ]
    family = sm.families.Binomial() if link == "logit" else sm.families.Poisson()
    theirs = sm.GLM(ys[0], np.column_stack([arms, x[0]]), family).fit()
    means = [
        theirs.predict(np.column_stack([np.tile(arm, (n, 1)), x[0]])).mean() for arm in np.eye(2)
    ]
    np.testing.assert_allclose(found[0].means[0], means, rtol=1e-6)
    variances = [each.covariance[0] @ [-1, 1] @ [-1, 1] for each in found]
    assert np.mean(variances) == pytest.approx(
        np.var([np.diff(each.means) for each in found]), rel=0.1
    )
