"""What enters each node besides its modules, and which nodes seem to share it.

A least-squares model of high order gives each node's prediction errors. It does not depend on the
orders of any fit, and exists for the nodes that no fitted module drives too.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.poles import roots, stable_twin
from bayes_netid.network.description import Edge, Module

_DEPTH, _MOST_ROWS = 12, 20_000
_LAGS = 4  # either way, at which two nodes are compared
_CHANCE = 0.005  # of naming any pair in a network that has none
_MATERIAL = 0.1  # a correlation
_SILENT = 1e-6  # errors that are this small, relative to their signal, are rounding
_MARGIN = 1e-4


@dataclass(frozen=True)
class Disturbance:
    """A node's noise filter and variance, and its white ``errors`` with NaN where unknown.

    ``borrowed`` has the filters through which other nodes' errors enter it too.
    """

    filter: Module
    variance: float
    errors: Array
    borrowed: dict[str, Module]


def disturbance(
    own: Array, parents: Sequence[tuple[Array, int]], partners: Mapping[str, Array]
) -> Disturbance | None:
    """Regress a node, less its excitation, on its past, its delayed parents and others' errors.

    Experiments lie end to end, each about its own mean and with a NaN between them.
    """
    own, partners = own[:_MOST_ROWS], {k: e for k, e in partners.items() if np.isfinite(e).any()}
    for depth in (_DEPTH, _DEPTH // 2, 2, 1):
        rows = [_lagged(own, lag) for lag in range(1, depth + 1)]
        rows += [_lagged(errors, lag) for errors in partners.values() for lag in range(depth)]
        for signal, delay in parents:
            lags = {*range(min(delay, 1), depth + 1), *range(delay, delay + depth)}
            rows += [_lagged(signal[:_MOST_ROWS], lag) for lag in sorted(lags)]
        if (used := np.isfinite(own + sum(rows))).sum() >= 5 * (len(rows) + 1):
            break
    else:
        return None
    regressors = np.array([*rows, np.ones(len(own))])[:, used]
    sizes = np.linalg.norm(regressors, axis=1) + 1e-300
    weights = np.linalg.lstsq(regressors.T / sizes, own[used], rcond=1e-10)[0] / sizes
    errors = np.full(len(own), np.nan)
    errors[used] = own[used] - weights @ regressors
    variance = float(np.nansum(errors**2) / (used.sum() - len(regressors)))
    if variance <= _SILENT**2 * np.mean(own[used] ** 2):
        errors, variance = errors * np.nan, 0.0
    # The poles of an unstable module are in this polynomial too, and scale its errors.
    past, *tops = weights[: depth * (len(partners) + 1)].reshape(-1, depth)
    growth = float(np.abs(roots(np.append(1, -past))).clip(1).prod())
    bottom = tuple(stable_twin(np.append(1, -past), _MARGIN).coefficients.tolist())
    pairs = zip(partners, tops, strict=True)
    borrowed = {name: Module(tuple((top / growth).tolist()), bottom) for name, top in pairs}
    return Disturbance(Module((1.0,), bottom), variance / growth**2, errors, borrowed)


def sharing(found: Mapping[str, Disturbance], known: Collection[Edge]) -> dict[Edge, float]:
    """Return the largest correlation of each pair in which it is beyond chance, largest first."""
    pairs = [p for p in combinations(found, 2) if p not in known and p[::-1] not in known]
    limit, named = -ndtri(_CHANCE / (2 * (2 * _LAGS + 1) * max(len(pairs), 1))), {}
    for pair in pairs:
        first, second = (found[node].errors for node in pair)
        ways = [(first, _lagged(second, lag)) for lag in range(_LAGS + 1)]
        ways += [(_lagged(first, lag), second) for lag in range(1, _LAGS + 1)]
        size, score = max((_products(*way) for way in ways), key=lambda found: found[1])
        if score > limit and abs(size) > _MATERIAL:
            named[pair] = size
    return dict(sorted(named.items(), key=lambda item: -abs(item[1])))


def _products(first: Array, second: Array) -> tuple[float, float]:
    """Return the correlation, and its size in standard errors that allow for uneven noise."""
    used = np.isfinite(products := first * second)
    size = np.linalg.norm(first[used]) * np.linalg.norm(second[used]) + 1e-300
    total = products[used].sum()
    return float(total / size), float(abs(total) / (np.linalg.norm(products[used]) + 1e-300))


def _lagged(signal: Array, lag: int) -> Array:
    shifted = delayed(signal, lag)
    shifted[:lag] = np.nan
    return shifted
