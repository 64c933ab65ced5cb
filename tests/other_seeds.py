"""`pytest --seeds 1` runs the tests on other records and other chains than usual.

A test that holds for its own seed alone then fails. Tests that compare with printed or saved
figures cannot run so, and are left out.
"""

import inspect

import numpy as np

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


def generator_maker(series):
    """A stand-in for `np.random.default_rng` that gives each seed of a test another stream."""
    default_rng = np.random.default_rng

    def other_rng(seed=None):
        caller = inspect.currentframe().f_back.f_globals["__name__"]
        is_number = isinstance(seed, int | np.integer | list | tuple)
        if is_number and caller.startswith(SEEDED_BY_TESTS):
            return default_rng(np.random.SeedSequence(seed, spawn_key=(series,)))
        return default_rng(seed)

    return other_rng
