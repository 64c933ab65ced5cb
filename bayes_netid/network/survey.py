"""After a network's fit: the noise of its nodes, and whether any of it is shared."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Time, as_record
from bayes_netid.data.tables import Data
from bayes_netid.network.common_causes import without_levels
from bayes_netid.network.confounding import Immersion, Sources
from bayes_netid.network.description import Description, Edge, Node, Shared
from bayes_netid.network.disturbances import Disturbance, disturbance, sharing
from bayes_netid.network.fitted import Survey
from bayes_netid.network.outcomes import Outcome, fits_of
from bayes_netid.support.errors import quietly

_LARGEST = 1e30


def survey(
    stated: Description,
    graph: nx.DiGraph,
    sources: Callable[[Collection[str]], Sources],
    data: Data,
    outcomes: Mapping[Edge, Outcome],
    time: Time,
) -> Survey:
    """Look at the fitted modules' ends and their other inputs, as far as the data have them."""
    with quietly():  # the fits have said it all
        nodes, signals = dict(stated.nodes), _signals(stated, data, outcomes, time)
    immersion = Immersion(graph, sources(signals), signals.keys() & nodes.keys())
    structures = [fit.equation.structure for fit in fits_of(outcomes).values()]
    involved = {name for structure in structures for name in (structure.output, *structure.inputs)}
    delays = {edge: module.delay for edge, module in stated.modules.items() if module}
    delays |= {
        (k, s.output): d for s in structures for k, d in zip(s.inputs, s.delays, strict=True)
    }
    partners = nx.Graph([pair for s in stated.shared for pair in combinations(s.filters, 2)])
    found: dict[str, Disturbance] = {}
    for name, node in stated.nodes.items():
        if name not in signals or (graph.degree(name) and name not in involved):
            continue
        parents, excitation = immersion.parents(name), signals.get(node.excitation or "")
        own = signals[name] if excitation is None else signals[name] - excitation
        driving = [(signals[k], delays.get((k, name), 0)) for k in parents]
        earlier = {k: noise.errors for k, noise in found.items() if partners.has_edge(k, name)}
        with single_threaded():
            noise = disturbance(own, driving, earlier)
        if noise:
            size = node.excitation_variance if excitation is None else float(np.nanvar(excitation))
            found[name] = noise
            nodes[name] = Node(noise.variance, noise.filter, node.excitation, size)
    shared = [s for s in stated.shared if not s.filters.keys() <= found.keys()]
    for name, noise in found.items():  # a node's own noise is what it shares with later ones
        if later := {
            k: other.borrowed[name] for k, other in found.items() if name in other.borrowed
        }:
            shared.append(Shared({name: noise.filter, **later}, noise.variance))
            nodes[name] = replace(nodes[name], noise_variance=0.0)
    # A sensor's noise enters the equations of its node and of all that this drives.
    noisy = {s.signals[k] for s in structures for k, _ in s.sensor_noise} & immersion.measured
    groups = [[k, *(n for n in immersion.measured if k in immersion.parents(n))] for k in noisy]
    links = immersion.links(immersion.sources.excited - immersion.measured)
    known = {*links.edges, *((a, b) for group in groups for a in group for b in group)}
    return Survey(Description(nodes, stated.modules, shared), sharing(found, known))


def _signals(
    stated: Description, data: Data, outcomes: Mapping[Edge, Outcome], time: Time
) -> dict[str, Array]:
    """Return the columns that can be read, less their outliers, as `disturbance` takes them."""
    excitations = [node.excitation for node in stated.nodes.values() if node.excitation]
    records = {}
    for name in (*stated.nodes, *excitations):
        try:
            records[name] = as_record(data, [name], time, besides=stated.nodes)
        except ValueError:  # it is not measured, or the fits that need it have said what is wrong
            continue
    columns = {name: [e.values[0] for e in own.experiments] for name, own in records.items()}
    for equation in (fit.equation for fit in fits_of(outcomes).values()):
        for number, signal, _, rows in equation.faults:
            if (name := equation.measured.names[signal]) in columns:
                columns[name][number][rows] = np.nan
    for values in (values for parts in columns.values() for values in parts):
        values[np.abs(values) > _LARGEST] = np.nan
    fitted = [fit.equation for fit in fits_of(outcomes).values()]
    if any(equation.problem.level.terms for equation in fitted):  # these are no shared noise
        for name, parts in columns.items():
            steady = without_levels(
                records[name], [x[None] for x in parts], fitted[0].structure.periods
            )
            parts[:] = [x[0] for x in steady]
    return {
        name: np.concatenate([np.append(x - np.nanmean(x), np.nan) for x in parts])
        for name, parts in columns.items()
    }
