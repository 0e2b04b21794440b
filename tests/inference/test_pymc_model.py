import numpy as np
import pymc as pm
import pytest

from tests.panels import gaussian_trial, model


@pytest.fixture(scope="module")
def small():
    return model("y ~ x", gaussian_trial(40, 4), family="gaussian", transition="1")


def test_named_dims(small):
    built = small.pymc_model
    assert isinstance(built, pm.Model) and built is small.pymc_model
    assert tuple(built.named_vars_to_dims["transition_coef"]) == (
        "from_state",
        "to_state",
        "transition_term",
    )
    assert (built.coords["state"], built.coords["term"]) == ((1, 2), ("x",))


def test_find_map_agrees_with_our_map(small, uncompiled):
    found = pm.find_MAP(model=small.pymc_model, progressbar=False)
    ours = small.fit("map", seed=1, starts=5)
    np.testing.assert_allclose(found["coef"], ours.coef, atol=1e-3)
    np.testing.assert_allclose(found["state_coef"], ours.state_coef, atol=1e-3)
    assert found["sd"] == pytest.approx(ours.estimates().estimate["sd"], abs=1e-3)


def test_it_can_be_extended(small, uncompiled):
    extended = small.replace().pymc_model
    with extended:
        pm.Potential("earlier_trial", pm.logp(pm.Normal.dist(2.0, 0.001), extended["coef"][0]))
    assert pm.find_MAP(model=extended, progressbar=False)["coef"][0] == pytest.approx(2.0, abs=0.01)


def test_the_compiled_scan_samples_the_same_posterior(small):
    """The one test that waits for a real compile."""
    ours = small.sample(1000, tune=500, chains=2, seed=1).estimates()
    theirs = small.sample(
        500, tune=400, chains=2, seed=1, engine="scan", sampler="pymc", workers=1, progress=False
    ).estimates()
    assert (abs(ours.estimate - theirs.estimate) < 0.25 * ours.se).all()
    np.testing.assert_allclose(theirs.se, ours.se, rtol=0.2)


def test_fitting_on_the_scan_engine(small, uncompiled):
    # MAP, because this panel's maximum likelihood is on the boundary, where logits are arbitrary.
    ours, theirs = (small.fit("map", engine=e, seed=1, starts=1) for e in ("fused", "scan"))
    np.testing.assert_allclose(theirs.estimates().estimate, ours.estimates().estimate, atol=1e-5)
    np.testing.assert_allclose(theirs.se, ours.se, rtol=1e-4)
