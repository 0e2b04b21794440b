"""The short route to a population's means, which the reference-based rules take."""

import numpy as np
import pytest

from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.marginal import MarginalMeans
from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.setting import Setting
from tests.panels import grid, model, responses


@pytest.mark.parametrize("random", [None, "1", "1 + x"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "negative_binomial"])
def test_one_axis_of_nodes_gives_the_means_of_the_whole_lattice(family, random):
    rng = np.random.default_rng(0)
    frame = grid(12, 3, rng)
    frame["x"] = frame.x.clip(-1, 1)
    frame["y"] = responses(family, rng, len(frame))
    options = {"family": family, "random": random, "initial": "arm", "transition": "arm"}
    structure = model("y ~ x + arm", frame, **options).structure
    values = rng.normal(0, 0.3, structure.parameters.layout.size)
    # With wider effects, the whole lattice cuts off a tail that the log link feels.
    values[structure.parameters.layout.positions.responses[0].log_sd] -= 0.5
    forecast = Forecast.of(structure, given_data=False)
    outcome = Outcome.ordered(structure, 0)
    shift = rng.normal(size=len(frame))
    found = []

    def record(index, rows, mixture):
        found.append(mixture.mean(outcome, shift))

    MarginalMeans(Setting.without_data(forecast.rows)).walk(values, record)
    expected = forecast.mixture(values, 0).mean(outcome, shift)
    np.testing.assert_allclose(found, [expected], rtol=1e-5)
