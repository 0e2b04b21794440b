import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from bayeslm import compat

ROOT = Path(__file__).parent.parent
os.environ["BAYESLM_DATA"] = str(
    Path(os.environ.get("BAYESLM_DATA", ROOT.parent / "shared" / "data")).resolve()
)
os.environ["MPLBACKEND"] = "Agg"
compat.arviz()  # Before any bare import of PyMC, which can fail when two processes make it at once.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _empty_cache(tmp_path_factory):
    os.environ["BAYESLM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real_file():
    def find(name):
        path = Path(os.environ["BAYESLM_DATA"]) / name
        if not path.is_file():
            pytest.skip(f"needs {name} in the folder that BAYESLM_DATA names")
        return path

    return find


@pytest.fixture(scope="session")
def real(real_file):
    return lambda name: pd.read_csv(real_file(f"{name}.csv"))


@pytest.fixture(scope="session")
def skin(real):
    return real("skin_cancer")


@pytest.fixture
def uncompiled():
    """Runs PyTensor graphs in Python: a compile takes longer than all these tests together."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def cli(capsys):
    from bayeslm.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def trial():
    from tests.panels import gaussian_trial

    return gaussian_trial()


@pytest.fixture(scope="session")
def trial_model(trial):
    from tests.panels import model

    return model("y ~ x + arm", trial, family="gaussian")


@pytest.fixture(scope="session")
def trial_fit(trial_model):
    return trial_model.fit(seed=1, starts=10)


@pytest.fixture(scope="session")
def trial_posterior(trial_model):
    return trial_model.sample(tune=300, seed=1, workers=1)


@pytest.fixture(autouse=True, scope="session")
def _no_idle_workers():
    """Idle worker processes would keep pytest-xdist waiting at the end."""
    yield
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor(reuse=True).shutdown(wait=True, kill_workers=True)
