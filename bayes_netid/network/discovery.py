"""Finding a network's edges from its signals."""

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
from bayes_netid.data.record import Record, Time, as_record, locate_times
from bayes_netid.data.tables import Data, as_frame, experiments_of
from bayes_netid.data.time.elapsed import Periods, checked_periods
from bayes_netid.model.limits import MOST_INPUTS, check_limit
from bayes_netid.model.statement import OUTLIERS
from bayes_netid.network.common_causes import shared_cycle_notes, without_levels
from bayes_netid.network.description import Edge, Node, shared_sources
from bayes_netid.network.network import Network
from bayes_netid.network.parallel import run_all, workers
from bayes_netid.network.parents import find_parents
from bayes_netid.network.topology import as_edge
from bayes_netid.results.wording.outliers import fault_note
from bayes_netid.results.wording.report import Report
from bayes_netid.sensors.faults import find_faults, without_faults
from bayes_netid.sensors.gaps import interpolated, spans
from bayes_netid.support.errors import check_choice, check_count, listing, quietly, warn

_USUAL_PARENTS = 2.0
_LAGS, _ROWS_PER_LAG, _FEWEST_ROWS = 16, 10, 40
_AFTER_A_HOLE = 3  # rows
_WORTH_WORKERS = 2e5  # the rows times the squared nodes
_CORRELATION_SPREAD = 0.4  # a priori, of a link within the sample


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
        """The pairs that are probably linked within one sample, where no direction shows."""
        order, linked = list(self._nodes), self._table.index[self._table["undirected"] > 0.5]
        return [(a, b) for a, b in linked if order.index(a) < order.index(b)]

    @cached_property
    def network(self) -> Network:
        """The likely edges, in which each `undirected` pair counts as shared noise."""
        likely, order = self._table.index[self._table["probability"] > 0.5], list(self._nodes)
        edges = sorted(likely, key=lambda edge: (order.index(edge[1]), order.index(edge[0])))
        return Network(self._nodes, dict.fromkeys(edges), shared_sources(self.undirected))

    def _report(self) -> Report:
        shown = self._table.loc[self._table["probability"] > 0.1, ["probability", "delay"]]
        title = f"{len(self.network.modules)} likely edges among {len(self._nodes)} nodes"
        pairs = "; ".join(f"{a} and {b}" for a, b in self.undirected)
        facts = [("linked within one sample", pairs)] * bool(pairs)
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
    nodes, left_out = _default_nodes(data, excitations, time) if nodes is None else (nodes, [])
    nodes = _checked_nodes(nodes, excitations)
    odds = _prior_odds(nodes, list(map(as_edge, present)), list(map(as_edge, absent)))
    record = as_record(data, [*nodes, *excitations.values()], time)
    signals, is_sound, notes = _signals(record, outliers, checked_periods(period, record))
    notes, depth = [*left_out, *notes], _depth(signals, lags)
    own = signals[: len(nodes)].copy()
    own[list(map(nodes.index, excitations))] -= signals[len(nodes) :]
    signals = _unit(signals[: len(nodes)], nodes)

    def task(k: int) -> Any:
        node = own[k] / (np.nanstd(own[k]) or 1)
        return joblib.delayed(find_parents)(signals, node, k, depth, odds[k], is_sound)

    if signals.size * len(nodes) > _WORTH_WORKERS:
        n_jobs = workers(n_jobs)
    found = run_all(task, range(len(nodes)), "Finding edges", n_jobs, progressbar)
    probability, delay, residuals = map(np.array, zip(*found, strict=True))
    columns = {"probability": probability, "delay": delay, "undirected": _undirected(residuals)}
    index = pd.MultiIndex.from_product([nodes, nodes], names=["source", "sink"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    table = table[~np.eye(len(nodes), dtype=bool).ravel()]
    for note in notes:
        warn(note)
    return Discovery(
        table.sort_values("probability", ascending=False, kind="stable"),
        {name: Node(excitation=excitations.get(name)) for name in nodes},
        tuple(notes),
    )


def _default_nodes(
    data: Data, excitations: Mapping[str, str], time: Time
) -> tuple[list[str], list[str]]:
    """Return the columns that are signals, and a warning if there are others."""
    with quietly():  # reading the record says it all again
        frames = [as_frame(table) for table in experiments_of(data)]
        times = locate_times(frames[0], time or True)
    taken = [*(times.columns if times else ()), *excitations.values()]
    nodes = [
        name
        for name in signal_names(frames[0], taken)
        if not holds_states(frames[0][name])
        or np.nanstd(np.hstack([numbers_of(frame[name]) for frame in frames if name in frame]))
    ]
    others = dict.fromkeys(n for frame in frames for n in frame if n not in (*taken, *nodes))
    note = (
        f"These columns were left out: {listing(others)}. A node needs numbers, or two states such "
        "as ON and OFF, in every experiment. If one of them drives the others, convert it; "
        "otherwise name the nodes."
    )
    if others and len(nodes) < 2:
        raise ValueError(f"A network needs at least two nodes, and there are only {nodes}. {note}")
    return nodes, [note] * bool(others)


def _checked_nodes(given: Sequence[str], excitations: Mapping[str, str]) -> list[str]:
    nodes = [given] if isinstance(given, str) else list(given)
    if len(nodes) < 2:
        raise ValueError(f"A network needs at least two nodes, and there are only {nodes}.")
    check_limit("the number of nodes", len(nodes), MOST_INPUTS + 1)
    for name in excitations:
        check_choice("An excited node", name, nodes)
    return nodes


def _prior_odds(nodes: list[str], present: list[Edge], absent: list[Edge]) -> Array:
    """Return the log odds by sink and source, which expect about two modules into each node."""
    odds = np.full((len(nodes),) * 2, logit(min(_USUAL_PARENTS / (len(nodes) - 1), 0.3)))
    for edges, known in ((present, np.inf), (absent, -np.inf)):
        for source, sink in edges:
            for name in (source, sink):
                check_choice("A node", name, nodes)
            if source == sink or (edges is absent and (source, sink) in present):
                raise ValueError(
                    f"The edge {source} -> {sink} is a loop, or both present and absent."
                )
            odds[nodes.index(sink), nodes.index(source)] = known
    np.fill_diagonal(odds, -np.inf)
    return odds


def _signals(
    record: Record, outliers: str, periods: tuple[float, ...]
) -> tuple[Array, Array, list[str]]:
    """Return the stretches end to end with a NaN after each, the rows to predict, and warnings.

    Holes get straight lines, and the rows just after them are left out if enough others remain.
    """
    experiments, notes = [experiment.values for experiment in record.experiments], []
    with single_threaded():
        faults = () if outliers == "keep" else find_faults(experiments)
    if outliers == "remove":
        experiments = without_faults(experiments, faults)
    elif faults:
        notes.append(fault_note(record, faults))
    experiments = without_levels(record, experiments, periods)
    notes += shared_cycle_notes(record, experiments, periods)
    pause = np.full((len(record.names), 1), np.nan)
    pieces = [x[:, rows] - np.nanmean(x, axis=1)[:, None] for x in experiments for rows in spans(x)]
    measured, signals = (
        np.hstack([pause, *(part for piece in pieces for part in (change(piece), pause))])
        for change in (np.asarray, interpolated)
    )
    holes = np.isnan(measured) & np.isfinite(signals)
    is_sound = convolved(np.ones(_AFTER_A_HOLE + 1), holes.any(axis=0)) == 0
    if is_sound.mean() < 0.5:
        worst = holes.sum(axis=1).argmax()
        is_sound[:] = True
        notes.append(
            f"Too many rows have holes to leave them out: {holes[worst].mean():.0%} of "
            f"{record.names[worst]!r} is missing. They were filled in along straight lines, which "
            "can give false edges."
        )
    return signals, is_sound, notes


def _depth(signals: Array, lags: int | None) -> int:
    sizes = np.diff(np.flatnonzero(np.isnan(signals[0]))) - 1
    usual = int(
        np.clip(sizes.sum() // _ROWS_PER_LAG, 2, min(_LAGS, max(sizes.max(initial=0) // 3, 2)))
    )
    depth = usual if lags is None else check_count("lags", lags, 1)
    if (rows := (sizes - depth).clip(0).sum()) < max(_FEWEST_ROWS, 2 * depth):
        raise ValueError(
            f"Too few samples: {rows} rows have {depth} earlier ones with no gap in any node, and "
            f"at least {max(_FEWEST_ROWS, 2 * depth)} are needed."
        )
    return depth


def _unit(signals: Array, nodes: list[str]) -> Array:
    spreads = np.nanstd(signals, axis=1)
    if (still := np.flatnonzero(np.nanmax(signals, axis=1) == np.nanmin(signals, axis=1))).size:
        raise ValueError(
            f"Signal {nodes[still[0]]!r} is constant. Name the other columns as nodes."
        )
    return signals / spreads[:, None]


def _undirected(residuals: Array) -> Array:
    """Return the probability of each link within the sample, from the residuals' correlations.

    Each pair is judged given the nodes that are clearly correlated with either of the two.
    """
    rows = np.nan_to_num(residuals[:, np.isfinite(residuals).any(axis=0)]).clip(-4, 4)
    n, size = rows.shape[1], len(rows)
    matrix = (rows @ rows.T + 1e-9 * n * np.eye(size)) / n
    partial, is_clear = matrix.copy(), np.abs(matrix) > 3.5 / n**0.5
    for a, b in np.argwhere(np.triu(is_clear, 1)):
        others = np.setdiff1d(np.flatnonzero(is_clear[a] | is_clear[b]), [a, b])[: n // 4]
        precision = np.linalg.inv(matrix[np.ix_([a, b, *others], [a, b, *others])])
        partial[a, b] = partial[b, a] = (
            -precision[0, 1] / (precision[0, 0] * precision[1, 1]) ** 0.5
        )
    spread, z = n * _CORRELATION_SPREAD**2, np.arctanh(partial.clip(-0.999, 0.999)) * n**0.5
    factors = (z**2 * spread / (1 + spread) - np.log1p(spread)) / 2
    return expit(factors + logit(min(0.2 / size, 0.05)))
