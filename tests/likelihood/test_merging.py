"""Only subjects whose likelihoods are the same may be merged."""

import numpy as np
import pytest

import bayeslm as blm
from tests.panels import grid, model


def panel(seed):
    rng = np.random.default_rng(seed)
    frame, z = grid(200, 4, rng), rng.integers(0, 2, 200).repeat(4)
    frame = frame.assign(y=rng.integers(0, 2, 800), z=z, site=202401150000000001 + z)
    return frame.assign(
        y=frame.y.where(frame.t > 2),
        run_in=frame.z.where(frame.t <= 2),
        v=rng.integers(0, 2, 800),
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "options",
    [
        {"initial": "run_in"},
        {"classes": 2, "membership": "run_in"},
        {"transition": "v"},
        {"initial": "C(site)"},
        {"varying": "1 + C(site)"},
    ],
    ids=str,
)
def test_merging_leaves_the_likelihood_alone(monkeypatch, options, seed):
    def built():
        chain = {"initial": "1", "transition": "1", "occasions": [1, 2, 3, 4]}
        return model("y ~ 1", panel(seed), **chain | options)

    merged = built()
    monkeypatch.setattr("bayeslm.assembly.structure.MOST_MERGED_ROWS", 0)
    theta = np.random.default_rng(seed).normal(size=merged.n_params)
    assert len(merged.structure.distinct.lengths) < 100
    assert merged.log_likelihood_function()(theta)[0] == pytest.approx(
        built().log_likelihood_function()(theta)[0], rel=1e-10
    )


def test_an_error_counts_the_rows_of_identical_subjects():
    frame = grid(20, 2, np.random.default_rng(0))
    with pytest.raises(blm.InputError, match="and 12 more"):
        model("y ~ 1", frame.assign(y=np.tile([1, -9], 20)), family="poisson")


def test_too_few_subjects_for_the_classes_are_named_as_the_cause():
    frame = grid(1, 50, np.random.default_rng(0))
    with pytest.raises(blm.InputError, match="1 subject.*M2"):
        model("x ~ 1", frame, family="gaussian", initial="1", transition=None).fit()
