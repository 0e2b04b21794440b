"""The MMRM on plain arrays, against dense algebra and R's mmrm."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy import linalg, stats

from bayeslm.analysis.mmrm.covariances import COVARIANCES
from bayeslm.analysis.mmrm.fitting import Freedom, fit_mmrm
from bayeslm.errors import InputError


def small_trial(seed, n=40, visits=4):
    """Responses with gaps and dropout, and a design with a covariate that changes over time."""
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    y = rng.normal(size=(n, 1)) + rng.normal(size=(n, visits)) * np.linspace(1, 2, visits)
    y[rng.random(y.shape) < 0.2] = np.nan
    by_visit = np.broadcast_to(np.eye(visits), (n, visits, visits))
    changing = rng.normal(size=(n, visits, 1))
    return y, np.concatenate([by_visit, by_visit * arm[:, None, None], changing], axis=2), arm


def dense(y, design, covariances, groups):
    """The restricted deviance, the coefficients and their covariance, from one large matrix."""
    seen = ~np.isnan(y)
    sigma = linalg.block_diag(*covariances[groups])[np.ix_(seen.ravel(), seen.ravel())]
    x = design[seen]
    covariance = np.linalg.inv(x.T @ np.linalg.solve(sigma, x))
    coef = covariance @ x.T @ np.linalg.solve(sigma, y[seen])
    deviance = -2 * stats.multivariate_normal(x @ coef, sigma).logpdf(y[seen])
    return deviance - np.linalg.slogdet(2 * np.pi * covariance)[1], coef, covariance


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("by_arm", [False, True])
def test_the_fit_is_the_minimum_of_the_dense_deviance(name, by_arm):
    y, design, arm = small_trial(0)
    groups = arm if by_arm else 0 * arm
    fit = fit_mmrm(y, design, np.ones(len(y)), [name], groups)
    deviance, coef, covariance = dense(y, design, fit.covariances, groups)
    assert fit.deviance == pytest.approx(deviance)
    np.testing.assert_allclose(fit.coef, coef, atol=1e-9)
    np.testing.assert_allclose(fit.covariance_of(np.eye(len(coef))), covariance, atol=1e-9)
    rng = np.random.default_rng(1)
    estimate = fit._point.parameters
    for step in rng.normal(0, 1e-3, (3, *estimate.shape)):
        for moved in (estimate + step, estimate - step):
            assert dense(y, design, fit.structure.matrix(moved), groups)[0] > deviance


def test_complete_data_give_the_t_test():
    y, design, arm = small_trial(1)
    y = np.nan_to_num(y, nan=0.5)
    fit = fit_mmrm(y, design[..., :-1], np.ones(len(y)))
    contrast = np.eye(8)[-1]
    theirs = stats.ttest_ind(y[arm == 1, -1], y[arm == 0, -1])
    se = np.sqrt(fit.covariance_of(contrast[None], Freedom.KENWARD_ROGER)[0, 0])
    assert contrast @ fit.coef / se == pytest.approx(theirs.statistic, rel=1e-5)
    assert fit.degrees_of_freedom(contrast) == pytest.approx(38, rel=1e-5)
    welch = stats.ttest_ind(y[arm == 1, -1], y[arm == 0, -1], equal_var=False)
    by_arm = fit_mmrm(y, design[..., :-1], np.ones(len(y)), groups=arm)
    assert by_arm.degrees_of_freedom(contrast) == pytest.approx(welch.df, rel=1e-5)


@pytest.mark.parametrize("outlier", [99.0, 9999.0])
def test_an_outlier_does_not_make_the_covariance_singular(outlier):
    for seed in range(5):
        y, design, _ = small_trial(seed, 120)
        y[0] = [outlier, np.nan, np.nan, np.nan]
        fit = fit_mmrm(y, design, np.ones(len(y)))
        assert np.nanargmax(fit.innovations()) == 0


def test_the_structures_are_tried_in_order():
    y, design, _ = small_trial(2)
    y[:, 3] = y[:, 0] + y[:, 1]
    fit = fit_mmrm(y, design[..., :-1], np.ones(len(y)), ["us", "ar1h", "cs"])
    assert (fit.failed, fit.structure.name) == (["us"], "ar1h")
    with pytest.raises(InputError, match="covariance us, which becomes singular"):
        fit_mmrm(y, design[..., :-1], np.ones(len(y)))


def test_a_refit_is_a_fit_to_copies_of_the_subjects():
    y, design, _ = small_trial(3)
    counts = np.arange(len(y)) % 3
    refit = fit_mmrm(y, design, np.ones(len(y))).refits(counts[None])
    copied = fit_mmrm(y.repeat(counts, 0), design.repeat(counts, 0), np.ones(counts.sum()))
    np.testing.assert_allclose(refit.coef[0], copied.coef, atol=1e-4)
    np.testing.assert_allclose(refit.covariances[0], copied.covariances, atol=1e-3)


def test_a_mean_that_rests_on_one_subject_is_drawn_as_widely_as_its_error():
    y, design, arm = small_trial(4, 200)
    y[np.flatnonzero((arm == 1) & ~np.isnan(y[:, 3]))[1:], 3] = np.nan
    fit = fit_mmrm(y, design, np.ones(len(y)))
    drawn = fit.draws(1000, np.random.default_rng(0)).coef[:, 7]
    assert drawn.var() == pytest.approx(fit.covariance_of(np.eye(9)[7:8])[0, 0], rel=0.15)


def test_an_empty_cell_leaves_the_other_contrasts_estimable():
    y, design, arm = small_trial(5)
    y[arm == 1, 2] = np.nan
    estimable = fit_mmrm(y, design, np.ones(len(y))).is_estimable(np.eye(9))
    assert np.flatnonzero(~estimable).tolist() == [6]


@pytest.mark.parametrize(
    ("name", "by_arm", "freedom", "expected"),
    [
        ("us", False, "satterthwaite", (-0.74097, 2.17356, 65.468, 1849.6651)),
        ("us", False, "kenward-roger", (-0.74097, 2.20264, 65.468, 1849.6651)),
        ("us", True, "satterthwaite", (-1.64653, 2.14622, 57.626, 1837.1159)),
        ("toeph", False, "satterthwaite", (-0.74586, 2.14494, 68.631, 1851.8750)),
        ("ar1h", False, "satterthwaite", (-2.10264, 2.19141, 65.311, 1863.4641)),
        ("cs", False, "satterthwaite", (-0.24530, 2.21589, 196.483, 1855.7132)),
    ],
)
def test_beat_the_blues_against_r(real, name, by_arm, freedom, expected):
    data = real("btheb").assign(treated=lambda d: 1.0 * (d.treatment == "BtheB"))
    matrix = pd.DataFrame(model_matrix("(treated + base) * C(month) + drug + length", data))
    contrast = 1.0 * matrix.columns.isin(["treated", "treated:C(month)[T.8]"])
    groups = data.treated[::4].to_numpy(int) if by_arm else None
    y = data.bdi.to_numpy().reshape(100, 4)
    fit = fit_mmrm(y, matrix.to_numpy(float).reshape(100, 4, -1), np.ones(100), [name], groups)
    se = np.sqrt(fit.covariance_of(contrast[None], Freedom(freedom))[0, 0])
    assert (contrast @ fit.coef, se) == pytest.approx(expected[:2], abs=5e-4)
    assert fit.degrees_of_freedom(contrast) == pytest.approx(expected[2], abs=0.02)
    assert fit.deviance == pytest.approx(expected[3], abs=1e-3)
