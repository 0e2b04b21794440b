"""A fit keeps the rules that it was made under."""

import json
import warnings

import h5py
import pytest

import bayeslm as blm
from bayeslm.data.spec import EDITION
from tests.released import earlier_readings
from tests.released.earlier_readings import FIXTURES


def notices(result):
    return [warning for warning in result.warnings if "earlier bayeslm" in warning]


@pytest.mark.parametrize("name", earlier_readings.FORMULAS)
def test_an_earlier_reading_is_kept_and_announced(name, tmp_path):
    then = json.loads((FIXTURES / f"{name}_v1.json").read_text())
    with pytest.warns(blm.FitWarning, match="earlier bayeslm"):
        fit = blm.load(FIXTURES / f"{name}_v1.nc")
    fit.save(tmp_path / "again.nc")
    for result in (fit, blm.load(tmp_path / "again.nc")):
        assert earlier_readings.figures(result, name) == pytest.approx(then, rel=1e-7)
        assert len(notices(result)) == 1


def test_only_a_difference_is_announced():
    assert notices(blm.load(FIXTURES / "comparisons_v1.nc"))
    with pytest.warns(blm.FitWarning, match="each state keeps its own"):
        blm.load(FIXTURES / "no_intercept_v1.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error", blm.FitWarning)
        assert not notices(blm.load(FIXTURES / "spline_v1.nc"))


def test_new_subjects_waves_are_found_as_they_were():
    with pytest.warns(blm.FitWarning):
        fit = blm.load(FIXTURES / "two_units_v1.nc")
    wide = earlier_readings.data("two_units")
    assert blm.predict(fit, wide.assign(y_fu9=0.0)).equals(blm.predict(fit, wide))


def test_replace_keeps_the_rules():
    old = blm.load(FIXTURES / "precedence_v1.nc")
    same = blm.LatentMarkov.from_prepared(old.structure.spec.to_mapping(), old.structure.prepared)
    assert same.replace(data=earlier_readings.data("precedence")).fit().loglik == pytest.approx(
        old.loglik
    )


def test_a_new_file_has_today_s_rules(trial_fit, tmp_path):
    trial_fit.save(path := tmp_path / "fit.nc")
    with h5py.File(path) as held:  # Being open elsewhere does not make it damaged.
        assert held.attrs["format_version"] == 3
        assert blm.load(path).structure.spec.edition == EDITION
