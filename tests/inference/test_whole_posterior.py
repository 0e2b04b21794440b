"""A posterior that hides nothing: its modes, a user's own variables and codes, and its draws."""

import json

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm import compat
from bayeslm.bayes.observed import trajectories_of
from bayeslm.errors import codes_of
from bayeslm.inference.sampling import with_nutpie, with_pymc
from bayeslm.inference.sampling.nuts import NutsSettings
from bayeslm.running.progress import SharedCounter
from tests.inference.test_maxima import QUIET, long_frame, mirrored_classes
from tests.panels import gaussian_trial, model


def own_draws(built, thetas, **variables):
    """What pm.sample would return, for chosen draws (chains, draws, parameters)."""
    theta = (("chain", "draw", "bayeslm_parameter"), thetas)
    coords = {"bayeslm_parameter": built.parameter_names}
    return compat.inference_data(
        {"posterior": xr.Dataset({"bayeslm_theta": theta, **variables}, coords)}
    )


@pytest.fixture(scope="module")
def two_modes():
    built = mirrored_classes()
    return built, built.sample(400, tune=200, chains=2, starts=12, **QUIET)


def test_modes_of_equal_height_share_the_draws(two_modes):
    _, posterior = two_modes
    upper = posterior.idata["posterior"]["state_coef"].sum(["state", "varying_term"]) > 0
    assert float(upper.mean()) == pytest.approx(0.5, abs=0.07)
    assert "several_modes" in codes_of(posterior.warnings)


def test_criteria_never_come_from_between_the_modes(two_modes):
    built, posterior = two_modes
    best = built.fit(starts=12, **QUIET)
    assert built.log_likelihood_function()(posterior.theta)[0] < best.loglik - 5
    # With a user's own draws, no search has listed the modes.
    for result in (posterior, built.posterior(own_draws(built, posterior.sample.theta))):
        assert best.loglik - 0.5 < result.loglik <= best.loglik
        assert result.criteria["BIC"] == pytest.approx(best.criteria["BIC"], abs=1)
        assert "between modes" in str(result.summary())


def test_with_one_mode_they_come_from_the_mean(trial_model, trial_posterior):
    at_mean = trial_model.log_likelihood_function()(trial_posterior.theta)[0]
    assert trial_posterior.loglik == pytest.approx(at_mean)


def test_a_users_own_variables_are_summarised_diagnosed_and_saved(uncompiled, tmp_path):
    built = model("y ~ x + arm", gaussian_trial(30, 3), 1, family="gaussian")
    with pm.Model(coords={"term": ["first", "second"]}) as own, pm.Model("panel"):
        tau = pm.HalfNormal("tau", 1)
        built.observe(coef=tau * pm.Normal("z", dims="term"), engine="fused")
    idata = pm.sample(
        15, tune=15, chains=1, model=own, random_seed=1, progressbar=False, nuts_sampler="pymc"
    )
    posterior = built.posterior(idata)
    posterior.save(tmp_path / "own.nc")
    tau = compat.group(idata, "posterior")["panel::tau"].to_numpy()
    names = {"panel::tau", "panel::z[first]", "panel::z[second]"}
    for result in (posterior, blm.load(tmp_path / "own.nc")):
        assert set(result.own_variables.index) == names
        assert result.own_variables.estimate["panel::tau"] == pytest.approx(tau.mean())
        assert result.diagnostics.r_hat[list(names)].notna().all()
        assert "panel::tau" in str(result.summary())
        assert set(json.loads(json.dumps(result.to_dict()))["own_variables"]) == names
        kept = compat.group(result.idata, "posterior")
        np.testing.assert_array_equal(kept["panel::tau"], tau)
        # The user's "term" is not the model's, and neither may disturb the other.
        assert kept["coef"].shape == kept["panel::z"].shape == (1, 15, 2)


def test_a_stuck_own_variable_is_warned_of(trial_model, trial_posterior):
    thetas = trial_posterior.sample.theta[:, :100]
    stuck = np.random.default_rng(0).normal(np.arange(4)[:, None], 0.1, (4, 100))
    posterior = trial_model.posterior(own_draws(trial_model, thetas, x=(("chain", "draw"), stuck)))
    assert not posterior.converged and posterior.diagnostics.r_hat.idxmax() == "own_x"
    assert posterior.diagnostics.r_hat["x"] < 1.1


@pytest.mark.parametrize(
    ("family", "scores"), [("ordinal", [1, 2, 3]), ("categorical", [-1, 0.5, 7])]
)
def test_responses_keep_the_users_numbers(family, scores, uncompiled):
    frame = long_frame(np.random.default_rng(0).choice(scores, (20, 3)))
    built = model("y ~ 1", frame, 1, family=family)
    idata = built.sample(20, tune=20, chains=1, diagnose=False, **QUIET).idata
    np.testing.assert_array_equal(idata["observed_data"]["y"], frame.y)
    np.testing.assert_array_equal(idata["observed_data"]["y_total"], frame.groupby("id").y.sum())
    assert np.unique(idata["posterior_predictive"]["y"]).tolist() == scores
    assert np.unique(built.sample_prior(20, seed=1)["prior_predictive"]["y"]).tolist() == scores

    in_pymc = built.to_pymc(engine="fused")
    table = in_pymc.rvs_to_values[in_pymc["responses"]].data
    np.testing.assert_array_equal(table.ravel(), frame.y)
    assert set(np.unique(pm.draw(in_pymc["responses"], random_seed=1))) <= set(scores)
    with pytest.raises(blm.InputError, match="must be among"):
        pm.observe(in_pymc, {"responses": table + 100}).logp()


@pytest.mark.parametrize(("options", "n_subjects"), [({"initial": "1"}, 27), ({"hazard": "1"}, 30)])
def test_loo_is_over_the_subjects_who_add_to_the_likelihood(options, n_subjects):
    frame = gaussian_trial(30, 3)
    frame.loc[frame.id < 3, "y"] = np.nan
    built = model("y ~ 1", frame, family="gaussian", transition=None, **options)
    posterior = built.sample(100, tune=100, chains=1, starts=2, **QUIET)
    by_subject = posterior.idata["log_likelihood"]["subject_loglik"]
    assert (
        len(posterior.loo().pareto_k) == n_subjects and np.isfinite(posterior.loo().pareto_k).all()
    )
    assert by_subject["subject"].equals(posterior.idata["observed_data"]["y_total"]["subject"])
    total = built.log_likelihood_function()(posterior.sample.theta[0, 0])[0]
    assert float(by_subject[0, 0].sum()) == pytest.approx(total)


def test_text_categories_are_codes_with_a_key():
    frame = long_frame(np.random.default_rng(0).choice(["no", "yes"], (20, 3)))
    built = model("y ~ 1", frame, 1)
    y = built.sample_prior(3, seed=1)["observed_data"]["y"]
    np.testing.assert_array_equal(y, frame.y == "yes")
    assert y.attrs["coding"] == "0 = no, 1 = yes"
    assert set(np.unique(trajectories_of(built.structure, "fused")[0].observed)) == {0, 1}


@pytest.mark.parametrize(
    "step",
    [
        "inference.sampling.posterior_sample.relabel",
        "inference.sampling.posterior_sample.prior_doubts",
        "inference.sampling.posterior_sample._log_prior",
        "results.derived.convergence.diagnose",
        "results.derived.idata.observed_group",
        "results.posterior.empty_states",
    ],
)
def test_a_failure_after_the_sampling_keeps_the_draws(step, monkeypatch, tmp_path):
    def fail(*_):
        raise MemoryError("on purpose")

    built = model("y ~ x", gaussian_trial(30, 3), family="gaussian", transition=None)
    monkeypatch.setattr(f"bayeslm.{step}", fail)
    with pytest.warns(blm.FitWarning, match="draws are complete.*on purpose"):
        posterior = built.sample(10, tune=10, chains=1, starts=1, **QUIET)
    posterior.save(tmp_path / "kept.nc")
    np.testing.assert_array_equal(blm.load(tmp_path / "kept.nc").draws, posterior.draws)


def test_pymcs_chains_do_not_depend_on_which_process_runs_them(uncompiled):
    """Chains in one process share a compiled step, which must forget the chain before."""
    settings = NutsSettings(10, 20, 2, 0.9, "pymc", 1, 1, False)
    source = with_pymc._AnyDensity(correlated_normal(2)[1], 2)
    both = with_pymc.run_pymc_on(source.target, [np.zeros(2), np.ones(2)], settings)
    alone = with_pymc._Chain(source, settings, SharedCounter(None))((1, np.ones(2)))
    np.testing.assert_array_equal(both.points[1], alone.points[0])


def correlated_normal(size):
    rng = np.random.default_rng(0)
    factor = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.2, 2, size)
    precision = np.linalg.inv(factor @ factor.T)
    return factor @ factor.T, lambda x: (-0.5 * x @ precision @ x, -precision @ x)


def test_the_warm_up_finds_the_correlations_that_the_modes_missed():
    covariance, density = correlated_normal(6)
    settings = NutsSettings(2000, 600, 1, 0.9, "nutpie", 1, 1, False)
    trace = with_nutpie.run_nutpie(density, [np.ones(6)], np.eye(6), settings)
    assert trace.statistics["n_steps"].mean() < 8  # Under the identity it is over 20.
    white = np.linalg.solve(np.linalg.cholesky(covariance), trace.points[0].T)
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.15)


def test_chains_that_diverge_are_run_again_with_the_safe_root(monkeypatch):
    monkeypatch.setattr(
        with_nutpie, "fitted_root", lambda *_: np.array([[1, 1], [1, 1 + 1e-6]]) * 1e3
    )
    roots = []
    run = with_nutpie._Run.from_starts

    def diverging_once(self, *arguments):
        roots.append(self.root)
        trace = run(with_nutpie.replace(self, root=np.eye(2)), *arguments)
        trace.statistics["diverging"][0, 0] = len(roots) == 2
        return trace

    monkeypatch.setattr(with_nutpie._Run, "from_starts", diverging_once)
    settings = NutsSettings(50, 300, 1, 0.9, "nutpie", 1, 1, False)
    trace = with_nutpie.run_nutpie(correlated_normal(2)[1], [np.ones(2)], np.eye(2), settings)
    assert [root[0, 0] for root in roots] == [1, 1e3, 1] and not trace.statistics["diverging"].any()
