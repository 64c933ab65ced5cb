"""An integrator that several modules into one node hold, as those of a PI controller do.

Fitted one at a time, each module gets a slow pole and a gain of its own, with errors of its own.
The closed loop then follows the ratio of two large and uncertain static gains, although the data
fix that ratio very well. So the hypothesis of one exact integrator is fitted to the node's
equation, with all numerators together, and the data decide on it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed, unit_impulse
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.search.climb import SIGNIFICANT
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.model.equation import Equation

_NOISE_ORDER = 12
_PASSES = 4  # between the numerators and the noise model
_ROUNDING = 1e-18  # the least variance of the errors, with the output at unit size
_GROWTH = 1e3  # of a mode over the record, beyond which a free run says nothing


class _Fit(NamedTuple):
    """Modules whose first row is the estimate, and the log likelihood of the node's equation."""

    modules: list[Transfers]
    value: float


def with_shared_integrator(
    equation: Equation,
    modules: Mapping[str, Transfers],
    rng: np.random.Generator,
    *,
    is_stable: bool,
) -> dict[str, Transfers] | None:
    """Return the modules into a node with one integrator in common, if the data ask for that.

    It must explain the record as well as separate poles do, by BIC. Unless the network is not
    stable with the modules as they are, it must also explain it better than those do together.
    The draws take the other poles as known.
    """
    problem, names = equation.problem, equation.structure.inputs
    if problem.noise.is_multirate or problem.curves or modules.keys() != set(names):
        return None
    units = equation.scales[0] / equation.scales[1:]
    fitted = [modules[name].times(1 / unit) for name, unit in zip(names, units, strict=True)]
    poles = [roots(module.denominators[0]) for module in fitted]
    if np.abs(np.concatenate(poles)).max(initial=0) > _GROWTH ** (1 / problem.longest):
        return None
    distances = [np.abs(own[own.imag == 0] - 1).min(initial=np.inf) for own in poles]
    slowest = [k for k in np.argsort(distances) if distances[k] < 1]
    if len(slowest) < 2 or min(problem.sizes) < 4 * _NOISE_ORDER:
        return None

    def integrating(count: int) -> _Fit:
        changed = [_integrating(m) if k in slowest[:count] else m for k, m in enumerate(fitted)]
        return _regression(problem.segments, changed, rng)

    price = math.log(problem.n_samples) / 2
    fits = {count: integrating(count) for count in range(2, len(slowest) + 1)}
    count = max(fits, key=lambda count: fits[count].value + count * price)
    best = fits[count]
    if best.value + count * price < _regression(problem.segments, fitted, rng).value:
        return None
    if is_stable and best.value < _regression(problem.segments, fitted, None).value + SIGNIFICANT:
        return None
    return dict(zip(names, map(Transfers.times, best.modules, units), strict=True))


def _integrating(module: Transfers) -> Transfers:
    """Move the estimate's real pole that is nearest to one there."""
    poles = roots(module.denominators[0])
    nearest = np.where(poles.imag == 0, np.abs(poles - 1), np.inf).argmin()
    others = np.atleast_1d(np.poly(np.delete(poles, nearest))).real
    return module._replace(denominators=np.convolve(others, [1, -1])[None])


def _regression(
    segments: Sequence[Segment], modules: Sequence[Transfers], rng: np.random.Generator | None
) -> _Fit:
    """Fit the numerators over these denominators, under autoregressive noise.

    Each segment has a level and an initial state of its own. Without ``rng`` the numerators are
    held, and nothing is drawn.
    """
    lags = [np.flatnonzero(module.numerators[0]) for module in modules]
    held = np.concatenate([m.numerators[0, own] for m, own in zip(modules, lags, strict=True)])
    signals, starts = zip(*(_columns(s, modules, lags) for s in segments), strict=True)
    outputs, noise = [segment.output for segment in segments], np.ones(1)
    rows = np.concatenate([np.arange(len(y)) >= _NOISE_ORDER for y in outputs])
    y, columns, free = np.concatenate(outputs), np.hstack(signals), block_diag(*starts)
    for _ in range(_PASSES):
        white_y, white, white_free = (lfilter(noise, 1, x)[..., rows] for x in (y, columns, free))
        others = np.linalg.pinv(white_free)
        own = white - white @ others @ white_free
        inverse = np.linalg.pinv(own)
        b = held if rng is None else white_y @ inverse
        errors = y - b @ columns - (white_y - b @ white) @ others @ free
        past = np.array([delayed(errors, lag + 1)[rows] for lag in range(_NOISE_ORDER)])
        noise = np.append(1, -np.linalg.lstsq(past.T, errors[rows], rcond=None)[0])
    variance = np.mean(lfilter(noise, 1, errors)[rows] ** 2) + _ROUNDING
    value = -rows.sum() * math.log(variance) / 2
    if rng is None:
        return _Fit(list(modules), value)

    count, root = len(modules[0].numerators), np.linalg.qr(inverse, mode="r")
    draws = b + math.sqrt(variance) * rng.standard_normal((count, len(root))) @ root
    draws[0], found = b, []
    parts = np.split(draws, np.cumsum([len(own) for own in lags])[:-1], axis=1)
    for module, own, part in zip(modules, lags, parts, strict=True):
        numerators = np.zeros(module.numerators.shape)
        numerators[:, own] = part
        found.append(
            Transfers(numerators, np.tile(module.denominators[0], (count, 1)), module.delay)
        )
    return _Fit(found, value)


def _columns(
    segment: Segment, modules: Sequence[Transfers], lags: Sequence[Array]
) -> tuple[Array, Array]:
    """Return a column for each numerator's coefficient, and a basis of the level and the state."""
    n, signals = len(segment.output), []
    free = [np.ones(n)]
    for module, own, signal in zip(modules, lags, segment.inputs, strict=True):
        denominator, reach = module.denominators[0], module.delay + own.max()
        filtered, pulse = lfilter([1], denominator, [signal, unit_impulse(n)])
        signals += [delayed(filtered, module.delay + lag) for lag in own]
        free += [pulse.cumsum(), *(delayed(pulse, k) for k in range(reach + len(denominator)))]
    _, sizes, basis = np.linalg.svd([x / (np.abs(x).max() or 1) for x in free], full_matrices=False)
    return np.array(signals), basis[sizes > 1e-10 * sizes[0]]
