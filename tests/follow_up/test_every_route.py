"""Each kind of follow-up through sampling, PyMC, saving, the report and the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import model

MODELS = {
    "continuous": (
        "y ~ arm",
        lambda: cohorts.cohort(60, deaths=False),
        cohorts.IN_REAL_TIME | {"transition": "S"},
    ),
    "exits": ("y ~ arm", lambda: cohorts.cohort(100, sd=0.5), cohorts.WITH_EXITS | {"random": "1"}),
    "reasons": ("y ~ lag(y) + arm", lambda: cohorts.with_reasons(120)[0], cohorts.BY_REASON),
    "chosen terms": (
        "y ~ arm",
        lambda: cohorts.cohort(100),
        cohorts.WITH_EXITS
        | {
            "transition": {(1, 2): "arm"},
            "hazard": {(2, "death"): "arm"},
            "equal": [["transition[1->2]:Intercept", "transition[2->1]:Intercept"]],
        },
    ),
}


@pytest.fixture(params=MODELS)
def built(request):
    formula, data, options = MODELS[request.param]
    return model(formula, data(), **options)


def test_a_posterior_agrees_with_the_mode_and_is_saved(built, tmp_path):
    fit = built.fit("map", seed=1, starts=4)
    posterior = built.sample(150, tune=150, chains=1, starts=4, seed=1)
    ours, theirs = posterior.estimates(), fit.estimates()
    assert ((ours.estimate - theirs.estimate).abs() < 1.2 * ours.se).all()
    assert (ours.se / theirs.se)[["arm", "sd"]].between(0.7, 1.4).all()
    posterior.save(tmp_path / "posterior.nc")
    loaded = blm.load(tmp_path / "posterior.nc")
    assert loaded.to_dict() == posterior.to_dict()
    assert blm.marginal_means(loaded, "arm").se.notna().all()


def test_the_pymc_model_has_the_same_likelihood_and_draws(uncompiled, built):
    import pymc as pm

    fit = built.fit("map", seed=1, starts=2)
    pymc_model = built.to_pymc("flat", "fused", fit)
    assert pymc_model.compile_logp()(pymc_model.initial_point()) == pytest.approx(
        fit.loglik, abs=0.005
    )
    drawn = pm.draw(built.to_pymc(engine="fused")["responses"], random_seed=1)
    assert np.isfinite(drawn).sum() == len(built.structure.problem.responses[0].y)


def test_selection_nests_the_smaller_model(built):
    if built.structure.spec.equal:
        pytest.skip("Its options name particular states.")
    table = blm.select(built, [1, 2], {"own": {}}, starts=2, seed=1).table
    assert table.loglik[1] > table.loglik[0] + 10


def test_the_command_line(cli, tmp_path):
    data, saved = cohorts.cohort(80, sd=1), tmp_path / "fit.nc"
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--subject id --time t --states 2 --family gaussian --occasions continuous --transition arm "
    flags += "--hazard 1 --exit-reason why --exit-time end --terminal death "
    flags += "--random 1 --method map --starts 3"
    code, out, _ = cli(
        "fit",
        tmp_path / "data.csv",
        "--formula",
        "y ~ 1",
        *flags.split(),
        "--seed",
        1,
        "--json",
        "--out",
        saved,
    )
    fit = model("y ~ 1", data, random="1", **cohorts.WITH_EXITS).fit("map", starts=3, seed=1)
    assert code == 0
    np.testing.assert_allclose(
        pd.DataFrame(json.loads(out)["intensities"]).se, fit.intensities().se, rtol=1e-4
    )
    for command, expected in {
        "moves --interval 2": fit.probabilities("transition", interval=2),
        "incidence --by arm --times 1,4": blm.cumulative_incidence(fit, "arm", times=[1, 4]),
        "effects --by arm": blm.marginal_means(fit, "arm"),
        "predict --times 2.5": blm.predict(fit, times=[2.5]),
        "decode --times 2.5": fit.decode(times=[2.5]),
    }.items():
        name, *rest = command.split()
        found = pd.read_csv(io.StringIO(cli(name, saved, *rest)[1]))
        np.testing.assert_allclose(found.iloc[:, -1], expected.iloc[:, -1], rtol=1e-3, atol=1e-5)
    assert (
        "imputed" in cli("impute", saved, "--times", 3, "--delta", "moved=1", "--imputations", 2)[1]
    )
    assert cli("report", saved, "--out", tmp_path / "fit.html")[0] == 0
    page = (tmp_path / "fit.html").read_text()
    assert all(words in page for words in ("Mean stays", "Cumulative incidence", "random_sd"))
    assert "There is no" not in page
