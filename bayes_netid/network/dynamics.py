"""A network whose modules are known or fitted: its responses, with bands, and its state space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.network.simulation import ClosedLoop, frequency_responses, impulse_responses
from bayes_netid.network.topology import Topology
from bayes_netid.results import export
from bayes_netid.results.bands import band, check_length, gain_and_phase
from bayes_netid.support.errors import check_choice, check_count
from bayes_netid.support.memory import check_memory

if TYPE_CHECKING:
    import control

_USUAL_ANGLES = np.geomspace(1e-3, 1, 300) * np.pi  # radians per sample


class Dynamics(Topology):
    """The methods of a `Network` that need every module's coefficients.

    A *source* is an excitation's name, or a node's for a signal that is added there. The bands of
    a fitted network hold the uncertainty of its modules, and those of any other have no width.
    """

    _loop: ClosedLoop | None
    _draws: Mapping[Edge, Transfers]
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
        grid = _USUAL_ANGLES / self.dt if omega is None else omega
        index, entry = pd.Index(np.array(grid, float, ndmin=1), name="omega"), self._entry(source)
        if not np.isfinite(index).all():
            raise ValueError("omega must be a sequence of finite frequencies.")
        check_length(len(index))
        place, drawn = self._place(node), self._transfers()
        fitted = {ends: module.rows([0]) for ends, module in drawn.items()}

        def responses(modules: Mapping[tuple[int, int], Transfers], omega: Array) -> Array:
            return frequency_responses(modules, len(self._nodes), entry, place, omega * self.dt)

        estimate = responses(fitted, index.to_numpy())[0]
        return gain_and_phase(estimate, partial(responses, drawn), self._n_draws, prob, index)

    def _plotted_frequencies(self) -> Array:
        """Return the default frequencies, with more of them around the closed loop's resonances."""
        poles = np.linalg.eigvals(self._closed_loop("find its response").a)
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
        columns, rows = list(map(self._entry, sources)), list(map(self._place, outputs))
        taken = {*outputs, *(sink for _, sink in self._modules), *self.excitations}
        names = [f"into_{name}" if name in taken else name for name in sources]
        system = a, b[:, columns], c[rows], d[np.ix_(rows, columns)]
        dt = self._dt and self._dt / export.length_of(time_unit)
        if time_unit and not dt:
            raise ValueError("time_unit needs a network whose dt is in seconds, and this has none.")
        return export.state_space(system, dt or True, names, outputs)

    def _usual_sources(self) -> list[str]:
        driven = {sink for _, sink in self._modules} | self.excitations.keys()
        roots = [node for node in self._nodes if node not in driven]
        return [*self.excitations.values(), *roots] or self.nodes

    @property
    def _horizon(self) -> int:
        """The samples in which the closed loop settles."""
        radius = max(self._closed_loop("find its response").radius(), 0.5)
        delay = max((module.delay for module in self._modules.values() if module), default=0)
        return delay + int(np.clip(np.log(0.01) / np.log(radius), 15, 2000))

    def _closed_loop(self, purpose: str) -> ClosedLoop:
        if self._loop is None:
            source, sink = next(edge for edge, module in self._modules.items() if not module)
            raise ValueError(f"Cannot {purpose}: module {source} -> {sink} has no coefficients.")
        return self._loop

    def _place(self, node: str) -> int:
        self._check_nodes([node])
        return self.nodes.index(node)

    def _entry(self, source: str) -> int:
        nodes = {column: node for node, column in self.excitations.items()}
        check_choice("The source, an excitation or a node,", source, [*nodes, *self._nodes])
        return self._place(nodes.get(source, source))

    @property
    def _n_draws(self) -> int:
        return max((len(module.numerators) for module in self._draws.values()), default=1)

    def _transfers(self) -> dict[tuple[int, int], Transfers]:
        """Return each module by the places of its ends: the estimate, and then any draws."""
        self._closed_loop("find its response")
        count, found = self._n_draws, {}
        for (source, sink), module in self._modules.items():
            fixed = Transfers(np.tile(module[0], (count, 1)), np.tile(module[1], (count, 1)))  # type: ignore[index]
            found[self._place(source), self._place(sink)] = self._draws.get((source, sink), fixed)
        return found

    def _impulses(self, source: str, n: int) -> Array:
        size, entry, n = len(self._nodes), self._entry(source), check_count("n", n, 1)
        # Every node's response is held, and so are its running sum and the band's sorted copies.
        check_memory(8.0 * n * self._n_draws * (2 * size + 4), "This band", "its length")
        if self._draws:
            return impulse_responses(self._transfers(), size, entry, n)
        pulse = np.outer(unit_impulse(n), np.eye(size)[entry])
        return self._closed_loop("find its response").respond(pulse).T[None]

    @np.errstate(all="ignore")  # a draw's closed loop may be unstable
    def _steps(self, source: str, n: int) -> Array:
        return self._impulses(source, n).cumsum(axis=2)

    def _band(self, responses: Array, prob: float) -> pd.DataFrame:
        times = pd.Index(np.arange(responses.shape[1]) * self.dt, name="time")
        return band(responses[0], np.nan_to_num(responses), prob, times)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
