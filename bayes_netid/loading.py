"""Opening a saved result."""

from os import PathLike

from bayes_netid.network import fitted
from bayes_netid.network.fitted import NetworkFit
from bayes_netid.network.network import Network
from bayes_netid.plant import result as plant
from bayes_netid.plant.result import PlantFit
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior
from bayes_netid.results.restoring import restored_result
from bayes_netid.results.storage import files


def load(path: str | PathLike[str]) -> EmpiricalBayes | Posterior | NetworkFit | PlantFit:
    """Open a result that ``save`` wrote. It can do everything that it could before."""
    own, groups, attrs = files.read_groups(path)
    if (kind := files.kind_of(own)) == fitted.KIND:
        return NetworkFit._from_groups(own, groups, Network._with_draws)
    if kind == plant.KIND:
        return PlantFit._from_groups(own, groups, attrs)
    return restored_result(files.from_own_group(own, groups, attrs))
