import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

import bayeslm as blm
from bayeslm import compat
from bayeslm.assembly.ordering import renumber
from bayeslm.inference.sampling.folding import Folded
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.nuts import NutsSettings, processes_pay
from bayeslm.inference.sampling.posterior_sample import sample_folded
from bayeslm.inference.sampling.with_nutpie import run_nutpie
from bayeslm.results.derived import convergence
from benchmarks.calibration import MovingStates, ranks
from tests.panels import grid, markov_states, model, skin_model

az = compat.arviz()


def test_a_well_behaved_posterior_is_close_to_the_likelihood(trial_posterior, trial_fit):
    assert trial_posterior.converged and trial_posterior.warnings == []
    assert (abs(trial_posterior.coef - trial_fit.coef) < 0.15 * trial_fit.se).all()
    np.testing.assert_allclose(trial_posterior.se, trial_fit.se, rtol=0.1)
    assert {"max_rhat", "min_ess", "divergences"} <= set(trial_posterior.to_dict())


def test_the_posterior_matches_quadrature():
    frame = pd.DataFrame({"id": range(8), "t": 1, "y": [1, 0, 0, 0, 0, 0, 0, 1]})
    posterior = model("y ~ 1", frame, 1).sample(4000, chains=2, seed=1)
    u = np.linspace(-15, 10, 5001)
    density = stats.norm.pdf(u, np.log(1 / 3), 2.5) * np.exp(2 * u) / (1 + np.exp(u)) ** 8
    mean = np.average(u, weights=density)
    row = posterior.estimates().iloc[0]
    assert (row.estimate, row.se) == pytest.approx(
        (mean, np.average((u - mean) ** 2, weights=density) ** 0.5), abs=0.05
    )


def test_calibration_on_a_few_replicates():
    found = np.array([ranks(MovingStates, number, draws=19, thin=5)[0] for number in range(20)])
    uniform = (found + np.random.default_rng(0).random(found.shape)) / 20
    assert (
        min(stats.kstest(column, "uniform").pvalue for column in uniform.T) > 0.01 / found.shape[1]
    )


def test_processes_are_used_for_long_runs_only():
    assert processes_pay(90e-6, 8000) and not processes_pay(90e-6, 400)


def mixture(weights, centres, sds):
    weights, centres, sds = map(np.array, (weights, centres, sds))

    def density(x):
        logs = np.log(weights) - (0.5 * ((x - centres) / sds) ** 2 + np.log(sds)).sum(axis=1)
        shares = np.exp(logs - logs.max())
        return logs.max() + np.log(shares.sum()), shares @ ((centres - x) / sds**2) / shares.sum()

    return density


def assert_probability(happens, truth):
    error = happens.reshape(20, -1).mean(axis=1).std(ddof=1) / np.sqrt(20)
    assert abs(happens.mean() - truth) < 4 * error < 0.08


def test_the_sampler_is_exact_on_a_mixture_of_scales():
    """Trajectories of a least length gave 0.65 here."""
    settings = NutsSettings(24_000, 500, 1, 0.9, "nutpie", 1, 1, False)

    def density(point):
        (x,) = point.tolist()
        narrow, wide = math.exp(-x * x / 2), math.exp(-x * x / 1800) / 30 + 1e-300
        return math.log(narrow + wide), np.array([-x * (narrow + wide / 900) / (narrow + wide)])

    trace = run_nutpie(density, [np.ones(1)], np.eye(1), settings)
    assert_probability(np.abs(trace.points) < 3, stats.norm.cdf(3 / np.array([1, 30])).sum() - 1)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_folding_is_exact_from_wrong_approximations(sampler, uncompiled):
    """Each mode has a mirror image. The light one's is near it, and the heavy one's is far."""
    centres = np.array([[-9.0, 9.0], [19.0, 21.0]])
    density = mixture([0.85, 0.15] * 2, [*centres, *centres[:, ::-1]], [[1, 1], [2, 2]] * 2)
    folded = Folded(
        density,
        centres + 0.4,
        np.array([1.5, 1.3])[:, None, None] * np.eye(2),
        np.array([[0, 1], [1, 0]]),
    )
    z = np.array([0.3, -0.8])
    np.testing.assert_allclose(folded(z)[1], approx_fprime(z, lambda z: folded(z)[0]), atol=1e-5)
    trace = sample_folded(folded, NutsSettings(2000, 200, 1, 0.8, sampler, 1, 1, False))
    assert_probability(trace.points.sum(axis=-1) > 20, 0.15)


def test_a_light_mode_gets_few_draws():
    """Two states share three clusters. Joining the upper two is better, but only just."""
    noise = np.random.default_rng(1).normal(0, 0.8, (20, 4))
    y = np.concatenate([noise - noise.mean() + centre for centre in (-5.04, 0, 5)])
    frame = grid(60, 4, np.random.default_rng(0)).assign(y=y.ravel())
    built = model("y ~ 1", frame, family="gaussian", initial="1", transition=None)
    posterior = built.sample(500, tune=200, chains=2, seed=1, starts=30, workers=1)
    light = posterior.modes.iloc[1]  # Both are so nearly normal that Laplace's mass is right.
    assert 0.03 < light.mass < 0.3 and posterior.max_rhat < 1.02
    assert_probability(posterior.sample.theta[..., 0] > -3.8, light.mass)


def test_tail_ess_is_at_the_5_and_95_percent_quantiles():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    draws[0, 300:440] += 4
    with az.rc_context({"stats.ci_prob": 0.5}):
        ours = convergence.diagnose(draws[..., None], ["a"]).ess_tail["a"]
    ends = [float(az.ess(draws, method="quantile", prob=prob)) for prob in (0.05, 0.95)]
    assert ours == pytest.approx(min(ends))


def test_arviz_has_predictions_priors_and_a_pit(trial_model, tmp_path):
    import matplotlib.pyplot as plt

    posterior = trial_model.sample(200, tune=100, chains=2, seed=np.random.default_rng(1), starts=2)
    idata, newer = posterior.idata, az.__version__ >= "1"
    assert idata.posterior.attrs["inference_library"] == "bayeslm"
    y, drawn = idata.observed_data["y"], idata.posterior_predictive["y"]
    assert (float(drawn.mean()), float(drawn.std())) == pytest.approx(
        (float(y.mean()), float(y.std())), abs=0.1
    )
    pit = (
        az.loo_pit(idata, var_names="y_total")["y_total"]
        if newer
        else az.loo_pit(idata, y="y_total")
    )
    assert stats.kstest(np.asarray(pit), "uniform").pvalue > 0.01
    theirs = az.psense(idata, var_names="coef") if newer else az.psens(idata, var_names="coef")
    theirs = theirs["coef"] if hasattr(theirs, "data_vars") else theirs
    np.testing.assert_allclose(blm.prior_sensitivity(posterior).prior[:2], theirs, rtol=0.05)
    az.plot_ppc_dist(idata, num_samples=3) if newer else az.plot_ppc(idata, num_pp_samples=3)
    plt.close("all")
    posterior.save(tmp_path / "posterior.nc")
    opened = az.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(opened.posterior["coef"], idata.posterior["coef"])
    assert compat.loo_summary(az.loo(opened)) == pytest.approx(compat.loo_summary(az.loo(idata)))
    assert blm.load(tmp_path / "posterior.nc").to_dict() == posterior.to_dict()


def test_arviz_takes_it_untouched(trial_model, trial_posterior):
    import matplotlib.pyplot as plt

    idata = trial_posterior.to_idata(posterior_predictive=False)
    summary = az.summary(idata, round_to=6)
    assert float(summary.loc["coef[arm]", "mean"]) == pytest.approx(
        trial_posterior.coef["arm"], abs=1e-5
    )
    assert summary["r_hat"].notna().all()
    assert idata.posterior["transition_probs"].dims[2:] == (
        "transition_S",
        "from_state",
        "to_state",
    )
    assert idata.constant_data["S"].to_numpy().tolist() == trial_model.dropout_time.tolist()
    assert (
        idata.observed_data["y"].size == trial_posterior.n_obs and "diverging" in idata.sample_stats
    )
    by_subject = idata.log_likelihood["subject_loglik"]
    assert by_subject.shape == (4, 1000, 200)
    assert float(by_subject[1, 7].sum()) == pytest.approx(
        trial_model.log_likelihood_function()(trial_posterior.sample.theta[1, 7])[0]
    )
    assert compat.loo_summary(az.loo(idata))["p"] == pytest.approx(trial_model.n_params, abs=3)
    glm = trial_model.replace(states=1).sample(tune=200, seed=1, diagnose=False)
    assert list(
        az.compare({"one": glm.to_idata(posterior_predictive=False), "two": idata}).index
    ) == ["two", "one"]
    az.plot_trace(idata)
    plt.close("all")


def test_the_seed_alone_fixes_the_draws(trial_model):
    runs = [
        trial_model.sample(
            20, tune=50, chains=2, seed=s, starts=2, workers=w, diagnose=False
        ).sample.theta
        for s, w in ((1, 1), (1, 2), (2, 1))
    ]
    assert (runs[0] == runs[1]).all() and (runs[0] != runs[2]).any()


@pytest.mark.slow
def test_the_scan_engine_takes_the_same_steps(trial, uncompiled):
    built = model("y ~ x", trial[trial.id < 30], family="gaussian", transition="1")
    ours, theirs = (
        built.sample(10, tune=10, chains=1, seed=1, starts=2, engine=engine, diagnose=False)
        for engine in ("fused", "scan")
    )
    np.testing.assert_allclose(theirs.draws, ours.draws, atol=1e-6)


def test_pymcs_sampler_on_the_fused_engine(trial, uncompiled):
    built = model("y ~ x", trial[trial.id < 60], family="gaussian", transition=None, initial="1")
    ours = built.sample(chains=1, seed=1, diagnose=False).estimates()
    theirs = built.sample(
        300, tune=200, chains=1, seed=1, sampler="pymc", progress=False
    ).estimates()
    assert (abs(ours.estimate - theirs.estimate) < 0.4 * ours.se).all()
    np.testing.assert_allclose(theirs.se, ours.se, rtol=0.3)


def scrambled(posterior):
    parameters, rng = posterior.structure.parameters, np.random.default_rng(0)
    orders = np.array([rng.permutation(parameters.space.n_states) for _ in posterior.draws])
    return renumber(parameters, posterior.draws, orders, np.zeros((len(orders), 1), int))


def test_renumbering_keeps_the_likelihood(trial):
    built = model(
        "y ~ x",
        trial,
        3,
        family="gaussian",
        dispersion="state",
        order=2,
        classes=2,
        hazard="arm",
        varying="1 + x",
    )
    parameters, function = built.structure.parameters, built.log_likelihood_function()
    values = np.random.default_rng(0).normal(size=(1, parameters.layout.size))
    moved = renumber(parameters, values, np.array([[2, 0, 1]]), np.array([[1, 0]]))
    assert (moved != values).mean() > 0.9
    assert function(parameters.theta(moved[0]))[0] == pytest.approx(
        function(parameters.theta(values[0]))[0], rel=1e-12
    )


@pytest.mark.parametrize("differ", ["slope", "spread"])
def test_states_with_equal_intercepts_are_told_apart(differ):
    rng = np.random.default_rng(0)
    frame, states = grid(100, 6, rng), markov_states(100, 6, rng)
    y = (
        rng.normal((2 * states - 1) * frame.x, 0.5)
        if differ == "slope"
        else rng.normal(0, np.where(states, 2.5, 0.4))
    )
    options = {"varying": "1 + x"} if differ == "slope" else {"dispersion": "state"}
    posterior = model("y ~ 1", frame.assign(y=y), family="gaussian", **options).sample(
        400, tune=300, seed=1
    )
    name, truth = ("x", [-1, 1]) if differ == "slope" else ("sd", [0.4, 2.5])
    table = posterior.estimates().loc[[f"{name}[1]", f"{name}[2]"]].sort_values("estimate")
    assert "classify" in posterior.sample.labelling and posterior.max_rhat < 1.02
    assert (abs(table.estimate - truth) < 4 * table.se).all() and table.se.max() < 0.2
    assert not any("modes" in warning for warning in posterior.warnings)
    again, _ = relabel(
        posterior.structure.parameters, posterior.structure.problem, scrambled(posterior)
    )
    np.testing.assert_allclose(again, posterior.draws)


def test_two_real_modes_are_reported(skin):
    with pytest.warns(blm.FitWarning, match="2 modes that relabelling does not merge"):
        posterior = skin_model(skin, 2).sample(100, tune=100, chains=2, seed=1)
    assert np.ptp(posterior.modes["exposure"]) > 0.25


def test_diagnostics_become_advice(trial_model):
    short = trial_model.sample(20, tune=10, chains=2, seed=1, starts=2, target_accept=0.05)
    text = " ".join(short.warnings)
    assert (
        not short.converged
        and "R-hat" in text
        and "effective sample size" in text
        and "target_accept" in text
    )
    assert (
        "1 subject (b)"
        in convergence.pareto_warnings(np.array([0.1, 0.9]), pd.Index(["a", "b"]), 4000)[0]
    )


def test_default_priors_are_scaled_to_the_data_and_exchangeable(trial, trial_model):
    table = trial_model.priors.to_frame().set_index(["block", "term"]).prior
    assert table["coef", "x"] == f"Normal(0, {2.5 * trial.y.std(ddof=0) / trial.x.std(ddof=0):.4g})"
    assert (
        table["transition_coef", "S"]
        == f"Normal(0, {1.5 / trial_model.dropout_time.std(ddof=0):.4g})"
    )
    idata = trial_model.sample_prior(1000, seed=1)
    assert float(idata.prior["coef"].sel(term="x").std()) == pytest.approx(
        2.5 * trial.y.std() / trial.x.std(), rel=0.1
    )
    np.testing.assert_allclose(
        idata.prior["transition_probs"].mean(["chain", "draw"]), 0.5, atol=0.05
    )
    assert idata.prior_predictive["y"].shape == (1, 1000, len(trial))


def test_any_block_takes_any_distribution(trial_model, trial_fit, uncompiled):
    priors = {
        "coef": pm.Normal.dist([0, 2], [10, 0.01]),
        "sd": pm.Uniform.dist(1, 5),
        "transition_coef": pm.StudentT.dist(nu=3, sigma=2),
    }
    built = trial_model.replace(priors=priors)
    assert "Uniform(1, 5)" in repr(built.priors).replace(".0", "")
    for result in (
        built.fit("map", seed=1, starts=2),
        built.sample(50, tune=60, chains=1, seed=1, starts=2, diagnose=False),
    ):
        assert result.coef["arm"] == pytest.approx(2, abs=0.06)
        assert 1 <= result.estimates().estimate["sd"] < 1.3
    assert "ignores the priors" in built.fit(seed=1, starts=2).warnings[-1]


@pytest.mark.parametrize(
    "prior",
    [pm.Normal.dist([[2.0], [-1.0]], 0.1), pm.Uniform.dist([[0.5], [-4.5]], [[5.5], [0.5]])],
)
def test_priors_that_name_the_states_keep_their_labels(trial_model, uncompiled, prior):
    built = trial_model.replace(priors={"state_coef": prior})
    assert built.fit("map", seed=1, starts=3).state_coef["Intercept"].diff().iloc[1] < -2


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": pm.Normal.dist()}, "Unknown block"),
        ({"coef": 1.0}, "made with .dist"),
        ({"coef": pm.Normal.dist([0, 0, 0])}, "has shape"),
        ({"sd": pm.Poisson.dist(1)}, "continuous"),
    ],
)
def test_bad_priors(trial_model, priors, message):
    with pytest.raises(blm.InputError, match=message):
        trial_model.replace(priors=priors)


def test_sampled_paths_carry_the_uncertainty(trial_posterior):
    decoded, occupancy = trial_posterior.decode(), trial_posterior.occupancy(400)
    expected = decoded.groupby("t")[["p_1", "p_2"]].mean().to_numpy().ravel()
    np.testing.assert_allclose(occupancy.share, expected, atol=0.005)
    assert ((occupancy.lower <= expected) & (expected <= occupancy.upper)).all()
    at_exit = decoded.groupby("id").tail(1).groupby("S")[["p_1", "p_2"]].sum().to_numpy().ravel()
    np.testing.assert_allclose(trial_posterior.state_at_attrition(400).subjects, at_exit, atol=0.3)
    assert trial_posterior.sample_states(5).state.dtype == np.int8


def test_the_bootstrap_agrees_with_the_information(trial_fit):
    bootstrap = trial_fit.bootstrap(100, seed=1)
    names = ["x", "arm", "Intercept[1]", "Intercept[2]", "sd"]
    assert bootstrap.n_failed == 0
    np.testing.assert_allclose(bootstrap.se[names], trial_fit.estimates().se[names], rtol=0.25)


def test_the_bootstrap_aligns_states_and_counts_failures():
    rng = np.random.default_rng(0)
    frame, states = grid(60, 5, rng), markov_states(60, 5, rng)
    fit = model(
        "y ~ 1",
        frame.assign(y=rng.normal((2 * states - 1) * frame.x, 0.5)),
        family="gaussian",
        varying="1 + x",
    ).fit(seed=1, starts=8)
    assert fit.bootstrap(30, seed=1).se["x[1]"] < 0.15
    rare = model("y ~ 1", grid(10, 2, rng).assign(y=[1] + [0] * 19), 1).fit()
    with pytest.warns(
        blm.FitWarning, match="of 30 bootstrap replicates failed .* constant response"
    ):
        bootstrap = rare.bootstrap(30, seed=1)
    assert bootstrap.replicates.isna().any(axis=1).sum() == bootstrap.n_failed > 3
