"""Fitting many modules of a network, and the warnings about those fits as a whole."""

from collections.abc import Callable, Iterable, Mapping

from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data
from bayes_netid.miso import MISO
from bayes_netid.network.description import Description, Edge
from bayes_netid.network.fitted import Builder, NetworkFit
from bayes_netid.network.outcomes import Outcome, fits_of
from bayes_netid.network.survey import survey
from bayes_netid.network.topology import as_edge
from bayes_netid.results.wording.outliers import fault_notes
from bayes_netid.support.errors import warn

#: An order of the targets: one for all modules, or one for each of some.
Orders = int | Mapping[Edge, int] | None


def checked_edges(network: Description, modules: Iterable[Edge] | None) -> list[Edge]:
    """Check the (source, sink) pairs that are to be fitted. None stands for all of them."""
    edges = list(network.modules if modules is None else dict.fromkeys(map(as_edge, modules)))
    if not edges:
        raise ValueError("modules is empty: name at least one (source, sink) pair.")
    for edge in edges:
        network.check_module(*edge)
    return edges


def equation_by_edge(
    network: Description, miso: Callable[..., MISO], nb: Orders, nf: Orders
) -> Callable[[Edge], MISO]:
    """Return a function that gives the `MISO` of a module, with that module's own orders.

    ``miso`` is `Network.miso` with the data and the user's options filled in.
    """
    for orders in (nb, nf):
        if isinstance(orders, Mapping):
            for edge in orders:
                network.check_module(*as_edge(edge))

    def equation(edge: Edge) -> MISO:
        source, sink = edge
        own_nb = nb.get(edge) if isinstance(nb, Mapping) else nb
        own_nf = nf.get(edge) if isinstance(nf, Mapping) else nf
        return miso(output=sink, target=source, nb=own_nb, nf=own_nf)

    return equation


def network_fit(
    network: Description, data: Data, outcomes: Mapping[Edge, Outcome], time: Time, build: Builder
) -> NetworkFit:
    """Return the `NetworkFit` of these outcomes, after estimating the nodes' noise from the data.

    It warns of noise that seems to be shared, of modules that failed, and of faulty samples.
    """
    fits = NetworkFit(outcomes, survey(network, data, outcomes, time), build)
    for note in fits.notes:
        warn(note)
    if fits.errors:
        (source, sink), error = next(iter(fits.errors.items()))
        warn(
            f"{len(fits.errors)} of {len(outcomes)} modules failed; see .errors. "
            f"The first is {source} -> {sink}: {error}"
        )
    faults = {edge: fault_notes(fit.equation) for edge, fit in fits_of(outcomes).items()}
    faulty = [edge for edge, notes in faults.items() if notes]
    if faulty:
        source, sink = faulty[0]
        note = faults[source, sink][0]
        warn(f"In {len(faulty)} of {len(outcomes)} modules, such as {source} -> {sink}: {note}")
    return fits


def warn_of_unconverged_chains(outcomes: Mapping[Edge, Outcome]) -> None:
    """Give one warning for all the sampled modules whose chains have not converged."""
    unconverged = [edge for edge, fit in fits_of(outcomes).items() if not fit.inference.converged]
    if unconverged:
        source, sink = unconverged[0]
        warn(
            f"The chains of {len(unconverged)} of {len(outcomes)} modules have not converged, such "
            f"as those of {source} -> {sink}. See the notes in table()."
        )
