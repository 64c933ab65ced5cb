"""Initial values from a grid of shapes, each of which is tried at every dead time at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import orth
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.parts.segment import Observations

_MOST_ROWS, _LONGEST_DEAD_TIME = 6000, 1000
_MOST_READINGS = 300  # of a multirate output


class GridFit(NamedTuple):
    """The row of the grid, with the gain and the whole samples of dead time that suit it."""

    shape: int
    gain: float
    lag: int


def best_fits(
    observed: Observations,
    respond: Callable[[Array], Array],
    *,
    dead_time: bool,
    integrator: bool,
    gain: float | None,
) -> list[GridFit]:
    """Return the best fits by least squares, with the noise taken as wandering and as white.

    The first sees sharp changes, and so the dead time. The second sees the slow response.
    ``respond`` gives each shape's response to a signal.
    """
    raw, aligned = max(
        zip(observed.segments, observed.aligned, strict=True),
        key=lambda pair: pair[1].inputs[0].var() * len(pair[1].output),
    )
    output, inputs = aligned.output, aligned.inputs
    signal, is_mid_run = (
        (raw.inputs if dead_time else inputs)[0],
        observed.is_mid_run and raw.rest is None,
    )
    # Where the input first moves, with a little of what came before.
    first = int(np.argmax(np.abs(signal - signal[0]) > 0.1 * np.ptp(signal))) * is_mid_run
    most = _MOST_ROWS
    if observed.is_multirate:
        output, first = raw.output, max(first, int(np.argmax(np.isfinite(raw.output))) - most // 2)
        most = max(most, _MOST_READINGS * len(output) // np.isfinite(output).sum())
    rows = slice(start := max(min(first - 100, len(signal) - most), 0), start + most)
    output, signal, others = output[rows], signal[rows], inputs[1:, rows]

    responses = respond(signal - signal[0] * is_mid_run)
    depth = min(len(signal) // 2, _LONGEST_DEAD_TIME) if dead_time else 1
    basis = _basis(others, len(signal), integrator, at_rest=raw.rest is not None and not start)

    fits = []
    for pole in (0.9, 0.0):
        if observed.is_multirate:
            gains, scores = _scan_readings(output, responses, basis, pole, depth, gain)
        else:
            whitened = [lfilter([1, -pole], 1, x) for x in (output, responses, basis)]
            gains, scores = _scan(*whitened, depth=depth, known=gain)
        shape, lag = divmod(int(scores.argmax()), scores.shape[1])
        fits.append(GridFit(shape, gains[shape, lag], lag))
    return fits


def _basis(others: Array, n: int, integrator: bool, *, at_rest: bool) -> Array:
    """Return rows that can stand for the level, the start and the other inputs' responses."""
    poles, time = 1 - 0.3 ** np.arange(1, max(math.log(n / 4, 1 / 0.3), 2)), np.arange(n)
    start = [*[time / n] * integrator, *(pole**time for pole in poles)]
    rows = [np.ones(n), time == 0, *start * (not at_rest)]
    for signal in others - others[:, :1] * (not at_rest):
        rows += [signal, delayed(signal, 1), *(lfilter([1 - p], [1, -p], signal) for p in poles)]
    return np.array(rows[: n // 2])


def _scan(
    output: Array, responses: Array, basis: Array, *, depth: int, known: float | None
) -> tuple[Array, Array]:
    """Return the best gain, and the squared error that it removes, by response and by lag."""
    axes = orth(basis.T, 1e-8).T
    rest, n = output - axes @ output @ axes, len(output)
    size = fft.next_fast_len(n + depth, real=True)
    spectra = fft.rfft(np.vstack([rest, axes]), size)
    gains, scores = np.empty((2, len(responses), depth))
    for k, response in enumerate(responses):
        match, *overlaps = fft.irfft(spectra * fft.rfft(response, size).conj(), size)[:, :depth]
        whole = np.cumsum(response**2)[::-1][:depth]
        energy = np.maximum(whole - np.square(overlaps).sum(axis=0), 0) + 1e-9 * whole[0] + 1e-300
        gains[k] = match / energy if known is None else known
        scores[k] = gains[k] * (2 * match - gains[k] * energy)
    return gains, scores


def _scan_readings(
    output: Array, responses: Array, basis: Array, pole: float, depth: int, known: float | None
) -> tuple[Array, Array]:
    """Do `_scan` for a multirate output, whose noise has this ``pole`` between readings."""
    rows = np.flatnonzero(np.isfinite(output))[: 2 * _MOST_READINGS]
    axes = orth(lfilter([1, -pole], 1, basis[: len(rows) // 2, rows]).T, 1e-8)
    rest = lfilter([1, -pole], 1, output[rows])
    rest -= axes @ (rest @ axes)
    places = rows - np.arange(min(depth, len(output) // 8 + 1))[:, None]
    gains, scores = np.empty((2, len(responses), len(places)))
    for k, response in enumerate(responses):
        read = response[places.clip(0)]
        read[:, 1:] -= pole * read[:, :-1]
        whole, match = np.einsum("ij,ij->i", read, read), read @ rest
        energy = (
            np.maximum(whole - np.square(read @ axes).sum(axis=1), 0) + 1e-9 * whole[0] + 1e-300
        )
        gains[k] = match / energy if known is None else known
        scores[k] = gains[k] * (2 * match - gains[k] * energy)
    return gains, scores
