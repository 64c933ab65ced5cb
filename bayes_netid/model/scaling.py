"""Bringing the signals to unit size, which makes every result independent of their units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Mask, is_smooth
from bayes_netid.core.parts.curve import has_middle, knots_for
from bayes_netid.data.record import Record
from bayes_netid.model.segments import Stretch, experiment_numbers, node_signals
from bayes_netid.model.structure import Structure


class Scaling(NamedTuple):
    """The core sees each signal as (signal − centre) / scale. The output comes before the inputs.

    Attributes
    ----------
    centres : (n_experiments, 1 + n_inputs)
        The values that the signals are taken to have had before each experiment: their means,
        their first samples, or the levels that the user stated.
    means : (n_experiments, 1 + n_inputs)
        Each signal's mean in each experiment. Without an offset, means and centres are zero.
    scales : (1 + n_inputs,)
        Each signal's root mean square over all experiments, about its mean or its stated level.
    """

    centres: Array
    means: Array
    scales: Array


def scaling(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> Scaling:
    """Measure the signals' centres and sizes in these stretches, and refuse a constant signal."""
    n_signals = 1 + len(structure.inputs)
    means = np.zeros((len(record.experiments), n_signals))
    centres = np.zeros_like(means)
    squares = np.zeros(n_signals)
    counts = np.zeros(n_signals)
    for number in experiment_numbers(stretches):
        own = [stretch for stretch in stretches if stretch.experiment == number]
        values = np.hstack([node_signals(structure, record, stretch) for stretch in own])
        is_read = np.isfinite(values)
        if structure.level.offset:
            means[number] = values.mean(axis=1, where=is_read)
        squares += _sums_of_squares(structure, values, means[number], is_read)
        counts += is_read.sum(axis=1)
        centres[number] = _centres(structure, record, own, means[number])
    _check_not_constant(structure, squares)
    return Scaling(centres, means, np.sqrt(squares / counts))


def _sums_of_squares(structure: Structure, values: Array, means: Array, is_read: Mask) -> Array:
    """Return each signal's sum of squares in one experiment, about its mean or its stated level.

    ``values`` has the output and then the inputs as its rows. A constant signal gets exactly zero.
    An input that is constant still counts if its value before the record is known, as a stated
    level or as zero, since it may have stepped in the first row.
    """
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    varies = high - low > 1e-14 * np.abs(low)  # by more than rounding errors
    starts_from_zero = not (structure.start.transient or structure.level.offset)
    if starts_from_zero:
        varies[1:] = True  # the inputs
    references = means.copy()
    for k, level in structure.start.levels:
        varies[k + 1] = True
        references[k + 1] = level
    squares = ((values - references[:, None]) ** 2).sum(axis=1, where=is_read)
    return np.where(varies, squares, 0.0)


def _check_not_constant(structure: Structure, squares: Array) -> None:
    """Refuse an output or an input whose sum of squares is zero."""
    for name, size in zip((structure.output, *structure.inputs), squares, strict=True):
        if size == 0:
            message = f"Signal {name!r} is constant, so it says nothing of any dynamics."
            if name != structure.output:
                message += (
                    f" For a step in the first row, give the level before: at_rest={{{name!r}: 0}}."
                )
            raise ValueError(message)


def _centres(structure: Structure, record: Record, stretches: list[Stretch], means: Array) -> Array:
    """Return the value to subtract from each signal in one experiment, given its stretches.

    The core takes the signals to have had these values before the experiment. They are the
    equilibrium for a start at rest. Otherwise they are the ``means``, or the first samples of
    smooth signals.
    """
    first = stretches[0]
    if first.experiment in structure.start.resting:
        return _equilibrium(structure, record, first)
    if structure.start.centred and structure.start.transient and structure.level.offset:
        longest = max(stretches, key=lambda stretch: stretch.rows.stop - stretch.rows.start)
        centres = _first_samples_or_means(node_signals(structure, record, longest), means)
        if structure.parametric.integrator == 2:
            # Only its mean balances the target's input. Any other centre, integrated twice, would
            # need an offset far beyond the prior.
            centres[1] = means[1]
        return centres
    return means


def _equilibrium(structure: Structure, record: Record, first: Stretch) -> Array:
    """Return the signals before the ``first`` stretch of an experiment that begins at rest.

    They are the first samples, except for the inputs whose levels the user has stated.
    """
    signals = node_signals(structure, record, first)
    output = signals[0]
    levels = signals[:, 0].copy()
    levels[0] = output[np.isfinite(output)][0]  # a multirate output's first reading
    for k, level in structure.start.levels:
        levels[k + 1] = level

    n_unused = first.rows.start
    if structure.start.at_rest and n_unused:
        inputs = slice(1, len(levels))
        unused_inputs = record.experiments[first.experiment].values[inputs, :n_unused]
        have_moved = (np.abs(unused_inputs - levels[inputs, None]) > 0).any()  # a NaN is no move
        if structure.start.levels or have_moved:
            raise ValueError(
                f"at_rest speaks of the first row, but missing samples leave the first "
                f"{n_unused} unused, and the inputs move in those. Fill them in, or leave "
                "at_rest out."
            )
    return levels


def _first_samples_or_means(signals: Array, means: Array) -> Array:
    """Return the centres of a stretch that begins in mid-run: first samples for smooth signals.

    The core takes the signals to have been at their centres before the record. A smooth signal that
    jumped from its mean to its first sample would act as a step that never happened, and tell of
    fast dynamics that it never excited. Unless the output is multirate, this is only done where
    the output and at least one input are smooth.
    """
    smooth = np.array([is_smooth(signal) for signal in signals])
    is_multirate = np.isnan(signals[0]).any()
    has_smooth_output, has_smooth_input = smooth[0], smooth[1:].any()
    if is_multirate or (has_smooth_output and has_smooth_input):
        return np.where(smooth, signals[:, 0], means)
    return means


def with_knots(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> Structure:
    """Spread the knots of each curve over its input's range, unless all have theirs already."""
    if all(curve.knots for curve in structure.curves):
        return structure
    signals = np.hstack([node_signals(structure, record, stretch) for stretch in stretches])
    curves = []
    for curve in structure.curves:
        stated_level = [level for k, level in structure.start.levels if k == curve.place]
        values = np.append(signals[1 + curve.place], stated_level)
        if not has_middle(values):
            raise ValueError(
                f"Input {structure.inputs[curve.place]!r} has only two levels, and every curve "
                "through two points is as good as a straight line. Leave it out of nonlinear, or "
                "record the plant at a level between them too."
            )
        curves.append(curve._replace(knots=tuple(knots_for(values).tolist())))
    return replace(structure, curves=tuple(curves))
