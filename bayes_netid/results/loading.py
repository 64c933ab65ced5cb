"""Opening a saved result."""

from os import PathLike

from bayes_netid.results import empirical_bayes, storage
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior


def load(path: str | PathLike[str]) -> EmpiricalBayes | Posterior:
    """Open a result that ``save`` wrote. It can do everything that it could before."""
    saved = storage.read(path)
    return (EmpiricalBayes if saved.kind == empirical_bayes.KIND else Posterior)._from_saved(saved)
