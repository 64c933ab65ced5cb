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
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior
from bayes_netid.support.errors import IdentificationWarning

if TYPE_CHECKING:
    from bayes_netid import baselines, plots
    from bayes_netid.bayes.em_step import EMStep

__all__ = [
    "MIMO",
    "MISO",
    "EMStep",
    "EmpiricalBayes",
    "IdentificationWarning",
    "Network",
    "Parameters",
    "Posterior",
    "Process",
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


def __getattr__(name: str) -> Any:
    # PyMC and Matplotlib take seconds to import, and an EB fit needs neither.
    if name == "EMStep":
        return importlib.import_module("bayes_netid.bayes.em_step").EMStep
    if name in ("baselines", "plots"):
        return importlib.import_module(f"bayes_netid.{name}")
    raise AttributeError(f"module 'bayes_netid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
