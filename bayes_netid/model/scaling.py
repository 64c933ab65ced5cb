"""Bringing the signals to unit size, which makes every result independent of their units."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, is_smooth
from bayes_netid.data.record import Record
from bayes_netid.model.segments import Stretch, node_signals
from bayes_netid.model.structure import Structure


class Scaling(NamedTuple):
    """The core sees each signal less a centre, and divided by its ``scales`` (1 + n_inputs,).

    The ``centres`` (n_experiments, 1 + n_inputs) are the ``means``, or a smooth signal's first
    sample. Without an offset, both are zero.
    """

    centres: Array
    means: Array
    scales: Array


def scaling(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> Scaling:
    """Measure the signals in these stretches."""
    centres = np.zeros((len(record.experiments), 1 + len(structure.inputs)))
    means = centres.copy()
    squares, count = np.zeros((2, centres.shape[1]))
    for number in sorted({stretch.experiment for stretch in stretches}):
        own = [s for s in stretches if s.experiment == number]
        values = np.hstack([node_signals(structure, record, stretch) for stretch in own])
        is_read = np.isfinite(values) if structure.is_multirate else True
        if structure.offset:
            centres[number] = means[number] = values.mean(axis=1, where=is_read)
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        varies = high - low > 1e-14 * np.abs(low)
        squares += varies * ((values - centres[number, :, None]) ** 2).sum(axis=1, where=is_read)
        count += np.isfinite(values).sum(axis=1)
        if structure.centred_on_start and structure.transient and structure.offset:
            longest = max(own, key=lambda stretch: stretch.rows.stop - stretch.rows.start)
            centres[number] = _resting_point(
                node_signals(structure, record, longest), centres[number]
            )
    for name, size in zip(structure.signals, squares, strict=False):
        if not size:
            raise ValueError(f"Signal {name!r} is constant, so it says nothing of any dynamics.")
    return Scaling(centres, means, np.sqrt(squares / count))


def _resting_point(signals: Array, means: Array) -> Array:
    """Return where the signals were before the record: smooth ones near their first sample.

    The core takes them to have been at their centres. A smooth signal that jumped there from its
    mean would act as a step that never happened, and tell of fast dynamics that it never excited.
    """
    smooth = np.array(list(map(is_smooth, signals)))
    if np.isnan(signals[0]).any():  # a multirate output has no first sample to go by
        return np.where(smooth, signals[:, 0], means)
    return np.where(smooth & smooth[0] & smooth[1:].any(), signals[:, 0], means)
