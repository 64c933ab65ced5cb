"""Finding a network's edges from its signals.

This file prepares the signals and gathers the answers. `parents.py` judges the edges into a node.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_netid.core.arrays import Array, convolved
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.columns import holds_states, numbers_of, signal_names
from bayes_netid.data.elapsed import Periods, checked_periods
from bayes_netid.data.record import Record, Time, as_record, locate_times
from bayes_netid.data.tables import Data, as_frame, experiments_of
from bayes_netid.model.limits import MOST_INPUTS, check_limit
from bayes_netid.model.structure_parts import OUTLIERS
from bayes_netid.network.common_causes import shared_cycle_notes, without_levels
from bayes_netid.network.description import Edge, Node, shared_sources
from bayes_netid.network.network import Network
from bayes_netid.network.parallel import run_all, workers
from bayes_netid.network.parents import Parents, find_parents
from bayes_netid.network.topology import as_edge
from bayes_netid.results.wording.outliers import fault_note
from bayes_netid.results.wording.report import Report
from bayes_netid.sensors.faults import find_faults, without_faults
from bayes_netid.sensors.gaps import interpolated, spans
from bayes_netid.support.errors import as_names, check_choice, check_count, listing, quietly, warn

#: The default number of lags in a filter. More find longer dead times, and take longer.
_DEFAULT_LAGS = 16
#: The fewest rows that edges are judged on. With fewer, the answer would be little but the prior.
_FEWEST_ROWS = 40
#: The work grows as the rows times the squared number of nodes. Beyond this much of it, all cores
#: are used by default; a smaller task is not worth the seconds that workers take to start.
_WORTH_WORKERS = 2e5


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """The probability of each edge, and the `network` of those above one half.

    Attributes
    ----------
    notes
        The warnings that came with it.
    """

    _table: pd.DataFrame
    _nodes: dict[str, Node]
    notes: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """Return a row for each possible (source, sink), the likeliest first.

        It has the edge's ``probability``, its rough ``delay``, and ``undirected``: the probability
        that the two nodes are linked within one sample, one way or the other.
        """
        return self._table.copy()

    @property
    def undirected(self) -> list[Edge]:
        """The pairs of nodes that are probably linked without delay, in an unknown direction."""
        position = list(self._nodes).index
        linked = self._table.index[self._table["undirected"] > 0.5]
        return [(a, b) for a, b in linked if position(a) < position(b)]

    @cached_property
    def network(self) -> Network:
        """The network of the likely edges, in which each `undirected` pair shares noise."""
        position = list(self._nodes).index
        likely = self._table.index[self._table["probability"] > 0.5]
        by_sink = sorted(likely, key=lambda edge: (position(edge[1]), position(edge[0])))
        return Network(self._nodes, dict.fromkeys(by_sink), shared_sources(self.undirected))

    def _report(self) -> Report:
        """Return the summary, which also lists the edges that are unlikely but not negligible."""
        title = f"{len(self.network.modules)} likely edges among {len(self._nodes)} nodes"
        facts = []
        if self.undirected:
            pairs = "; ".join(f"{a} and {b}" for a, b in self.undirected)
            facts.append(("linked within one sample", pairs))
        shown = self._table.loc[self._table["probability"] > 0.1, ["probability", "delay"]]
        return Report(title, facts, shown.round(3) if len(shown) else None, self.notes)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def discover(
    data: Data,
    nodes: Sequence[str] | None = None,
    *,
    excitations: Mapping[str, str] | None = None,
    present: Iterable[Edge] = (),
    absent: Iterable[Edge] = (),
    lags: int | None = None,
    outliers: Literal["warn", "remove", "keep"] = "warn",
    period: Periods = None,
    time: Time = True,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Discovery:
    """Find which node drives which, from the evidence of each node's non-parametric model.

    An edge means that one node's past helps to predict another, given all the rest. A common cause
    that is not among the nodes can look just the same. So any clear linear trends are taken off
    first, and so are the cycles of any ``period``.

    Parameters
    ----------
    data, outliers, period, time
        As for `MISO`.
    nodes
        By default every signal but the time and the excitations. A warning names any other column
        that is left out.
    excitations
        The column of the measured excitation, for each node that has one.
    present, absent
        The (source, sink) pairs that are known to be edges, and those known not to be.
    lags
        How far back a response is looked for: 16, or less in a short record.
    n_jobs
        The number of workers, as joblib counts them. By default a large task gets all cores.
    progressbar
        Whether to show progress.
    """
    check_choice("outliers", outliers, OUTLIERS)
    excitations = dict(excitations or {})
    notes: list[str] = []
    if nodes is None:
        nodes, notes = _default_nodes(data, excitations, time)
    nodes = _checked_nodes(nodes, excitations)
    log_odds = _prior_log_odds(nodes, list(map(as_edge, present)), list(map(as_edge, absent)))

    record = as_record(data, [*nodes, *excitations.values()], time)
    experiments, cleaning_notes = _cleaned(record, outliers, checked_periods(period, record))
    signals, is_filled = _end_to_end(experiments)
    is_usable, hole_notes = _usable_rows(is_filled, record.names)
    notes += cleaning_notes + hole_notes
    depth = _depth(signals, lags)

    node_signals, excitation_signals = np.split(signals, [len(nodes)])
    outputs = node_signals.copy()
    for name, excitation in zip(excitations, excitation_signals, strict=True):
        outputs[nodes.index(name)] -= excitation
    regressors = _standardized(node_signals, nodes)

    def task(k: int) -> Any:
        """Return the joblib task that finds the parents of node k."""
        output = outputs[k] / (np.nanstd(outputs[k]) or 1)
        return joblib.delayed(find_parents)(regressors, output, k, depth, log_odds[k], is_usable)

    if regressors.size * len(nodes) > _WORTH_WORKERS:
        n_jobs = workers(n_jobs)
    parents = run_all(task, range(len(nodes)), "Finding edges", n_jobs, progressbar)
    table = _edge_table(nodes, parents)
    for note in notes:
        warn(note)
    described = {name: Node(excitation=excitations.get(name)) for name in nodes}
    return Discovery(table, described, tuple(notes))


def _default_nodes(
    data: Data, excitations: Mapping[str, str], time: Time
) -> tuple[list[str], list[str]]:
    """Return the columns that can be nodes, and a warning that names any other columns."""
    with quietly():  # reading the record gives these warnings again
        frames = [as_frame(table) for table in experiments_of(data)]
        times = locate_times(frames[0], time or True)
    taken = list(times.columns) if times else []
    taken += excitations.values()
    nodes = [name for name in signal_names(frames[0], taken) if not _is_fixed_state(name, frames)]

    columns = dict.fromkeys(name for frame in frames for name in frame)
    left_out = [name for name in columns if name not in taken and name not in nodes]
    if not left_out:
        return nodes, []
    note = (
        f"These columns were left out: {listing(left_out)}. A node needs numbers, or two states "
        "such as ON and OFF, in every experiment. If one of them drives the others, convert it; "
        "otherwise name the nodes."
    )
    if len(nodes) < 2:
        raise ValueError(f"A network needs at least two nodes, and there are only {nodes}. {note}")
    return nodes, [note]


def _is_fixed_state(name: str, frames: Sequence[pd.DataFrame]) -> bool:
    """Whether a column holds states, such as ON and OFF, but only one of them in all the data."""
    if not holds_states(frames[0][name]):
        return False
    values = np.hstack([numbers_of(frame[name]) for frame in frames if name in frame])
    return bool(np.nanstd(values) == 0)


def _checked_nodes(given: Sequence[str], excitations: Mapping[str, str]) -> list[str]:
    """Return the nodes as a list, after checking their number and that the excited ones exist."""
    nodes = as_names(given)
    if len(nodes) < 2:
        raise ValueError(f"A network needs at least two nodes, and there are only {nodes}.")
    check_limit("the number of nodes", len(nodes), MOST_INPUTS + 1)
    for name in excitations:
        check_choice("An excited node", name, nodes)
    return nodes


def _prior_log_odds(nodes: list[str], present: list[Edge], absent: list[Edge]) -> Array:
    """Return the prior log odds of each edge, indexed by [sink, source].

    The prior expects two modules into a node, but gives no edge a probability above 0.3. The edges
    that are known to be ``present`` get +∞, and those ``absent`` or from a node to itself get −∞.
    """
    n_nodes = len(nodes)
    probability = min(2 / (n_nodes - 1), 0.3)
    log_odds = np.full((n_nodes, n_nodes), logit(probability))
    np.fill_diagonal(log_odds, -np.inf)

    stated = [(edge, np.inf) for edge in present] + [(edge, -np.inf) for edge in absent]
    for (source, sink), certainty in stated:
        check_choice("A node", source, nodes)
        check_choice("A node", sink, nodes)
        is_contradicted = certainty < 0 and (source, sink) in present
        if source == sink or is_contradicted:
            raise ValueError(f"The edge {source} -> {sink} is a loop, or both present and absent.")
        log_odds[nodes.index(sink), nodes.index(source)] = certainty
    return log_odds


def _cleaned(
    record: Record, outliers: str, periods: tuple[float, ...]
) -> tuple[list[Array], list[str]]:
    """Return each experiment's signals (n_signals, n) without trends and cycles, and any warnings.

    As ``outliers`` says, the faulty samples are removed, named in a warning, or not looked for.
    """
    experiments = [experiment.values for experiment in record.experiments]
    notes = []
    with single_threaded():
        faults = () if outliers == "keep" else find_faults(experiments)
    if outliers == "remove":
        experiments = without_faults(experiments, faults)
    elif faults:
        notes.append(fault_note(record, faults))
    experiments = without_levels(record, experiments, periods)
    notes += shared_cycle_notes(record, experiments, periods)
    return experiments, notes


def _end_to_end(experiments: Sequence[Array]) -> tuple[Array, Array]:
    """Join the stretches between long gaps into one array (n_signals, n).

    Each stretch is taken about its experiment's mean, and has a column of NaN on either side. Its
    short holes are filled along straight lines. The second array says which samples were filled.
    """
    separator = np.full((len(experiments[0]), 1), np.nan)
    measured = [separator]
    filled = [separator]
    for values in experiments:
        for rows in spans(values):
            stretch = values[:, rows] - np.nanmean(values, axis=1)[:, None]
            measured += [stretch, separator]
            filled += [interpolated(stretch), separator]
    signals = np.hstack(filled)
    is_filled = np.isnan(np.hstack(measured)) & np.isfinite(signals)
    return signals, is_filled


def _usable_rows(is_filled: Array, names: Sequence[str]) -> tuple[Array, list[str]]:
    """Return which rows to predict: all but those with a filled hole, and the three after each.

    A filled sample is interpolated from a later one, which would leak the future into the
    regressors. If less than half the rows would be left, all are used, and the second value holds
    a warning. ``is_filled`` (n_signals, n) marks the filled samples.
    """
    recent_holes = convolved(np.ones(4), is_filled.sum(axis=0))
    is_usable = recent_holes == 0
    if is_usable.mean() >= 0.5:
        return is_usable, []
    worst = is_filled.sum(axis=1).argmax()
    note = (
        f"Too many rows have holes to leave them out: {is_filled[worst].mean():.0%} of "
        f"{names[worst]!r} is missing. They were filled in along straight lines, which "
        "can give false edges."
    )
    return np.ones_like(is_usable), [note]


def _depth(signals: Array, lags: int | None) -> int:
    """Return the number of lags in each filter, after checking that the record can carry them.

    By default there are ten rows for each lag, and the lags span at most a third of the longest
    stretch. ``signals`` is as `_end_to_end` gives it.
    """
    separators = np.flatnonzero(np.isnan(signals[0]))
    lengths = np.diff(separators) - 1
    if lags is None:
        affordable = min(lengths.sum() // 10, lengths.max(initial=0) // 3)
        depth = int(np.clip(affordable, 2, _DEFAULT_LAGS))
    else:
        depth = check_count("lags", lags, 1)

    n_rows = (lengths - depth).clip(0).sum()
    needed = max(_FEWEST_ROWS, 2 * depth)
    if n_rows < needed:
        raise ValueError(
            f"Too few samples: {n_rows} rows have {depth} earlier ones with no gap in any node, "
            f"and at least {needed} are needed."
        )
    return depth


def _standardized(signals: Array, nodes: list[str]) -> Array:
    """Return the signals at unit variance, and refuse a constant one."""
    for name, signal in zip(nodes, signals, strict=True):
        if np.nanmax(signal) == np.nanmin(signal):
            raise ValueError(f"Signal {name!r} is constant. Name the other columns as nodes.")
    return signals / np.nanstd(signals, axis=1)[:, None]


def _edge_table(nodes: list[str], parents: Sequence[Parents]) -> pd.DataFrame:
    """Return the table of `Discovery.table`, from what was found for each node as the sink."""
    by_sink_and_source = {
        "probability": np.array([found.probability for found in parents]),
        "delay": np.array([found.delay for found in parents]),
        "undirected": _instant_link_probability(np.array([found.residuals for found in parents])),
    }
    columns = {name: matrix.T.ravel() for name, matrix in by_sink_and_source.items()}
    index = pd.MultiIndex.from_product([nodes, nodes], names=["source", "sink"])
    is_self_loop = np.eye(len(nodes), dtype=bool).ravel()
    table = pd.DataFrame(columns, index)[~is_self_loop]
    return table.sort_values("probability", ascending=False, kind="stable")


def _instant_link_probability(residuals: Array) -> Array:
    """Return the probability that each pair of nodes is linked within one sample.

    Such a link correlates the nodes' ``residuals`` (n_nodes, n), which have unit variance. Fisher's
    z = √n artanh(r) of their partial correlation r is N(0, 1) without a link. With one, artanh(r)
    has a prior standard deviation of 0.4, so that z is N(0, 1 + 0.4² n).
    """
    was_predicted = np.isfinite(residuals).any(axis=0)
    errors = np.nan_to_num(residuals[:, was_predicted]).clip(-4, 4)  # no spike makes a link alone
    n_nodes, n = errors.shape
    z = np.arctanh(_partial_correlations(errors).clip(-0.999, 0.999)) * n**0.5
    link_variance = n * 0.4**2
    # The log Bayes factor of a link: log N(z; 0, 1 + link_variance) − log N(z; 0, 1).
    log_factors = (z**2 * link_variance / (1 + link_variance) - np.log1p(link_variance)) / 2
    prior = min(0.2 / n_nodes, 0.05)  # about one node in five has such a link
    return expit(log_factors + logit(prior))


def _partial_correlations(errors: Array) -> Array:
    """Return the matrix of correlations among ``errors`` (n_nodes, n), which have unit variance.

    A pair whose correlation is clear, at 3.5 standard errors, may only owe it to a third node. So
    it gets its partial correlation, given the nodes that are clearly correlated with either one.
    """
    n_nodes, n = errors.shape
    plain = (errors @ errors.T + 1e-9 * n * np.eye(n_nodes)) / n  # the ridge keeps it invertible
    is_clear = np.abs(plain) > 3.5 / n**0.5
    partial = plain.copy()
    for a, b in np.argwhere(np.triu(is_clear, 1)):
        others = np.setdiff1d(np.flatnonzero(is_clear[a] | is_clear[b]), [a, b])
        group = [a, b, *others[: n // 4]]  # leaves at least four rows for each of the others
        precision = np.linalg.inv(plain[np.ix_(group, group)])
        correlation = -precision[0, 1] / (precision[0, 0] * precision[1, 1]) ** 0.5
        partial[a, b] = partial[b, a] = correlation
    return partial
