"""Frequencies at which to draw a response, so that no resonance falls between two of them."""

import numpy as np

from bayes_netid.core.arrays import Array

#: Where a peak is drawn, in its half-widths from the top: closely where it bends, then sparsely.
_OFFSETS = np.array([0, 0.2, 0.4, 0.7, 1, 1.5, 2, 3, 5, 8, 13, 20, 35])
#: A grid with fewer points than this in a peak's half-width would draw the peak too low or jagged.
_FEWEST_POINTS = 4


def with_resonances(angles: Array, poles: np.ndarray) -> Array:
    """Add points to a logarithmic grid around each peak that it would miss.

    The angles are in radians per sample. A pole r·exp(iφ) near the unit circle makes a peak at φ
    whose half-width is |1 − r|. The grid is continued downwards if such a peak lies below it.
    """
    poles = poles[poles.imag > 0]  # one of each complex pair
    centres = np.angle(poles)
    half_widths = np.maximum(np.abs(1 - np.abs(poles)), 1e-9)  # not zero on the unit circle
    spacing = np.log(angles[1] / angles[0])

    has_peak = half_widths < centres
    octave_below = centres[has_peak].min(initial=np.inf) / 2
    if octave_below < angles[0]:
        n_more = int(np.log(angles[0] / octave_below) / spacing)
        angles = np.append(angles[0] * np.exp(spacing * np.arange(-n_more, 0)), angles)

    is_sharp = half_widths < _FEWEST_POINTS * spacing * centres
    offsets = np.outer(half_widths[is_sharp], np.append(-_OFFSETS, _OFFSETS))
    added = (centres[is_sharp, None] + offsets).ravel()
    is_inside = (added > angles[0]) & (added < angles[-1])
    return np.union1d(angles, added[is_inside])
