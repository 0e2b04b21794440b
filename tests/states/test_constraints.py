"""Terms for chosen moves, and equal and fixed parameters: in fits, priors and the PyMC model."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayeslm as blm
from bayeslm.bayes import THETA
from bayeslm.inference.log_density import make_prior
from tests.states import cohorts

BOTH = ["transition[1->2]:x", "transition[2->1]:x"]


@pytest.fixture(scope="module")
def two_states(waves, waves_model):
    rng = np.random.default_rng(1)
    data = waves.assign(state=np.minimum(waves["state"], 2))
    data["z"] = 50 + 10 * rng.normal(size=300)[data["id"]]
    data["site"] = rng.choice(list("abc"), 300)[data["id"]]
    pairs = cohorts.moves(data)
    pairs["moved"] = (pairs["state"] != pairs["to"]).astype(int)
    return waves_model.replace(data=data, states=2), pairs


def test_each_move_is_its_own_logistic_regression(two_states):
    model, pairs = two_states
    terms = {(1, 2): "x * z", (2, 1): "x + site"}
    estimates = model.replace(transition=terms).fit(seed=1).estimates()
    assert len(estimates) == 1 + 4 + 4
    for (origin, target), formula in terms.items():
        theirs = smf.logit(f"moved ~ {formula}", pairs[pairs["state"] == origin]).fit(disp=0)
        ours = estimates.loc[f"transition[{origin}->{target}]:" + theirs.params.index]
        assert ours["estimate"].to_numpy() == pytest.approx(theirs.params.to_numpy(), abs=1e-4)
        assert ours["se"].to_numpy() == pytest.approx(theirs.bse.to_numpy(), rel=1e-3)


def test_equal_slopes_are_one_regression(two_states):
    model, pairs = two_states
    fit = model.replace(transition="x", equal=[BOTH]).fit(seed=1)
    theirs = smf.logit("moved ~ C(state) + x", pairs).fit(disp=0)
    for name in BOTH:
        ours = fit.estimates().loc[name]
        assert [ours.estimate, ours.se] == pytest.approx([theirs.params.x, theirs.bse.x], abs=1e-4)
    assert fit.n_params == 4
    ends = fit.profile(BOTH[1])[["lower", "upper"]]
    assert ends.to_numpy() == pytest.approx(theirs.conf_int().loc["x"].to_numpy(), abs=0.01)


def test_a_fixed_member_fixes_its_group(two_states):
    model = two_states[0].replace(transition="x", equal=[BOTH])
    fit = model.fit(fixed={BOTH[1]: 0.3}, seed=1)
    assert fit.estimates().loc[BOTH, "estimate"].tolist() == pytest.approx([0.3, 0.3])
    assert fit.n_params == 3
    with pytest.raises(blm.InputError, match="fixed at different values"):
        model.replace(fixed={BOTH[0]: 0, BOTH[1]: 1})


def test_chosen_moves_of_hidden_states_refer_to_their_order(waves):
    rng = np.random.default_rng(1)
    data = waves.assign(y=4.0 * (waves["state"] > 1) + rng.normal(size=len(waves)))
    settings = cohorts.ON_A_GRID | {"family": "gaussian", "states": 2}
    model = blm.LatentMarkov("y ~ 1", data, **settings | {"transition": {(2, 1): "x"}})
    # The effect is on the other move, so the likelihood is higher with the states reversed.
    reversed_states = np.zeros(model.n_params)
    reversed_states[model.parameter_names.index("Intercept[1]")] = 4.0
    fit = model.fit(start=reversed_states, starts=4, seed=1)
    assert fit.optima.query("note == 'out of order'")["loglik"].max() > fit.loglik + 1
    assert fit.state_coef["Intercept"].is_monotonic_increasing
    assert fit.odds_ratios().index.tolist() == ["transition[2->1]:x"]


@pytest.fixture(scope="module")
def constrained(two_states):
    return two_states[0].replace(
        transition={(1, 2): "x + z", (2, 1): "x"},
        equal=[BOTH],
        fixed={"transition[1->2]:Intercept": -1.0},
    )


def test_the_pymc_model_has_the_priors_that_sample_has(constrained, uncompiled):
    import pymc as pm

    built = constrained.to_pymc()
    theirs = pm.draw(built[THETA], 1500, random_seed=1)
    parameters = constrained.structure.parameters
    ours = parameters.theta(make_prior(parameters, {}).draw(20_000, np.random.default_rng(1)))
    names = constrained.parameter_names
    assert theirs[:, names.index(BOTH[0])] == pytest.approx(theirs[:, names.index(BOTH[1])])
    assert theirs[:, names.index("transition[1->2]:Intercept")] == pytest.approx(-1.0)
    assert theirs.std(axis=0) == pytest.approx(ours.std(axis=0), rel=0.07, abs=1e-9)
    assert (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) < 0.1 * ours.std(axis=0) + 1e-9).all()


@pytest.mark.parametrize("engine", ["fused", "scan"])
def test_the_pymc_model_starts_at_the_fit(constrained, engine, uncompiled):
    fit = constrained.fit(seed=1)
    built = constrained.to_pymc(priors="flat", engine=engine, start=fit)
    loglik = built.compile_logp(built.observed_RVs)(built.initial_point())
    assert loglik == pytest.approx(fit.loglik)


def test_constraints_hold_under_a_users_priors(constrained, uncompiled):
    import pymc as pm

    wide = {"transition_coef": pm.Normal.dist(0, 100)}
    mode = constrained.replace(priors=wide).fit("map", seed=1, starts=1).estimates()
    maximum = constrained.fit(seed=1).estimates()
    for column in ("estimate", "se"):
        assert mode[column][1:].to_numpy() == pytest.approx(
            maximum[column][1:].to_numpy(), abs=2e-3
        )


def test_nuts_keeps_the_constraints_and_agrees_with_the_maximum(constrained):
    posterior = constrained.sample(400, tune=300, chains=2, seed=1, workers=1, diagnose=False)
    drawn = posterior.estimates()
    maximum = constrained.fit(seed=1).estimates()
    assert drawn.loc[BOTH[0], "estimate"] == pytest.approx(drawn.loc[BOTH[1], "estimate"])
    assert (abs(drawn["estimate"] - maximum["estimate"]) <= 0.3 * maximum["se"] + 1e-9).all()
    assert drawn["se"].to_numpy() == pytest.approx(maximum["se"].to_numpy(), rel=0.15, abs=1e-9)
