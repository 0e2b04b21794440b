"""ADaM's DTYPE and ANL01FL mean what the standard says, and the advice about them is a cure."""

import re

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests.files import CLEAN, built

ADAM = CLEAN.assign(AVISITN=CLEAN.t, DTYPE="", ANL01FL="Y")
IS_LAST = ADAM.t.eq(ADAM.t.max())
IS_SOME = IS_LAST & (ADAM.id % 4 == 0)


def warnings_of(frame):
    return built(frame).structure.warnings


def after_advice(frame, message, folder):
    frame.to_csv(folder / "adam.csv", index=False)
    return blm.read_data(folder / "adam.csv", where=re.findall(r"--where '?([^')]+)", message))


def test_an_average_of_readings_is_observed_and_survives_the_advice_on_locf(tmp_path):
    averaged = ADAM.assign(DTYPE=np.where(ADAM.id % 4 == 1, "AVERAGE", ""))
    assert warnings_of(averaged) == []
    filled = averaged.assign(DTYPE=averaged.DTYPE.mask(IS_SOME, "LOCF"))
    (warning,) = warnings_of(filled)
    assert warning.code == "derived_records"
    assert len(after_advice(filled, warning, tmp_path)) == (~IS_SOME).sum()


def test_a_visit_of_nothing_but_averages_may_be_a_summary():
    (warning,) = warnings_of(ADAM.assign(DTYPE=np.where(IS_LAST, "AVERAGE", "")))
    assert warning.code == "summary_visit"
    assert warnings_of(ADAM.assign(DTYPE="AVERAGE")) == []


def test_records_without_the_analysis_flag_are_named(tmp_path):
    flagged = ADAM.assign(ANL01FL=ADAM.ANL01FL.mask(IS_SOME))
    (warning,) = warnings_of(flagged)
    assert warning.code == "unflagged_records"
    assert f"{IS_SOME.sum()} responses" in warning
    assert warnings_of(after_advice(flagged, warning, tmp_path)) == []
    assert warnings_of(flagged.assign(y=flagged.y.mask(IS_SOME))) == []
    assert warnings_of(flagged.assign(ABLFL=np.where(IS_SOME, "Y", ""))) == []


def test_readings_beside_their_average_are_told_apart_by_the_flag(tmp_path):
    readings = [ADAM[IS_SOME].assign(y=ADAM.y + shift, ANL01FL="") for shift in (-1, 1)]
    frame = pd.concat([ADAM.assign(DTYPE=np.where(IS_SOME, "AVERAGE", "")), *readings])
    with pytest.raises(blm.InputError, match="Keep the average") as error:
        built(frame)
    np.testing.assert_allclose(after_advice(frame, str(error.value), tmp_path).y, ADAM.y)


def test_following_the_flag_loses_nobody_who_has_only_a_baseline(tmp_path):
    is_baseline = ADAM.t.eq(ADAM.t.min())
    is_flagged = ~is_baseline & (ADAM.id.ne(ADAM.id.iloc[0]))
    flagged = ADAM.assign(
        ANL01FL=np.where(is_flagged, "Y", ""), ABLFL=np.where(is_baseline, "Y", "")
    )
    (warning,) = warnings_of(flagged)
    advised = after_advice(flagged, warning, tmp_path)
    assert len(advised) == (is_baseline | is_flagged).sum()
    assert warnings_of(advised) == []
    flagged.to_csv(tmp_path / "flagged.csv", index=False)
    without = blm.read_data(tmp_path / "flagged.csv", subject="id", where={"ANL01FL": "Y"})
    (warning,) = warnings_of(without)
    n_lost = ADAM.id.nunique() - ADAM.id[is_flagged].nunique()
    assert f"removes {n_lost} subjects with only a baseline" in warning
    assert len(after_advice(flagged, warning, tmp_path)) == len(advised)
