"""Several plausible completions of a record with scattered holes.

A Gibbs sampler alternates between the missing samples and a regularized autoregression, so the
completions differ by all that the holes leave unknown. The autoregression assumes less than the
model that is then fitted to them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky

from bayes_netid.core.arrays import Array
from bayes_netid.sensors.autoregression import Autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import is_piecewise_constant, piecewise_constant_spreads
from bayes_netid.sensors.stack import RUN_IN, Columns, Moments, Stack

#: The highest order of the autoregression, which is all that the run-in allows.
DEPTH = RUN_IN
#: The rows that each coefficient needs. With the prior, half of `Stack.depth`'s default is enough.
ROOM = 2.5
#: The least and the most sweeps of the burn-in. Between them it ends once the fit stops improving.
_LEAST_SWEEPS = 6
_MOST_SWEEPS = 200


class Completions(NamedTuple):
    """Values for the holes, in the order of ``stack.values[stack.holes]``.

    Attributes
    ----------
    drawn : (count, n_holes)
        Draws, each under its own draw of the autoregression.
    typical, mean : (n_holes,)
        One draw, and the conditional mean, under the average of those autoregressions.
    """

    drawn: Array
    typical: Array
    mean: Array


def completions(
    stack: Stack, count: int, rng: np.random.Generator, *, has_output: bool
) -> Completions:
    """Draw ``count`` sets of values for the stack's holes, by Gibbs sampling.

    ``has_output`` is false if the stack holds only inputs.
    """
    holes = stack.holes
    sampler = _GibbsSampler(stack, rng, has_output)
    sampler.burn_in()

    # The more rows have a hole, the more alike successive sweeps are.
    sweeps_per_draw = 1 + int(3 * holes.any(axis=0).mean())
    drawn = []
    models = []
    for _ in range(count):
        for _ in range(sweeps_per_draw):
            model = sampler.sweep()
        drawn.append(sampler.values[holes])
        models.append(model)

    average = Autoregression(
        lags=models[0].lags,
        taps=np.mean([model.taps for model in models], axis=0),
        levels=np.mean([model.levels for model in models], axis=0),
    )
    typical = sampler.filled(average, rng)[holes]
    mean = sampler.filled(average)[holes]
    return Completions(np.array(drawn), typical, mean)


class _GibbsSampler:
    """Draws an autoregression given the completed signals, and the holes given that, in turns.

    In the equation of signal k, the coefficient of signal i at lag l has the prior
    N(0, scales[k, i] / l²), and the scales are drawn too. A held input has no equation, since steps
    are far from Gaussian. Its holes are only taken to lie between their neighbours.

    Attributes
    ----------
    values : (n_signals, n_rows)
        The signals, with the latest draw in the holes.
    unknown, spreads : (n_signals, n_rows)
        The samples to draw, and for held inputs their prior standard deviations.
    modelled
        The signals that have an equation.
    variances : (n_signals,)
        The latest draw of each equation's noise variance.
    scales : (n_signals, n_signals)
        The latest draw of the prior's scales.
    decay : (n_columns,)
        The factor 1 / l² of each column.
    """

    def __init__(self, stack: Stack, rng: np.random.Generator, has_output: bool) -> None:
        self.stack = stack
        self.rng = rng
        self.values = stack.values
        n_signals = len(stack.values)
        depth = stack.depth(DEPTH, ROOM)
        self.columns = Columns.with_output_last(n_signals, depth)
        if has_output:
            self.columns = with_dead_times(stack, self.columns)

        self.unknown = stack.missing.copy()
        self.spreads = np.zeros(stack.values.shape)
        self.modelled = []
        for k, signal in enumerate(np.where(stack.missing, np.nan, stack.values)):
            is_input = k > 0 or not has_output
            if is_input and is_piecewise_constant(signal):
                self.spreads[k] = np.where(stack.is_recorded, piecewise_constant_spreads(signal), 0)
                is_certain = stack.is_recorded & (self.spreads[k] == 0)
                self.unknown[k, is_certain] = False
            else:
                self.modelled.append(k)

        # Little noise and a wide prior make the first draw nearly that of least squares.
        self.variances = np.full(n_signals, 1e-3)
        self.scales = np.full((n_signals, n_signals), 1e4)
        self.decay = _prior_decay(self.columns, depth)

    def burn_in(self) -> None:
        """Sweep until the noise variances are no lower than they were three sweeps before.

        With little noise, the errors of the first straight lines take many sweeps to die away.
        """
        log_variances = []
        for n_sweeps in range(1, _MOST_SWEEPS + 1):
            self.sweep()
            log_variances.append(np.log(self.variances).sum())
            if n_sweeps < _LEAST_SWEEPS:
                continue
            is_still_falling = log_variances[-1] < log_variances[-4]
            if not is_still_falling:
                return

    def sweep(self) -> Autoregression:
        """Draw the autoregression and then the holes. Return the autoregression."""
        moments = self.stack.moments(self.columns, self.values)
        root = cholesky(moments.gram, check_finite=False)
        equations = np.zeros((len(self.values), len(root)))
        for k in self.modelled:
            equation = self._draw_equation(k, moments, root)
            equations[k, : len(equation)] = equation
        model = Autoregression.of(self.columns, equations, moments.means)

        # A level is the mean of an experiment's n residuals, so its variance is 1 / n.
        n_rows = np.bincount(self.stack.experiments)[:, None]
        level_errors = self.rng.standard_normal(model.levels.shape) / n_rows**0.5
        model = model._replace(levels=model.levels + level_errors)

        self.values = self.filled(model, self.rng)
        return model

    def filled(self, model: Autoregression, rng: np.random.Generator | None = None) -> Array:
        """Return the signals with their holes drawn under a model, or without rng at their mean."""
        return filled(self.stack, model, self.values, self.unknown, rng, self.spreads)

    def _draw_equation(self, k: int, moments: Moments, root: Array) -> Array:
        """Draw the coefficients of signal k, then its noise variance, then its prior's scales.

        ``root`` is the upper Cholesky factor of the Gram matrix. The result holds the weights on
        the columns, up to the signal's own present, that give a residual of unit variance.
        """
        n = self.columns.present_of(k)  # the columns before it are its regressors
        which = self.columns.which[:n]
        decay = self.decay[:n]
        variance = self.variances[k]

        # With A = XᵀX + ridge, the posterior is N(A⁻¹ Xᵀy, variance · A⁻¹).
        ridge = variance / (self.scales[k, which] * decay)
        upper = cholesky(moments.gram[:n, :n] + np.diag(ridge), check_finite=False)
        noise = self.rng.standard_normal(n) @ upper * variance**0.5
        coefficients = cho_solve((upper, False), moments.gram[:n, n] + noise, check_finite=False)

        equation = np.append(-coefficients, 1)
        misfit = root[: n + 1, : n + 1] @ equation  # its squared norm is that of the residuals
        self.variances[k] = misfit @ misfit / self.rng.chisquare(max(moments.n, 1))

        # Each scale has an inverse χ² prior of one degree of freedom, which keeps it from zero.
        n_signals = len(self.scales)
        squares = np.bincount(which, coefficients**2 / decay, minlength=n_signals)
        counts = np.bincount(which, minlength=n_signals)
        self.scales[k] = (1e-3 + squares) / self.rng.chisquare(counts + 1)
        return equation / self.variances[k] ** 0.5


def _prior_decay(columns: Columns, depth: int) -> Array:
    """Return 1 / lag² for each column, with lag 0 counted as lag 1.

    An input with a dead time has lags beyond the ``depth``, and its late lags matter no less than
    its early ones. So all of them are counted as lag 2.
    """
    delayed_signals = columns.which[columns.lags > depth]
    has_dead_time = np.isin(columns.which, delayed_signals)
    return 1 / np.where(has_dead_time, 2.0, np.maximum(columns.lags, 1)) ** 2
