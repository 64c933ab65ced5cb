"""The equation in plain PyTensor, with the impulse responses as variables.

For the output y, the target's input w_i and the other inputs w_k, all in the data's units:

    M_j, M_k ~ GP(0, StableSpline(λ, β))
    u = (F y − B w_i) / F̃
    ē = u − M_j u − (F / F̃) Σ M_k w_k − free response − level
    y ~ Normal(y − ē, σ̄²)

F̃ is F with its unstable roots mirrored. The paper's equation-error form has u = F y − B w_i and
no factor F/F̃, and with no target u is y. M_j begins at q⁻¹, so the prediction y − ē depends on the
past outputs alone. The free response and the level are zero in the paper.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_netid.bayes import noise
from bayes_netid.bayes.filtering import Segments, first_order, is_stable, over, times
from bayes_netid.bayes.names import KNOWN_GAINS, PREDICTION, TimeDims
from bayes_netid.bayes.output import Likelihood, add_output
from bayes_netid.bayes.priors import own_dims
from bayes_netid.bayes.recorded import Signals
from bayes_netid.bayes.stable_spline import unwhitened
from bayes_netid.bayes.target import Transfer, transfer_of
from bayes_netid.core.parts.curve import N_WEIGHTS, WEIGHTS, Curve
from bayes_netid.core.parts.level import OFFSET_SPREAD
from bayes_netid.core.parts.modules import MODULE_POLES, SHARED_POLE, Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.start import REST_LEVEL, STATE_SPREAD
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import experiment_numbers
from bayes_netid.results.dimensions import DIMS

#: The model's variables for θ, σ̄² and the hyperparameters, by name.
Variables = Mapping[str, Any]


def add_latent(
    equation: Equation,
    variables: Variables,
    signals: Signals,
    dims: TimeDims,
    likelihood: Likelihood | None,
) -> None:
    """Add the impulse responses, the prediction and the output to the current model."""
    problem = equation.problem
    segments = Segments(problem, like=signals.output)
    y, inputs = _about_operating_point(equation, variables, signals, segments)
    responses = _add_impulse_responses(equation, variables)

    # What the target leaves of the output, and what the other inputs explain of that.
    target = _target(equation, variables)
    divisor = None
    u = y
    if target is not None:
        u = times(target.f, y) - times(target.b, inputs[0], target.delay)
    from_others = _from_other_inputs(problem, variables, responses, inputs)
    if target is not None and problem.is_divided:
        divisor = noise.divisor(problem.noise, problem, target.f)
        u = over(divisor, u)
        from_others = over(divisor, times(target.f, from_others))
    from_past = times(responses[0], u, delay=1)

    errors = u - from_past - from_others
    if problem.n_states:
        errors = errors - _add_free_response(equation, variables, divisor, segments)
    if problem.level.has_offset:
        errors = errors - _add_level(equation, variables, segments)
    errors = segments.samples(errors)
    errors, of_the_noise = noise.innovations(problem.noise, equation, variables, errors)
    of_the_start = _start_up(problem, variables, segments)
    variance = variables["noise_variance"] * of_the_start * of_the_noise  # relative variances

    prediction = signals.observed - errors
    if target is not None and not problem.noise.has_filter:
        # Only M_j can absorb unstable poles. An infinite prediction gives such a θ no density.
        prediction = pt.where(_has_stable_poles(problem, target), prediction, np.inf)
    prediction = pm.Deterministic(PREDICTION, prediction, dims=own_dims((dims.steps,)))
    add_output(prediction, pt.sqrt(variance), signals.observed, dims, likelihood)


# The Gaussian processes


def _add_impulse_responses(equation: Equation, variables: Variables) -> Any:
    """Add M_j and each M_k to the current model, and return them as (n_filters, length).

    The sampled variable is the standard normal ``white_response`` z, and each response is L z.
    """
    problem = equation.problem
    hyperparameters = [variables[declared.name] for declared in problem.kernel.declarations]

    def responses_to(white: Any) -> Any:
        shape = problem.n_filters, problem.length
        return problem.in_use * unwhitened(problem.kernel.name, white, shape, *hyperparameters)

    white = pm.Normal("white_response", dims=own_dims(DIMS["white_response"]))
    if problem.modules.gains:
        sums = responses_to(white).sum(axis=1) / equation.units.filters
        white = _given_known_gains(problem, white, by_white=pt.grad(sums.sum(), white))
    dims = own_dims(DIMS["impulse_response"])
    return pm.Deterministic("impulse_response", responses_to(white), dims=dims)


def _given_known_gains(problem: Problem, white: Any, by_white: Any) -> Any:
    """Return the standard normals z, conditioned on the known static gains.

    Those are linear constraints A z = g, so the result is z + Aᵀ(A Aᵀ)⁻¹(g − A z). The density of g
    is added to the model as a potential. ``by_white`` (n_filters, length) is the derivative of each
    filter's sum by its z.
    """
    weights, gains = problem.known_sums
    constraints = (weights[:, :, None] * by_white).reshape((len(gains), -1))
    covariance = constraints @ constraints.T
    pm.Potential(KNOWN_GAINS, pm.logp(pm.MvNormal.dist(np.zeros_like(gains), covariance), gains))
    missed = gains - constraints @ white.ravel()
    correction = pt.linalg.solve(covariance, missed) @ constraints
    return white + correction.reshape((problem.n_filters, problem.length))


# The signals and their filters


def _about_operating_point(
    equation: Equation, variables: Variables, signals: Signals, segments: Segments
) -> tuple[Any, list[Any]]:
    """Return the output and the inputs less their operating points, with a row for each segment.

    The output also loses the level at which it rested. An input with a static curve is passed
    through that, as is its operating point.
    """
    problem = equation.problem
    numbers = np.array(experiment_numbers(equation.stretches))[segments.experiments]
    centres_by_signal = equation.centres[numbers].T[:, :, None]  # (n_signals, n_segments, 1)
    output_centres, *input_centres = centres_by_signal

    y = segments.side_by_side(signals.output) - output_centres
    if problem.n_resting:
        belongs = [  # (n_segments, n_resting): whether a segment rests at that level
            [segment.rest_number == k for k in range(problem.n_resting)]
            for segment in problem.segments
        ]
        y = y - (np.array(belongs, float) @ variables[REST_LEVEL.name])[:, None]

    inputs = [segments.side_by_side(signal) for signal in signals.inputs]
    for number, curve in enumerate(problem.curves):
        weights = variables[WEIGHTS.name][number * N_WEIGHTS : (number + 1) * N_WEIGHTS]
        in_units = curve.scaled(equation.scales[1 + curve.place])
        inputs[curve.place] = _behind_curve(in_units, weights, inputs[curve.place])
        input_centres[curve.place] = _behind_curve(in_units, weights, input_centres[curve.place])
    return y, [signal - centres for signal, centres in zip(inputs, input_centres, strict=True)]


def _behind_curve(curve: Curve, weights: Any, values: Any) -> Any:
    """Pass an input's values through its static curve, up to a constant.

    The curve is a cubic spline, a x + Σ_j c_j max(x − knot_j, 0)³, and is x itself at zero weights.
    """
    slopes, cubes = curve.truncated_powers()
    beyond_knots = pt.maximum(values[..., None] - np.array(curve.knots), 0)
    return values * (1 + slopes @ weights) + (beyond_knots**3 * (cubes @ weights)).sum(axis=-1)


def _target(equation: Equation, variables: Variables) -> Transfer | None:
    """Return B, F and the target's delay, or None if the equation has no target."""
    problem = equation.problem
    if not problem.target:
        return None
    theta = variables["theta"].astype("float64")
    return transfer_of(problem.target, theta, equation.dt, problem.delays[0])


def _has_stable_poles(problem: Problem, target: Transfer) -> Any:
    """Whether the target is stable, apart from an integrator that was stated."""
    order = problem.nf - problem.target.n_integrators
    if problem.target.is_continuous or not order:
        return np.True_
    f = target.f
    for _ in range(problem.target.n_integrators):
        f = pt.cumsum(f)[:-1]  # F / (1 − q⁻¹)
    return is_stable(f, order)


def _from_other_inputs(
    problem: Problem, variables: Variables, responses: Any, inputs: list[Any]
) -> Any:
    """Return Σ M_k w_k, with each input behind its delay and any slow pole of its module."""
    first = problem.first_other
    total = pt.zeros_like(inputs[0])
    for k, (signal, delay) in enumerate(zip(inputs[first:], problem.delays[first:], strict=True)):
        if problem.n_poles:
            pole = _module_pole(problem, variables, k)
            signal = (1 - pole) * over(first_order(pole), signal)
        total = total + times(responses[1 + k], signal, delay)
    return total


def _module_pole(problem: Problem, variables: Variables, k: int) -> Any:
    """Return the pole of the k-th non-parametric module: its own, or the one that all share."""
    if problem.modules.poles is Poles.SHARED:
        return variables[SHARED_POLE.name]
    return variables[MODULE_POLES.name][k]


# The start and the level


def _add_free_response(
    equation: Equation, variables: Variables, divisor: Any, segments: Segments
) -> Any:
    """Add each segment's ``initial_state``, and return what it leaves in the equation.

    The entries of a state are, in turn:

    - the sizes of impulses into 1/F̃ and any shared pole, one in each row from ``first_state`` on.
      That is the row at which the inputs from before the record have passed the target's delay;
    - for each module with a pole p of its own, the weight of p^t;
    - a constant for the rows before ``first_state``, if there are any.
    """
    problem = equation.problem
    time = segments.time
    state = pm.Normal("initial_state", 0, STATE_SPREAD, dims=own_dims(DIMS["initial_state"]))
    state = pt.where(segments.is_mid_run, equation.units.output * state, 0.0)

    n_impulses = problem.n_joint_states
    is_impulse = pt.eq(time, problem.first_state + np.arange(n_impulses)[:, None])
    response = pt.where(is_impulse, state[:, :n_impulses, None], 0.0).sum(axis=1)
    if problem.modules.poles is Poles.SHARED:
        response = over(first_order(variables[SHARED_POLE.name]), response)
    if divisor is not None:
        response = over(divisor, response)

    for k in range(problem.n_pole_states):
        weight = state[:, n_impulses + k, None]
        pole = variables[MODULE_POLES.name][k]
        response = response + weight * pole**time
    if problem.start.has_lead_level(problem.first_state):
        response = response + pt.where(time < problem.first_state, state[:, -1, None], 0.0)
    return response


def _add_level(equation: Equation, variables: Variables, segments: Segments) -> Any:
    """Add each experiment's ``offset`` and the weights of its trend and cycles. Return the sum."""
    problem = equation.problem
    level = problem.level
    offset = pm.Normal("offset", 0, OFFSET_SPREAD, dims=own_dims(DIMS["offset"]))
    total = offset[segments.experiments][:, None] * problem.offset_column(segments.time, pt)
    if not level.terms:  # then the level at rest takes the offset's place
        has_offset = np.array([[segment.rest_number is None] for segment in problem.segments])
        return equation.units.output * pt.where(has_offset, total, 0.0)

    hyper = [declared.coordinate(variables, equation.units, pt) for declared in level.declarations]
    white = pm.Normal("white_level", dims=own_dims(DIMS["white_level"]))
    weights = white * level.spreads(pt.as_tensor(hyper), pt)
    terms = segments.padded(problem.level_terms)
    total = total + (weights[segments.experiments][:, :, None] * terms).sum(axis=1)
    return equation.units.output * total


# The noise


def _start_up(problem: Problem, variables: Variables, segments: Segments) -> Any:
    """Return 1 + κ γ^age, by which the unseen past of a segment inflates each sample's variance."""
    if not problem.start.is_mid_run:
        return 1.0
    scale, decay = (variables[declared.name] for declared in problem.start.PARAMETERS)
    age = pt.maximum(segments.time - problem.lead, 0)
    duration = len(problem.start.ages(problem.lead, problem.length))
    is_starting = segments.is_mid_run & (segments.time < duration)
    return segments.samples(1 + pt.where(is_starting, scale * pt.exp(age * pt.log(decay)), 0.0))
