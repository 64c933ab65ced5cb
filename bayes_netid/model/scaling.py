"""Bringing the signals to unit size, which makes every result independent of their units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, is_smooth
from bayes_netid.core.parts.curve import has_middle, knots_for
from bayes_netid.data.record import Record
from bayes_netid.model.segments import Stretch, experiment_numbers, node_signals
from bayes_netid.model.structure import Structure


class Scaling(NamedTuple):
    """The core sees each signal less a centre, and divided by its ``scales`` (1 + n_inputs,).

    The ``centres`` (n_experiments, 1 + n_inputs) are the ``means``, or a smooth signal's first
    sample, or the `equilibrium` in which an experiment begins. Without an offset, both are zero.
    """

    centres: Array
    means: Array
    scales: Array


def scaling(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> Scaling:
    """Measure the signals in these stretches."""
    centres = np.zeros((len(record.experiments), 1 + len(structure.inputs)))
    means = centres.copy()
    squares, count = np.zeros((2, centres.shape[1]))
    for number in experiment_numbers(stretches):
        own = [s for s in stretches if s.experiment == number]
        values = np.hstack([node_signals(structure, record, stretch) for stretch in own])
        is_read = np.isfinite(values) if structure.is_multirate else True
        if structure.offset:
            centres[number] = means[number] = values.mean(axis=1, where=is_read)
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        varies, about = high - low > 1e-14 * np.abs(low), centres[number].copy()
        if not (structure.transient or structure.offset):  # a constant is a step from zero
            varies[1:] = True
        for k, level in structure.levels:
            varies[k + 1], about[k + 1] = True, level
        squares += varies * ((values - about[:, None]) ** 2).sum(axis=1, where=is_read)
        count += np.isfinite(values).sum(axis=1)
        if number in structure.resting:
            centres[number] = equilibrium(structure, record, own[0])
        elif structure.centred_on_start and structure.transient and structure.offset:
            longest = max(own, key=lambda stretch: stretch.rows.stop - stretch.rows.start)
            centres[number] = _resting_point(
                node_signals(structure, record, longest), centres[number]
            )
    for name, size in zip(structure.signals, squares, strict=False):
        if not size:
            cure = f" For a step in the first row, give the level before: at_rest={{{name!r}: 0}}."
            raise ValueError(
                f"Signal {name!r} is constant, so it says nothing of any dynamics."
                + cure * (name != structure.output)
            )
    return Scaling(centres, means, np.sqrt(squares / count))


def with_knots(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> Structure:
    """Spread the knots of each curve over its input's range, unless it has them already."""
    if all(curve.knots for curve in structure.curves):
        return structure
    signals, curves = np.hstack([node_signals(structure, record, s) for s in stretches]), []
    for curve in structure.curves:
        before = [level for k, level in structure.levels if k == curve.place]
        values = np.append(signals[1 + curve.place], before)
        if not has_middle(values):
            raise ValueError(
                f"Input {structure.inputs[curve.place]!r} has only two levels, and every curve "
                "through two points is as good as a straight line. Leave it out of nonlinear, or "
                "record the plant at a level between them too."
            )
        curves.append(curve._replace(knots=tuple(knots_for(values).tolist())))
    return replace(structure, curves=tuple(curves))


def equilibrium(structure: Structure, record: Record, first: Stretch) -> Array:
    """Return the signals before the ``first`` stretch of an experiment that begins at rest."""
    output, *inputs = node_signals(structure, record, first)
    levels = np.array([output[np.isfinite(output)][0], *(signal[0] for signal in inputs)])
    for k, level in structure.levels:
        levels[k + 1] = level
    if structure.at_rest and first.rows.start:
        unused = record.experiments[first.experiment].values[1 : len(levels), : first.rows.start]
        if structure.levels or (np.abs(unused - levels[1:, None]) > 0).any():
            raise ValueError(
                f"at_rest speaks of the first row, but missing samples leave the first "
                f"{first.rows.start} unused, and the inputs move in those. Fill them in, or leave "
                "at_rest out."
            )
    return levels


def _resting_point(signals: Array, means: Array) -> Array:
    """Return where the signals were before the record: smooth ones near their first sample.

    The core takes them to have been at their centres. A smooth signal that jumped there from its
    mean would act as a step that never happened, and tell of fast dynamics that it never excited.
    """
    smooth = np.array(list(map(is_smooth, signals)))
    if np.isnan(signals[0]).any():  # a multirate output has no first sample to go by
        return np.where(smooth, signals[:, 0], means)
    return np.where(smooth & smooth[0] & smooth[1:].any(), signals[:, 0], means)
