"""The climber, on quadratics whose tops are known."""

import numpy as np
import pytest

from bayeslm.inference.maximum.quasi_newton import maximise


def _climbed(curvature, top, **options):
    """The end of a climb from 0, and how many gradients it took."""
    calls = []

    def quadratic(point):
        calls.append(point)
        slope = curvature @ (top - point)
        return -0.5 * (top - point) @ slope, slope

    point, _, settled = maximise(quadratic, np.zeros(len(top)), flat=1e-6, **options)
    assert settled
    return point, len(calls)


@pytest.mark.parametrize("seed", range(4))
def test_a_scale_for_each_axis_reaches_the_same_top_in_fewer_steps(seed):
    rng = np.random.default_rng(seed)
    scales = np.geomspace(1, 100, 60)
    correlation = np.corrcoef(rng.normal(size=(60, 600)))
    curvature = correlation * np.outer(scales, scales)
    top = rng.normal(size=60)
    plain, plain_calls = _climbed(curvature, top)
    scaled, scaled_calls = _climbed(curvature, top, by_axis=True)
    np.testing.assert_allclose(plain, top, atol=1e-5)
    np.testing.assert_allclose(scaled, top, atol=1e-5)
    assert scaled_calls < plain_calls / 2


def test_a_known_curvature_gives_the_top_in_one_step():
    top = np.array([3.0, -7.0, 0.5])
    point, calls = _climbed(4 * np.eye(3), top, variance=0.25)
    np.testing.assert_allclose(point, top)
    assert calls == 2
