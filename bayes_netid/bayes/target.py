"""The target's transfer function q^−delay · B/F as PyTensor expressions in θ."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_netid.bayes.filtering import product, times
from bayes_netid.bayes.primitives import matrix_exponential
from bayes_netid.core.parts import process
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.target import Target


class Transfer(NamedTuple):
    """q^−``delay`` · B/F in the data's units. Both polynomials rise from q⁰, and F is monic."""

    b: Any
    f: Any
    delay: Any


@singledispatch
def transfer_of(target: Target, theta: Any, dt: float, delay: int) -> Transfer:
    """Return the module that θ stands for, given the sampling interval and the input's delay."""
    raise NotImplementedError(
        f"{type(target).__name__} has no version in PyTensor. Use to_pymc(marginalize=True)."
    )


@transfer_of.register
def _polynomials(target: Polynomials, theta: Any, dt: float, delay: int) -> Transfer:
    """Split θ into the coefficients of B, and those of F after its leading 1."""
    return Transfer(theta[: target.nb], pt.concatenate([np.ones(1), theta[target.nb :]]), delay)


@transfer_of.register
def _sampled_process(target: ProcessTarget, theta: Any, dt: float, delay: Any) -> Transfer:
    """Discretize K (1 + Tz s) exp(−L s) / D(s) under a zero-order hold.

    Time is counted in samples. The whole samples of the dead time L become the delay, and its
    fraction of a sample goes into B.
    """
    values = {name: theta[k] for k, name in enumerate(target.names)}

    gain = values[process.GAIN.name] * dt**target.n_integrators
    numerator = [gain, gain * values[process.ZERO.name] / dt] if target.zero else [gain]

    denominator = pt.as_tensor(np.append(np.zeros(target.n_integrators), 1.0))
    if target.underdamped:
        frequency = values[process.NATURAL_FREQUENCY.name] * dt
        pair = pt.stack([1.0, 2 * values[process.DAMPING.name] / frequency, frequency**-2])
        denominator = product(pair, denominator)
    for name, value in values.items():
        if name.startswith(process.TIME_CONSTANT.name):
            denominator = product(pt.stack([1.0, value / dt]), denominator)

    fraction = 0.0
    if target.dead_time:
        dead_time = values[process.DEAD_TIME.name] / dt + target.hold_correction
        whole_samples = pt.floor(dead_time).astype("int64")
        fraction = dead_time - whole_samples
        delay = whole_samples + target.hold
    b, f = _discretized(numerator, denominator, target.nf, fraction)
    return Transfer(b[: target.nb], f, delay)


def _discretized(numerator: list[Any], denominator: Any, n: int, fraction: Any) -> tuple[Any, Any]:
    """Return the zero-order-hold B and F of N(s) / D(s), behind a ``fraction`` of a sample's delay.

    N and D come in rising powers of s, and D has the order n. The state is v and its first n − 1
    derivatives, where D(s) v is the input, and then the held input itself. F is the characteristic
    polynomial of its transition over one sample, and B is F times the sampled pulse response.
    """
    last_row = pt.concatenate([-denominator[:n] / denominator[n], np.zeros(1)])
    generator = np.eye(n + 1, k=1) + np.eye(n + 1)[:, [n - 1]] * last_row
    reading = pt.concatenate([pt.stack(numerator), np.zeros(n + 1 - len(numerator))])
    transition = matrix_exponential(generator)

    state = matrix_exponential(generator * (1 - fraction))[:, n]
    step_response = []
    for _ in range(n + 1):
        step_response.append((reading * state).sum() / denominator[n])
        state = transition @ state
    pulse_response = times(np.array([1.0, -1.0]), pt.stack(step_response))

    f = _characteristic_polynomial(transition[:n, :n], n)
    return times(f, pulse_response), f


def _characteristic_polynomial(matrix: Any, n: int) -> Any:
    """Return det(I − A q⁻¹), by the recursion of Faddeev and LeVerrier."""
    coefficients = [pt.ones((), "float64")]
    term = matrix
    for k in range(1, n + 1):
        trace = (term * np.eye(n)).sum()
        coefficients.append(-trace / k)
        term = matrix @ (term + coefficients[-1] * np.eye(n))
    return pt.stack(coefficients)
