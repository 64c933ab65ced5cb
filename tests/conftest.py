import gc
import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import bayes_netid as bn
from bayes_netid.results import empirical_bayes
from tests import other_seeds
from tests.systems import CASE, SAVED

matplotlib.use("Agg")
# PyTensor notes where each variable was made, which takes a fifth of the time that a graph needs.
# Flags in the environment come last, so they override this one.
os.environ["PYTENSOR_FLAGS"] = "traceback__limit=0," + os.environ.get("PYTENSOR_FLAGS", "")

#: The five slowest files of `make test`, and then those of `make test-statistical`.
SLOWEST = ("test_workflow", "test_sampling", "test_model", "test_process", "test_platforms")
SLOWEST += ("test_nuts", "test_joint", "test_docs", "test_one_model", "test_recordings")


def pytest_collection_modifyitems(items):
    """Start the slowest files first, so that two workers finish together."""
    if other_seeds.SERIES:
        items[:] = [item for item in items if item.path.stem not in other_seeds.WITHOUT_SEEDS]
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


def pytest_collection_finish():
    """Run the garbage collector seldom, and never over the imported libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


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
def few_draws(monkeypatch):
    """Give EB results 100 draws and forecasts 25, for a test that does not judge their spread.

    A result keeps its draws, so such a test must not use one that other files share.
    """
    draw_groups = empirical_bayes.draw_groups

    def draw_few(laplace, chains, draws_per_chain):
        return draw_groups(laplace, chains, 25)

    monkeypatch.setattr(empirical_bayes, "draw_groups", draw_few)
    monkeypatch.setattr("bayes_netid.results.new_data.runs._DRAWS", 25)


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
