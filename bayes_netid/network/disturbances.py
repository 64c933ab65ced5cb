"""What enters each node besides its modules, and which nodes seem to share it.

A least-squares model of high order gives each node's prediction errors. It does not depend on the
orders of any fit, and exists for the nodes that no fitted module drives too.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.systems.poles import roots, stable_twin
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
    weights = regressed(own[used], regressors)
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
    if len(names := list(found)) < 2:
        return {}
    errors = np.array([found[name].errors for name in names])
    present, errors = np.isfinite(errors) * 1.0, np.nan_to_num(errors)
    sizes, scores = np.zeros((2, len(names), len(names)))
    for lag in range(_LAGS + 1):
        earlier, squares = delayed(errors, lag), errors**2
        total = errors @ earlier.T
        # In standard errors that allow for uneven noise.
        score = np.abs(total) / np.sqrt(squares @ earlier.T**2 + 1e-300)
        size = total / np.sqrt(
            (squares @ delayed(present, lag).T) * (present @ earlier.T**2) + 1e-300
        )
        for way in (np.asarray, np.transpose):
            sizes, scores = (
                np.where(way(score) > scores, way(size), sizes),
                np.maximum(way(score), scores),
            )
    limit = -ndtri(_CHANCE / ((2 * _LAGS + 1) * len(names) * (len(names) - 1)))
    places = np.argwhere(np.triu((scores > limit) & (np.abs(sizes) > _MATERIAL), 1))
    named = {(names[a], names[b]): float(sizes[a, b]) for a, b in places}
    ranked = sorted(named, key=lambda pair: -abs(named[pair]))
    return {pair: named[pair] for pair in ranked if pair not in known and pair[::-1] not in known}


def _lagged(signal: Array, lag: int) -> Array:
    shifted = delayed(signal, lag)
    shifted[:lag] = np.nan
    return shifted
