"""Real trials, against SAS, nlme and rbmi."""

import numpy as np
import pytest

from tests.trial.conftest import analyse

REFERENCE_BASED = ["ignorable", "jump to reference", "copy reference", "copy increments"]


def test_the_mmrm_and_the_completers(antidepressant):
    analysis = analyse(antidepressant, reference="PLACEBO", models=["MMRM", "complete cases"])
    mmrm, completers = analysis.table.itertuples()
    assert (mmrm.estimate, mmrm.se) == pytest.approx((-2.8018, 1.1140), abs=1e-4)
    assert mmrm.df == pytest.approx(150, abs=0.5)
    assert analysis.further.rows.planned_mmrm.fit.deviance == pytest.approx(3494.2029, abs=1e-3)
    assert (completers.estimate, completers.se) == pytest.approx((-2.657, 1.174), abs=1e-3)


def test_imputing_from_the_mmrm(antidepressant):
    options = {"reference": "PLACEBO", "models": REFERENCE_BASED, "imputer": "MMRM"}
    means = analyse(antidepressant, variance="jackknife", **options).table
    np.testing.assert_allclose(means.estimate, [-2.8018, -2.1256, -2.3707, -2.4492], atol=1e-3)
    drawn = analyse(antidepressant, m=300, **options).table
    assert (abs(drawn.estimate - means.estimate) < 3 * drawn.mc_error).all()
    np.testing.assert_allclose(drawn.se, [1.114, 1.128, 1.107, 1.107], rtol=0.02)


@pytest.mark.parametrize(
    ("name", "columns", "reference", "mmrm"),
    [
        ("antidepressant", "PATIENT VISIT THERAPY BASVAL CHANGE", "PLACEBO", (-2.8018, 1.1140)),
        ("armd", "subject week treatment visual0 visual", "Placebo", (-5.130, 2.221)),
        ("asthma", "id time treat base fev", 2, (0.280, 0.091)),
    ],
)
def test_the_ignorable_row_is_near_the_mmrm(real, name, columns, reference, mmrm):
    data = real(name)[columns.split()].set_axis(["id", "visit", "arm", "base", "y"], axis=1)
    options = {"reference": reference, "models": ["MMRM", "ignorable"], "m": 60, "starts": 6}
    theirs, ours = analyse(data, states=3, **options).table.itertuples()
    assert (theirs.estimate, theirs.se) == pytest.approx(mmrm, abs=6e-4)
    assert abs(ours.estimate - theirs.estimate) < theirs.se / 2
    assert ours.se == pytest.approx(theirs.se, rel=0.15)
