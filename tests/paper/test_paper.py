import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayeslm as blm
from bayeslm.assembly.ordering import ascending
from bayeslm.paper import descriptives, printed, study
from bayeslm.paper.comparison import verdicts
from bayeslm.paper.skin_fits import (
    SkinFits,
    chain_logits,
    complete_data_errors,
)
from bayeslm.paper.stopped_em import intercept_and_locations, stopped_runs
from bayeslm.paper.trial import skin_model
from tests.panels import model


def test_the_conditional_scheme_has_the_papers_parameters():
    fit = model("y ~ x", blm.paper.conditional_scheme(20_000, 5, seed=1), time="time").fit(
        seed=1, starts=5
    )
    # Our state 1 is the paper's state 2, so the logits change sign and the rows swap.
    truth = [0.5, -1.5, 1.0, -2.0, 0.5, -5.0, 0.75, -5.0, 1.5]
    table = fit.estimates()
    assert (abs(table.estimate - truth) < 3.5 * table.se).all()


def test_the_joint_scheme_has_the_papers_parameters():
    data = blm.paper.joint_scheme(40_000, 3, seed=1, complete=True)
    first, second = (data[data.time == t].reset_index() for t in (1, 2))
    assert first.y.notna().all() and (first.state == 1).mean() == pytest.approx(0.6, abs=0.01)
    assert (first.state == second.state).mean() == pytest.approx(0.8, abs=0.01)
    np.testing.assert_allclose(
        second.y.isna().groupby(second.state).mean(), expit([-3, -1.5]), atol=0.01
    )


def test_a_study_resumes_and_is_seeded_by_replicate(tmp_path, monkeypatch):
    run = functools.partial(
        blm.paper.simulation_study, cells=[("joint", 5, 100)], posterior_cells=[], workers=1
    )
    whole, begun = run(3), run(2, folder=tmp_path)
    ran, original = [], study.run_replicate
    monkeypatch.setattr(
        study, "run_replicate", lambda task: ran.append(task.number) or original(task)
    )
    pd.testing.assert_frame_equal(run(3, folder=tmp_path), whole)
    assert ran == [2] and len(begun) == 12


def test_no_replicate_is_dropped_silently():
    estimates = blm.paper.simulation_study(
        2, [("conditional", 2, 3)], posterior_cells=[], workers=1
    )
    summary = blm.paper.summarise_study(estimates)
    assert (summary.replicates == 2).all() and (summary.failed[summary.model == "M1"] == 2).all()
    assert estimates.error[estimates.estimate.isna()].str.contains("cannot carry|constant").all()


def test_the_summary_of_a_study_by_hand():
    keys = dict(zip(study.KEYS, ("joint", 5, 100, "M1", "ML"), strict=True))
    rows = pd.DataFrame(
        keys
        | {
            "estimate": [0.4, 0.6, 0.8],
            "lower": [0.3, 0.4, 0.6],
            "upper": 1.0,
            "converged": [True, True, False],
        }
    )
    row = blm.paper.summarise_study(rows).iloc[0]
    assert (
        row.bias,
        row.sd,
        row.mse,
        row.bias_mcse,
        row.coverage,
        row.not_converged,
    ) == pytest.approx((0.1, 0.2, 0.11 / 3, 0.2 / 3**0.5, 2 / 3, 1))


def test_verdicts():
    assert list(verdicts([0.3084, 0.31, 0.4, 1], [0.308, 0.308, 0.308, np.nan], 3, 0.02)) == [
        "equal",
        "close",
        "differs",
        "",
    ]


def test_em_from_random_starts_stops_at_table_7(skin):
    """About one seed in five goes there, so several are tried."""
    built = skin_model(skin, "appendix", 3)
    table, fits = stopped_runs(built, "appendix", range(4), 20, 1)
    there = fits[table.query("at_papers_mode").index[0]]
    assert there.loglik == pytest.approx(-2726.000, abs=0.005)
    np.testing.assert_allclose(there.coef, [0.021, 0.394, 0.922, 0.574, 0.081], atol=0.008)
    assert built.fit(start=there, starts=0).loglik == pytest.approx(-2725.925, abs=0.001)


def test_the_papers_parameterisation(skin):
    fits = SkinFits(skin)
    np.testing.assert_allclose(
        complete_data_errors(fits.m1.structure, fits.printed_values),
        [0.0046, 0.0881, 0.1011, 0.0258, 0.0873],
        atol=1e-4,
    )
    ours = ascending(fits.m1.structure.parameters, fits.printed_values[None])[0][0]
    np.testing.assert_allclose(
        intercept_and_locations(fits.m1.structure, ours), [-9.738, *printed.LOCATIONS], atol=0.02
    )
    np.testing.assert_allclose(
        chain_logits(fits.m1.structure, ours), np.append(printed.INITIAL, printed.TRANSITION)
    )
    assert "differs" not in set(descriptives.table_3(skin).table.verdict)


@pytest.mark.slow
def test_replicate_quick(cli, tmp_path, monkeypatch):
    """On the simulated trial, so that it runs without the real one."""
    blm.paper.simulated_trial().assign(count=lambda f: f.cancer, center=1).to_csv(
        tmp_path / "skin_cancer.csv", index=False
    )
    monkeypatch.setenv("BAYESLM_DATA", str(tmp_path))
    assert (
        cli("replicate", "--quick", "--replicates", 2, "--workers", 1, "--out", tmp_path / "out")[0]
        == 0
    )
    tables = [pd.read_csv(path) for path in (tmp_path / "out").glob("table_*.csv")]
    assert len(tables) == 10 and all(table.verdict.notna().any() for table in tables)
    assert [path.read_bytes()[:4] for path in (tmp_path / "out").glob("figures/*.png")] == [
        b"\x89PNG"
    ] * 4
    assert "quick run" in (tmp_path / "out" / "replication.md").read_text(encoding="utf-8")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up Stata file on a loopback server, in place of the published one."""
    columns = ["id", "center", "age", "skin", "gender", "exposure", "y", "trt", "year"]
    pd.DataFrame([[1, 1, 60, 0, 1, 2, 3, 1, 1]], columns=columns).to_stata(
        tmp_path / "skin.dta", write_index=False
    )
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0),
        functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path),
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(
        blm.datasets.skin_cancer, "_URL", f"http://127.0.0.1:{server.server_port}/skin.dta"
    )
    monkeypatch.setenv("BAYESLM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("BAYESLM_DATA")
    yield hashlib.sha256((tmp_path / "skin.dta").read_bytes()).hexdigest()
    server.shutdown()


def test_a_download_is_asked_for_checked_and_cached(served, monkeypatch):
    with pytest.raises(blm.InputError, match="published checksum"):
        blm.datasets.load_skin_cancer(download=True)
    monkeypatch.setattr(blm.datasets.skin_cancer, "_SHA256", served)
    with pytest.raises(blm.InputError, match="Set BAYESLM_DATA.*download=True"):
        blm.datasets.load_skin_cancer()
    fetched = blm.datasets.load_skin_cancer(download=True)
    assert fetched[["cancer", "count", "treatment"]].to_numpy().tolist() == [[1, 3, 1]]
    assert blm.datasets.load_skin_cancer().equals(fetched)


def test_the_published_file_has_the_checksum_and_the_same_data(real_file, skin, monkeypatch):
    path = real_file("as_published/skin.dta")
    assert hashlib.sha256(path.read_bytes()).hexdigest() == blm.datasets.skin_cancer._SHA256
    monkeypatch.setenv("BAYESLM_DATA", str(path.parent))
    pd.testing.assert_frame_equal(blm.datasets.load_skin_cancer(), skin)
