"""The data of an equation: unbroken runs of samples, at unit size."""

from typing import NamedTuple

from bayes_netid.core.arrays import Array


class Segment(NamedTuple):
    """An unbroken run of samples: ``output`` (n,) and ``inputs`` (n_inputs, n), target first."""

    output: Array
    inputs: Array
    experiment: int


class Observations(NamedTuple):
    """What a target may look at to find its initial values.

    In the ``aligned`` segments each input is shifted by its delay. A multirate output is NaN
    between its readings in the ``segments``, and zero in the ``aligned`` ones.
    """

    segments: tuple[Segment, ...]
    aligned: tuple[Segment, ...]
    is_mid_run: bool
    is_multirate: bool
