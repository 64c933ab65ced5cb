"""An input and the output move together within the sample: which of them acts on the other?

A plant that responds at once and a controller that does explain the data equally well, so no
evidence can tell them apart. Two other things can. A controller opposes what the plant then does,
while a plant's first response leads into its later one. And the right explanation needs fewer
coefficients for the two signals' equations, because the wrong one mixes them.

All of it is judged by short ARX models. Their signal 0 is the output, and signal k + 1 is input k.
A *score* is the log likelihood of such a model, less BIC's penalty.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.onsets import Onset
from bayes_netid.core.arrays import Array, Indices, delayed, moves_in_steps, unit_impulse
from bayes_netid.core.likelihood.least_squares import LeastSquares, affordable_depth
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import SIGNIFICANT

#: The highest order of the ARX models. BIC chooses below it, so it mainly bounds their cost.
_DEPTH = 12
#: The lags of an impulse response whose sum gives its direction. They are enough to pass a short
#: inverse response, and few enough to be estimated well.
_EARLY_LAGS = 6
#: The lead in score that a plant needs if both signs speak for a controller. It is five times
#: `SIGNIFICANT`, because a controller that is taken for the plant ruins the fit.
_OVERWHELMING = 15.0


class Feedthrough(Enum):
    """What acts at lag 0."""

    PLANT = "plant"
    CONTROLLER = "controller"
    UNCLEAR = "unclear"


def judge_feedthrough(problem: Problem, onsets: Sequence[Onset]) -> dict[int, Feedthrough]:
    """Return a verdict for each input whose onset says that it moves with the output at lag 0."""
    pending = [k for k, onset in enumerate(onsets) if onset.at_once]
    if not pending:
        return {}
    data = _arx_data(problem, shifts=[_dead_time(onset) for onset in onsets])
    if data is None:
        return dict.fromkeys(pending, Feedthrough.UNCLEAR)

    # An input that acts at once disturbs the verdicts on the others, until its lag 0 is in their
    # equations. So those are judged again whenever one is found.
    verdicts: dict[int, Feedthrough] = {}
    acting: set[int] = set()
    while pending:
        verdicts |= {k: _verdict(data, k, acting) for k in pending}
        found = [k for k in pending if verdicts[k] is Feedthrough.PLANT]
        unclear = {k for k in pending if verdicts[k] is Feedthrough.UNCLEAR}
        if not found and len(unclear) > 1:  # they may all act at once, and hide each other
            found = [k for k in unclear if _verdict(data, k, acting | unclear) is Feedthrough.PLANT]
        if not found:
            break
        verdicts |= dict.fromkeys(found, Feedthrough.PLANT)
        acting |= set(found)
        pending = [k for k in pending if k not in found]
    return verdicts


def _verdict(data: LeastSquares, k: int, acting: set[int]) -> Feedthrough:
    """Judge the lag 0 between input k and the output, if the ``acting`` inputs act at once.

    Each explanation is a pair of equations. Under "plant" the output's has lag 0 of the input, and
    the input's has only the output's past. Under "controller" it is the other way round.
    """
    y = data.columns(0)
    y_past = y[1:]
    u = data.columns(k + 1)
    u_now, u_past = u[0], u[1:]
    n_inputs = data.which[-1]  # the number of the last column's signal
    others = [data.columns(i + 1, first=0 if i in acting else 1) for i in range(n_inputs) if i != k]

    immediate_plant = _fit_plant(data, u, others)
    delayed_plant = _fit_plant(data, u_past, others)
    # The scores of the input's equation: without the output, with its past, and with its lag 0 too.
    _, no_controller = data.best_orders(u_now, [u_past, *others])
    _, delayed_controller = data.best_orders(u_now, [u_past, y_past, *others])
    _, immediate_controller = data.best_orders(u_now, [u_past, y, *others])
    score_of_plant = immediate_plant.score + delayed_controller
    score_of_controller = delayed_plant.score + immediate_controller
    lead_of_plant = score_of_plant - score_of_controller

    # Two signs speak for a controller. Lag 0 opposes the response of the plant without it, as
    # negative feedback does. Or the plant with lag 0 would first go one way, and then reverse.
    # The more of them show, the larger the lead that the plant needs.
    first_response = immediate_plant.response[0]
    opposes = first_response * delayed_plant.response.sum() < 0
    reverses = first_response * immediate_plant.response[1:].sum() < 0
    if opposes and reverses:
        has_no_later_feedback = delayed_controller - no_controller < SIGNIFICANT
        needed_lead = _OVERWHELMING if has_no_later_feedback else np.inf
    elif opposes or reverses:
        needed_lead = SIGNIFICANT
    else:
        needed_lead = -2 * SIGNIFICANT

    if lead_of_plant > needed_lead:
        return Feedthrough.PLANT
    if opposes and lead_of_plant < -2 * SIGNIFICANT:
        return Feedthrough.CONTROLLER
    return Feedthrough.UNCLEAR


def immediate_gain(problem: Problem, k: int) -> float:
    """Return the coefficient of lag 0 of input k, in a short ARX model of the output.

    It is infinite if the record is too short for such a model.
    """
    data = _arx_data(problem)
    if data is None:
        return math.inf
    others = [data.columns(i + 1, first=1) for i in range(len(problem.delays)) if i != k]
    return float(_fit_plant(data, data.columns(k + 1), others).response[0])


def has_feedback(problem: Problem) -> bool:
    """Whether the output helps to predict any input, beyond what the inputs' own past does.

    A record that is too short to tell counts as having feedback.
    """
    data = _arx_data(problem)
    if data is None:
        return True
    inputs = [data.columns(k + 1) for k in range(len(problem.delays))]
    inputs_past = np.concatenate([columns[1:] for columns in inputs])
    y = data.columns(0)
    regressors = np.concatenate([inputs_past, y[1:], y[:1]])  # the output's lag 0 comes last
    for columns in inputs:
        # The scores with none of the output's columns, with one, with two, and so on.
        scores = data.scores(columns[0], regressors)[len(inputs_past) :]
        score_without_output = scores[0]
        if scores.max() > score_without_output + SIGNIFICANT:
            return True
    return False


def shows_only_a_controller(problem: Problem, verdict: Feedthrough | None) -> bool:
    """Whether the first input is all but a function of the output, as under a fixed setpoint.

    Then nothing excites the loop but the disturbance, and the record shows only the controller. A
    plant that acts at once and has little noise ties the two signals as closely. But its response
    builds up, which the inverse of a proportional or integral controller does not. ``verdict`` is
    that of `judge_feedthrough` on this input, if there is one.
    """
    if any(moves_in_steps(segment.inputs[0]) for segment in problem.segments):
        return False
    output_and_input = [segment.signals[:2] for segment in problem.pilot.segments]
    depth = affordable_depth(output_and_input, most=4)  # a PID controller needs two lags
    if depth == 0:  # the record is too short, or its output is multirate
        return False
    data = LeastSquares(output_and_input, [range(depth + 1)] * 2)
    y = data.columns(0)
    u = data.columns(1)
    u_now, u_past = u[0], u[1:]
    variance_alone = data.solve(u_now, u_past).variance
    variance_given_output = data.solve(u_now, np.append(u_past, y)).variance
    if variance_given_output > 0.01 * variance_alone:  # the input has an excitation of its own
        return False

    response = _fit_plant(data, u, others=[]).response
    builds_up = abs(response.sum()) > 1.2 * abs(response[0])
    return not (verdict is Feedthrough.PLANT and builds_up)


def _dead_time(onset: Onset) -> int:
    """Return the shift that brings an input's response within the reach of a short ARX model.

    It stops three lags short of the onset, which errs on the late side.
    """
    if onset.at_once or onset.lag is None:
        return 0
    return max(onset.lag - 3, 0)


def _arx_data(problem: Problem, shifts: Sequence[int] | None = None) -> LeastSquares | None:
    """Set up the regressions among lags 0 to `_DEPTH` of the output and of all the inputs.

    Input k is first delayed by ``shifts[k]`` samples, if those are given. A short record gets fewer
    lags, and the result is None if it is too short for even one.
    """
    n_inputs = len(problem.delays)
    shifts = shifts or [0] * n_inputs
    segments = []
    for segment in problem.pilot.segments:
        inputs = [delayed(u, shift) for u, shift in zip(segment.inputs, shifts, strict=True)]
        segments.append(np.array([segment.output, *inputs])[:, max(shifts) :])
    depth = affordable_depth(segments, _DEPTH)
    if depth == 0:
        return None
    return LeastSquares(segments, [range(depth + 1)] * (n_inputs + 1))


class _Plant(NamedTuple):
    """The first lags of one input's impulse ``response`` in an ARX model, and the model's score."""

    response: Array
    score: float


def _fit_plant(data: LeastSquares, u: Indices, others: list[Indices]) -> _Plant:
    """Regress the output on its past, on the columns ``u`` of one input, and on other inputs'.

    BIC chooses the orders, but lag 0 always counts in the response if it is among those columns.
    """
    y = data.columns(0)
    groups = [y[1:], u, *others]
    orders, score = data.best_orders(y[0], groups)
    na, nb, *other_orders = orders
    has_lag_zero = data.lags[u[0]] == 0
    if has_lag_zero:
        nb = max(nb, 1)
    if nb == 0:
        return _Plant(np.zeros(1), score)

    kept = [group[:order] for group, order in zip(groups, [na, nb, *other_orders], strict=True)]
    coefficients = data.solve(y[0], np.concatenate(kept)).coefficients
    a = np.append(1, -coefficients[:na])
    b = coefficients[na : na + nb]
    return _Plant(lfilter(b, a, unit_impulse(_EARLY_LAGS)), score)
