"""Opening a saved result."""

from os import PathLike

from bayes_netid.network import fitted
from bayes_netid.network.fitted import NetworkFit
from bayes_netid.network.network import Network
from bayes_netid.results import empirical_bayes
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior
from bayes_netid.results.storage import files


def load(path: str | PathLike[str]) -> EmpiricalBayes | Posterior | NetworkFit:
    """Open a result that ``save`` wrote. It can do everything that it could before."""
    own, groups, attrs = files.read_groups(path)
    if (kind := files.kind_of(own)) == fitted.KIND:
        return NetworkFit._from_groups(own, groups, Network._with_draws)
    saved = files.from_own_group(own, groups, attrs)
    return (EmpiricalBayes if kind == empirical_bayes.KIND else Posterior)._from_saved(saved)
