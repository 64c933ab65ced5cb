"""The responses of a network whose modules are known or fitted, and its state-space system.

A *source* is an excitation's name, or a node's for a signal that is added there. The bands of a
fitted network hold the uncertainty of its modules, and those of any other have no width.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.network.description import Description
from bayes_netid.network.model import NetworkModel
from bayes_netid.network.simulation import (
    ModuleDraws,
    excite,
    frequency_responses,
    impulse_responses,
)
from bayes_netid.results import export
from bayes_netid.results.bands import band, check_length, gain_and_phase
from bayes_netid.support.errors import as_names, check_choice, check_count
from bayes_netid.support.memory import check_memory

if TYPE_CHECKING:
    import control

#: The default frequencies, in radians per sample: three decades up to Nyquist's, at a hundred
#: points to a decade, which looks smooth in a plot.
_USUAL_ANGLES = np.geomspace(1e-3, 1, 300) * np.pi


def impulses(model: NetworkModel, source: str, n: int) -> Array:
    """Return every node's response (n_draws, n_nodes, n) to a unit pulse in the ``source``.

    The first row is the estimate. A network without fitted modules has only that row.
    """
    entry = model.entry(source)
    n = check_count("n", n, 1)
    # Every node's response is held, and so are its running sum and the band's sorted copies.
    check_memory(8.0 * n * model.n_draws * (2 * model.n_nodes + 4), "This band", "its length")
    if model.draws:
        return impulse_responses(model.module_draws(), model.n_nodes, entry, n)
    pulse = np.zeros((n, model.n_nodes))
    pulse[0, entry] = 1
    return model.closed_loop().respond(pulse).T[None]


@np.errstate(all="ignore")  # a draw's closed loop may be unstable
def steps(model: NetworkModel, source: str, n: int) -> Array:
    """Return every node's step response (n_draws, n_nodes, n), the estimate first."""
    return impulses(model, source, n).cumsum(axis=2)


def band_of_node(model: NetworkModel, responses: Array, node: str, prob: float) -> pd.DataFrame:
    """Return one node's band over time, from the ``responses`` of `impulses` or `steps`."""
    draws = responses[:, model.place(node)]
    estimate = draws[0]
    times = pd.Index(np.arange(len(estimate)) * model.dt, name="time")
    return band(estimate, np.nan_to_num(draws), prob, times)


def frequency_band(
    model: NetworkModel, source: str, node: str, omega: ArrayLike | None, prob: float
) -> pd.DataFrame:
    """Return the gain and the phase from a source to a node, with their limits, by frequency."""
    if omega is None:
        omega = _USUAL_ANGLES / model.dt
    index = pd.Index(np.array(omega, float, ndmin=1), name="omega")
    entry = model.entry(source)
    if not np.isfinite(index).all():
        raise ValueError("omega must be a sequence of finite frequencies.")
    check_length(len(index))
    place = model.place(node)
    drawn = model.module_draws()
    estimated = {edge: module.rows([0]) for edge, module in drawn.items()}

    def responses(modules: ModuleDraws, omega: Array) -> Array:
        return frequency_responses(modules, model.n_nodes, entry, place, omega * model.dt)

    estimate = responses(estimated, index.to_numpy())[0]
    return gain_and_phase(estimate, partial(responses, drawn), model.n_draws, prob, index)


def plotted_frequencies(model: NetworkModel) -> Array:
    """Return the default frequencies, with more of them around the closed loop's resonances."""
    poles = np.linalg.eigvals(model.closed_loop().a)
    return with_resonances(_USUAL_ANGLES, poles) / model.dt


def settling_samples(model: NetworkModel) -> int:
    """Return how many samples of a response to plot: the longest delay plus the settling time.

    The settling time is that in which the slowest mode falls to 1%, kept between 15 and 2000.
    """
    radius = max(model.closed_loop().radius(), 0.5)  # a deadbeat loop's is zero
    settling = np.log(0.01) / np.log(radius)
    modules = model.description.modules.values()
    delay = max((module.delay for module in modules if module), default=0)
    return delay + int(np.clip(settling, 15, 2000))


def simulate(
    model: NetworkModel,
    n: int,
    burn_in: int,
    signals: Mapping[str, ArrayLike],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Run the closed loop from rest, and return the ``n`` samples after the ``burn_in``."""
    network = model.description
    total = check_count("n", n, 1) + check_count("burn_in", burn_in, 0)
    loop = model.closed_loop("simulate")
    given = _checked_signals(network, signals, total)
    columns = excite(loop, network.nodes, network.shared, given, total, rng)
    return pd.DataFrame({name: values[burn_in:] for name, values in columns.items()})


def _checked_signals(
    network: Description, signals: Mapping[str, ArrayLike], n: int
) -> dict[str, Array]:
    """Return the user's ``signals`` for `simulate` as arrays, each of ``n`` finite numbers.

    Each must be named after an excitation, or after a node that no module drives.
    """
    sinks = {sink for _, sink in network.modules}
    without_modules = [node for node in network.nodes if node not in sinks]
    given = {name: np.array(values, float) for name, values in signals.items()}
    for name, values in given.items():
        check_choice("An excitation", name, [*network.excitations.values(), *without_modules])
        if values.shape != (n,) or not np.isfinite(values).all():
            raise ValueError(f"Signal {name!r} must be {n} finite numbers.")
    return given


def to_control(
    model: NetworkModel,
    sources: Sequence[str] | None,
    outputs: Sequence[str] | None,
    time_unit: str | None,
) -> control.StateSpace:
    """Return the closed loop from these sources to these nodes, as a python-control system."""
    network = model.description
    a, b, c, d = model.closed_loop("export it")
    sources = usual_sources(network) if sources is None else as_names(sources)
    outputs = list(network.nodes) if outputs is None else as_names(outputs)
    columns = [model.entry(source) for source in sources]
    rows = [model.place(node) for node in outputs]
    system = a, b[:, columns], c[rows], d[np.ix_(rows, columns)]
    # What is added at an output or at a driven node is not that node's signal, so its name differs.
    needs_prefix = {*outputs, *_driven_nodes(network)}
    names = [f"into_{name}" if name in needs_prefix else name for name in sources]
    if network.dt:
        return export.state_space(system, network.dt / export.length_of(time_unit), names, outputs)
    if time_unit:
        raise ValueError("time_unit needs a network whose dt is in seconds, and this has none.")
    return export.state_space(system, True, names, outputs)  # discrete, with no stated dt


def usual_sources(network: Description) -> list[str]:
    """Return a network's default inputs: its excitations, and the nodes that nothing drives.

    If it has neither, they are all its nodes.
    """
    driven = _driven_nodes(network)
    undriven = [node for node in network.nodes if node not in driven]
    return [*network.excitations.values(), *undriven] or list(network.nodes)


def _driven_nodes(network: Description) -> set[str]:
    """Return the nodes into which a module or an excitation leads."""
    return {sink for _, sink in network.modules} | network.excitations.keys()
