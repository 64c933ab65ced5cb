"""After a network's fit: the noise of its nodes, and whether any of it is shared."""

from collections.abc import Mapping, Sequence
from itertools import product

import networkx as nx
import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Time, as_record
from bayes_netid.data.tables import Data
from bayes_netid.model.equation import Equation
from bayes_netid.model.structure import Structure
from bayes_netid.network.common_causes import without_levels
from bayes_netid.network.confounding import Immersion
from bayes_netid.network.description import Description, Edge, Node, Shared
from bayes_netid.network.disturbances import Disturbance, disturbance, sharing
from bayes_netid.network.fitted import Survey
from bayes_netid.network.outcomes import Outcome, fits_of
from bayes_netid.network.topology import graph_with_shared_noise, sources_of
from bayes_netid.support.errors import quietly

#: A larger value is no measurement, and would swamp the regressions. It counts as missing.
_LARGEST = 1e30


def survey(stated: Description, data: Data, outcomes: Mapping[Edge, Outcome], time: Time) -> Survey:
    """Estimate the noise of the nodes in the fitted equations, and find pairs that share any."""
    equations = [fit.equation for fit in fits_of(outcomes).values()]
    structures = [equation.structure for equation in equations]
    with quietly():  # the fits have given the warnings about the data
        signals = _signals(stated, data, equations, time)
    graph = graph_with_shared_noise(stated)
    immersion = Immersion(graph, sources_of(stated, signals), signals.keys() & stated.nodes.keys())
    disturbances = _disturbances(stated, graph, immersion, signals, structures)
    suspects = sharing(disturbances, _known_to_share(immersion, structures))
    return Survey(_with_measured_noise(stated, disturbances, signals), suspects)


def _disturbances(
    stated: Description,
    graph: nx.DiGraph,
    immersion: Immersion,
    signals: Mapping[str, Array],
    structures: Sequence[Structure],
) -> dict[str, Disturbance]:
    """Estimate the disturbance of each measured node that is in a fitted equation, or is isolated.

    The nodes take their turns. One that is stated to share noise with earlier ones is regressed on
    their prediction errors too, so that the shared part is counted once.
    """
    involved = {name for structure in structures for name in (structure.output, *structure.inputs)}
    delays = {edge: module.delay for edge, module in stated.modules.items() if module}
    for structure in structures:
        for source, delay in zip(structure.inputs, structure.delays, strict=True):
            delays[source, structure.output] = delay
    partners = nx.Graph(stated.shared_pairs)

    found: dict[str, Disturbance] = {}
    for name, node in stated.nodes.items():
        is_isolated = graph.degree(name) == 0
        is_wanted = name in involved or is_isolated
        if name not in signals or not is_wanted:
            continue
        own = signals[name]
        if node.excitation and node.excitation in signals:
            own = own - signals[node.excitation]
        parents = [(signals[k], delays.get((k, name), 0)) for k in immersion.parents(name)]
        earlier = {k: noise.errors for k, noise in found.items() if partners.has_edge(k, name)}
        with single_threaded():
            noise = disturbance(own, parents, earlier)
        if noise:
            found[name] = noise
    return found


def _with_measured_noise(
    stated: Description, disturbances: Mapping[str, Disturbance], signals: Mapping[str, Array]
) -> Description:
    """Return the network with these disturbances, and with its excitations' measured variances."""
    nodes = dict(stated.nodes)
    # A stated shared source is dropped if all its nodes have estimates, which then account for it.
    shared = [s for s in stated.shared if not s.filters.keys() <= disturbances.keys()]
    for name, noise in disturbances.items():
        excitation = nodes[name].excitation
        excitation_variance = nodes[name].excitation_variance
        if excitation and excitation in signals:
            excitation_variance = float(np.nanvar(signals[excitation]))
        into_later_nodes = {
            k: other.borrowed[name] for k, other in disturbances.items() if name in other.borrowed
        }
        own_variance = noise.variance
        if into_later_nodes:  # then the node's noise is a shared source, and it has no other
            shared.append(Shared({name: noise.filter, **into_later_nodes}, noise.variance))
            own_variance = 0.0
        nodes[name] = Node(own_variance, noise.filter, excitation, excitation_variance)
    return Description(nodes, stated.modules, shared)


def _known_to_share(immersion: Immersion, structures: Sequence[Structure]) -> set[Edge]:
    """Return the pairs of nodes whose residuals the description already expects to correlate."""
    links = immersion.links(also_noisy=immersion.sources.excited - immersion.measured)
    known = set(links.edges)
    # A sensor's noise enters the equations of its node and of all that this drives.
    noisy_sensors = {
        structure.signals[place] for structure in structures for place, _ in structure.sensors.noise
    }
    for sensor in noisy_sensors & immersion.measured:
        driven = [node for node in immersion.measured if sensor in immersion.parents(node)]
        known.update(product([sensor, *driven], repeat=2))
    return known


def _signals(
    stated: Description, data: Data, equations: Sequence[Equation], time: Time
) -> dict[str, Array]:
    """Return the signal of each node and excitation that can be read from the data.

    The samples that any of the ``equations`` found faulty become NaN. Trends and cycles are removed
    if any equation has them. A signal has its experiments end to end, each about its own mean and
    followed by a NaN.
    """
    records = {}
    for name in (*stated.nodes, *stated.excitations.values()):
        try:
            records[name] = as_record(data, [name], time, besides=stated.nodes)
        except ValueError:  # it is not measured, or the fits that need it have said what is wrong
            continue
    columns = {name: [e.values[0] for e in own.experiments] for name, own in records.items()}
    for equation in equations:
        for fault in equation.faults:
            name = equation.measured.names[fault.signal]
            if name in columns:
                columns[name][fault.experiment][fault.rows] = np.nan

    has_levels = any(equation.problem.level.terms for equation in equations)
    signals = {}
    for name, parts in columns.items():
        for values in parts:
            values[np.abs(values) > _LARGEST] = np.nan
        if has_levels:  # a trend or a cycle is no shared noise
            periods = equations[0].structure.level.periods
            steady = without_levels(records[name], [values[None] for values in parts], periods)
            parts = [values[0] for values in steady]
        signals[name] = np.concatenate([np.append(x - np.nanmean(x), np.nan) for x in parts])
    return signals
