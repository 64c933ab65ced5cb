"""The prediction-error method for the Box–Jenkins model y = Σ (B_k / F_k) w_k + (C / D) e.

The inputs w_k have been shifted by their delays, so each B_k begins at lag 0. F_k, C and D begin
with a one. The search sees the other coefficients as one vector: B and F of each input in turn,
then C and D.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from bayes_netid.baselines.least_squares import Arx, arx_regressors, fit_arx, regress
from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.systems.poles import roots, stable_twin

#: The orders of a numerator and of its denominator: (nb, nf) or (nc, nd).
Pair = tuple[int, int]
#: (nb, nf) for each input, and last (nc, nd).
Orders = tuple[Pair, ...]
#: The coefficients of a numerator and of its denominator: (B, F) or (C, D).
Fraction = tuple[Array, Array]


class Model(NamedTuple):
    """A fitted model, with each input's (B, F) in ``polynomials``, and (C, D) in ``noise``."""

    polynomials: list[Fraction]
    noise: Fraction
    orders: Orders
    noise_variance: float
    bic: float


def select(
    segments: Sequence[Segment], given: Sequence[Pair | None], max_order: int, skip: int
) -> Model:
    """Fit the model, and choose by BIC the orders that are not given.

    ``given`` has (nb, nf) for each input and last (nc, nd), with None for a pair that is to be
    chosen. Those begin at 2, and change for one transfer function at a time until none changes.
    Trying all combinations would take a number of fits that is exponential in the inputs.
    """
    first_order = min(2, max_order)
    first_orders = tuple(pair or (first_order, first_order) for pair in given)
    open_places = [k for k, pair in enumerate(given) if pair is None]
    best = fit(segments, first_orders, skip)
    tried = {first_orders}
    has_improved = True
    while has_improved:
        has_improved = False
        for k in open_places:
            is_noise = k == len(given) - 1
            lowest_order = 0 if is_noise else 1  # C may be 1, but a B needs a coefficient
            for pair in _pairs_to_try(lowest_order, max_order):
                orders = (*best.orders[:k], pair, *best.orders[k + 1 :])
                if orders in tried:
                    continue
                tried.add(orders)
                model = fit(segments, orders, skip, near=best)
                if model.bic < best.bic:
                    best = model
                    has_improved = True
    return best


def fit(segments: Sequence[Segment], orders: Orders, skip: int, near: Model | None = None) -> Model:
    """Fit a model of these orders from two sets of initial values, and return the better fit.

    Both sets come from reducing an ARX model of high order. If ``near``, a fitted model of other
    orders, is given, its coefficients are the second set instead.
    """
    n_samples = sum(len(segment.output) for segment in segments)
    arx_order = max(min(20, n_samples // (6 * len(orders))), 2)  # six samples to a coefficient
    arx = fit_arx(segments, arx_order, skip=0)
    inputs = np.hstack([segment.inputs for segment in segments])
    nc, nd = orders[-1]

    white_noise = np.zeros(nc + nd)
    first = np.append(_reduced_modules(arx, inputs, orders, n_iterations=4), white_noise)
    if near is None:
        arx_noise = np.append(np.zeros(nc), _sized(arx.a[1:], nd))  # C = 1, and D is A cut short
        second = np.append(_reduced_modules(arx, inputs, orders, n_iterations=1), arx_noise)
    else:
        second = _resized(near, orders)
    models = [minimize(segments, orders, skip, start) for start in (first, second)]
    return min(models, key=lambda model: model.bic)


def minimize(segments: Sequence[Segment], orders: Orders, skip: int, start: Array) -> Model:
    """Run a trust-region Gauss–Newton search among the stable predictors, from one vector.

    The first ``skip`` prediction errors of each segment do not count.
    """
    n_errors = sum(max(len(segment.output) - skip, 0) for segment in segments)

    def errors(vector: Array) -> Array:
        """Return the prediction errors that count, or infinities for an unstable predictor."""
        modules, noise = unpack(vector, orders)
        if not _has_stable_predictor(modules, noise):
            return np.full(n_errors, np.inf)  # the search shortens such a step
        return np.concatenate(
            [prediction_errors(segment, modules, noise)[skip:] for segment in segments]
        )

    def jacobian(vector: Array) -> Array:
        """Return the derivatives (n_errors, n_coefficients) of those errors."""
        modules, noise = unpack(vector, orders)
        return np.hstack(
            [error_derivatives(segment, modules, noise)[:, skip:] for segment in segments]
        ).T

    found = least_squares(errors, start, jacobian, x_scale="jac", ftol=1e-6, max_nfev=100)
    variance = max(2 * found.cost / n_errors, 1e-300)  # SciPy's cost is half the sum of squares
    bic = n_errors * math.log(variance) + len(start) * math.log(n_errors)
    modules, noise = unpack(found.x, orders)
    return Model(modules, noise, orders, variance, bic)


def unpack(vector: Array, orders: Orders) -> tuple[list[Fraction], Fraction]:
    """Return each input's (B, F), and (C, D), from the vector of the search."""
    ends = np.cumsum(np.ravel(orders))
    *of_modules, c, d = np.split(vector, ends[:-1])
    numerators = of_modules[::2]
    denominators = of_modules[1::2]
    modules = [(b, np.append(1, f)) for b, f in zip(numerators, denominators, strict=True)]
    return modules, (np.append(1, c), np.append(1, d))


def prediction_errors(segment: Segment, modules: Sequence[Fraction], noise: Fraction) -> Array:
    """Return ε = (D / C) (y − Σ (B_k / F_k) w_k), from rest."""
    c, d = noise
    disturbance = segment.output - sum(_responses(segment, modules))
    return lfilter(d, c, disturbance)


def error_derivatives(segment: Segment, modules: Sequence[Fraction], noise: Fraction) -> Array:
    """Return the derivatives (n_coefficients, n) of the `prediction_errors` by the vector.

    With a module's response z = (B / F) w and the disturbance v = y − Σ z, they are

        ∂ε/∂b_i = −q⁻ⁱ D / (C F) w        ∂ε/∂c_i = −q⁻ⁱ ε / C
        ∂ε/∂f_i =  q⁻ⁱ D / (C F) z        ∂ε/∂d_i =  q⁻ⁱ v / C
    """
    c, d = noise
    responses = _responses(segment, modules)
    rows = []
    for (b, f), w, z in zip(modules, segment.inputs, responses, strict=True):
        by_b, by_f = lfilter(d, np.convolve(c, f), [-w, z])
        rows += [delayed(by_b, lag) for lag in range(len(b))]
        rows += [delayed(by_f, lag) for lag in range(1, len(f))]

    disturbance = segment.output - sum(responses)
    errors = lfilter(d, c, disturbance)
    by_c, by_d = lfilter([1.0], c, [-errors, disturbance])
    rows += [delayed(by_c, lag) for lag in range(1, len(c))]
    rows += [delayed(by_d, lag) for lag in range(1, len(d))]
    return np.array(rows)


def _responses(segment: Segment, modules: Sequence[Fraction]) -> list[Array]:
    """Return each module's response (B_k / F_k) w_k to its input."""
    return [lfilter(b, f, w) for (b, f), w in zip(modules, segment.inputs, strict=True)]


def _has_stable_predictor(modules: Sequence[Fraction], noise: Fraction) -> bool:
    """Whether C and every F_k, which the predictor divides by, are stable."""
    c, _ = noise
    denominators = [c] + [f for _, f in modules]
    return not any((np.abs(roots(polynomial)) >= 1).any() for polynomial in denominators)


def _pairs_to_try(lowest: int, highest: int) -> Iterator[Pair]:
    """Yield the (numerator, denominator) orders to try, which differ by at most one.

    The numerator's runs from ``lowest`` to ``highest``, and the denominator's from 0 to
    ``highest``.
    """
    for numerator in range(lowest, highest + 1):
        for denominator in range(max(numerator - 1, 0), min(numerator + 1, highest) + 1):
            yield numerator, denominator


def _reduced_modules(arx: Arx, inputs: Array, orders: Orders, n_iterations: int) -> Array:
    """Return initial values of each input's B and F, with B / F close to the ARX model's B_k / A.

    This is Steiglitz and McBride's iteration. The signals y = B_k w and u = A w, which B_k / A
    relates exactly, are filtered by the last 1 / F, and F y = B u is fitted to them by least
    squares.
    """
    parts = []
    for numerator, w, (nb, nf) in zip(arx.numerators, inputs, orders[:-1], strict=True):
        exact_pair = [convolved(numerator, w), convolved(arx.a, w)]
        theta = np.zeros(nb + nf)
        for _ in range(n_iterations):
            y, u = lfilter([1.0], np.append(1, theta[nb:]), exact_pair)
            of_f, of_b = arx_regressors(y, u[None], nf, nb)
            theta = regress([np.vstack([of_b, of_f])], [y], skip=0)
            theta[nb:] = _stabilized(theta[nb:])
        parts.append(theta)
    return np.concatenate(parts)


def _resized(model: Model, orders: Orders) -> Array:
    """Return the vector of a model whose polynomials are cut or padded to other orders."""
    parts = []
    for (b, f), (nb, nf) in zip(model.polynomials, orders[:-1], strict=True):
        parts += [_sized(b, nb), _stabilized(_sized(f[1:], nf))]
    c, d = model.noise
    nc, nd = orders[-1]
    parts += [_stabilized(_sized(c[1:], nc)), _sized(d[1:], nd)]
    return np.concatenate(parts)


def _sized(coefficients: Array, n: int) -> Array:
    """Return the first n coefficients, with zeros for those that are lacking."""
    return np.pad(coefficients, (0, n))[:n]


def _stabilized(coefficients: Array) -> Array:
    """Return c₁, c₂, … with the unstable roots of 1 + c₁q⁻¹ + c₂q⁻² + … mirrored inwards."""
    return stable_twin(np.append(1, coefficients), margin=0.01).coefficients[1:]
