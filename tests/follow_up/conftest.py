import pytest

from tests.follow_up import cohorts
from tests.panels import model


@pytest.fixture(scope="session")
def cohort():
    return cohorts.cohort(600)


@pytest.fixture(scope="session")
def cohort_fit(cohort):
    return model("y ~ x", cohort, **cohorts.WITH_EXITS).fit(seed=1, starts=5)


@pytest.fixture(scope="session")
def reasons():
    return cohorts.with_reasons(1500)


@pytest.fixture(scope="session")
def reasons_fit(reasons):
    return model("y ~ arm", reasons[0], **cohorts.BY_REASON).fit(seed=1, starts=5)


@pytest.fixture(scope="session")
def lag_fit():
    return model("y ~ lag(y) + arm", cohorts.autoregressive(), 1, family="gaussian").fit(seed=1)
