import copy
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayeslm as blm
from bayeslm import compat
from tests.panels import gaussian_trial, model, skin_model, tiny_panel

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def small():
    return model("y ~ x", gaussian_trial(40, 4), family="gaussian", transition="1")


def mode_of(built):
    return pm.find_MAP(model=built, progressbar=False)


def loglik_at_start(built):
    return built.compile_logp(built.observed_RVs)(built.initial_point())


def test_named_dims(small):
    built = small.pymc_model
    assert isinstance(built, pm.Model) and built is small.pymc_model
    dims = built.named_vars_to_dims
    assert tuple(dims["transition_coef"]) == ("from_state", "to_state", "transition_term")
    assert tuple(dims["responses"]) == ("subject", "occasion")
    assert (built.coords["state"], built.coords["term"]) == ((1, 2), ("x",))


@pytest.mark.parametrize("engine", ["scan", "fused"])
def test_find_map_agrees_with_our_map(small, uncompiled, engine):
    found, ours = mode_of(small.to_pymc(engine=engine)), small.fit("map", seed=1, starts=5)
    np.testing.assert_allclose(found["coef"], ours.coef, atol=1e-3)
    np.testing.assert_allclose(found["state_coef"], ours.state_coef, atol=1e-3)
    assert found["sd"] == pytest.approx(ours.estimates().estimate["sd"], abs=1e-3)


def test_find_map_under_flat_priors_gives_table_7(skin, uncompiled):
    found = mode_of(skin_model(skin, 3, transition=None).to_pymc("flat", "fused"))
    np.testing.assert_allclose(found["coef"], [0.022, 0.308, 0.774, 0.228, 0.084], atol=1e-3)


@pytest.mark.parametrize(
    "prior",
    [pm.Flat.dist(), pm.Normal.dist(0, 3), pm.Uniform.dist(-2, 2), pm.HalfFlat.dist()],
    ids=str,
)
def test_a_prior_of_your_own_starts_with_the_states_apart(small, uncompiled, prior):
    built = small.replace(priors={"state_coef": prior})
    assert np.ptp(mode_of(built.to_pymc(engine="fused"))["state_coef"]) > 1
    assert built.fit("map", seed=1, starts=2).state_coef["Intercept"].diff()[2] > 1


@pytest.mark.parametrize("engine", ["scan", "fused"])
def test_it_starts_at_a_fit_with_any_responses(uncompiled, engine):
    frame = tiny_panel(np.random.default_rng(0), 40, 4, "ordinal")
    frame = frame.assign(u=frame.w.where(frame.y.notna() & (frame.z > -1)))
    built = model(
        ["y ~ arm * t", "u ~ x"], frame, family=["ordinal", "gaussian"], hazard="1", weights="weight",
        priors={"y_coef": pm.Normal.dist(0, 2)},
    )  # fmt: skip
    theta = np.random.default_rng(0).normal(size=built.n_params) / 2
    expected = built.log_likelihood_function()(theta)[0]
    assert loglik_at_start(built.to_pymc(engine=engine, start=theta)) == pytest.approx(expected)


def test_the_gradient_of_any_function_of_the_subjects_terms(small, uncompiled):
    gradients, weights = [], np.linspace(-1, 2, 40)
    for built in (small.to_pymc(engine=engine) for engine in ("scan", "fused")):
        terms = built.logp(built.observed_RVs, sum=False)[0]
        slopes = pytensor.grad((terms * weights).sum(), built.value_vars)
        gradients.append(built.compile_fn(slopes, inputs=built.value_vars)(built.initial_point()))
    for scan, fused in zip(*gradients, strict=True):
        np.testing.assert_allclose(fused, scan, atol=1e-8)


def test_do_observe_and_copy_work(small, uncompiled):
    fit = small.fit("map", seed=1, starts=3)
    built, function = small.to_pymc(engine="fused", start=fit), small.log_likelihood_function()
    assert loglik_at_start(built.copy()) == pytest.approx(fit.loglik)
    changed = pm.do(built, {"coef": np.array([3.0])})
    assert loglik_at_start(changed) == pytest.approx(function([3.0, *fit.theta[1:]])[0])
    doubled = small.replace(data=small.structure.data.assign(y=lambda f: 2 * f.y))
    other = pm.observe(built, {"responses": 2 * built.rvs_to_values[built["responses"]].data})
    assert loglik_at_start(other) == pytest.approx(doubled.log_likelihood_function()(fit.theta)[0])
    with built:
        pm.Potential("earlier_trial", pm.logp(pm.Normal.dist(2.0, 0.001), built["coef"][0]))
    assert mode_of(built)["coef"][0] == pytest.approx(2.0, abs=0.01)


def test_a_model_of_your_own_gives_the_same_posterior(small, uncompiled):
    built = small.replace(transition=None, initial="1")
    with pm.Model():
        built.observe(coef=pm.Normal("coef", 0, 0.1), engine="fused")
        idata = pm.sample(600, tune=200, chains=2, cores=2, nuts_sampler="pymc", **QUIET)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.stats.compute_log_prior(idata, progressbar=False)
        drawn = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["responses"]
    theirs = built.posterior(idata)
    ours = built.replace(priors={"coef": pm.Normal.dist(0, 0.1)}).sample(
        2000, tune=300, chains=1, seed=1, starts=3
    )
    assert (
        abs(ours.estimates().estimate - theirs.estimates().estimate) < 0.4 * ours.estimates().se
    ).all()
    # The tails are heavy, so a few hundred draws give the quantiles far better than the sd.
    np.testing.assert_allclose(
        *(p.estimates(0.8).eval("upper - lower") for p in (theirs, ours)), rtol=0.25
    )
    by_pymc, by_us = (compat.loo_summary(loo) for loo in (compat.arviz().loo(idata), theirs.loo()))
    assert by_pymc["elpd"] == pytest.approx(by_us["elpd"], abs=0.1)
    assert drawn.shape == (2, 600, 40, 4) and int(drawn[0, 0].count()) == theirs.n_obs
    assert float(drawn.mean()) == pytest.approx(built.structure.data.y.mean(), abs=0.3)
    assert blm.prior_sensitivity(theirs).sensitive["x"] and len(theirs.decode()) == theirs.n_obs
    with pytest.raises(blm.InputError, match="of another model"):
        small.posterior(idata)


def test_the_fused_models_shortcuts_keep_its_density(small, uncompiled):
    """Its normals and linear maps run in NumPy, and are merged. The scan's model is plain PyTensor."""
    scan, fused = (small.to_pymc(engine=engine) for engine in ("scan", "fused"))
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=at.shape) for name, at in scan.initial_point().items()}
    for plain, quick in zip(
        *(m.compile_logp(m.free_RVs, sum=False)(point) for m in (scan, fused)), strict=True
    ):
        np.testing.assert_allclose(quick, plain, rtol=1e-6)
    function = fused.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    value, gradient = function(np.concatenate(list(point.values()), axis=None))
    assert value == pytest.approx(scan.compile_logp()(point))
    np.testing.assert_allclose(gradient, scan.compile_dlogp()(point), rtol=1e-6, atol=1e-6)


def test_the_fused_op_runs_under_numba(small):
    built = model("y ~ 1", small.structure.data, 1, family="gaussian").to_pymc("flat", "fused")
    compiled, plain = (built.compile_dlogp(mode=mode) for mode in ("NUMBA", "FAST_COMPILE"))
    point = {name: value + 0.3 for name, value in built.initial_point().items()}
    np.testing.assert_allclose(compiled(point), plain(point))


def test_what_priors_cannot_take_is_refused_by_name(small):
    with pytest.raises(blm.InputError, match=r"model.observe\(coef=...\)"):
        small.replace(priors={"coef": pm.Normal.dist(0, pm.HalfNormal.dist(1))})
    with pytest.raises(blm.InputError, match="no proper posterior"):
        small.replace(priors={"state_coef": pm.Flat.dist()}).sample()
    with pytest.raises(blm.InputError, match="inside 'with pm.Model"):
        small.observe()
    with pm.Model(), pytest.raises(blm.InputError, match="has shape"):
        small.observe(coef=pm.Normal("slopes", shape=3))


def test_models_and_results_survive_pickle(small, trial_posterior, trial_fit):
    custom = small.replace(priors={"coef": pm.Normal.dist(0, 1)})
    assert custom.pymc_model is not None and trial_posterior.loo() is not None
    for again in (pickle.loads(pickle.dumps(custom)), copy.deepcopy(custom)):
        assert (
            repr(again.priors) == repr(custom.priors)
            and again._repr_html_() == custom._repr_html_()
        )
    for result in (trial_posterior, trial_fit):
        again = pickle.loads(pickle.dumps(result))
        assert again.to_dict() == result.to_dict() and "<table>" in again._repr_html_()


@pytest.mark.slow
def test_the_compiled_scan_samples_the_same_posterior(small):
    """The one test that waits for a real compile of the scan."""
    ours = small.sample(1000, tune=500, chains=2, seed=1).estimates()
    theirs = small.sample(
        500,
        tune=400,
        chains=2,
        seed=1,
        starts=4,
        engine="scan",
        sampler="pymc",
        workers=1,
        progress=False,
    ).estimates()
    assert (abs(ours.estimate - theirs.estimate) < 0.25 * ours.se).all()
    np.testing.assert_allclose(theirs.se, ours.se, rtol=0.2)


def test_fitting_on_the_scan_engine(small, uncompiled):
    # MAP, because this panel's maximum likelihood is on the boundary, where logits are arbitrary.
    ours, theirs = (small.fit("map", engine=e, seed=1, starts=1) for e in ("fused", "scan"))
    np.testing.assert_allclose(theirs.estimates().estimate, ours.estimates().estimate, atol=1e-5)
    np.testing.assert_allclose(theirs.se, ours.se, rtol=1e-4)


def test_two_panels_share_a_model_and_each_finds_its_own_draws(small, uncompiled):
    other = small.replace(data=gaussian_trial(25, 3, seed=1))
    with pm.Model() as both:
        slope = pm.Normal("slope")
        for name, own in (("a", small), ("b", other)):
            with pm.Model(name):
                own.observe(coef=slope, engine="fused")
        with pm.Model("a"), pytest.raises(blm.InputError, match="named model"):
            other.observe()
        idata = pm.sample(10, tune=10, chains=1, nuts_sampler="pymc", **QUIET)
    assert len(both.coords["b::subject"]) == 25
    draws = compat.group(idata, "posterior")
    for name, own in (("a", small), ("b", other)):
        theta = own.posterior(idata, relabel=False).sample.theta
        np.testing.assert_allclose(theta, draws[f"{name}::bayeslm_theta"], atol=1e-9)
    with pytest.raises(blm.InputError, match="other data"):
        small.replace(data=gaussian_trial(40, 4, seed=2)).posterior(idata)
