"""Under a log link, a state that cannot have given the data adds nothing to the gradient."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm


@pytest.mark.parametrize("engine", ["fused", "scan"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_the_gradient_is_right_at_a_huge_predictor(family, engine, uncompiled):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(8).repeat(3), "t": np.tile(range(3), 8)})
    data = data.assign(x=rng.normal(size=24), y=1.0 + rng.poisson(3, 24)).drop(index=[1, 5])
    model = blm.LatentMarkov(
        "y ~ x", data, subject="id", time="t", states=2, family=family, initial="1", transition="1"
    )
    value_and_gradient = model.log_likelihood_function(engine)
    fused = model.log_likelihood_function()
    for intercept in (460, 600, 720, 2000, -460, -720):
        theta = np.full(model.n_params, 0.1)
        theta[model.parameter_names.index("Intercept[2]")] = intercept
        steps = 1e-5 * np.eye(len(theta))
        differences = [(fused(theta + step)[0] - fused(theta - step)[0]) / 2e-5 for step in steps]
        np.testing.assert_allclose(value_and_gradient(theta)[1], differences, atol=1e-5)
