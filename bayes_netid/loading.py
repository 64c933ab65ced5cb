"""Opening a saved result."""

from functools import partial
from os import PathLike

from bayes_netid.network.fitted import KIND as NETWORK
from bayes_netid.network.fitted import NetworkFit, restored_network
from bayes_netid.network.network import Network, with_draws
from bayes_netid.plant.result import KIND as PLANT
from bayes_netid.plant.result import PlantFit, restored_plant
from bayes_netid.results.estimate import EmpiricalBayes, Posterior, restored_result
from bayes_netid.results.storage import files


def load(path: str | PathLike[str]) -> EmpiricalBayes | Posterior | NetworkFit | PlantFit:
    """Open a result that ``save`` wrote. It can do everything that it could before."""
    own, groups, attrs = files.read_groups(path)
    kind = files.kind_of(own)
    if kind == NETWORK:
        return restored_network(own, groups, partial(with_draws, Network))
    if kind == PLANT:
        return restored_plant(own, groups, attrs)
    return restored_result(files.from_own_group(own, groups, attrs))
