"""Signals with sensor noise, made into a record on which the usual fit is consistent.

The inputs obey equations of their own, u = K y + ρ, in which ρ is independent of the output's
disturbance. The same expression of the measured signals holds nothing but ρ and sensor noise. Each
sensor's noise is estimated from that alone, and taken off. What is left of it is then independent
of all that excites the loop, and so just more disturbance for the output's noise model. Without
feedback this is regression calibration: each input is replaced by its Wiener estimate.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky, cholesky_banded, solve_triangular

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.lagged import triangular_root
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.stack import RUN_IN, Columns, Stack

_BLOCK = 16  # rows that the bootstrap weighs alike
_CHUNK, _OVERLAP = 3000, 500  # rows
_MARGIN = 4.0  # in χ²
_LEFT = 0.7  # the share of the noise that stays in any direction, in that share's standard errors


class Denoiser:
    """Takes white noise of these standard deviations, in the tape's units, off its signals.

    The inputs' equations get their terms from one complete set of ``values``. Within a sample the
    ``leading`` inputs act on the output, and the others may feel it.
    """

    def __init__(
        self,
        stack: Stack,
        values: Array,
        spreads: Array,
        leading: Sequence[int],
        *,
        has_output: bool,
    ) -> None:
        later = [k for k in range(1, len(spreads)) if k not in leading]
        self.stack, self.variances, self.has_output = stack, spreads**2, has_output
        self.columns = Columns.of([*leading, 0, *later], stack.depth(RUN_IN))
        self._moments = stack.moments(self.columns, values)
        self._terms = {k: self._terms_of(k) for k in range(has_output, len(spreads))}

    def __call__(self, values: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the denoised values; with ``rng``, under a bootstrap of the inputs' equations."""
        weights = None
        if rng is not None:
            blocks = np.arange(values.shape[1]) // _BLOCK
            weights = rng.exponential(size=blocks[-1] + 1)[blocks]
        gram, means, n = self.stack.moments(self.columns, values, weights)
        equations = np.zeros((len(values), len(gram)))
        for k, terms in self._terms.items():
            sizes = np.sqrt(self.variances[self.columns.which[terms]])
            inverse = np.linalg.inv(_without_noise(gram[np.ix_(terms, terms)] / n, sizes, n))
            equations[k, terms] = inverse[-1] / inverse[-1, -1] ** 0.5
        return values - self._noise(Autoregression.of(self.columns, equations, means), values)

    def _terms_of(self, k: int) -> Indices:
        """Return the columns of an input's equation, with its own present last.

        Sensor noise makes the output a help in predicting any input. So its columns are only taken
        if the moments less the noise's still ask for them, by a test with instrumental variables.
        """
        (which, lags), (gram, _, n) = self.columns, self._moments
        own = int(np.flatnonzero((which == k) & (lags == 0))[0])
        is_output = (which[:own] == 0) & self.has_output
        others, fed_back = np.flatnonzero(~is_output), np.flatnonzero(is_output)[::-1]
        if not len(fed_back):
            return np.arange(own + 1)
        root = cholesky(gram[: own + 1, : own + 1], check_finite=False)
        true = (gram - n * np.diag(self.variances[which]))[:own, : own + 1]
        rows = solve_triangular(root[:-1, :-1], true, trans="T") * n**0.5 / root[-1, -1]

        def score(added: Indices) -> float:
            """Return BIC's score, with the best number of these columns."""
            upper = triangular_root(rows.T[[*others, *added, own]])
            gains = np.cumsum(upper[len(others) : len(others) + len(added), -1] ** 2 - np.log(n))
            return float(gains.max(initial=0))

        past = fed_back[lags[fed_back] > 0]
        at_once, later = score(fed_back), score(past)
        taken = fed_back if at_once > later + _MARGIN else past if later > _MARGIN else past[:0]
        return np.concatenate([others, taken, [own]])

    @property
    def excess(self) -> Array:
        """Return each signal's stated noise variance over the most that the record allows."""
        moments = self._moments
        inverse, found = np.linalg.inv(moments.gram / moments.n), []
        for k, variance in enumerate(self.variances):
            own = np.flatnonzero(self.columns.which == k)
            found.append(variance * np.linalg.eigvalsh(inverse[np.ix_(own, own)])[-1])
        return np.array(found) * (1 - (len(inverse) / moments.n) ** 0.5) ** 2

    def _noise(self, model: Autoregression, values: Array) -> Array:
        """Return the expected noise, given the residuals of the inputs' equations."""
        depth, residuals = int(model.lags[-1]), model.residuals(self.stack, values)
        first, weights = int(self.has_output), np.zeros_like(residuals)
        rows = min(int(self.stack.ages.max()) + 1 - depth, _CHUNK + 2 * _OVERLAP)
        factor = self._factor(model.taps[:, first:], rows)
        for whole, into in zip(
            *(self.stack.cut(x[first:]) for x in (residuals, weights)), strict=True
        ):
            for start in range(depth, whole.shape[1], _CHUNK):
                begin = max(start - _OVERLAP, depth)
                part = whole[:, begin : start + _CHUNK + _OVERLAP].T
                solved = cho_solve_banded(
                    (factor[:, : part.size], True), part.ravel(), False, False
                )
                into[:, start : start + _CHUNK] = solved.reshape(part.shape)[start - begin :][
                    :_CHUNK
                ].T
        return self.variances[:, None] * model.pulls(weights)

    def _factor(self, taps: Array, rows: int) -> Array:
        """Factor the residuals' covariance, which is banded and the same from row to row."""
        n_lags, size, _ = taps.shape
        blocks = [
            np.einsum("las,s,lbs->ab", taps[lag:], self.variances, taps[: n_lags - lag])
            for lag in range(n_lags)
        ]
        column = np.vstack([blocks[0] + np.eye(size), *blocks[1:], 0 * blocks[0]])
        band = np.array([column[k : k + n_lags * size, k] for k in range(size)])
        return cholesky_banded(np.tile(band, (rows, 1)).T, lower=True, check_finite=False)


def _without_noise(covariance: Array, spreads: Array, n: float) -> Array:
    """Subtract the noise's covariance, as far as that leaves a little in every direction."""
    shares, axes = np.linalg.eigh(spreads[:, None] * np.linalg.solve(covariance, np.diag(spreads)))
    most = 1 - _LEFT * (len(spreads) / n) ** 0.5
    axes *= spreads[:, None]
    return covariance - (axes * (most / np.maximum(shares, most))) @ axes.T
