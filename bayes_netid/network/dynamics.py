"""A network whose modules are known or fitted: its responses, with bands, and its state space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.network.simulation import (
    ClosedLoop,
    ModuleDraws,
    count_draws,
    frequency_responses,
    impulse_responses,
)
from bayes_netid.network.topology import Topology
from bayes_netid.results import export
from bayes_netid.results.bands import band, check_length, gain_and_phase
from bayes_netid.support.errors import check_choice, check_count
from bayes_netid.support.memory import check_memory

if TYPE_CHECKING:
    import control

#: The default frequencies, in radians per sample: three decades up to Nyquist's, at a hundred
#: points to a decade, which looks smooth in a plot.
_USUAL_ANGLES = np.geomspace(1e-3, 1, 300) * np.pi


class Dynamics(Topology):
    """The methods of a `Network` that need every module's coefficients.

    A *source* is an excitation's name, or a node's for a signal that is added there. The bands of
    a fitted network hold the uncertainty of its modules, and those of any other have no width.
    """

    #: None if any module's coefficients are unknown.
    _loop: ClosedLoop | None
    #: For each fitted module, the estimate in the first row and draws in the others.
    _draws: Mapping[Edge, Transfers]
    #: None if time is counted in samples.
    _dt: float | None

    @property
    def dt(self) -> float:
        """The sampling interval, which is the data's for a fitted network and one by default."""
        return self._dt or 1.0

    def impulse_band(self, source: str, node: str, n: int, *, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``lower`` and ``upper`` of a node's response to a unit pulse."""
        return self._band(self._impulses(source, n)[:, self._place(node)], prob)

    def step_band(self, source: str, node: str, n: int, *, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``lower`` and ``upper`` of a node's response to a unit step."""
        return self._band(self._steps(source, n)[:, self._place(node)], prob)

    def frequency_band(
        self, source: str, node: str, omega: ArrayLike | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return bands by frequency, in the column groups ``gain`` and ``phase`` (degrees)."""
        if omega is None:
            omega = _USUAL_ANGLES / self.dt
        index = pd.Index(np.array(omega, float, ndmin=1), name="omega")
        entry = self._entry(source)
        if not np.isfinite(index).all():
            raise ValueError("omega must be a sequence of finite frequencies.")
        check_length(len(index))
        place = self._place(node)
        drawn = self._module_draws()
        estimated = {edge: module.rows([0]) for edge, module in drawn.items()}

        def responses(modules: ModuleDraws, omega: Array) -> Array:
            return frequency_responses(modules, len(self._nodes), entry, place, omega * self.dt)

        estimate = responses(estimated, index.to_numpy())[0]
        return gain_and_phase(estimate, partial(responses, drawn), self._n_draws, prob, index)

    def _plotted_frequencies(self) -> Array:
        """Return the default frequencies, with more of them around the closed loop's resonances."""
        poles = np.linalg.eigvals(self._closed_loop().a)
        return with_resonances(_USUAL_ANGLES, poles) / self.dt

    def to_control(
        self,
        sources: Sequence[str] | None = None,
        *,
        outputs: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> control.StateSpace:
        """Return the closed loop as a python-control system.

        Parameters
        ----------
        sources
            Its inputs: by default the excitations, and the nodes that nothing else drives. The
            input that is added at a node is named ``into_NODE``, unless no module drives that node
            and it is not among the outputs. Then the input is the node itself, and has its name.
        outputs
            The nodes to give; all of them by default.
        time_unit
            As for `EmpiricalBayes.to_control`. The network's ``dt`` is taken to be in seconds.
        """
        a, b, c, d = self._closed_loop("export it")
        sources = self._usual_sources() if sources is None else _listed(sources)
        outputs = self.nodes if outputs is None else _listed(outputs)
        columns = [self._entry(source) for source in sources]
        rows = [self._place(node) for node in outputs]
        system = a, b[:, columns], c[rows], d[np.ix_(rows, columns)]
        not_inputs = {*outputs, *self._driven_nodes()}
        names = [f"into_{name}" if name in not_inputs else name for name in sources]
        if self._dt:
            return export.state_space(
                system, self._dt / export.length_of(time_unit), names, outputs
            )
        if time_unit:
            raise ValueError("time_unit needs a network whose dt is in seconds, and this has none.")
        return export.state_space(system, True, names, outputs)  # discrete, with no stated dt

    def _driven_nodes(self) -> set[str]:
        """Return the nodes into which a module or an excitation leads."""
        return {sink for _, sink in self._modules} | self.excitations.keys()

    def _usual_sources(self) -> list[str]:
        """Return the excitations and the nodes that nothing drives, or all nodes if none exist."""
        driven = self._driven_nodes()
        undriven = [node for node in self._nodes if node not in driven]
        return [*self.excitations.values(), *undriven] or self.nodes

    @property
    def _horizon(self) -> int:
        """The samples that a plot shows: the longest delay, and the slowest mode's fall to 1%."""
        radius = max(self._closed_loop().radius(), 0.5)  # a deadbeat loop's is zero
        settling = np.log(0.01) / np.log(radius)
        delay = max((module.delay for module in self._modules.values() if module), default=0)
        return delay + int(np.clip(settling, 15, 2000))

    def _closed_loop(self, purpose: str = "find its response") -> ClosedLoop:
        """Return the closed loop, or raise an error that says why this ``purpose`` fails."""
        if self._loop is None:
            source, sink = next(edge for edge, module in self._modules.items() if not module)
            raise ValueError(f"Cannot {purpose}: module {source} -> {sink} has no coefficients.")
        return self._loop

    def _place(self, node: str) -> int:
        """Return a node's number, which is its position in `nodes`."""
        self._check_nodes([node])
        return self.nodes.index(node)

    def _entry(self, source: str) -> int:
        """Return the number of the node at which a source, an excitation or a node, enters."""
        node_of = {column: node for node, column in self.excitations.items()}
        check_choice("The source, an excitation or a node,", source, [*node_of, *self._nodes])
        return self._place(node_of.get(source, source))

    @property
    def _n_draws(self) -> int:
        """The number of rows of each fitted module, or one if none was fitted."""
        return count_draws(self._draws.values())

    def _module_draws(self) -> ModuleDraws:
        """Return the draws of every module. One that is exactly known is the same in each."""
        self._closed_loop()  # raises unless every module has coefficients
        repeats = (self._n_draws, 1)
        draws = {}
        for (source, sink), module in self._modules.items():
            assert module is not None
            known = Transfers(
                np.tile(module.numerator, repeats), np.tile(module.denominator, repeats)
            )
            draws[self._place(source), self._place(sink)] = self._draws.get((source, sink), known)
        return draws

    def _impulses(self, source: str, n: int) -> Array:
        """Return every node's impulse response (n_draws, n_nodes, n), the estimate first."""
        n_nodes = len(self._nodes)
        entry = self._entry(source)
        n = check_count("n", n, 1)
        # Every node's response is held, and so are its running sum and the band's sorted copies.
        check_memory(8.0 * n * self._n_draws * (2 * n_nodes + 4), "This band", "its length")
        if self._draws:
            return impulse_responses(self._module_draws(), n_nodes, entry, n)
        pulse = np.zeros((n, n_nodes))
        pulse[0, entry] = 1
        return self._closed_loop().respond(pulse).T[None]

    @np.errstate(all="ignore")  # a draw's closed loop may be unstable
    def _steps(self, source: str, n: int) -> Array:
        """Return every node's step response (n_draws, n_nodes, n), the estimate first."""
        return self._impulses(source, n).cumsum(axis=2)

    def _band(self, responses: Array, prob: float) -> pd.DataFrame:
        """Return the band over time of one node's responses (n_draws, n), the estimate first."""
        times = pd.Index(np.arange(responses.shape[1]) * self.dt, name="time")
        return band(responses[0], np.nan_to_num(responses), prob, times)


def _listed(names: Sequence[str]) -> list[str]:
    """Return the names as a list, also if a single one was given as a string."""
    return [names] if isinstance(names, str) else list(names)
