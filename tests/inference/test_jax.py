"""The scan engine's graph runs under JAX, and gives the fused engine's value and gradient."""

import numpy as np
import pytest

from tests.panels import gaussian_trial, model

jax = pytest.importorskip("jax")


def test_continuous_time_with_exits():
    import pytensor
    from pymc.sampling.jax import get_jaxified_logp

    frame = gaussian_trial(12, 3)
    frame["t"] += np.random.default_rng(0).random(len(frame)) / 2
    frame["end"] = frame.groupby("id").t.transform("max") + 0.5
    frame["reason"] = np.where(frame.id % 3 == 0, "death", None)
    built = model(
        "y ~ 1",
        frame,
        family="gaussian",
        initial="1",
        transition="1",
        occasions="continuous",
        hazard="1",
        exit_reason="reason",
        exit_time="end",
        terminal=["death"],
    )
    scan, fused = (built.to_pymc(engine=engine) for engine in ("scan", "fused"))
    under_jax = jax.jit(jax.value_and_grad(get_jaxified_logp(scan)))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        start = fused.initial_point(0)
        # PyMC's own normal has a constant in single precision, so the priors are the scan model's.
        log_prior = scan.compile_logp(scan.free_RVs)
        loglik = fused.compile_logp(fused.observed_RVs)
        dlogp = fused.compile_dlogp()
    for shift in (-2.0, 1.5):  # Slow moves need one squaring, and fast ones many.
        point = start | {"transition_coef_standard": start["transition_coef_standard"] + shift}
        value, gradient = under_jax([point[each.name] for each in scan.value_vars])
        assert float(value) == pytest.approx(float(log_prior(point) + loglik(point)), abs=1e-8)
        np.testing.assert_allclose(np.concatenate(gradient, axis=None), dlogp(point), atol=1e-7)
