"""What the panels of a grid show: the responses of a network or of a plant, in one form."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.network import dynamics
from bayes_netid.network.network import Network, model_of
from bayes_netid.plant.fitted import settling_samples
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.results import responses
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.support.errors import as_names, check_choice


class Panel(NamedTuple):
    """The response from one source to one node.

    Attributes
    ----------
    band
        The estimate and its limits, or None if there is no response to show.
    fit
        The fit that the band comes from, if it is a single one. It gives the colour and the label.
    why_empty
        The word that stands in place of a missing band.
    """

    band: pd.DataFrame | None
    fit: FittedEquation | None = None
    why_empty: str = ""


class Responses(Protocol):
    """A model's responses from its sources to its nodes.

    ``dt`` is the sampling interval, or None if the model's time is counted in samples.
    """

    dt: float | None

    def signals(
        self, sources: Sequence[str] | None, nodes: Sequence[str] | None
    ) -> tuple[list[str], list[str]]:
        """Return the sources and the nodes to show: those given, or else the model's own."""

    def steps(self, source: str, nodes: Sequence[str], n: int | None, prob: float) -> list[Panel]:
        """Return each node's step response over ``n`` samples, or until the model has settled."""

    def frequencies(self, source: str, node: str, omega: ArrayLike | None, prob: float) -> Panel:
        """Return a frequency response, by default at frequencies that show its resonances."""


def responses_of(model: Network | PlantFit) -> Responses:
    """Return the responses of a network or of a plant's result."""
    if isinstance(model, Network):
        return _NetworkResponses(model)
    if isinstance(model, PlantFit):
        return _PlantResponses(model)
    raise TypeError(
        f"A grid shows a Network or a MIMO's result, not {type(model).__name__}. The fits of a "
        "network give one by to_network()."
    )


class _NetworkResponses:
    """The `Responses` of a network's closed loop."""

    def __init__(self, network: Network) -> None:
        self._model = model_of(network)
        self._model.closed_loop()  # raises before a figure is made, unless all modules are known
        self.dt = self._model.description.dt

    @cached_property
    def _usual_frequencies(self) -> Array:
        return dynamics.plotted_frequencies(self._model)

    def signals(
        self, sources: Sequence[str] | None, nodes: Sequence[str] | None
    ) -> tuple[list[str], list[str]]:
        network = self._model.description
        return (
            as_names(dynamics.usual_sources(network) if sources is None else sources),
            as_names(network.nodes if nodes is None else nodes),
        )

    def steps(self, source: str, nodes: Sequence[str], n: int | None, prob: float) -> list[Panel]:
        model = self._model
        if n is None:
            n = dynamics.settling_samples(model)
        of_all_nodes = dynamics.steps(model, source, n)
        return [Panel(dynamics.band_of_node(model, of_all_nodes, node, prob)) for node in nodes]

    def frequencies(self, source: str, node: str, omega: ArrayLike | None, prob: float) -> Panel:
        if omega is None:
            omega = self._usual_frequencies
        return Panel(dynamics.frequency_band(self._model, source, node, omega, prob))


class _PlantResponses:
    """The `Responses` of a plant, whose sources are its inputs and whose nodes are its outputs."""

    def __init__(self, result: PlantFit) -> None:
        self._plant = plant_of(result)
        self.dt = self._plant.first_fit.equation.record.dt

    def signals(
        self, sources: Sequence[str] | None, nodes: Sequence[str] | None
    ) -> tuple[list[str], list[str]]:
        layout = self._plant.layout
        inputs = as_names(layout.inputs if sources is None else sources)
        outputs = as_names(layout.outputs if nodes is None else nodes)
        for name in inputs:
            check_choice("A signal of the grid", name, layout.inputs)
        for name in outputs:
            check_choice("A signal of the grid", name, layout.outputs)
        return inputs, outputs

    def steps(self, source: str, nodes: Sequence[str], n: int | None, prob: float) -> list[Panel]:
        if n is None:
            n = settling_samples(self._plant)
        return [self._step(source, node, n, prob) for node in nodes]

    def _step(self, source: str, node: str, n: int, prob: float) -> Panel:
        """Return the step response from an input to an output, or an empty panel without a fit."""
        if (source, node) not in self._plant.pairs:
            return self._empty(source, node)
        fit = self._plant.fit_of((source, node))
        return Panel(responses.step_band(fit, source, n, prob), fit)

    def frequencies(self, source: str, node: str, omega: ArrayLike | None, prob: float) -> Panel:
        if (source, node) not in self._plant.pairs:
            return self._empty(source, node)
        fit = self._plant.fit_of((source, node))
        if omega is None:
            omega = responses.plotted_frequencies(fit, source)
        return Panel(responses.frequency_band(fit, source, omega, prob), fit)

    def _empty(self, source: str, node: str) -> Panel:
        """Return the panel of a pair without a fit: it failed, or the plant has no such module."""
        has_failed = (source, node) in self._plant.errors
        return Panel(None, why_empty="failed" if has_failed else "absent")
