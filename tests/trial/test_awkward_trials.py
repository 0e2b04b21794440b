"""Trials in the layouts, units and sizes that real ones have."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.errors import codes_of
from benchmarks import trials
from tests.panels import model
from tests.trial.conftest import QUICK, analyse

FEW = {"m": 5, "random": False}


@pytest.mark.parametrize(("origin", "unit"), [(7.4, 0.005), (1e6, 1.0), (0.0, 1e-6)])
def test_the_mmrm_does_not_depend_on_the_responses_origin_or_unit(normal_trial, origin, unit):
    options = FEW | {"models": ["MMRM", "jump to reference"], "imputer": "MMRM"}
    plain = analyse(normal_trial, **options).table
    moved = analyse(normal_trial.assign(y=origin + unit * normal_trial.y), **options).table
    columns = ["estimate", "se"]
    np.testing.assert_allclose(moved[columns] / unit, plain[columns], rtol=1e-5)


def test_a_small_trial_is_imputed_from_the_mmrm():
    data = trials.normal(np.random.default_rng(2), n=16).data
    mmrm, imputed = analyse(data, models=["MMRM", "ignorable"], imputer="MMRM").table.itertuples()
    assert abs(imputed.estimate - mmrm.estimate) < 0.25 * mmrm.se
    assert imputed.se > 0.9 * mmrm.se


@pytest.mark.parametrize("first", ["base", "no change"])
def test_baseline_rows_are_not_outcomes(normal_trial, first):
    rows = normal_trial.drop_duplicates("id").assign(visit=0)
    rows["y"] = rows.base if first == "base" else 0.0
    data = pd.concat([normal_trial, rows, rows[:1].assign(id=999)], ignore_index=True)
    options = FEW | {"models": ["MMRM", "ignorable", "M1"], "population": "observed"}
    clean, found = analyse(normal_trial, **options), analyse(data, **options)
    pd.testing.assert_frame_equal(found.table[:1], clean.table[:1])
    columns = ["estimate", "se"]
    np.testing.assert_allclose(found.table[columns], clean.table[columns], atol=0.02)
    assert codes_of(found.warnings)[:2] == ["baseline_visit", "observed_population"]
    assert "(999)" in found.warnings[1]
    with pytest.raises(blm.InputError, match="is the baseline"):
        analyse(data, occasion=0)


def test_the_conclusion_can_tip_before_the_first_delta_that_is_given(normal_trial):
    fit = model("y ~ arm", normal_trial, time="visit", family="gaussian", transition="1").fit(
        **QUICK
    )
    options = {"adjust": ["base"], "imputer": "MMRM", "m": 10, "seed": 1}
    whole, beyond = (blm.tipping_point(fit, "arm", d, **options) for d in ([0, 20, 21], [20, 21]))
    assert 0 < whole.tipping[0] < 20 and beyond.tipping == whole.tipping
    assert list(beyond.table.delta) == [20, 21]


def test_an_arm_without_dropouts_is_not_said_to_be_robust(normal_trial):
    complete = normal_trial.groupby("id").visit.transform("size") == 4
    options = FEW | {"models": ["ignorable", "joint"]}
    (tipping,) = analyse(normal_trial[complete | (normal_trial.arm == 0)], **options).tipping
    assert tipping.shifted.endswith("arm = 0") and tipping.table.estimate.is_unique
    nobody = analyse(normal_trial[complete], **options)
    assert "gets a delta there, so it changes nothing" in nobody.tipping[0].verdict
    assert any("no leaving to model" in warning for warning in nobody.warnings)


def test_small_units_do_not_print_as_zeros(normal_trial):
    analysis = analyse(normal_trial.assign(y=normal_trial.y * 1e-5), models=["MMRM"], **FEW)
    assert f"{analysis.table.estimate[0]:.2e}" in analysis.shown.rows[0]


def test_states_are_not_added_to_fit_tied_values(normal_trial):
    grades = normal_trial.assign(y=np.digitize(normal_trial.y, [-9, -4, 1]))
    analysis = analyse(
        grades, family="gaussian", states=None, starts=None, models=["ignorable"], **FEW
    )
    assert analysis.results["ignorable"].estimates().estimate["sd"] > 12**-0.5


def test_completed_frames_keep_columns_that_the_analysis_did_not_use(normal_trial):
    data = normal_trial.assign(site=normal_trial.id % 3, S="mine")
    fit = analyse(data, models=["M1"], **FEW).results["M1"]
    completed = blm.impute(fit, 2, seed=1)[0]
    assert (completed.site == completed.id % 3).all()


def test_an_endpoint_that_most_subjects_lack_is_doubted(normal_trial):
    early = normal_trial.drop_duplicates("id")[::7].assign(visit=99)
    data = pd.concat([normal_trial, early], ignore_index=True)
    options = FEW | {"models": ["complete cases"]}
    assert any("at visit 99 are missing" in text for text in analyse(data, **options).warnings)
    assert not any("are missing" in text for text in analyse(data, occasion=4, **options).warnings)


def test_an_arm_that_changes_is_called_an_arm(normal_trial):
    with pytest.raises(blm.InputError, match="'arm' is not an arm.*assigned to"):
        analyse(normal_trial.assign(arm=normal_trial.visit % 2))


def test_huge_weights_are_counted_and_not_copied(normal_trial):
    def row(weight):
        data = normal_trial.assign(w=weight)
        built = model("y ~ arm", data, time="visit", family="gaussian", weights="w")
        found = blm.sensitivity(built, "arm", models=["ignorable"], m=100, seed=1, starts=2)
        return found.table.iloc[0]

    once, many = row(1), row(1_000_000)
    assert many.estimate == pytest.approx(once.estimate, abs=once.se / 2)
    assert 1000 * many.se == pytest.approx(once.se, rel=0.25)


def test_a_censoring_mark_on_the_baseline_row_counts(normal_trial):
    rows = normal_trial.drop_duplicates("id").assign(visit=0, y=0.0)
    data = pd.concat([normal_trial, rows], ignore_index=True)
    marks = pd.Series(np.where(data.id % 4 < 2, "yes", "no"))
    options = FEW | {"models": ["jump to reference"], "censored": "c"}
    everywhere, once = (
        analyse(data.assign(c=c), **options).table for c in (marks, marks.where(data.visit == 0))
    )
    pd.testing.assert_frame_equal(once, everywhere)


def test_options_and_columns_that_cannot_be_used_are_named(normal_trial, tmp_path):
    built = model("y ~ arm", normal_trial, 1, time="visit", family="gaussian")
    with pytest.warns(blm.FitWarning, match="imputer has no effect"):
        blm.sensitivity(built, "arm", models=["ignorable"], estimator="model", imputer="MMRM")
    built.fit(seed=1).save(tmp_path / "fit.nc")
    with pytest.raises(blm.InputError, match="'base'.*saved result"):
        blm.tipping_point(blm.load(tmp_path / "fit.nc"), "arm", adjust=["base"])
