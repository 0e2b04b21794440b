"""Observed states and chosen terms beside other features, and by each route to an unseen state."""

import numpy as np
import pytest
from scipy.linalg import expm

import bayeslm as blm
from tests.follow_up.test_routes_agree import AtParameters
from tests.states import cohorts

pytestmark = pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
WRONG = {"misclassified": cohorts.NEIGHBOURS, "known": "first"}
CHOSEN = {"transition": {(1, 2): "smoker"}, "hazard": {(3, 4): "smoker"}}
BACK = [["transition[2->1]:Intercept", "transition[3->2]:Intercept"]]
PAIRS = {
    "wrong records, chosen terms": WRONG | CHOSEN,
    "vague records, weights": {"ambiguous": {9: [2, 3]}, "weights": "w"},
    "equal, a forbidden exit": {"equal": BACK, "forbidden": [(1, 3), (3, 1), (2, 4)]},
    "a second response, carried": {
        "formula": ["state ~ 1", "y ~ x"],
        "family": ["state", "gaussian"],
        "missing": "carry",
    },
}


def awkward_cohort(options):
    """Some die before a second visit, one has no record at all, and some records are empty."""
    rng = np.random.default_rng(1)
    data = cohorts.cohort(60, wrong=cohorts.WRONG if "known" in options else None)
    data["w"] = 1 + data["id"] % 2
    data["x"] = np.where(
        (data["first"] == 0) & (data.index % 3 == 0), np.nan, rng.random(len(data))
    )
    data["y"] = np.where(data["state"] < 4, data["state"] + rng.normal(size=len(data)), np.nan)
    is_visit = (data["state"] < 4) & (data["first"] == 0)
    if "ambiguous" in options:
        data.loc[is_visit & (data["state"] > 1) & (data.index % 4 == 0), "state"] = 9
    is_empty = (is_visit & (data.index % 11 == 0)) | ((data["id"] == 5) & (data["state"] != 4))
    return data.assign(state=data["state"].mask(is_empty))


@pytest.mark.parametrize("name", PAIRS)
def test_a_pair_of_features_is_scored_saved_simulated_and_summed(name, tmp_path):
    options = {"formula": "state ~ 1", **cohorts.MULTI_STATE, **PAIRS[name]}
    data = awkward_cohort(options)
    fit = blm.LatentMarkov(data=data, **options).fit("map", seed=1, starts=1)
    weights = data.groupby("id")["w"].first() if "weights" in options else 1
    assert (fit.score(data) * weights).sum() == pytest.approx(fit.loglik)
    assert np.isfinite(fit.score(fit.simulate(seed=1))).all()
    fit.save(tmp_path / "fit.nc")
    assert blm.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()
    assert fit.time_in_states(4)["estimate"].sum() == pytest.approx(
        fit.life_expectancy(4)["estimate"]
    )
    dead = blm.prevalence(fit, [4])["expected"].iloc[-1]
    assert dead == pytest.approx(blm.cumulative_incidence(fit, times=[4])["estimate"].iloc[-1])


class AtTheTruth(AtParameters):
    def __init__(self, built):
        rates = cohorts.RATES
        params = {f"hazard[4]~Intercept[{j + 1}]": np.log(rates[j, 3]) for j in range(3)}
        for j, k in cohorts.NEIGHBOURS:
            params[f"transition[{j}->{k}]:Intercept"] = np.log(rates[j - 1, k - 1])
        self.structure = built.structure
        self.theta = built.pack(params)


def test_every_route_to_a_later_state_gives_the_matrix_exponential():
    data = cohorts.cohort(400)
    result = AtTheTruth(blm.LatentMarkov("state ~ 1", data, **cohorts.MULTI_STATE))
    last = data.groupby("id").last().query("state < 4")
    q = cohorts.generator(cohorts.RATES)
    right = np.array([expm(q * (9 - row.years))[row.state - 1] for row in last.itertuples()])
    alive = 1 - right[:, 3]

    predicted = blm.predict(result, times=[9], category=2).query("years == 9")
    assert predicted["survival"].to_numpy() == pytest.approx(alive)
    assert predicted["estimate"].to_numpy() == pytest.approx(right[:, 1] / alive)
    decoded = result.decode(times=[9]).query("years == 9")
    assert decoded["p_2"].to_numpy() == pytest.approx(right[:, 1] / alive)
    imputed = blm.impute(result, 10, times=[9], seed=1, workers=1).to_frame().query("years == 9")
    in_two = (imputed["state"] == 2).sum() / 10
    assert in_two == pytest.approx(right[:, 1].sum(), abs=4 * np.sqrt(right[:, 1].sum() / 10))
