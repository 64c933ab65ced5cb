"""From a network and its data to the equation of one module: its inputs, delays and orders."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_netid.data.tables import Data, columns_of, experiments_of, matches
from bayes_netid.miso import MISO, add_flaws
from bayes_netid.model.structure import Innovation
from bayes_netid.network import selection, topology
from bayes_netid.network.confounding import DirectMethod, identifiability
from bayes_netid.network.description import Description, Edge
from bayes_netid.support.errors import as_names, warn


def equation_of(
    network: Description,
    data: Data,
    module: Edge,
    nb: int | None,
    nf: int | None,
    inputs: Sequence[str] | None,
    options: Mapping[str, Any],
) -> MISO:
    """Return the `MISO` whose target is this module. The arguments are those of `Network.miso`."""
    target, output = module
    network.check_module(target, output)
    tables = [columns_of(table) for table in experiments_of(data)]
    columns = [*network.nodes, *network.excitations.values()]
    present = {name for name in columns if all(matches(name, table) for table in tables)}

    method, notes = _direct_method(network, module, present, inputs)
    if method:
        innovations = {"innovations": _innovations(network, method)}
        options = {**options, "settings": {**(options.get("settings") or {}), **innovations}}
        inputs = method.inputs
    assert inputs is not None

    # What the user leaves out is taken from the modules whose coefficients are known. The target
    # gets its own delay and orders. Another input gets only a delay of 0 or 1.
    known = {name: network.modules.get((name, output)) for name in inputs}
    delays = {name: min(other.delay, 1) for name, other in known.items() if other}
    known_target = known.get(target)
    if options.get("process") is not None:
        delays.pop(target, None)
    elif known_target:
        delays[target] = known_target.delay
        nb = known_target.nb if nb is None else nb
        nf = known_target.nf if nf is None else nf
    keywords = {"excitation": network.nodes[output].excitation, "delay": delays, **options}
    keywords |= _narrowed(network, keywords, output, inputs)

    miso = MISO(data, output=output, inputs=inputs, target=target, nb=nb, nf=nf, **keywords)
    add_flaws(miso, notes)
    return miso


def _narrowed(
    network: Description, options: Mapping[str, Any], output: str, inputs: Sequence[str]
) -> dict[str, Any]:
    """Return ``sensor_noise``, ``at_rest`` and ``nonlinear`` with only this equation's signals.

    The user may name signals from all over the network in these options. Only the options that
    name signals are returned. A name that is not the network's stays, so that `MISO` refuses it.
    """
    signals = {*network.nodes, *network.excitations.values()}
    in_equation = {
        "sensor_noise": {output, *inputs, options["excitation"]},
        "at_rest": set(inputs),
        "delay": set(inputs),
    }
    narrowed: dict[str, Any] = {}
    for keyword, own in in_equation.items():
        given = options.get(keyword)
        if isinstance(given, Mapping):
            elsewhere = signals - own
            narrowed[keyword] = {k: value for k, value in given.items() if k not in elsewhere}
    curved = options.get("nonlinear")
    if isinstance(curved, str | list | tuple):
        elsewhere = set(network.nodes) - set(inputs)
        narrowed["nonlinear"] = [k for k in as_names(curved) if k not in elsewhere]
    return narrowed


def _direct_method(
    network: Description, module: Edge, present: set[str], inputs: Sequence[str] | None
) -> tuple[DirectMethod | None, tuple[str, ...]]:
    """Choose a module's inputs among the signals ``present`` in the data, or test the given ones.

    Return that choice as a `DirectMethod`, and a note if it does not identify the module. If the
    given inputs bias the estimate in a way that no innovation can cure, warn and return None for
    the method.
    """
    target, output = module
    graph = topology.graph_with_shared_noise(network)
    sources = topology.sources_of(network, present)
    # A measured node that nothing is said to drive must have a source of its own.
    idle = {node for node in graph if node in present and not graph.in_degree(node)}
    sources = sources._replace(noisy=sources.noisy | (idle - sources.excited))
    measured = [node for node in network.nodes if node in present or node in module]

    def trial(inputs: Sequence[str] | None) -> DirectMethod:
        """Return the method with these inputs, or for None with all that drive the output."""
        return DirectMethod(graph, sources, {*measured, *(inputs or ())}, module, inputs)

    has_all_parents = set(graph.predecessors(output)) <= present | sources.shared
    if inputs is not None:
        checked = topology.check_inputs(network, output, target, inputs)
        disturbed = topology.disturbed_nodes(network)
        is_biased = any(selection.flaws(graph, disturbed, output, target, checked.inputs))
        method = trial(checked.inputs)
        if method.flaw and is_biased:
            warn(f"These inputs will bias the estimate. {' '.join(checked.problems)}")
            return None, ()
    elif has_all_parents:
        method = trial([source for source, sink in network.modules if sink == output])
    else:
        try:
            seen = [node for node in measured if node in present]
            method = trial(topology.select_inputs(network, output, target, seen))
        except ValueError:  # no set is valid as it is, but innovations may remove the bias
            if target not in present:
                raise
            method = trial(None)
            if method.flaw:
                raise
    if not method.flaw:
        return method, ()
    with_all_measured = identifiability(graph, sources, measured, module)
    if with_all_measured.ok:
        return method, (f"These inputs do not identify the module. {method.flaw}",)
    return method, (repr(with_all_measured),)


def _innovations(network: Description, method: DirectMethod) -> tuple[Innovation, ...]:
    """Return an `Innovation` for each node that shares a disturbance with the output.

    It names the signals from which that node is predicted, and their delays.
    Another node enters with delay 1, unless its module acts within the sample. Other nodes'
    excitations have delay 0. The node's own is subtracted from it, and is a regressor with delay 1.
    """
    nodes, excited = method.predictors()
    columns = network.excitations
    innovations = []
    for node in method.correlated_nodes:
        at_once = {
            source
            for (source, sink), module in network.modules.items()
            if sink == node and module and module.delay == 0
        }
        delays = {other: 0 if other in at_once else 1 for other in nodes if other != node}
        delays |= {columns[other]: 1 if other == node else 0 for other in excited}
        excitation = columns[node] if node in excited else None
        innovations.append(Innovation(node, excitation, tuple(delays), tuple(delays.values())))
    return tuple(innovations)
