"""Identify one module of a dynamic network, with honest uncertainty."""

import importlib
from typing import TYPE_CHECKING, Any

from bayes_netid import datasets
from bayes_netid._version import __version__
from bayes_netid.comparing import compare
from bayes_netid.data.align import resample
from bayes_netid.data.decimation import decimate
from bayes_netid.data.formats.files import read
from bayes_netid.loading import load
from bayes_netid.miso import MISO
from bayes_netid.model.parameters import Parameters
from bayes_netid.model.process import Process
from bayes_netid.network.discovery import discover
from bayes_netid.network.network import Network
from bayes_netid.plant.mimo import MIMO
from bayes_netid.results.estimate import EmpiricalBayes, Posterior
from bayes_netid.support.errors import IdentificationWarning

if TYPE_CHECKING:
    from bayes_netid import baselines, plots
    from bayes_netid.bayes.em_step import EMStep
    from bayes_netid.bayes.nuts import NUTS
    from bayes_netid.bayes.stable_spline import StableSpline

__all__ = [
    "MIMO",
    "MISO",
    "NUTS",
    "EMStep",
    "EmpiricalBayes",
    "IdentificationWarning",
    "Network",
    "Parameters",
    "Posterior",
    "Process",
    "StableSpline",
    "__version__",
    "baselines",
    "compare",
    "datasets",
    "decimate",
    "discover",
    "load",
    "plots",
    "read",
    "resample",
]

#: The classes that need PyMC, and their modules in `bayes`.
_ON_PYMC = {"EMStep": "em_step", "NUTS": "nuts", "StableSpline": "stable_spline"}


def __getattr__(name: str) -> Any:
    """Import the parts that need PyMC or Matplotlib when they are first asked for."""
    # PyMC and Matplotlib take seconds to import, and an EB fit needs neither.
    if name in _ON_PYMC:
        return getattr(importlib.import_module(f"bayes_netid.bayes.{_ON_PYMC[name]}"), name)
    if name in ("baselines", "plots"):
        return importlib.import_module(f"bayes_netid.{name}")
    raise AttributeError(f"module 'bayes_netid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
