"""A record's stretches laid end to end at unit size, and the second moments of their lags."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.core.likelihood.lagged import lagged
from bayes_netid.sensors.gaps import interpolated

#: The rows that are put before each stretch to stand for its unknown past. It is also the highest
#: order of any autoregression, so that no equation reaches back into the stretch before.
RUN_IN = 12
#: The order is lowered where many signals would give more regressors than about this. Fitting costs
#: the square of their number for each row.
_MOST_COLUMNS = 240
#: The rows of the lagged matrix that are formed at a time, which bounds the memory.
_ROWS_PER_CHUNK = 8192


class Piece(NamedTuple):
    """The signals (n_signals, n) of a stretch, and the number of its experiment."""

    values: Array
    experiment: int


class Columns(NamedTuple):
    """The columns of a lagged matrix: column c holds signal ``which[c]``, delayed by ``lags[c]``.

    The past comes first, and then the present (lag 0) of each signal. A signal's equation regresses
    its present on all the columns before that one.
    """

    which: Indices
    lags: Indices

    @classmethod
    def of(cls, order: Sequence[int], depth: int) -> Self:
        """Return lags ``depth`` down to 0 of all signals.

        Within a sample, each signal may depend on those that come before it in ``order``.
        """
        which = np.tile(order, depth + 1)
        lags = np.repeat(np.arange(depth, -1, -1), len(order))
        return cls(which, lags)

    @classmethod
    def with_output_last(cls, n_signals: int, depth: int) -> Self:
        """Return columns by which the output may depend on every input within a sample."""
        return cls.of([*range(1, n_signals), 0], depth)

    def present_of(self, signal: int) -> int:
        """Return the number of the column that holds a signal at lag 0."""
        return int(np.flatnonzero((self.which == signal) & (self.lags == 0))[0])

    def lags_of(self, signal: int) -> Indices:
        """Return the lags at which a signal appears."""
        return self.lags[self.which == signal]

    def with_depth(self, signal: int, depth: int) -> Self:
        """Return the columns without one signal's lags beyond ``depth``."""
        is_kept = (self.which != signal) | (self.lags <= depth)
        return type(self)(self.which[is_kept], self.lags[is_kept])

    def with_lags(self, signal: int, lags: Indices) -> Self:
        """Return the columns with further positive lags of one signal in front."""
        new_lags = np.setdiff1d(lags[lags > 0], self.lags_of(signal))
        which = np.append(np.full_like(new_lags, signal), self.which)
        return type(self)(which, np.append(new_lags, self.lags))


class Moments(NamedTuple):
    """The sufficient statistics of a regression among some `Columns`.

    Attributes
    ----------
    gram : (n_columns, n_columns)
        The sums of the columns' products, about the means.
    means : (n_experiments, n_columns)
        Each column's mean in each experiment.
    n
        The degrees of freedom: the number of rows, less one for each experiment.
    """

    gram: Array
    means: Array
    n: float


class Stack:
    """All the stretches of a record in one array, each behind a run-in of `RUN_IN` rows.

    Each signal has mean zero in each experiment, and a standard deviation of one overall. A *row*
    is one instant, as in the user's table, so it is a position along the last axis.

    Attributes
    ----------
    values : (n_signals, n_rows)
        The signals, with straight lines across the holes and a constant in each run-in.
    missing : (n_signals, n_rows)
        Which values were not measured: the holes and the run-ins.
    ages : (n_rows,)
        Each row's number within its stretch, which is negative in the run-in.
    experiments : (n_rows,)
        Each row's experiment, counted among those that have a stretch.
    scales : (n_signals,)
        What each signal has been divided by.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        _, numbers = np.unique([piece.experiment for piece in pieces], return_inverse=True)
        sizes = [RUN_IN + piece.values.shape[1] for piece in pieces]
        self.experiments = np.repeat(numbers, sizes)
        self.ages = np.concatenate([np.arange(size) - RUN_IN for size in sizes])
        self._stretch_rows = [
            slice(start + RUN_IN, stop) for start, stop in pairwise(np.cumsum([0, *sizes]))
        ]
        # The first row of each experiment, and then the end of the last.
        n_experiments = numbers[-1] + 1
        self._experiment_bounds = np.searchsorted(self.experiments, np.arange(n_experiments + 1))

        shape = (len(pieces[0].values), sum(sizes))
        self.missing = np.ones(shape, bool)
        self.values = np.empty(shape)
        for rows, piece in zip(self._stretch_rows, pieces, strict=True):
            bridged = interpolated(piece.values)
            self.missing[:, rows] = np.isnan(piece.values)
            self.values[:, rows] = bridged
            # A median, since the first sample may itself be a spike.
            first_level = np.median(bridged[:, :5], axis=1, keepdims=True)
            self.values[:, rows.start - RUN_IN : rows.start] = first_level

        by_experiment = np.split(self.values, self._experiment_bounds[1:-1], axis=1)
        self._centres = np.array([part.mean(axis=1) for part in by_experiment])
        for part, centre in zip(by_experiment, self._centres, strict=True):
            part -= centre[:, None]  # each part is a view of the values

        spreads = self.values.std(axis=1)
        is_above_rounding = spreads > 1e-14 * np.abs(self._centres).max(axis=0)
        self.scales = np.where(is_above_rounding, spreads, 1)
        self.values /= self.scales[:, None]

    @property
    def is_recorded(self) -> Mask:
        """Which rows belong to a stretch, and not to a run-in."""
        return self.ages >= 0

    @property
    def holes(self) -> Mask:
        """Which values (n_signals, n_rows) are missing within the stretches."""
        return self.missing & self.is_recorded

    @cached_property
    def resolutions(self) -> Array:
        """Each signal's smallest change between two measured samples, or infinity if it has none.

        For a coarse sensor that is the step in which it reads.
        """
        steps = np.abs(np.diff(self.values))
        is_step = (steps > 1e-9) & ~self.missing[:, 1:] & ~self.missing[:, :-1]
        return steps.min(axis=1, where=is_step, initial=np.inf)

    def has_past(self, columns: Columns) -> Mask:
        """Return the rows for which all these columns lie within the row's own stretch."""
        return self.ages >= columns.lags.max()

    def depth(self, most: int, room: float = 5.0) -> int:
        """Return the highest order of an autoregression, up to ``most``, that the record can carry.

        There must be ``room`` rows for each column. The result is 0 if even order 1 is too high.
        """
        n_signals = len(self.values)
        depths = np.arange(1, most + 1)
        n_rows = np.array([np.count_nonzero(self.ages >= depth) for depth in depths])
        has_enough_rows = n_rows >= room * n_signals * (depths + 1)
        is_affordable = n_signals * (depths - 1) < _MOST_COLUMNS
        return int(depths[has_enough_rows & is_affordable].max(initial=0))

    def moments(self, columns: Columns, values: Array, weights: Array | None = None) -> Moments:
        """Return the moments of these columns of ``values``, over the rows that have their past.

        ``weights`` (n_rows,) gives each row a weight. A mask selects rows.
        """
        weights = np.where(self.has_past(columns), 1.0 if weights is None else weights, 0.0)
        n_columns = len(columns.lags)
        gram = np.zeros((n_columns, n_columns))
        means = np.zeros((len(self._centres), n_columns))
        freedom = 0.0
        for experiment, (first, last) in enumerate(pairwise(self._experiment_bounds)):
            sums = np.zeros(n_columns)
            for start in range(first, last, _ROWS_PER_CHUNK):
                stop = min(start + _ROWS_PER_CHUNK, last)
                root_weights = np.sqrt(weights[start:stop])
                chunk = lagged(values, columns.which, columns.lags, start, stop)
                chunk *= root_weights
                gram += chunk @ chunk.T
                sums += chunk @ root_weights
            total_weight = weights[first:last].sum()
            if total_weight:
                means[experiment] = sums / total_weight
                gram -= total_weight * np.outer(means[experiment], means[experiment])
                freedom += total_weight - 1
        # A variance just above rounding keeps a column from depending exactly on the others.
        gram += 1e-13 * np.maximum(gram.diagonal(), freedom + 1) * np.eye(n_columns)
        return Moments(gram, means, freedom)

    def cut(self, values: Array) -> list[Array]:
        """Split an array (..., n_rows) into a view of each stretch, without the run-ins."""
        return [values[..., rows] for rows in self._stretch_rows]

    def in_units(self, values: Array) -> list[Array]:
        """Return each stretch of ``values`` (n_signals, n_rows) in the units of the pieces."""
        stretches = []
        for rows in self._stretch_rows:
            centre = self._centres[self.experiments[rows.start]]
            stretches.append(values[:, rows] * self.scales[:, None] + centre[:, None])
        return stretches
