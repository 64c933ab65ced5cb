"""The prediction-error method for y = Σ (B_k / F_k) w_k + (C / D) e, on delayed inputs."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from bayes_netid.baselines.least_squares import delays_of, fit_arx, regress
from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.systems.poles import roots, stable_twin

#: (nb, nf) for each input, then (nc, nd).
Orders = tuple[tuple[int, int], ...]

_MARGIN = 0.01
_REFINEMENTS = 4


class Model(NamedTuple):
    """Each input's (B, F) and then (C, D), with the leading ones of the monic polynomials."""

    polynomials: list[tuple[Array, Array]]
    orders: Orders
    noise_variance: float
    bic: float


def fit(segments: Sequence[Segment], orders: Orders, skip: int, near: Model | None = None) -> Model:
    """Minimize the prediction errors from a reduced ARX model, and from ``near`` if given."""
    starts = list(_starts(segments, orders))
    if near is not None:
        starts[1:] = [_resized(near, orders)]
    return min((minimize(segments, orders, skip, start) for start in starts), key=lambda m: m.bic)


def select(
    segments: Sequence[Segment], given: Sequence[tuple[int, int] | None], most: int, skip: int
) -> Model:
    """Choose the orders that are not given by BIC, one module at a time until none changes.

    Trying all combinations would take a number of fits that is exponential in the inputs.
    """
    first = tuple(orders or (min(2, most),) * 2 for orders in given)
    tried = {first: fit(segments, first, skip)}
    best, before = tried[first], None
    while best is not before:
        before = best
        for k in (k for k, orders in enumerate(given) if orders is None):
            least = int(k < len(given) - 1)
            for top in range(least, most + 1):
                for bottom in range(max(top - 1, 0), min(top + 1, most) + 1):
                    orders = (*best.orders[:k], (top, bottom), *best.orders[k + 1 :])
                    if orders not in tried:
                        tried[orders] = fit(segments, orders, skip, best)
                        best = min(best, tried[orders], key=lambda model: model.bic)
    return best


def minimize(segments: Sequence[Segment], orders: Orders, skip: int, start: Array) -> Model:
    """Run a trust-region Gauss–Newton search among the stable predictors."""
    n = sum(max(len(segment.output) - skip, 0) for segment in segments)

    def errors(vector: Array) -> Array:
        *modules, (c, d) = _unpack(vector, orders)
        if any((np.abs(roots(p)) >= 1).any() for p in (c, *(f for _, f in modules))):
            return np.full(n, np.inf)  # the search shortens such a step
        return np.concatenate([lfilter(d, c, _parts(s, modules)[1])[skip:] for s in segments])

    def jacobian(vector: Array) -> Array:
        return np.hstack([_slopes(s, _unpack(vector, orders))[:, skip:] for s in segments]).T

    found = least_squares(errors, start, jacobian, x_scale="jac", ftol=1e-6, max_nfev=100)
    variance = max(2 * found.cost / n, 1e-300)
    bic = n * math.log(variance) + len(start) * math.log(n)
    return Model(_unpack(found.x, orders), orders, variance, bic)


def _parts(segment: Segment, modules: Sequence[tuple[Array, Array]]) -> tuple[list[Array], Array]:
    """Return each module's output, and the disturbance that they leave."""
    driven = [lfilter(b, f, x) for (b, f), x in zip(modules, segment.inputs, strict=True)]
    return driven, segment.output - sum(driven)


def _slopes(segment: Segment, polynomials: list[tuple[Array, Array]]) -> Array:
    *modules, (c, d) = polynomials
    driven, disturbance = _parts(segment, modules)
    rows = []
    for (b, f), x, z in zip(modules, segment.inputs, driven, strict=True):
        by_b, by_f = lfilter(d, np.convolve(c, f), [-x, z])
        rows += [delayed(by_b, lag) for lag in range(len(b))]
        rows += [delayed(by_f, lag) for lag in range(1, len(f))]
    by_c, by_d = lfilter([1.0], c, [-lfilter(d, c, disturbance), disturbance])
    rows += [delayed(by_c, lag) for lag in range(1, len(c))]
    return np.array(rows + [delayed(by_d, lag) for lag in range(1, len(d))])


def _unpack(vector: Array, orders: Orders) -> list[tuple[Array, Array]]:
    *parts, c, d = np.split(vector, np.cumsum(np.ravel(orders))[:-1])
    modules = [(b, np.append(1, f)) for b, f in zip(parts[::2], parts[1::2], strict=True)]
    return [*modules, (np.append(1, c), np.append(1, d))]


def _resized(model: Model, orders: Orders) -> Array:
    """Cut or pad a model's polynomials to other orders."""

    def sized(polynomial: Array, n: int) -> Array:
        return np.pad(polynomial, (0, n))[:n]

    *modules, (c, d) = model.polynomials
    parts = []
    for (b, f), (nb, nf) in zip(modules, orders, strict=False):
        parts += [sized(b, nb), _stable(sized(f[1:], nf))]
    return np.concatenate(
        [*parts, _stable(sized(c[1:], orders[-1][0])), sized(d[1:], orders[-1][1])]
    )


def _starts(segments: Sequence[Segment], orders: Orders) -> Iterator[Array]:
    """Reduce a high-order ARX model module by module; the noise model starts as AR, then white."""
    n = sum(len(segment.output) for segment in segments)
    order = max(min(20, n // (6 * len(orders))), 2)
    a, numerators, _ = fit_arx(segments, order, 0)
    (nc, nd), inputs = orders[-1], np.hstack([segment.inputs for segment in segments])
    noise = np.concatenate([np.zeros(nc), a[1 : nd + 1], np.zeros(max(nd - order, 0))])
    for refinements, noise_start in ((_REFINEMENTS, 0 * noise), (1, noise)):
        modules = [
            _reduce(a, b, x, *module_orders, refinements)
            for b, x, module_orders in zip(numerators, inputs, orders, strict=False)
        ]
        yield np.concatenate([*modules, noise_start])


def _reduce(a: Array, b: Array, x: Array, nb: int, nf: int, refinements: int) -> Array:
    """Match B/F to b/a on the input x, by Steiglitz and McBride's iteration."""
    wanted, x, theta = convolved(b, x), convolved(a, x), np.zeros(nb + nf)
    for _ in range(refinements):
        y, u = lfilter([1.0], np.append(1, theta[nb:]), [wanted, x])
        columns = np.vstack([delays_of(u[None], nb), -delays_of(y[None], nf + 1)[1:]])
        theta = regress([columns], [y], 0)
        theta[nb:] = _stable(theta[nb:])
    return theta


def _stable(tail: Array) -> Array:
    return stable_twin(np.append(1, tail), _MARGIN).coefficients[1:]
