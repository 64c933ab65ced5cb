"""Starting values of a process: a grid of shapes, each tried at every dead time at once."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.linalg import orth
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget

_MOST_ROWS, _LONGEST_DEAD_TIME = 6000, 1000
_MOST_READINGS = 300  # of a rare output
_RUNG = 1.6  # between the time scales of the grid
_RATIOS, _DAMPINGS, _ZEROS = (0.7, 0.2), (0.1, 0.3, 0.6), (-1.0, -0.3, 0.3, 2.0)
_OTHER_PEAKS = 2


def process_thetas(problem: Problem, target: ProcessTarget) -> list[Array]:
    """Return the best fits by least squares, with the noise taken as wandering and as white.

    The first sees sharp changes, and so the dead time. The second sees the slow response. Other
    peaks in the dead time follow.
    """
    output, inputs, _ = segment = max(
        problem.aligned, key=lambda s: s.inputs[0].var() * len(s.output)
    )
    raw = next(s for s, a in zip(problem.segments, problem.aligned, strict=True) if a is segment)
    signal = (raw.inputs if target.dead_time else inputs)[0]
    # Where the input first moves, with a little of what came before.
    first = int(np.argmax(np.abs(signal - signal[0]) > 0.1 * np.ptp(signal))) * problem.transient
    most = _MOST_ROWS
    if problem.colour:
        output, first = raw.output, max(first, int(np.argmax(np.isfinite(raw.output))) - most // 2)
        most = max(most, _MOST_READINGS * len(output) // np.isfinite(output).sum())
    rows = slice(start := max(min(first - 100, len(signal) - most), 0), start + most)
    output, signal, others = output[rows], signal[rows], inputs[1:, rows]
    signal = signal - signal[0] * problem.transient

    free = replace(target, gain=None, dead_time=False)
    shapes = np.array(list(_shapes(free, len(signal))))
    responses = free.transfers(shapes, target.hold * target.dead_time).respond(signal)
    depth = min(len(signal) // 2, _LONGEST_DEAD_TIME) if target.dead_time else 1
    basis = _basis(others, len(signal), target.integrator)

    best: list[Array] = []
    further: list[Array] = []
    for pole in (0.9, 0.0):
        if problem.colour:
            gains, scores = _scan_readings(output, responses, basis, pole, depth, target.gain)
        else:
            whitened = [lfilter([1, -pole], 1, x) for x in (output, responses, basis)]
            gains, scores = _scan(*whitened, depth=depth, known=target.gain)
        for rank, lag in enumerate(_peaks(scores.max(axis=0))):
            k = scores[:, lag].argmax()
            theta = [*[gains[k, lag]] * (target.gain is None), *shapes[k, 1:]]
            theta += [math.log(lag + 0.3)] * target.dead_time
            (further if rank else best).append(np.array(theta))
    return [*best, *further]


def _shapes(target: ProcessTarget, n: int) -> Iterator[list[float]]:
    """Yield the coordinates, for a unit gain, over a ladder of time scales."""
    scales = np.exp(np.arange(math.log(0.5), math.log(n), math.log(_RUNG))) if target.poles else [1]
    for scale in scales:
        if target.underdamped:
            third = [[scale], [scale / 4], [scale * 4]] if target.poles > 2 else [[]]
            forms = [[k / scale, d, *t] for k in (1, _RUNG**-0.5) for d in _DAMPINGS for t in third]
        else:
            ratios = _RATIOS if target.poles > 1 else [1]
            forms = [[scale * ratio**k for k in range(target.poles)] for ratio in ratios]
        for form in forms:
            for zero in [[z * scale] for z in _ZEROS] if target.zero else [[]]:
                yield [1.0, *np.log(form), *zero]


def _basis(others: Array, n: int, integrator: bool) -> Array:
    """Return rows that can stand for the level, the start and the other inputs' responses."""
    poles, time = 1 - 0.3 ** np.arange(1, max(math.log(n / 4, 1 / 0.3), 2)), np.arange(n)
    rows = [np.ones(n), time == 0, *[time / n] * integrator, *(pole**time for pole in poles)]
    for signal in others - others[:, :1]:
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
    """Do `_scan` for a rare output, whose noise has this ``pole`` from one reading to the next."""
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


def _peaks(scores: Array) -> list[int]:
    """Return the best lag, and then the earliest of the other peaks that come near it."""
    padded, best = np.pad(scores, 1, constant_values=-np.inf), int(scores.argmax())
    is_peak = (scores > padded[:-2]) & (scores >= padded[2:]) & (scores > 0.8 * scores[best])
    others = [lag for lag in np.flatnonzero(is_peak).tolist() if abs(lag - best) > 2]
    return [best, *others[:_OTHER_PEAKS]]
