"""What the user must know about a fit. Each function returns the messages that apply."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_netid.choice.hand_tests import is_stepped
from bayes_netid.core.arrays import Array, autocorrelation, moves_in_steps
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.noise import NOISE_FLOOR
from bayes_netid.core.search.climb import CLEAR, Optimum
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.uncertainty.covariance import Uncertainty
from bayes_netid.model.equation import Equation
from bayes_netid.results.wording.causes import Finding
from bayes_netid.sensors.gaps import SHORTEST_SEGMENT
from bayes_netid.support.errors import listing

_COLLINEAR = 0.99  # the share of an input's variance that the other inputs explain
_VAGUE = 0.35  # the error of the target's frequency response, relative to its size
_FAR_TOO_NARROW = 2.0  # the factor by which the intervals had to be widened
_SMOOTH, _SMOOTH_LAGS = 0.9, 10  # an autocorrelation, and the lag at which it is suspect


def convergence_notes(optimum: Optimum, method: str) -> list[str]:
    """Report a search that did not end on a peak."""
    steps = len(optimum.path) - 1
    if optimum.converged or (optimum.stalled and (_is_exact(optimum) or method == "em")):
        return []
    if optimum.stalled:
        return [
            Finding.STALL.note(
                f"The search stalled after {steps} iteration(s): the evidence still slopes, but no "
                f"step raises it, so more iterations will not help. Try another {_orders(optimum)}."
            )
        ]
    advice = "Use method='auto', or raise max_iter." if method == "em" else "Raise max_iter."
    return [f"The fit did not converge in {steps} iteration(s). {advice}"]


def shortfall_notes(shortfall: float) -> list[str]:
    """Report that plain EM met its stopping rule this far below the optimum."""
    if shortfall < CLEAR:
        return []
    return [
        f"The fit did not converge: EM met the paper's stopping rule {shortfall:.0f} below the "
        "highest log evidence, because its steps had become small. Use method='auto'."
    ]


def ridge_notes(optimum: Optimum, errors: Uncertainty) -> list[str]:
    """Report an evidence that is far from Gaussian in θ."""
    if errors.widening <= _FAR_TOO_NARROW or _is_exact(optimum):
        return []
    return [
        Finding.RIDGE.note(
            "The evidence has no clear peak: θ lies on a long ridge, and the intervals were "
            f"widened {errors.widening:.1f}-fold to follow it. They are rough. Use a smaller "
            f"{_orders(optimum)}, or sample()."
        )
    ]


def _orders(optimum: Optimum) -> str:
    return "nb and nf" if optimum.problem.target.has_orders else "process"


def _is_exact(optimum: Optimum) -> bool:
    return bool(optimum.at.coordinates.log_noise < np.log(NOISE_FLOOR) + 1)


def rival_notes(equation: Equation, optimum: Optimum) -> list[str]:
    """Report other optima that explain the data almost as well."""
    notes = []
    for rival in optimum.rivals:
        theta = equation.user_theta(rival.point)
        notes.append(
            Finding.RIVAL.note(
                f"A rival optimum, θ = ({', '.join(f'{value:.3g}' for value in theta)}), has a "
                f"log evidence only {optimum.at.value - rival.log_evidence:.1f} lower. The "
                "intervals may leave it out; more data or other orders may settle it."
            )
        )
    return notes


def prior_notes(free: Optimum, held: Optimum, names: Collection[str]) -> list[str]:
    """Report replaced priors that hold the fit far from the evidence's own optimum."""
    fall, count = free.at.value - held.at.value, len(free.at.point)
    if not names or fall < CLEAR + count:
        return []
    return [
        Finding.CONTRADICTION.note(
            f"The data contradict the prior on {listing(names)}: it costs {fall:.0f} in log "
            "evidence. Check its units, or widen it in priors."
        )
    ]


def chain_notes(falls: Sequence[float], n_parameters: int) -> list[str]:
    """Report chains that end so far below the highest log evidence, as `prior_notes` judges it."""
    if not (low := [k for k, fall in enumerate(falls) if fall > CLEAR + n_parameters]):
        return []
    return [
        f"Chain(s) {', '.join(map(str, low))} end up to {max(falls):.0f} below the highest log "
        "evidence. Either the data contradict the rest of your model, or the sampler is stuck at a "
        "poor optimum: give your own variables initvals near those of fit()."
    ]


def noise_notes(allowed: Mapping[str, float]) -> list[str]:
    """Report a stated sensor noise that is larger than what the signal holds."""
    if not allowed:
        return []
    most = ", ".join(f"{size:.3g} in {name!r}" for name, size in allowed.items())
    return [
        Finding.CONTRADICTION.note(
            f"The data contradict sensor_noise: there is room for white noise of at most {most}. "
            "Too large a value biases the fit. Lower it; it is a standard deviation."
        )
    ]


def data_notes(equation: Equation) -> list[str]:
    """Report signals that cannot carry the model well."""
    return [
        *_excitation(equation),
        *_collinearity(equation),
        *_oversampling(equation),
        *_holes(equation),
    ]


def process_notes(equation: Equation, theta: Array, covariance: Array) -> list[str]:
    """Report a process whose gain or slowest mode the data leave vague, given the user's θ."""
    errors = np.sqrt(covariance.diagonal()[:2]) / (np.abs(theta[:2]) + 1e-300)
    names, vague = equation.problem.target.names, np.flatnonzero(errors > _VAGUE)
    if not len(vague) or names[vague[0]] == "dead_time":
        return []
    return [
        Finding.EXCITATION.note(
            f"Weak excitation: the data fix {names[vague[0]]} only to {errors[vague[0]]:.0%} of "
            f"its size. Step {equation.structure.target!r} further, or hold it for longer."
        )
    ]


def target_notes(
    equation: Equation, at: Conditional, covariance: Array, open_orders: bool
) -> list[str]:
    """Report a target that the data leave vague, given the covariance of the core's θ."""
    nb, nf, name = equation.problem.nb, equation.problem.nf, equation.structure.target
    if not nb:
        return []
    b, f = at.problem.target.polynomials(at.coordinates.theta)
    if (chain := at.problem.target.slopes(at.coordinates.theta)) is not None:
        covariance = chain @ covariance @ chain.T
    notes = []

    # With G = B/F, F δG = δB − G δF. Comparing that with B keeps an integrator from dominating.
    shifts = np.exp(-1j * np.outer(np.arange(max(nb, nf + 1)), np.linspace(0.01, np.pi, 64)))
    top, bottom = b @ shifts[:nb], f @ shifts[: nf + 1]
    slopes = np.vstack([shifts[:nb], -top / bottom * shifts[1 : nf + 1]])
    variance = np.einsum("iw,ij,jw->w", slopes, covariance, slopes.conj()).real
    weights = 1 / (np.abs(bottom) ** 2 + 1e-4 * np.abs(bottom).min() ** 2 + 1e-12)
    error = np.sqrt(abs(variance @ weights) / (np.abs(top) ** 2 @ weights + 1e-300))
    if error > _VAGUE:
        notes.append(
            Finding.EXCITATION.note(
                "Weak excitation: the data fix the target's frequency response only to "
                f"{error:.0%} of its size. Input {name!r} moves the output too little, or the "
                "other inputs explain it."
            )
        )

    # Chosen orders have beaten the lower ones.
    if at.problem.target.has_orders and nb > 1 and nf and b[0] and not open_orders:
        for zero in roots(b / b[0]):
            pole = min(roots(f), key=lambda pole: abs(pole - zero))
            by_theta = np.concatenate([_root_slopes(b, zero), -_root_slopes(f, pole)[1:]])
            spread = np.sqrt(abs(by_theta @ covariance @ by_theta.conj()))
            if abs(pole - zero) < max(min(2 * spread, 0.2), 0.05 * abs(1 - abs(pole))):
                notes.append(
                    Finding.CANCELLATION.note(
                        f"A near pole-zero cancellation: the zero at {np.real_if_close(zero):.3g} "
                        f"and the pole at {np.real_if_close(pole):.3g}. Try nb={nb - 1} and "
                        f"nf={nf - 1}."
                    )
                )
                break
    return notes


def _root_slopes(polynomial: Array, root: complex) -> np.ndarray:
    """Return the derivatives of a root by each coefficient."""
    powers = root ** np.arange(len(polynomial))[::-1]
    return -powers / (np.polyval(np.polyder(polynomial), root) + 1e-12)


def _excitation(equation: Equation) -> list[str]:
    problem, order = equation.problem, equation.problem.n_theta
    inputs = []
    for segment in problem.segments:  # an early step from rest has its past before the record
        own = segment if problem.start.is_mid_run else replace(segment, rest=np.zeros(1))
        inputs.append(
            np.pad(own.inputs[0], (order * (own.rest is not None and is_stepped(own, 0)), 0))
        )
    windows = [
        np.lib.stride_tricks.sliding_window_view(x, order + 1) for x in inputs if len(x) > order
    ]
    if order < 2 or not windows:
        return []
    # Differences, so that an offset counts for nothing.
    steps = [np.diff(window) for window in windows]
    spectrum = np.linalg.eigvalsh(sum(step.T @ step for step in steps))
    if (rank := int((spectrum > 1e-12 * spectrum[-1]).sum())) + 1 >= order:
        return []
    return [
        Finding.EXCITATION.note(
            f"Weak excitation: input {equation.structure.target!r} holds too few frequencies. It "
            f"excites about {rank} of the target's {order} coefficients."
        )
    ]


def _collinearity(equation: Equation) -> list[str]:
    inputs = [segment.inputs for segment in equation.problem.segments]
    n = sum(x.shape[1] for x in inputs)
    mean: Any = sum(x.sum(axis=1) for x in inputs) / n
    covariance: Array = sum(x @ x.T for x in inputs) / n - np.outer(mean, mean)
    inverse = np.linalg.inv(covariance + 1e-12 * np.eye(len(mean)))
    explained = 1 - 1 / (inverse.diagonal() * covariance.diagonal() + 1e-300)
    names = [n for n, e in zip(equation.structure.inputs, explained, strict=True) if e > _COLLINEAR]
    if not names:
        return []
    return [
        Finding.COLLINEARITY.note(
            f"Inputs {listing(names)} are collinear: the others explain {explained.max():.2%} of "
            "one's variance, so their modules are hard to tell apart. Excite them separately."
        )
    ]


def _oversampling(equation: Equation) -> list[str]:
    segment = max(equation.problem.segments, key=lambda segment: len(segment.output))
    signals = segment.output, *segment.inputs

    def smooth(lag: int) -> bool:
        return lag < len(signals[0]) / 10 and all(
            autocorrelation([x], lag) > _SMOOTH for x in signals
        )

    is_step_test = segment.rest is not None and any(map(moves_in_steps, segment.inputs))
    if equation.problem.noise.is_multirate or is_step_test or not smooth(_SMOOTH_LAGS):
        return []
    factor = max(k for k in (5, 10, 20, 50, 100) if smooth(2 * k))
    return [
        Finding.OVERSAMPLING.note(
            f"The data look heavily oversampled: no signal changes much in {2 * factor} samples, "
            "so the fit may attend to frequencies that hold only noise. If they do, use "
            f"decimate(data, {factor})."
        )
    ]


def _holes(equation: Equation) -> list[str]:
    notes, problem = [], equation.problem
    whole = sum(np.isfinite(e.values).all(axis=0).sum() for e in equation.record.experiments)
    if (lost := whole - problem.n_samples) > 0.1 * whole:
        notes.append(
            f"{lost} of {whole} complete samples were left out, because they lie in runs of fewer "
            f"than {SHORTEST_SEGMENT} between missing ones."
        )
    if not problem.start.is_mid_run and len(problem.segments) > len(equation.record.experiments):
        notes.append(
            "The record has gaps, and transient=False takes it to be at rest after each of them. "
            "Use transient=True."
        )
    return notes
