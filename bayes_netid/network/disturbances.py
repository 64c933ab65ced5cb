"""What enters each node besides its modules, and which nodes seem to share it.

A least-squares (ARX) model of high order gives each node's prediction errors. It does not depend on
the orders of any fit, and exists for the nodes that no fitted module drives too.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.systems.poles import roots, stable_twin
from bayes_netid.network.description import Edge, Module

#: The orders of the ARX model, of which the highest that the record can carry is used.
_ORDERS = (12, 6, 2, 1)
#: Only so many rows of a long record are used, which bounds the time and the memory.
_MOST_ROWS = 20_000
#: Two nodes' errors are compared at lags of up to this, either way. Each further lag finds a later
#: arrival of the same disturbance, but makes the test at the other lags stricter.
_MOST_LAG = 4
#: The chance of naming any pair in a network in which none shares a disturbance.
_FALSE_ALARM_RATE = 0.005
#: A smaller correlation is not reported, although a long record can show it to be beyond chance.
_LEAST_CORRELATION = 0.1


@dataclass(frozen=True)
class Disturbance:
    """The disturbance of one node, v = H e + Σ H_k e_k, where e_k are other nodes' innovations.

    Attributes
    ----------
    filter, variance
        The stable noise filter H, and the variance of the white noise e.
    errors
        The prediction errors, with NaN where they are unknown.
    borrowed
        The filter H_k for each other node whose innovations enter this one.
    """

    filter: Module
    variance: float
    errors: Array
    borrowed: dict[str, Module]


def disturbance(
    own: Array, parents: Sequence[tuple[Array, int]], partners: Mapping[str, Array]
) -> Disturbance | None:
    """Estimate a node's disturbance by an ARX model, or return None if there are too few rows.

    In every signal the experiments lie end to end, each about its own mean, with a NaN between.

    Parameters
    ----------
    own
        The node's signal, less its excitation.
    parents
        The signal of each node that drives it, and the delay of that module.
    partners
        The prediction errors of the nodes with which it is known to share a disturbance.
    """
    own = own[:_MOST_ROWS]
    partners = {name: errors for name, errors in partners.items() if np.isfinite(errors).any()}
    for order in _ORDERS:
        regressors = _arx_regressors(own, parents, partners, order)
        used = np.isfinite(own + regressors.sum(axis=0))
        if used.sum() >= 5 * len(regressors):  # five rows for each coefficient
            break
    else:
        return None

    regressors = regressors[:, used]
    weights = regressed(own[used], regressors)
    errors = np.full(len(own), np.nan)
    errors[used] = own[used] - weights @ regressors
    variance = float(np.nansum(errors**2) / (used.sum() - len(regressors)))
    is_only_rounding = variance <= 1e-12 * np.mean(own[used] ** 2)
    if is_only_rounding:
        errors[:] = np.nan
        variance = 0.0

    # The model is A(q) w = Σ B_k(q) e_k + ... + e, so H = 1 / A and H_k = B_k / A. The poles of an
    # unstable module are in A too. Mirroring them divides |A| by the product of their moduli.
    a = np.append(1, -weights[:order])
    mirror_gain = float(np.abs(roots(a)).clip(1).prod())
    denominator = tuple(stable_twin(a, margin=1e-4).coefficients.tolist())
    borrowed = {}
    for k, name in enumerate(partners, 1):  # their weights follow those of the node's own lags
        b = weights[k * order : (k + 1) * order]
        borrowed[name] = Module(tuple((b / mirror_gain).tolist()), denominator)
    return Disturbance(Module((1.0,), denominator), variance / mirror_gain**2, errors, borrowed)


def _arx_regressors(
    own: Array, parents: Sequence[tuple[Array, int]], partners: Mapping[str, Array], order: int
) -> Array:
    """Return the regressors (n_regressors, n) of `disturbance`, with NaN where a lag is unknown.

    They are, in turn, lags 1..order of the node, lags 0..order−1 of each partner's errors, lags of
    each parent, and a constant. A parent has lags 1..order, and ``order`` lags from its delay on.
    """
    regressors = [_lagged(own, lag) for lag in range(1, order + 1)]
    for errors in partners.values():
        regressors += [_lagged(errors, lag) for lag in range(order)]
    for signal, delay in parents:
        lags = {*range(1, order + 1), *range(delay, delay + order)}
        regressors += [_lagged(signal[:_MOST_ROWS], lag) for lag in sorted(lags)]
    return np.array([*regressors, np.ones(len(own))])


def _lagged(signal: Array, lag: int) -> Array:
    """Return the signal delayed by ``lag`` samples, with NaN in the first ``lag`` of them."""
    shifted = delayed(signal, lag)
    shifted[:lag] = np.nan
    return shifted


def sharing(found: Mapping[str, Disturbance], known: Collection[Edge]) -> dict[Edge, float]:
    """Return the pairs of nodes whose errors are correlated, with that correlation, largest first.

    The pairs that are ``known`` to be correlated, in either order, are left out.
    """
    names = list(found)
    if len(names) < 2:
        return {}
    correlations, z_scores = _clearest_correlations(np.array([found[k].errors for k in names]))
    # Bonferroni's bound: each pair is tested at each lag, for either sign.
    n_tails = (2 * _MOST_LAG + 1) * len(names) * (len(names) - 1)
    is_significant = z_scores > -ndtri(_FALSE_ALARM_RATE / n_tails)
    is_large = np.abs(correlations) > _LEAST_CORRELATION

    suspects = {}
    for i, j in np.argwhere(np.triu(is_significant & is_large, 1)):
        a = names[i]
        b = names[j]
        if (a, b) not in known and (b, a) not in known:
            suspects[a, b] = float(correlations[i, j])
    largest_first = sorted(suspects, key=lambda pair: -abs(suspects[pair]))
    return {pair: suspects[pair] for pair in largest_first}


def _clearest_correlations(errors: Array) -> tuple[Array, Array]:
    """Return each pair's correlation at the lag where it is most significant, and its z-score.

    ``errors`` is (n_nodes, n), with NaN where unknown. Both results are (n_nodes, n_nodes). The
    z-score of errors a and b is |Σ a b| / √(Σ a² b²), which allows for noise of uneven variance.
    """
    is_known = np.isfinite(errors).astype(float)
    errors = np.nan_to_num(errors)
    squares = errors**2
    best_correlations = np.zeros((len(errors), len(errors)))
    best_scores = np.zeros_like(best_correlations)
    for lag in range(_MOST_LAG + 1):
        earlier = delayed(errors, lag)
        products = errors @ earlier.T
        scores = np.abs(products) / np.sqrt(squares @ earlier.T**2 + 1e-300)
        # Each node's sum of squares is taken over the rows in which the other is known too.
        later_energy = squares @ delayed(is_known, lag).T
        earlier_energy = is_known @ earlier.T**2
        correlations = products / np.sqrt(later_energy * earlier_energy + 1e-300)
        # The transposes are those of the opposite lag.
        for score, correlation in ((scores, correlations), (scores.T, correlations.T)):
            best_correlations = np.where(score > best_scores, correlation, best_correlations)
            best_scores = np.maximum(score, best_scores)
    return best_correlations, best_scores
