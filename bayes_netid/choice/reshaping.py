"""θ for a target of another shape, from a known optimum and without an E-step."""

import math

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.lagged import stable_root
from bayes_netid.core.likelihood.prediction import leading_part
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.search.initial_values import nearest_theta, stable_theta
from bayes_netid.core.systems.poles import stable_twin

_REFINEMENTS = 4


class Reshaping:
    """What the ``known`` optimum leaves to its target, under that optimum's noise model.

    The target's input and output are both multiplied by F/F̃, which keeps them bounded if the
    target is unstable.
    """

    def __init__(self, known: Optimum) -> None:
        self.known, old, at, mean = known, known.problem, known.at, known.at.mean()
        theta, log_noise, *_ = at.coordinates
        b, f = old.target.polynomials(theta)
        self._twin = stable_twin(f, old.margin).coefficients
        sizes = [len(segment.output) for segment in old.segments]
        if old.noise.is_multirate:  # the errors between its readings are not known
            errors = np.zeros(sum(sizes))
        else:
            errors = leading_part(old, at.point, mean)[0] * math.exp(log_noise / 2)
        pieces = zip(np.split(errors, np.cumsum(sizes)[:-1]), old.segments, strict=True)
        errors, segment = max(pieces, key=lambda pair: len(pair[0]))
        signal = segment.inputs[0][: len(errors)]

        # From rest at its first sample, or a smooth signal would begin with a step that dominates.
        before = signal[0] * (old.start.is_mid_run and segment.rest is None)
        whitened = convolved(np.append(1, -mean.filters[0]), signal - before)
        source = lfilter([1.0], self._twin, whitened)
        response = delayed(convolved(b, source), old.delays[0]) + errors
        self._pair = np.array([convolved(f, source), response])

    def start(self, problem: Problem) -> Array:
        """Return the known point, with the θ that suits this problem's target."""
        parts = self.known.at.coordinates
        theta = self._theta(problem) if problem.target.has_orders else parts.theta
        return problem.join(theta, *parts[1:])

    def _theta(self, problem: Problem) -> Array:
        """Fit B/F by Steiglitz and McBride's iteration."""
        nb, nf, delay, n = problem.nb, problem.nf, problem.delays[0], self._pair.shape[1]
        divisor, columns = self._twin, np.zeros((nb + nf + 1, n))
        for _ in range(_REFINEMENTS if nf else 1):
            x, z = lfilter([1.0], divisor if nf else [1.0], self._pair)
            for k in range(min(nb, n - delay)):
                columns[k, delay + k :] = x[: n - delay - k]
            for k in range(1, min(nf + 1, n)):
                columns[nb + k - 1, k:] = -z[:-k]
            columns[-1] = z
            root = stable_root(columns, ridge=0)
            theta = np.linalg.lstsq(root[:, :-1], root[:, -1], rcond=1e-13)[0]
            divisor = stable_twin(np.append(1, theta[nb:]), problem.margin).coefficients
        if problem.noise.is_multirate:
            return stable_theta(problem, theta[:nb], np.append(1, theta[nb:]))
        return nearest_theta(problem, theta)
