"""An input and the output move together within the sample: which of them acts on the other?

A plant that responds at once and a controller that does explain the data equally well, so no
evidence can tell them apart. Two other things can. A controller opposes what the plant then does,
while a plant's first response leads into its later one. And the right reading needs fewer
coefficients for the two signals' equations, because the wrong one mixes them.
"""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.onsets import Onset
from bayes_netid.core.arrays import Array, Indices, delayed, moves_in_steps, unit_impulse
from bayes_netid.core.likelihood.least_squares import LeastSquares, affordable_depth
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import SIGNIFICANT

_DEPTH, _CONTROLLER_LAGS = 12, 4
_UNEXCITED = 0.01  # the share of an input's news that the output leaves unexplained
_BUILD_UP = 1.2  # the early step response, over its first sample
_LEEWAY = 3  # lags by which an onset may be late
_EARLY = 6  # the lags that give a response's direction
_OVERWHELMING = 15.0  # in BIC's log likelihood


class Feedthrough(Enum):
    """What acts at lag 0."""

    PLANT = "plant"
    CONTROLLER = "controller"
    UNCLEAR = "unclear"


def judge_feedthrough(problem: Problem, onsets: Sequence[Onset]) -> dict[int, Feedthrough]:
    """Judge each input that moves with the output at lag 0."""
    pending = [k for k, onset in enumerate(onsets) if onset.at_once]
    if not pending:
        return {}
    # The other inputs must be in the equations, however long their dead times are.
    shifts = [0 if onset.at_once else max((onset.lag or 1) - _LEEWAY, 0) for onset in onsets]
    if (data := _recent(problem, shifts)) is None:
        return dict.fromkeys(pending, Feedthrough.UNCLEAR)

    # An input that acts at once is a strong disturbance to the others' readings until it is known.
    feedthrough: dict[int, Feedthrough] = {}
    acting: set[int] = set()
    while pending:
        feedthrough |= {k: _read(data, k, acting) for k in pending}
        found = [k for k in pending if feedthrough[k] is Feedthrough.PLANT]
        unclear = {k for k in pending if feedthrough[k] is Feedthrough.UNCLEAR}
        if not found and len(unclear) > 1:
            found = [k for k in unclear if _read(data, k, acting | unclear) is Feedthrough.PLANT]
        if not found:
            break
        feedthrough |= dict.fromkeys(found, Feedthrough.PLANT)
        acting, pending = acting | set(found), [k for k in pending if k not in found]
    return feedthrough


def _read(data: LeastSquares, k: int, acting: set[int]) -> Feedthrough:
    """Judge input k, with the ``acting`` others present from lag 0."""
    y, u = data.columns(0), data.columns(k + 1)
    others = [data.columns(i + 1, int(i not in acting)) for i in range(data.which[-1]) if i != k]

    plant, plant_score = _early_response(data, y, u, others)
    delayed_plant, delayed_score = _early_response(data, y, u[1:], others)
    alone, delayed_control, control = (
        data.best_orders(u[0], [u[1:], *feedback, *others])[1] for feedback in ([], [y[1:]], [y])
    )
    thrift = (plant_score + delayed_control) - (delayed_score + control)
    no_feedback = delayed_control - alone < SIGNIFICANT

    opposes = plant[0] * delayed_plant.sum() < 0  # as a controller, it would be negative feedback
    reverses = plant[0] * plant[1:].sum() < 0  # as a plant, it would first go the wrong way

    if opposes and reverses:
        needed = _OVERWHELMING if no_feedback else np.inf
    else:
        needed = SIGNIFICANT if opposes or reverses else -2 * SIGNIFICANT
    if thrift > needed:
        return Feedthrough.PLANT
    return Feedthrough.CONTROLLER if opposes and thrift < -2 * SIGNIFICANT else Feedthrough.UNCLEAR


def immediate_gain(problem: Problem, k: int) -> float:
    """Return the coefficient of lag 0 of input k, in a short ARX model of the output."""
    data = _recent(problem, [0] * len(problem.delays))
    if data is None:
        return math.inf
    others = [data.columns(i + 1, first=1) for i in range(len(problem.delays)) if i != k]
    return float(_early_response(data, data.columns(0), data.columns(k + 1), others)[0][0])


def has_feedback(problem: Problem) -> bool:
    """Whether the output helps to predict any input, beyond what the inputs' own past does."""
    if (data := _recent(problem, [0] * len(problem.delays))) is None:
        return True
    inputs = [data.columns(k + 1) for k in range(len(problem.delays))]
    past = np.concatenate([columns[1:] for columns in inputs])
    regressors = np.concatenate([past, np.roll(data.columns(0), -1)])
    for present, *_ in inputs:
        scores = data.scores(present, regressors)[len(past) :]
        if scores.max() > scores[0] + SIGNIFICANT:
            return True
    return False


def shows_only_a_controller(problem: Problem, verdict: Feedthrough | None) -> bool:
    """Whether the first input is all but a function of the output, as under a fixed setpoint.

    Then nothing excites the loop but the disturbance, and the record shows only the controller. A
    plant that acts at once and has little noise ties the two signals as closely. But its response
    builds up, which the inverse of a proportional or integral controller does not.
    """
    if problem.noise.is_multirate or any(moves_in_steps(s.inputs[0]) for s in problem.segments):
        return False
    pairs = [segment.signals[:2] for segment in problem.pilot.segments]
    depth = affordable_depth(pairs, _CONTROLLER_LAGS)
    if not depth:
        return False
    data = LeastSquares(pairs, [range(depth + 1)] * 2)
    present, past = data.columns(1)[0], data.columns(1, first=1)
    alone = data.solve(present, past).variance
    with_output = data.solve(present, np.append(past, data.columns(0))).variance
    if with_output > _UNEXCITED * alone:
        return False
    response = _early_response(data, data.columns(0), data.columns(1), [])[0]
    builds_up = abs(response.sum()) > _BUILD_UP * abs(response[0])
    return not (verdict is Feedthrough.PLANT and builds_up)


def _recent(problem: Problem, shifts: Sequence[int]) -> LeastSquares | None:
    """Return the first few lags of the output and of the shifted inputs, if there is room."""
    segments = [
        np.array([s.output, *map(delayed, s.inputs, shifts)])[:, max(shifts) :]
        for s in problem.pilot.segments
    ]
    depth = affordable_depth(segments, _DEPTH)
    return LeastSquares(segments, [range(depth + 1)] * len(segments[0])) if depth else None


def _early_response(
    data: LeastSquares, y: Indices, u: Indices, others: list[Indices]
) -> tuple[Array, float]:
    """Return the first lags of the response to these columns of u, and its ARX model's score."""
    groups = [y[1:], u, *others]
    orders, score = data.best_orders(y[0], groups)
    orders[1] = max(orders[1], int(data.lags[u[0]] == 0))
    if not orders[1]:
        return np.zeros(1), score
    kept = np.concatenate([group[:order] for group, order in zip(groups, orders, strict=True)])
    own, numerator, _ = np.split(data.solve(y[0], kept).coefficients, np.cumsum(orders[:2]))
    return lfilter(numerator, np.append(1, -own), unit_impulse(_EARLY)), score
