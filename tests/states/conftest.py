import pytest

import bayeslm as blm
from tests.states import cohorts


@pytest.fixture(scope="session")
def illness():
    return cohorts.cohort(200)


@pytest.fixture(scope="session")
def illness_model(illness):
    return blm.LatentMarkov(
        "state ~ 1", illness, **cohorts.MULTI_STATE, transition={(1, 2): "smoker"}
    )


@pytest.fixture(scope="session")
def illness_fit(illness_model):
    return illness_model.fit(seed=1, starts=1)


@pytest.fixture(scope="session")
def waves():
    return cohorts.waves()


@pytest.fixture(scope="session")
def waves_model(waves):
    return blm.LatentMarkov("state ~ 1", waves, **cohorts.ON_A_GRID)
