"""An integrator that several modules into one node hold, as those of a PI controller do.

Fitted one at a time, each module gets a slow pole and a gain of its own, with errors of its own.
The closed loop then follows the ratio of two large and uncertain static gains, although the data
fix that ratio very well. So the hypothesis of one exact integrator is fitted to the node's
equation, with all numerators together, and the data decide on it.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import OptimizeResult, least_squares
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, Indices, Mask, delayed, unit_impulse
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.search.climb import SIGNIFICANT
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers, product
from bayes_netid.model.equation import Equation

#: The order of the autoregressive noise model, as high as that of the nodes' own disturbances. Each
#: segment loses this many rows to it.
_NOISE_ORDER = 12


class _Fit(NamedTuple):
    """The numerators of a node's equation, fitted over fixed denominators.

    Attributes
    ----------
    coefficients
        The nonzero coefficients of every module's numerator, one module after another.
    pseudo_inverse
        P (n_rows, n_coefficients), their part of the pseudo-inverse of the errors' Jacobian. The
        coefficients' covariance is ``variance`` · PᵀP.
    variance, log_likelihood
        The variance of the white noise, and the log likelihood up to a constant.
    """

    coefficients: Array
    pseudo_inverse: Array
    variance: float
    log_likelihood: float


class _Trial(NamedTuple):
    """A fit with the integrator in some modules, its ``score`` by BIC, and all modules' draws."""

    score: float
    fit: _Fit
    modules: list[Transfers]


def with_shared_integrator(
    equation: Equation,
    modules: Mapping[str, Transfers],
    rng: np.random.Generator,
    *,
    is_stable: bool,
) -> dict[str, Transfers] | None:
    """Return the modules into a node with one integrator in common, or None to leave them alone.

    ``modules`` holds the separate fit for each input of the node's ``equation``, with the estimate
    in its first row and draws in the others. The integrator must explain the record as well as the
    separate poles do with refitted numerators, by BIC. If the network ``is_stable`` as it is, the
    integrator must also be clearly better than the modules as they were fitted. The new draws take
    the other poles as known.

    A controller's zero lies near its integrator, so a weakly excited module of it may have been
    fitted without that pair. Such a module is tried with the integrator and one more coefficient.

    Nothing is tried for a multirate output, for curves, or for a record of only short segments.
    """
    problem = equation.problem
    names = equation.structure.inputs
    if problem.noise.is_multirate or problem.curves or modules.keys() != set(names):
        return None
    units = equation.scales[0] / equation.scales[1:]  # the segments hold scaled signals
    separate = [modules[name].times(1 / unit) for name, unit in zip(names, units, strict=True)]
    fewest_rows = _memory(separate) + 4 * _NOISE_ORDER
    segments = [segment for segment in problem.segments if len(segment.output) >= fewest_rows]
    if not segments or _explodes(separate, problem.longest):
        return None

    # The modules in the order in which they get the integrator: the nearest pole to one first.
    with_pole = [k for k, module in enumerate(separate) if _has_positive_pole(module)]
    with_pole.sort(key=lambda k: abs(_slow_pole(separate[k]) - 1))
    without_pole = [k for k in range(len(separate)) if k not in with_pole]
    slowest_pole = _slow_pole(separate[with_pole[0]]) if with_pole else 1.0
    extended = list(separate)
    for k in without_pole:
        extended[k] = _with_cancelled_pole(separate[k], slowest_pole)
    fit_of = partial(_fit_numerators, segments, n_skipped=_memory(extended))

    def score(fit: _Fit, n_more_parameters: int) -> float:
        """Return BIC as a log likelihood, for so many more parameters than the separate fits."""
        return fit.log_likelihood - n_more_parameters * math.log(problem.n_samples) / 2

    trials = []
    for count in range(2, len(separate) + 1):
        shared = list(separate)
        n_more = 0 if with_pole else len(segments)  # a first pole brings a transient to each
        for k in (with_pole + without_pole)[:count]:
            shared[k] = _with_integrator(extended[k])
            n_more += -1 if k in with_pole else 1  # a pole is no longer free, or a zero is new
        fit = fit_of(shared)
        trials.append(_Trial(score(fit, n_more), fit, _with_draws(shared, fit, rng)))
    best = max(trials, key=lambda trial: trial.score)

    # Its rivals: each module's own poles, and the slowest of those in the modules that lack one.
    rival_scores = [score(fit_of(separate), 0)]
    if with_pole and without_pole:
        rival_scores.append(score(fit_of(extended), len(without_pole)))
    if best.score < max(rival_scores):
        return None
    if is_stable:
        as_fitted = fit_of(separate, hold=True)
        if best.fit.log_likelihood < as_fitted.log_likelihood + SIGNIFICANT:
            return None
    return {name: best.modules[k].times(units[k]) for k, name in enumerate(names)}


def _explodes(modules: Sequence[Transfers], n_samples: int) -> bool:
    """Whether a mode grows a thousandfold in so many samples.

    `_fit_numerators` runs each module in open loop, and would then say nothing.
    """
    poles = np.concatenate([roots(module.denominators[0]) for module in modules])
    return bool(np.abs(poles).max(initial=0) > 1e3 ** (1 / n_samples))


def _slow_pole(module: Transfers) -> float:
    """Return the real pole of a module's estimate that is nearest to one, or infinity if none."""
    poles = roots(module.denominators[0])
    real_poles = poles[poles.imag == 0].real
    return float(min(real_poles, key=lambda pole: abs(pole - 1), default=math.inf))


def _has_positive_pole(module: Transfers) -> bool:
    """Whether a module's estimate has a real pole between 0 and 2, which may be an integrator."""
    return abs(_slow_pole(module) - 1) < 1


def _with_cancelled_pole(module: Transfers, pole: float) -> Transfers:
    """Return the same module with a further pole, and with a zero that cancels it."""
    factor = np.array([[1, -pole]])
    numerators = product(module.numerators, factor)
    return Transfers(numerators, product(module.denominators, factor), module.delay)


def _with_integrator(module: Transfers) -> Transfers:
    """Return the module with its estimate's denominator, whose `_slow_pole` is put at 1."""
    poles = roots(module.denominators[0])
    other_poles = np.delete(poles, np.abs(poles - _slow_pole(module)).argmin())
    rest = np.atleast_1d(np.poly(other_poles)).real
    return module._replace(denominators=np.convolve(rest, [1, -1])[None])


def _numerator_lags(module: Transfers) -> Indices:
    """Return the lags, after the module's delay, at which its numerator has a coefficient."""
    return np.flatnonzero(module.numerators[0])


def _fit_numerators(
    segments: Sequence[Segment], modules: Sequence[Transfers], *, n_skipped: int, hold: bool = False
) -> _Fit:
    """Fit y = Σ (B_k / F_k) u_k + v for the numerators B_k, where A(q) v is white.

    That is least squares in the numerators, in A, and in an offset and an initial state for each
    segment, all at once. In a loop an input holds the past of v, so the errors of A add to those of
    the numerators. With ``hold`` the numerators stay as they are. The first ``n_skipped`` rows of
    each segment are left out, since inputs from before it still reach them.
    """
    known = slice(n_skipped, None)
    outputs = [segment.output[known] for segment in segments]
    y = np.concatenate(outputs)
    inputs = np.hstack([_filtered_inputs(segment, modules)[:, known] for segment in segments])
    transients = block_diag(*(_transient_basis(len(output), modules) for output in outputs))
    # The rows in which A(q) does not reach back past the start of their segment.
    rows = np.concatenate([np.arange(len(output)) >= _NOISE_ORDER for output in outputs])

    b = np.concatenate([module.numerators[0, _numerator_lags(module)] for module in modules])
    if hold:
        found = _with_autoregression(y - b @ inputs, transients, rows)
        pseudo_inverse = np.zeros((rows.sum(), len(b)))
    else:
        found = _with_autoregression(y, np.vstack([inputs, transients]), rows)
        b = found.x[: len(b)]
        pseudo_inverse = np.linalg.pinv(found.jac)[: len(b)].T

    # The floor keeps the likelihood finite for a controller that is recorded without noise.
    variance = np.mean(found.fun**2) + 1e-18
    return _Fit(b, pseudo_inverse, variance, -rows.sum() * math.log(variance) / 2)


def _with_autoregression(y: Array, regressors: Array, rows: Mask) -> OptimizeResult:
    """Minimize the squares of A(q) (y − weights · regressors) in these ``rows``.

    The result's ``x`` holds the weights, and then A's coefficients after its leading one.
    """
    n_weights = len(regressors)

    def weights_and_a(x: Array) -> tuple[Array, Array]:
        return x[:n_weights], np.append(1, x[n_weights:])

    def errors(x: Array) -> Array:
        weights, a = weights_and_a(x)
        return lfilter(a, 1, y - weights @ regressors)[rows]

    def jacobian(x: Array) -> Array:
        weights, a = weights_and_a(x)
        v = y - weights @ regressors
        by_weights = -lfilter(a, 1, regressors)
        by_a = [delayed(v, lag) for lag in range(1, _NOISE_ORDER + 1)]
        return np.vstack([by_weights, by_a])[:, rows].T

    plain_weights, *_ = np.linalg.lstsq(regressors.T, y, rcond=None)
    start = np.append(plain_weights, np.zeros(_NOISE_ORDER))
    return least_squares(errors, start, jacobian, x_scale="jac", ftol=1e-6, gtol=None, max_nfev=50)


def _memory(modules: Sequence[Transfers]) -> int:
    """Return the longest lag in any numerator, counting its delay.

    That many rows at the start of a segment depend directly on inputs from before it.
    """
    return max(module.delay + int(_numerator_lags(module).max()) for module in modules)


def _filtered_inputs(segment: Segment, modules: Sequence[Transfers]) -> Array:
    """Return the numerators' regressors (n_coefficients, n): u_k / F_k at each lag of B_k."""
    regressors = []
    for module, signal in zip(modules, segment.inputs, strict=True):
        filtered = lfilter([1], module.denominators[0], signal)
        regressors += [delayed(filtered, module.delay + lag) for lag in _numerator_lags(module)]
    return np.array(regressors)


def _transient_basis(n: int, modules: Sequence[Transfers]) -> Array:
    """Return orthonormal rows (rank, n) that span what an unknown start adds to a segment.

    That is a constant, and each module's response to a constant input and to its initial state.
    """
    responses = [np.ones(n)]
    for module in modules:
        denominator = module.denominators[0]
        impulse_response = lfilter([1], denominator, unit_impulse(n))
        responses.append(impulse_response.cumsum())
        responses += [delayed(impulse_response, lag) for lag in range(len(denominator) - 1)]
    scaled = [response / (np.abs(response).max() or 1) for response in responses]
    _, singular_values, basis = np.linalg.svd(scaled, full_matrices=False)
    return basis[singular_values > 1e-10 * singular_values[0]]


def _with_draws(
    modules: Sequence[Transfers], fit: _Fit, rng: np.random.Generator
) -> list[Transfers]:
    """Return the modules with the fit's numerators in the first row, and draws in the others."""
    n_draws = len(modules[0].numerators)
    root = np.linalg.qr(fit.pseudo_inverse, mode="r")  # the covariance is variance · rootᵀ root
    white = rng.standard_normal((n_draws, len(root)))
    draws = fit.coefficients + math.sqrt(fit.variance) * white @ root
    draws[0] = fit.coefficients

    drawn = []
    first = 0
    for module in modules:
        lags = _numerator_lags(module)
        numerators = np.zeros(module.numerators.shape)
        numerators[:, lags] = draws[:, first : first + len(lags)]
        first += len(lags)
        denominators = np.tile(module.denominators[0], (n_draws, 1))
        drawn.append(Transfers(numerators, denominators, module.delay))
    return drawn
