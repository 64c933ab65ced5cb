"""Whether an input is that of a test by hand."""

import numpy as np

from bayes_netid.core.arrays import moves_in_steps
from bayes_netid.core.parts.segment import Segment

_FEW_STEPS = 8


def is_stepped(segment: Segment, k: int) -> bool:
    """Whether input k makes a few steps and no more, counting one from its level at rest."""
    signal = segment.inputs[k]
    signal = signal if segment.rest is None else np.append(segment.rest[k], signal)
    steps = np.abs(np.diff(signal))
    return bool(moves_in_steps(signal) and (steps > steps.max() / 10).sum() <= _FEW_STEPS)
