import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import bayes_netid as bn
from tests.systems import CASE, SAVED

matplotlib.use("Agg")

SLOWEST = ("test_nuts", "test_sampling", "test_joint", "test_process", "test_docs")


def pytest_collection_modifyitems(items):
    """Start the slowest files first, so that two workers finish together."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@pytest.fixture(scope="session")
def case1():
    return bn.Network.example("case1")


@pytest.fixture(scope="session")
def case2():
    return bn.Network.example("case2")


@pytest.fixture
def data(case1):
    return case1.simulate(500, seed=0)


@pytest.fixture(scope="session")
def eb(case1):
    return bn.MISO(case1.simulate(500, seed=0), **CASE, dt=0.5).fit()


@pytest.fixture(scope="session")
def saved_posterior():
    """A real posterior, of the same model as `saved_eb`, at no cost in sampling."""
    return bn.load(SAVED / "v1_posterior.nc")


@pytest.fixture(scope="session")
def saved_eb():
    return bn.load(SAVED / "v1_eb.nc")


@pytest.fixture
def recordings(monkeypatch):
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BAYES_NETID_DATA") or beside)
    if not folder.is_dir():
        pytest.skip("needs the public recordings: name their folder in BAYES_NETID_DATA")
    monkeypatch.setenv("BAYES_NETID_DATA", str(folder))
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
