"""Each input's delay: least squares proposes, and the non-parametric evidence decides."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Modules
from bayes_netid.core.parts.polynomials import NO_TARGET
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Optimum, climb
from bayes_netid.core.search.length import FIRST_LENGTH
from bayes_netid.core.search.multistart import search


class Delays(NamedTuple):
    """The delays that the data point to, with 1 wherever they say nothing else.

    ``gains`` is by input: the log evidence that its delay gains over delay 1. ``feedthrough`` holds
    the inputs that move with the output within the sample. ``noise`` is the variance that
    least squares reaches with those delays.
    """

    found: tuple[int, ...]
    gains: dict[int, float]
    feedthrough: dict[int, Feedthrough]
    noise: float


def find_delays(problem: Problem, unknown: Collection[int]) -> Delays:
    """Find every input's delay. The problem's own are stated, except for the ``unknown`` ones."""
    onsets, noise = scan_onsets(problem)
    feedthrough = judge_feedthrough(problem, onsets)
    if fed_back := [k for k, verdict in feedthrough.items() if verdict is not Feedthrough.PLANT]:
        onsets, noise = scan_onsets(problem, fed_back)  # the first saw the controller's inverse
    proposed = [
        0 if feedthrough.get(k) is Feedthrough.PLANT else onset.lag or 1
        for k, onset in enumerate(onsets)
    ]
    # A stated delay needs a second look only if the response seems to begin before it.
    news = [k for k, d in enumerate(proposed) if d != 1 and (k in unknown or d < problem.delays[k])]
    if not news:
        return Delays(tuple(proposed), {}, feedthrough, noise)

    free = replace(problem.pilot, target=NO_TARGET, modules=Modules(KERNELS["tc"], FIRST_LENGTH))
    best, gains = search(replace(free, delays=tuple(proposed)), effort=QUICK), {}
    for k in news:
        best, gain = _settle(best, k)
        if best.problem.delays[k] != 1:
            gains[k] = gain
        elif feedthrough.get(k) is Feedthrough.PLANT:
            del feedthrough[k]
    return Delays(best.problem.delays, gains, feedthrough, noise)


def _settle(start: Optimum, k: int) -> tuple[Optimum, float]:
    """Move input k's delay to where the evidence peaks, or to 1 unless that is clearly worse."""
    tried = {start.problem.delays[k]: start}

    def value(delay: int) -> float:
        if delay not in tried:
            near = tried[min(tried, key=lambda other: abs(other - delay))]
            tried[delay] = _moved(near, k, delay)
        return tried[delay].at.value

    delay = start.problem.delays[k]
    if delay:
        delay = peak(value, delay, 1, start.problem.longest // 2)
    gain = value(delay) - value(1)
    # A filter that begins too early costs little. One that begins too late biases the others.
    return tried[delay if gain > SIGNIFICANT * (2 if delay else 1) else 1], gain


def peak(value: Callable[[int], float], start: int, lowest: int, highest: int) -> int:
    """Climb to a whole number that beats both neighbours, in steps that double while they gain."""
    best, before = start, None
    while best != before:
        before = best
        for step in (-1, 1):
            while (trial := min(max(best + step, lowest), highest)) != best:
                if value(trial) <= value(best):
                    break
                best, step = trial, 2 * step
    return best


def _moved(near: Optimum, k: int, delay: int) -> Optimum:
    problem, start = near.problem, near.at.point.copy()
    if (earlier := problem.delays[k] - delay) > 0:  # the kernel must reach as far as it did
        hyper = problem.split(start).kernels[k + 1]
        hyper[1] = max(hyper[1], problem.kernel.guess(1, earlier / (earlier + 1))[1])
    return climb(Evidence(problem.with_delay(k, delay), ROUGH), start, QUICK)
