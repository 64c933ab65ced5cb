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

#: The bootstrap gives this many rows in a row one weight. That is more than the equations' order,
#: so that most rows which share a sample also share a weight.
_BOOTSTRAP_BLOCK = 16
#: The noise is estimated for this many rows at a time, which bounds the memory. Each chunk sees
#: ``_OVERLAP`` further rows on either side, over which the effect of its edges dies away.
_CHUNK = 3000
_OVERLAP = 500
#: What feedback must gain in χ², beyond BIC's penalty, to enter an input's equation. In doubt it is
#: left out, since an input without feedback needs none of the output's noisy columns.
_FEEDBACK_MARGIN = 4.0


class Denoiser:
    """Call it with the values of a stack to take white sensor noise off them.

    Parameters
    ----------
    values : (n_signals, n_rows)
        One complete set of values, from which the terms of the inputs' equations are chosen.
    spreads : (n_signals,)
        The standard deviation of each sensor's noise, in the stack's units.
    leading
        The inputs that act on the output within a sample. The others may depend on it instead.
    has_output
        False if the stack holds only inputs.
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
        self.stack = stack
        self.variances = spreads**2
        self.has_output = has_output
        self._first_input = 1 if has_output else 0
        following = [k for k in range(1, len(spreads)) if k not in leading]
        self.columns = Columns.of([*leading, 0, *following], stack.depth(RUN_IN))
        self._moments = stack.moments(self.columns, values)
        self._terms = {k: self._terms_of(k) for k in range(self._first_input, len(spreads))}

    def __call__(self, values: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the values less their expected sensor noise.

        With ``rng``, the inputs' equations are fitted to a Bayesian bootstrap of the rows. The
        results of several calls then differ by the uncertainty of those equations.
        """
        weights = None
        if rng is not None:
            block_of_row = np.arange(values.shape[1]) // _BOOTSTRAP_BLOCK
            weights = rng.exponential(size=block_of_row[-1] + 1)[block_of_row]
        model = self._input_equations(values, weights)
        return values - self._expected_noise(model, values)

    @property
    def excess(self) -> Array:
        """Each signal's stated noise variance, over the largest that the record allows.

        A ratio above one means that the stated noise is too large. White noise can be no larger
        than the smallest eigenvalue of the covariance of the signal's lags, given all other
        columns. In a sample of n rows and p columns that eigenvalue comes out too small by a factor
        of about (1 − √(p / n))², which is allowed for.
        """
        n_rows = self._moments.n
        precision = np.linalg.inv(self._moments.gram / n_rows)
        ratios = []
        for k, variance in enumerate(self.variances):
            own = np.flatnonzero(self.columns.which == k)
            highest_precision = np.linalg.eigvalsh(precision[np.ix_(own, own)])[-1]
            ratios.append(variance * highest_precision)
        n_columns = len(precision)
        sampling_bias = (1 - (n_columns / n_rows) ** 0.5) ** 2
        return np.array(ratios) * sampling_bias

    def _terms_of(self, k: int) -> Indices:
        """Return the columns of input k's equation, with its own present last."""
        present = self.columns.present_of(k)
        earlier = np.arange(present)
        if not self.has_output:
            return np.append(earlier, present)
        is_output = self.columns.which[earlier] == 0
        of_inputs = earlier[~is_output]
        of_output = earlier[is_output][::-1]  # the shortest lag first
        feedback = self._feedback_terms(present, of_inputs, of_output)
        return np.concatenate([of_inputs, feedback, [present]])

    def _feedback_terms(self, present: int, of_inputs: Indices, of_output: Indices) -> Indices:
        """Return the output's columns that an input depends on: all, those of the past, or none.

        ``present`` is the input's own column at lag 0. Sensor noise makes the output a help in
        predicting any input, even without feedback. So the test is made on the moments less those
        of the noise, with the measured columns as instrumental variables.
        """
        if not len(of_output):
            return of_output
        gram = self._moments.gram
        n_rows = self._moments.n
        root = cholesky(gram[: present + 1, : present + 1], check_finite=False)
        noise_free = gram - n_rows * np.diag(self.variances[self.columns.which])
        # Each column's products with orthonormal instruments, in standard errors of the equation.
        instruments_root = root[:-1, :-1]
        residual_norm = root[-1, -1]  # of the input's regression on all the earlier columns
        products = noise_free[:present, : present + 1]
        projected = solve_triangular(instruments_root, products, trans="T")
        projected = projected * n_rows**0.5 / residual_norm

        def gain(added: Indices) -> float:
            """Return the most χ² that the first few ``added`` columns gain, less BIC's penalty."""
            upper = triangular_root(projected.T[[*of_inputs, *added, present]])
            # In the last column, each row holds what one more regressor explains of the input.
            rows_of_added = slice(len(of_inputs), len(of_inputs) + len(added))
            chi_squares = upper[rows_of_added, -1] ** 2
            return float(np.cumsum(chi_squares - np.log(n_rows)).max(initial=0))

        of_past = of_output[self.columns.lags[of_output] > 0]
        gain_of_past = gain(of_past)
        if gain(of_output) > gain_of_past + _FEEDBACK_MARGIN:
            return of_output
        if gain_of_past > _FEEDBACK_MARGIN:
            return of_past
        return np.empty(0, int)

    def _input_equations(self, values: Array, weights: Array | None) -> Autoregression:
        """Fit the equations that the inputs would obey without noise. The output gets none."""
        gram, means, n_rows = self.stack.moments(self.columns, values, weights)
        equations = np.zeros((len(values), len(gram)))
        for k, terms in self._terms.items():
            noise_spreads = np.sqrt(self.variances[self.columns.which[terms]])
            covariance = _without_noise(gram[np.ix_(terms, terms)] / n_rows, noise_spreads, n_rows)
            # The last row of a precision matrix is the regression of the last term on the others.
            precision = np.linalg.inv(covariance)
            equations[k, terms] = precision[-1] / precision[-1, -1] ** 0.5
        return Autoregression.of(self.columns, equations, means)

    def _expected_noise(self, model: Autoregression, values: Array) -> Array:
        """Return the mean of the sensor noise, given the residuals of the inputs' equations.

        With the equations' filter A and noise v of covariance V, the residuals are r = ρ + A v,
        where ρ is standard white noise. So E[v | r] = V Aᵀ (I + A V Aᵀ)⁻¹ r.
        """
        inputs = slice(self._first_input, None)
        depth = int(model.lags[-1])  # earlier rows of a stretch reach into its run-in
        longest_stretch = int(self.stack.ages.max()) + 1
        most_rows = min(longest_stretch - depth, _CHUNK + 2 * _OVERLAP)
        factor = _residual_covariance_root(model.taps[:, inputs], self.variances, most_rows)

        residuals = model.residuals(self.stack, values)
        solved = np.zeros_like(residuals)
        stretches = zip(
            self.stack.cut(residuals[inputs]), self.stack.cut(solved[inputs]), strict=True
        )
        for own_residuals, own_solved in stretches:
            own_solved[:, depth:] = _solve_in_chunks(factor, own_residuals[:, depth:])
        return self.variances[:, None] * model.gradient(solved)


def _residual_covariance_root(taps: Array, variances: Array, n_rows: int) -> Array:
    """Return the lower Cholesky factor of I + A V Aᵀ over ``n_rows``, in SciPy's banded form.

    ``taps`` (n_lags, n_equations, n_signals) are those of A at consecutive lags, and ``variances``
    the diagonal of V. The matrix is block Toeplitz, ordered by row and within a row by equation.
    """
    n_lags, n_equations, _ = taps.shape
    autocovariances = [
        np.einsum("las,s,lbs->ab", taps[lag:], variances, taps[: n_lags - lag])
        for lag in range(n_lags)
    ]
    autocovariances[0] = autocovariances[0] + np.eye(n_equations)
    block_column = np.vstack([*autocovariances, np.zeros((n_equations, n_equations))])
    # Each column of the matrix from its diagonal down. They repeat from row to row.
    bandwidth = n_lags * n_equations
    band = np.array([block_column[k : k + bandwidth, k] for k in range(n_equations)])
    return cholesky_banded(np.tile(band, (n_rows, 1)).T, lower=True, check_finite=False)


def _solve_in_chunks(factor: Array, residuals: Array) -> Array:
    """Apply the inverse covariance to residuals (n_equations, n), in overlapping chunks.

    ``factor`` is the covariance's banded root. Its leading part is the root for fewer rows.
    """
    solved = np.zeros_like(residuals)
    for start in range(0, residuals.shape[1], _CHUNK):
        lead = min(start, _OVERLAP)  # the rows of the window before the chunk
        window = residuals[:, start - lead : start + _CHUNK + _OVERLAP].T
        root = factor[:, : window.size]
        solution = cho_solve_banded((root, True), window.ravel(), check_finite=False)
        solved[:, start : start + _CHUNK] = solution.reshape(window.shape)[lead : lead + _CHUNK].T
    return solved


def _without_noise(covariance: Array, spreads: Array, n_rows: float) -> Array:
    """Return covariance − diag(spreads²), with less taken off where too little would be left.

    In some direction the noise may seem to be all of the variance, or more. Its share has a
    standard error of about √(n_columns / n_rows), and 0.7 of that is always left to the signal. So
    the result is positive definite.
    """
    noise_over_total = spreads[:, None] * np.linalg.solve(covariance, np.diag(spreads))
    noise_shares, directions = np.linalg.eigh(noise_over_total)
    highest_share = 1 - 0.7 * (len(spreads) / n_rows) ** 0.5
    fractions_removed = highest_share / np.maximum(noise_shares, highest_share)
    directions *= spreads[:, None]
    return covariance - (directions * fractions_removed) @ directions.T
