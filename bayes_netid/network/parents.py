"""Which signals drive one node: the evidence of its non-parametric model, over sets of inputs.

Each filter's prior is a mixture of kernels on a grid of delays, decays, frequencies and scales, so
a candidate's Bayes factor has its hyperparameters integrated out. Given the other filters, one
eigendecomposition for each shape gives that factor at every scale.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, logsumexp, softmax

from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded

_RANK = 6  # of a shape
#: The decay of a kernel's variance per lag, and its correlation between neighbouring lags.
_DECAYS = ((0.25, 0.5), (0.6, 0.8), (0.8, 0.9))
_FREQUENCIES = (0.0, 0.8, 1.6, 2.4, np.pi)
_DELAYS = (1, 2, 3, 5, 8, 12, 16, 24, 32, 48, 64)
#: The variance that a module adds to the node, over that of its noise, and the prior of each.
_STRENGTHS = np.geomspace(0.03, 3e4, 13)
_LOG_WEIGHTS = np.log(softmax(-0.5 * np.log(_STRENGTHS).clip(0)))
_FREEDOM = 4.0  # of the Student's t that weighs a single large error down
_LEAST_TRUST = 0.5
_MOST_MOVES = 60


class Parents(NamedTuple):
    """By signal: the ``probability`` that it drives the node, and the likeliest ``delay``."""

    probability: Array
    delay: Array
    residuals: Array


class _Filter(NamedTuple):
    root: Array  # of its likeliest kernel, for unit noise
    delay: int
    log_factor: float


def find_parents(
    signals: Array, own: Array, node: int, depth: int, odds: Array, is_sound: Array
) -> Parents:
    """Regress ``own`` on its past and on any of the other signals (n_signals, n).

    The signals have unit size, and NaN between their stretches. ``odds`` are each one's prior
    log odds, which are infinite for what is known. Only the rows that are sound are predicted.
    """
    with single_threaded():
        model = _Model(signals, own, node, depth, odds, is_sound)
        model.search()
        if model.reweigh():
            model.search()
        return model.parents()


class _Model:
    """The node's own filter and those of its present parents, among all candidates."""

    def __init__(
        self, signals: Array, own: Array, node: int, depth: int, odds: Array, is_sound: Array
    ) -> None:
        signals = signals.copy()
        signals[node], self.node, self.odds = own, node, odds
        windows = np.lib.stride_tricks.sliding_window_view(signals, depth + 1, axis=1)
        is_whole = np.lib.stride_tricks.sliding_window_view(
            np.isfinite(signals).all(axis=0), depth + 1
        )
        self.rows = depth + np.flatnonzero(is_whole.all(axis=1) & is_sound[depth:])
        self._windows, self.n_rows = windows[..., ::-1], len(own)
        self.roots, self.delays, self.priors = _shapes(depth)
        self.filters: dict[int, _Filter] = {}
        self._trust = 1.0
        self._weigh(np.ones(len(self.rows)))
        self.filters[node] = _Filter(np.diag(30 * 0.6 ** np.arange(depth)), 1, 0.0)

    def search(self) -> None:
        """Add, drop or exchange one parent at a time, and refit each filter given the others."""
        for _ in range(_MOST_MOVES):
            before = set(self.filters)
            for k in list(self.filters):
                found = self._candidates(without=k, among=[k])[k]
                if k == self.node or found.log_factor + self.odds[k] > 0:
                    self.filters[k] = found
                else:
                    del self.filters[k]
            self._additions = self._candidates()
            if (best := self._best(self._additions)) is not None:
                self.filters[best] = self._additions[best]
            elif set(self.filters) == before and not self._exchange():
                return
        self._additions = self._candidates()
        self._exchange(apply=False)

    def parents(self) -> Parents:
        """Let each present parent compete with its absence and with every stand-in for it."""
        absent, delays = np.ones(len(self.odds)), np.zeros(len(self.odds), int)
        for k, found in self._additions.items():
            absent[k], delays[k] = expit(-found.log_factor - self.odds[k]), found.delay
        for rivals in self._rivals.values():
            scores = [found.log_factor + self.odds[k] for k, found in rivals.items()]
            absent[list(rivals)] *= 1 - softmax([0, *scores])[1:]
        for k, found in self.filters.items():
            delays[k] = found.delay
        absent[self.odds == np.inf] = 0
        residuals = np.full(self.n_rows, np.nan)
        residuals[self.rows] = self._residuals()
        return Parents(1 - absent, delays, residuals / np.nanstd(residuals))

    def reweigh(self) -> bool:
        """If the noise comes in bursts, weigh each row by the level around it; say whether so.

        Such noise also shows that the model is only rough. The likelihood is then tempered by
        Box's correction for kurtosis, but by no more than half, since the weights do a part.
        """
        squares = self._residuals() ** 2
        squares /= squares.mean() + 1e-300
        best, levels = -len(squares) / 2 + 10.0, None
        for width in (5, 11, 31, 101):
            around = (width * uniform_filter1d(squares, width, mode="reflect") - squares) / (
                width - 1
            )
            for share in (0.5, 0.8, 0.95, 0.99):
                trial = share * around.clip(0) + 1 - share
                if (value := -(np.log(trial) + np.minimum(squares / trial, 9)).sum() / 2) > best:
                    best, levels = value, trial
        if levels is None:
            return False
        levels = levels * np.maximum((_FREEDOM + squares / levels) / (_FREEDOM + 1), 1)
        self._weigh(levels.mean() ** 0.5 / np.sqrt(levels))
        self._trust = float(np.clip(2 / squares.var(), _LEAST_TRUST, 1))
        return True

    def _weigh(self, weights: Array) -> None:
        self._weights, self._products = weights, dict[int, Array]()
        self._y = self._lags(self.node, 0)[0]
        size = self._windows.shape[2] - 1
        self._grams, self._pulls = (
            np.empty((len(self.odds), size, size)),
            np.empty((len(self.odds), size)),
        )
        for k in range(len(self.odds)):
            lags = self._lags(k)
            self._grams[k], self._pulls[k] = lags @ lags.T, lags @ self._y

    def _lags(self, k: int, first: int = 1) -> Array:
        """Return a signal's lags in the rows that are used, weighted and without a constant."""
        rows = self._windows[k, self.rows - self._windows.shape[2] + 1, first:].T * self._weights
        return rows - np.outer(
            rows @ self._weights, self._weights / (self._weights @ self._weights)
        )

    def _product(self, k: int) -> Array:
        """Return the products (n_signals, depth, depth) of every signal's lags with this one's."""
        if k not in self._products:
            own = self._lags(k).T
            self._products[k] = np.array(
                [self._lags(other) @ own for other in range(len(self.odds))]
            )
        return self._products[k]

    def _factor(self, without: int | None) -> tuple[Array, Array, Array]:
        """Return the whitened filters' Cholesky factor, and their products with all lags and y."""
        roots = {k: found.root for k, found in self.filters.items() if k != without}
        if not roots:
            return np.eye(0), np.zeros((*self._pulls.shape, 0)), np.zeros(0)
        cross = np.concatenate([self._product(k) @ root for k, root in roots.items()], axis=2)
        gram = np.vstack([root.T @ cross[k] for k, root in roots.items()])
        gram += np.diag(1 + 1e-13 * gram.diagonal())
        pull = np.concatenate([self._pulls[k] @ root for k, root in roots.items()])
        return cholesky(gram, lower=True, check_finite=False), cross, pull

    def _residuals(self) -> Array:
        lower, _, pull = self._factor(None)
        weights = np.linalg.solve(lower.T, np.linalg.solve(lower, pull))
        return self._y - weights @ np.vstack(
            [f.root.T @ self._lags(k) for k, f in self.filters.items()]
        )

    def _candidates(
        self, without: int | None = None, among: Collection[int] | None = None
    ) -> dict[int, _Filter]:
        """Score signals as one more filter beside the present ones, less one that is left out."""
        if among is None:
            others = np.flatnonzero(self.odds > -np.inf).tolist()
            among = [k for k in others if k == without or k not in self.filters]
        if not (among := list(among)):
            return {}
        lower, cross, pull = self._factor(without)
        inverse = solve_triangular(lower, np.eye(len(lower)), lower=True) if len(lower) else lower
        cross, pull, n = cross[among] @ inverse.T, inverse @ pull, len(self.rows) - 1
        grams = self._grams[among] - cross @ cross.transpose(0, 2, 1)
        pulls, total = self._pulls[among] - cross @ pull, self._y @ self._y
        misfit = max(total - pull @ pull, 1e-12 * total)
        roots = self.roots
        values, axes = np.linalg.eigh(roots.transpose(0, 2, 1) @ grams[:, None] @ roots)
        values = values.clip(0)
        squares = ((pulls[:, None, None] @ roots) @ axes)[:, :, 0] ** 2
        # A scale is relative to what the other filters leave of the signal.
        scales = _STRENGTHS * n / (values.sum(axis=2, keepdims=True) + 1e-9 * n)
        grown = 1 + scales[..., None] * values[:, :, None]
        explained = scales * (squares[:, :, None] / grown).sum(axis=3)
        left = np.maximum(1 - explained / misfit, 1e-12 * total / misfit)
        factors = -(np.log(grown).sum(axis=3) + self._trust * n * np.log(left)) / 2
        factors += self.priors[:, None] + _LOG_WEIGHTS
        totals, found = logsumexp(factors, axis=(1, 2)), {}
        for i, k in enumerate(among):
            shares = np.exp(factors[i] - totals[i])
            delay = np.bincount(self.delays, shares.sum(axis=1)).argmax()
            found[k] = _Filter(self._mixed(shares * scales[i]), int(delay), float(totals[i]))
        return found

    def _mixed(self, weights: Array) -> Array:
        """Return a root of the posterior mean of the kernel."""
        rows = np.hstack(self.roots * np.sqrt(weights.sum(axis=1))[:, None, None])
        values, axes = np.linalg.eigh(rows @ rows.T)
        return (axes * np.sqrt(values.clip(0)))[:, values > 1e-6 * values[-1]]

    def _best(self, found: dict[int, _Filter]) -> int | None:
        best = max(found, key=lambda k: found[k].log_factor + self.odds[k], default=None)
        return best if best is not None and found[best].log_factor + self.odds[best] > 0 else None

    def _exchange(self, *, apply: bool = True) -> bool:
        """Find each parent's rivals, and put one in its place if that is better."""
        self._rivals = {}
        for k in [k for k in self.filters if k != self.node and self.odds[k] < np.inf]:
            rivals = self._rivals[k] = self._candidates(without=k)
            best = self._best(rivals)
            if apply and best is not None and rivals[best].log_factor > rivals[k].log_factor + 0.5:
                del self.filters[k]
                self.filters[best] = rivals[best]
                return True
        return False


@lru_cache(maxsize=4)
def _shapes(depth: int) -> tuple[Array, Array, Array]:
    """Return the roots (n_shapes, depth, rank) of kernels of unit trace, with delays and priors."""
    roots, delays, priors = [], [], []
    lags, rank = np.arange(depth), min(_RANK, depth)
    for delay in (delay for delay in _DELAYS if delay <= max(0.8 * depth, 1)):
        frequencies = _FREQUENCIES if delay <= 3 else _FREQUENCIES[:1]
        for decay, correlation in _DECAYS:
            for frequency in frequencies:
                sizes = np.where(lags + 1 >= delay, decay ** ((lags + 1 - delay) / 2), 0)
                apart = np.abs(lags[:, None] - lags)
                kernel = np.outer(sizes, sizes) * correlation**apart * np.cos(frequency * apart)
                values, axes = np.linalg.eigh(kernel)
                root = (axes * np.sqrt(values.clip(0)))[:, -rank:]
                roots.append(root / np.linalg.norm(root))
                delays.append(delay)
                priors.append((1 + (frequency == 0)) / (delay + 1) / (len(frequencies) + 1))
    return np.array(roots), np.array(delays), np.log(np.divide(priors, sum(priors)))
