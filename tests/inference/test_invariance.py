"""One model, written down in different ways, gives one answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeslm as blm
from tests.panels import gaussian_trial, grid, markov_states, model

FORMULA, METHODS = "y ~ arm * year + x * site", ["ml", "map"]


def panel(seed=0):
    rng = np.random.default_rng(seed)
    frame = gaussian_trial(80, 4, seed)
    site, copies = rng.choice(list("abc"), 80), rng.integers(1, 4, 80)
    return frame.assign(
        y=frame.y + 0.6 * frame.arm * frame.t, year=frame.t, site=site[frame.id], w=copies[frame.id]
    )


def as_copies(frame):
    copies = frame.loc[frame.index.repeat(frame.w)]
    return copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount()).reset_index()


def answer(frame, method, formula=FORMULA, **options):
    options = {"family": "gaussian", "transition": "x"} | options
    built = model(formula, frame, **options)
    if method == "nuts":
        result = built.sample(400, tune=300, chains=2, seed=1, starts=4, workers=1, diagnose=False)
    else:
        result = built.fit(method, seed=1, starts=6)
    means = result.probabilities("response")[["estimate", "se"]].to_numpy()
    return result, means


def effect(result, term="arm:year"):
    return result.estimates().loc[term, ["estimate", "se"]].to_numpy(float)


def fitted(result):
    at = {"x": result.structure.panel.rows.x.mean()}
    return blm.contrasts(result, "arm", at=at)[["estimate", "se"]].to_numpy()


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(
    origin=st.sampled_from([2014.0, -300.0, 1e5]),
    unit=st.sampled_from([1.0, 365.25, -1e-3]),
    seed=st.integers(0, 50),
)
def test_origins_and_units_change_nothing(method, origin, unit, seed):
    frame = panel(seed)
    moved = frame.assign(year=(frame.year + origin) * unit, x=(frame.x - origin) / unit)
    (one, means), (other, other_means) = answer(frame, method), answer(moved, method)
    assert other.loglik == pytest.approx(one.loglik, abs=1e-4)
    np.testing.assert_allclose(effect(other) * [unit, abs(unit)], effect(one), rtol=1e-3)
    np.testing.assert_allclose(other_means, means, rtol=1e-3)
    np.testing.assert_allclose(fitted(other), fitted(one), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_renaming_levels_changes_nothing(method):
    frame = panel()
    renamed = frame.assign(site=frame.site.map({"a": "z", "b": "y", "c": "a"}))
    (one, means), (other, other_means) = answer(frame, method), answer(renamed, method)
    np.testing.assert_allclose(effect(other), effect(one), rtol=1e-4)
    np.testing.assert_allclose(other_means, means, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_renaming_categories_and_reordering_responses_changes_nothing(method):
    frame = panel()
    noisy = frame.y + np.random.default_rng(1).normal(0, 2, len(frame))
    frame["u"] = np.array(list("pqr"))[pd.qcut(noisy, 3, labels=False)]
    renamed = frame.assign(u=frame.u.replace({"p": "z"}))
    one = answer(frame, method, ["y ~ arm * year", "u ~ x"], family=["gaussian", "categorical"])[0]
    other = answer(
        renamed, method, ["u ~ x", "y ~ arm * year"], family=["categorical", "gaussian"]
    )[0]
    np.testing.assert_allclose(effect(other, "y~arm:year"), effect(one, "y~arm:year"), rtol=1e-4)
    ours, theirs = (r.probabilities("response") for r in (one, other))
    np.testing.assert_allclose(
        *(
            np.sort(t[t.category == c][["estimate", "se"]], axis=0)
            for t, c in ((ours, "p"), (theirs, "z"))
        ),
        rtol=1e-3,
    )


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**31))
def test_row_order_and_ids_change_no_digit(method, seed):
    frame, rng = panel(), np.random.default_rng(seed)
    names = np.array([f"s{number}" for number in rng.permutation(80)])
    shuffled = frame.assign(id=names[frame.id]).sample(frac=1, random_state=rng)
    one, other = answer(frame, method)[0], answer(shuffled, method)[0]
    np.testing.assert_array_equal(one.theta, other.theta)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_weights_are_copies(method, family):
    frame, formula = panel(), "y ~ arm * year + bs(x, df=4)"
    one, means = answer(frame, method, formula, weights="w", family=family)
    other, other_means = answer(as_copies(frame), method, formula, family=family)
    np.testing.assert_allclose(one.coef, other.coef, rtol=1e-5)
    np.testing.assert_allclose(one.se, other.se, rtol=1e-4)
    np.testing.assert_allclose(means, other_means, rtol=1e-4)
    assert one.criteria == pytest.approx(other.criteria)
    assert len(blm.pseudo_residuals(one)) == len(blm.pseudo_residuals(other))
    np.testing.assert_allclose(*(blm.predictive_check(r, 2).observed for r in (one, other)))


def test_the_posterior_does_not_depend_on_the_coding():
    frame = panel()
    recoded = as_copies(frame.assign(year=frame.year + 2014, x=100 * frame.x - 7))
    one, other = answer(frame, "nuts", weights="w")[0], answer(recoded, "nuts")[0]
    (mean, sd), (other_mean, other_sd) = effect(one), effect(other)
    # Four Monte Carlo errors of a difference, at an effective sample size of 400.
    assert abs(mean - other_mean) < 4 * sd * np.sqrt(2 / 400)
    assert other_sd == pytest.approx(sd, rel=4 / np.sqrt(400))


def test_a_prior_that_moves_a_coefficient_says_so():
    rng = np.random.default_rng(0)
    frame = grid(30, 2, rng)
    frame["y"] = 1 * (frame.x > 0)
    separated = model("y ~ x", frame, 1).fit("map")
    assert any("default priors move the mode of x" in w for w in separated.warnings)
    assert not any("default priors" in w for w in answer(panel(), "map")[0].warnings)


def test_classes_that_only_a_later_response_separates_keep_their_labels():
    rng = np.random.default_rng(0)
    frame, group = grid(120, 4, rng), rng.integers(2, size=120).repeat(4)
    frame["y"] = 4 * markov_states(120, 4, rng) + rng.normal(size=480)
    frame["u"] = 8 * group + rng.normal(size=480)
    built = model(["y ~ 1", "u ~ 1"], frame, family="gaussian", classes=2, membership="1")
    posterior = built.sample(200, tune=200, chains=2, seed=1, starts=8, workers=1, diagnose=False)
    bootstrap = built.fit(seed=1, starts=8).bootstrap(12, seed=1, workers=1)
    for table in (posterior.estimates(), bootstrap.estimates()):
        assert table.se["u~class[1]"] == pytest.approx(2 / np.sqrt(480), rel=0.5)


def test_a_rare_state_is_matched_in_a_large_panel():
    from bayeslm.assembly.ordering import renumber
    from bayeslm.inference.matching import align

    rng = np.random.default_rng(0)
    frame = grid(6000, 3, rng)
    frame["y"] = rng.normal(size=len(frame)) + 9 * (frame.id == 7) - 9 * (frame.id == 11)
    built = model("y ~ 1", frame, 3, family="gaussian", initial="1", transition=None)
    parameters = built.structure.parameters
    truth = {"state_coef": [-9, 0, 9], "sd": 1, "initial_coef": [0, 8]}
    values = parameters.values(built.pack(truth))
    swapped = renumber(parameters, values[None], np.array([[2, 1, 0]]), np.zeros((1, 1), int))[0]
    np.testing.assert_allclose(align(parameters, built.structure.problem, swapped, values), values)


def test_the_order_of_cd4s_rows_does_not_pick_the_maximum(real):
    frame = real("cd4")[:600]
    versions = frame, frame[::-1], frame.assign(id=frame.id.map("p{}".format))
    fits = [
        model("lcount ~ years + packs", rows, time="visit", family="gaussian").fit(seed=0)
        for rows in versions
    ]
    assert [fit.loglik for fit in fits] == pytest.approx([fits[0].loglik] * 3, abs=1e-8)
