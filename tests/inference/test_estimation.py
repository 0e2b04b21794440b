import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.numdiff import approx_hess

import bayeslm as blm
from bayeslm.inference.maximum import em, search
from bayeslm.likelihood import logspace
from bayeslm.likelihood.fused.engine import FusedLikelihood
from tests.panels import gaussian_trial, model, tiny_panel

EM_CHAINS = [
    {},
    {"transition": None},
    {"initial": "C(S)", "transition": "C(S)"},
    {"transition": "S + w"},
    {"order": 2},
    {"classes": 2, "hazard": "1"},
    {"forbidden": [(2, 1)], "weights": "weight"},
]


@settings(max_examples=25)
@given(
    st.integers(0, 2**31),
    st.sampled_from(["bernoulli", "poisson", "gaussian", "ordinal"]),
    st.sampled_from(EM_CHAINS),
)
def test_em_never_lowers_the_likelihood(seed, family, chain):
    rng = np.random.default_rng(seed)
    problem = model(
        "y ~ x", tiny_panel(rng, 30, 4, family), family=family, **chain
    ).structure.problem
    start = problem.layout.restore(rng.normal(size=problem.layout.size))
    logliks = [
        loglik for loglik, _ in itertools.islice(em.iterate(FusedLikelihood(problem), start), 25)
    ]
    assert np.diff(logliks).min() > -1e-9
    assert logliks[-1] > logliks[0]


def test_the_closed_form_gives_the_expected_proportions(trial):
    problem = model(
        "y ~ x", trial, family="gaussian", initial="C(S)", transition="C(S)"
    ).structure.problem
    likelihood = FusedLikelihood(problem)
    start = problem.layout.restore(np.random.default_rng(0).normal(size=problem.layout.size))
    counts = logspace.expectations(problem, start).moves
    _, (_, after) = itertools.islice(em.iterate(likelihood, start), 2)
    moves = problem.chain.transition.probs(problem.layout.split(after).transition)
    np.testing.assert_allclose(moves, counts / counts.sum(axis=2, keepdims=True), atol=1e-12)


def test_em_with_and_without_its_finish(trial_model, trial_fit):
    finished, stopped = (
        trial_model.fit("em", seed=1, starts=10, finish=finish) for finish in (True, False)
    )
    np.testing.assert_allclose(finished.theta, trial_fit.theta, atol=1e-4)
    assert 1e-7 < trial_fit.loglik - stopped.loglik < 0.1


def test_the_truth_is_recovered(trial_fit):
    table = trial_fit.estimates().loc[["x", "arm", "Intercept[1]", "Intercept[2]", "sd"]]
    assert (abs(table.estimate - [0.5, 0.7, -1.5, 1.5, 0.8]) < 3 * table.se).all()
    assert trial_fit.converged and trial_fit.warnings == []


def test_standard_errors_invert_the_hessian(trial_model, trial_fit):
    function = trial_model.log_likelihood_function()
    se = np.sqrt(
        np.diag(np.linalg.inv(-approx_hess(trial_fit.theta, lambda theta: function(theta)[0])))
    )
    at = trial_model.parameter_names.index("log(sd)")
    se[at] *= np.exp(trial_fit.theta[at])
    np.testing.assert_allclose(trial_fit.estimates().se, se, rtol=1e-3)


@pytest.mark.parametrize("method", ["ml", "map", "em"])
def test_row_order_and_units_change_nothing(trial, method):
    def fitted(frame):
        return model("y ~ x + arm", frame, family="gaussian").fit(method, seed=3, starts=5)

    plain, shuffled = fitted(trial), fitted(trial.sample(frac=1, random_state=0))
    assert (plain.theta == shuffled.theta).all()
    rescaled = fitted(trial.assign(x=trial.x * 1e6 + 5e7, y=trial.y * 1e-4))
    assert rescaled.loglik + len(trial) * np.log(1e-4) == pytest.approx(plain.loglik, abs=1e-4)
    np.testing.assert_allclose(rescaled.coef * [1e10, 1e4], plain.coef, rtol=1e-4)
    np.testing.assert_allclose(rescaled.se * [1e10, 1e4], plain.se, rtol=1e-3)


def test_a_seed_is_recorded_and_repeats_the_fit(trial_model):
    first = trial_model.fit(starts=5)
    assert (trial_model.fit(starts=5, seed=first.seed).theta == first.theta).all()


def test_a_given_start(trial_model, trial_fit):
    again = trial_model.fit(start=trial_fit.optimum(0), starts=0)
    assert again.loglik == pytest.approx(trial_fit.loglik, abs=1e-8)
    assert again.optima.starts.tolist() == [1]


def test_an_unfinished_search_says_so(trial_model, monkeypatch):
    monkeypatch.setattr(em, "_MOST_ITERATIONS", 1)
    with pytest.warns(blm.FitWarning, match="did not converge"):
        assert not trial_model.fit("em", seed=1, starts=1, finish=False).converged


def test_weights_count_as_copies(trial):
    weighted = trial.assign(count=1 + trial.id % 2)
    copied = pd.concat([trial, trial[trial.id % 2 == 1].assign(id=lambda f: f.id + 1000)])
    a, b = (
        model("y ~ x", f, family="gaussian", weights=w).fit(seed=1, starts=5)
        for f, w in ((weighted, "count"), (copied, None))
    )
    assert a.criteria == pytest.approx(b.criteria)
    pd.testing.assert_frame_equal(a.estimates(), b.estimates(), atol=1e-4)
    assert pytest.approx(b.H) == a.H


def test_large_panels_start_on_a_subsample(monkeypatch):
    built = model("y ~ x + arm", gaussian_trial(2000), family="gaussian")
    whole = built.fit(seed=1, starts=5)
    monkeypatch.setattr(search, "SEARCH_CELLS", 1000)
    for method in ("ml", "em"):
        np.testing.assert_allclose(
            built.fit(method, seed=1, starts=5).theta, whole.theta, atol=1e-4
        )


def test_a_default_fit_never_loads_pytensor():
    script = (
        "import sys; from tests.panels import *; built = model('y ~ x', gaussian_trial(50), "
        "family='gaussian');[str(built.fit(m, starts=2).summary()) for m in ('ml', 'map', "
        "'em')]; print('pytensor' in sys.modules)"
    )
    from tests.conftest import ROOT

    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT
        ).stdout
        == "False\n"
    )


def test_a_model_does_not_follow_later_edits(trial):
    frame = trial.copy()
    built = model("y ~ x", frame, family="gaussian")
    before = built.fit(seed=1, starts=2).loglik
    frame.loc[:, "y"] = 0.0
    assert built.replace(states=2).fit(seed=1, starts=2).loglik == before
    assert built.structure.data.y.any()


def test_em_has_a_tolerance_and_a_trace(trial_model, trial_fit, tmp_path):
    rough, fine = (
        trial_model.fit("em", starts=2, seed=1, finish=False, tolerance=t) for t in (1e-3, 1e-10)
    )
    assert len(rough.trace) < len(fine.trace) and (fine.trace.diff()[1:] > -1e-9).all()
    assert fine.trace.iloc[-1] == pytest.approx(fine.loglik)
    assert rough.loglik + 0.01 < fine.loglik == pytest.approx(trial_fit.loglik, abs=0.01)
    fine.save(tmp_path / "em.nc")
    assert blm.load(tmp_path / "em.nc").trace.equals(fine.trace) and trial_fit.trace.empty


def test_the_default_starts_race_and_given_ones_all_finish(trial_model):
    raced, whole = trial_model.fit(seed=1), trial_model.fit(seed=1, starts=50)
    assert raced.optima.starts.sum() < 50 <= whole.optima.starts.sum()
    assert raced.loglik == pytest.approx(whole.loglik, abs=1e-6)
