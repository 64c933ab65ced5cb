"""With BAYES_NETID_SEEDS=1, 2, ... the tests run on other records than usual.

A test that holds for its own seed alone then fails. Tests that compare with printed or saved
figures cannot run so, and are left out. A seed that a test gives to PyMC itself stays as it is.
"""

import inspect
import os

import numpy as np

SERIES = int(os.environ.get("BAYES_NETID_SEEDS") or 0)
#: The modules whose seeds a test chooses. The package's other seeds are fixed, and stay so.
SEEDED_BY_TESTS = (
    "tests.",
    "benchmarks.",
    "bayes_netid.network.network",
    "bayes_netid.network.random",
    "bayes_netid.bayes.sampling",
)
#: The files that compare with printed figures, or that take their records from files.
WITHOUT_SEEDS = ("test_docs", "test_releases", "test_recordings")


def install():
    """Replace `np.random.default_rng`, so that each seed of a test gives another stream."""
    default_rng = np.random.default_rng

    def other_rng(seed=None):
        caller = inspect.currentframe().f_back.f_globals["__name__"]
        is_number = isinstance(seed, int | np.integer | list | tuple)
        if is_number and caller.startswith(SEEDED_BY_TESTS):
            return default_rng(np.random.SeedSequence(seed, spawn_key=(SERIES,)))
        return default_rng(seed)

    np.random.default_rng = other_rng
