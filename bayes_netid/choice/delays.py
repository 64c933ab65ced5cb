"""The delays that the search begins with, and which inputs may act within the sample."""

from typing import NamedTuple

import numpy as np

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.parts.problem import Problem


class Delays(NamedTuple):
    """What least squares says of each input's delay. The evidence has the last word.

    Attributes
    ----------
    proposed
        The lag at which each input seems to begin to act, or 1.
    earliest
        0 for an input that may act within the sample, and 1 for any other. The evidence cannot
        decide that, since a controller's inverse explains lag 0 just as well.
    feedthrough
        The verdict on each input that moves with the output within the sample.
    are_final
        Whether the record cannot tell other delays from the proposed ones, so that none are tried.
    """

    proposed: tuple[int, ...]
    earliest: tuple[int, ...]
    feedthrough: dict[int, Feedthrough]
    are_final: bool = False


def propose_delays(problem: Problem) -> Delays:
    """Return what least squares says of every input's delay, whatever the problem's own are."""
    inputs = range(len(problem.delays))
    if problem.noise.is_multirate:  # least squares cannot regress on such an output
        earliest = tuple(1 if _answers_readings(problem, k) else 0 for k in inputs)
        return Delays(proposed=earliest, earliest=earliest, feedthrough={}, are_final=True)

    onsets = scan_onsets(problem).onsets
    feedthrough = judge_feedthrough(problem, onsets)
    fed_back = [k for k, verdict in feedthrough.items() if verdict is not Feedthrough.PLANT]
    if fed_back:  # the first scan saw the controller's inverse
        onsets = scan_onsets(problem, fed_back).onsets

    proposed = []
    earliest_lags = []
    for k in inputs:
        acts_at_once = feedthrough.get(k) is Feedthrough.PLANT
        if acts_at_once:
            proposed.append(0)
            earliest_lags.append(0)
        else:
            proposed.append(onsets[k].lag or 1)
            earliest_lags.append(1)
    return Delays(tuple(proposed), tuple(earliest_lags), feedthrough)


def _answers_readings(problem: Problem, k: int) -> bool:
    """Whether input k seems to be set by feedback from the readings of a multirate output.

    It does if its mean squared change in the rows with a reading is over twice that in all rows.
    """
    changes = np.concatenate([np.diff(segment.inputs[k]) for segment in problem.segments])
    is_read = np.concatenate([np.isfinite(segment.output[1:]) for segment in problem.segments])
    return bool(np.mean(changes[is_read] ** 2) > 2 * np.mean(changes**2))
