"""Several plausible completions of a record with scattered holes.

A Gibbs sampler alternates between the missing samples and a regularized autoregression, so the
completions differ by all that the holes leave unknown. The autoregression assumes less than the
model that is then fitted to them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky

from bayes_netid.core.arrays import Array
from bayes_netid.sensors.autoregression import Autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import is_piecewise_constant, piecewise_constant_spreads
from bayes_netid.sensors.stack import RUN_IN, Columns, Moments, Stack

#: The most lags, and the rows that each coefficient needs.
DEPTH, ROOM = RUN_IN, 2.5
_LEAST_SWEEPS, _MOST_SWEEPS = 6, 200  # before the first completion
_SMALLEST_SCALE, _FIRST_SCALE = 1e-3, 1e4  # of the prior on an equation's coefficients


class Completions(NamedTuple):
    """Values for the holes: ``drawn`` (count, n_holes), a ``typical`` draw, their ``mean``."""

    drawn: Array
    typical: Array
    mean: Array


def completions(
    stack: Stack, count: int, rng: np.random.Generator, *, has_output: bool
) -> Completions:
    """Draw ``count`` completions. The typical one is drawn under their mean autoregression."""
    chain, holes = _Chain(stack, rng, has_output), stack.holes
    sweeps, sizes = chain.sweeps(), list[float]()
    # With little noise, the errors of the straight lines take many sweeps to die away.
    while len(sizes) < _LEAST_SWEEPS or (sizes[-1] < sizes[-4] and len(sizes) < _MOST_SWEEPS):
        next(sweeps)
        sizes.append(np.log(chain.variances).sum())
    drawn, models = [], []
    for _ in range(count):
        for _ in range(1 + int(3 * holes.any(axis=0).mean())):
            model = next(sweeps)
        drawn.append(chain.values[holes])
        models.append(model)
    _, taps, levels = (np.mean(parts, axis=0) for parts in zip(*models, strict=True))
    usual = model._replace(taps=taps, levels=levels)
    return Completions(np.array(drawn), chain.filled(usual, rng)[holes], chain.filled(usual)[holes])


class _Chain:
    """The sampler's state. A coefficient's prior variance is a scale over its squared lag.

    Each equation has a scale for each signal. A held input has no equation, since steps are far
    from Gaussian: its holes lie between their neighbours.
    """

    def __init__(self, stack: Stack, rng: np.random.Generator, has_output: bool) -> None:
        self.stack, self.rng, self.values, size = stack, rng, stack.values, len(stack.values)
        columns = Columns.of([*range(1, size), 0], stack.depth(DEPTH, ROOM))
        self.columns = with_dead_times(stack, columns, stack.values) if has_output else columns
        self.unknown, self.spreads = stack.missing.copy(), np.zeros(stack.values.shape)
        self.modelled = []
        for k, signal in enumerate(np.where(stack.missing, np.nan, stack.values)):
            if k >= has_output and is_piecewise_constant(signal):
                self.spreads[k] = piecewise_constant_spreads(signal) * (stack.ages >= 0)
                self.unknown[k] &= (self.spreads[k] > 0) | (stack.ages < 0)
            else:
                self.modelled.append(k)
        self.variances, self.scales = np.full(size, 1e-3), np.full((size, size), _FIRST_SCALE)
        self.decay = 1 / self._distances() ** 2

    def sweeps(self) -> Iterator[Autoregression]:
        """Draw the autoregression and then the holes, without end."""
        while True:
            moments = self.stack.moments(self.columns, self.values)
            root = cholesky(moments.gram, check_finite=False)
            equations = np.zeros((len(self.values), len(root)))
            for k in self.modelled:
                equation = self._equation(k, moments, root)
                equations[k, : len(equation)] = equation
            model = Autoregression.of(self.columns, equations, moments.means)
            counts = np.bincount(self.stack.experiments)[:, None]
            doubts = self.rng.standard_normal(model.levels.shape) / counts**0.5
            model = model._replace(levels=model.levels + doubts)
            self.values = self.filled(model, self.rng)
            yield model

    def filled(self, model: Autoregression, rng: np.random.Generator | None = None) -> Array:
        return filled(self.stack, model, self.values, self.unknown, rng, self.spreads)

    def _equation(self, k: int, moments: Moments, root: Array) -> Array:
        """Draw one signal's coefficients, variance and scales; return its standardized equation."""
        rng, (which, lags) = self.rng, self.columns
        n = int(np.flatnonzero((which == k) & (lags == 0))[0])
        which, decay, variance = which[:n], self.decay[:n], self.variances[k]
        ridge = variance / (self.scales[k, which] * decay)
        upper = cholesky(moments.gram[:n, :n] + np.diag(ridge), check_finite=False)
        shocks = rng.standard_normal(n) @ upper * variance**0.5
        drawn = cho_solve((upper, False), moments.gram[:n, n] + shocks, check_finite=False)
        equation = np.append(-drawn, 1)
        misfit = root[: n + 1, : n + 1] @ equation
        self.variances[k] = misfit @ misfit / rng.chisquare(max(moments.n, 1))
        sums, counts = (np.bincount(which, w, len(self.scales)) for w in (drawn**2 / decay, None))
        self.scales[k] = (_SMALLEST_SCALE + sums) / rng.chisquare(counts + 1)
        return equation / self.variances[k] ** 0.5

    def _distances(self) -> Array:
        """Return each column's lag, or a middling one for those around a dead time."""
        which, lags = self.columns
        is_late = lags > self.stack.depth(DEPTH, ROOM)
        has_late = np.isin(which, which[is_late])
        return np.where(has_late, 2.0, np.maximum(lags, 1))
