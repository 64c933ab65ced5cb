"""Which signals drive one node (its *parents*), judged by the evidence of a non-parametric model.

The node's signal y is regressed on its own past and on the past of its parents,

    y = Σ_k Φ_k g_k + constant + e,    e ~ N(0, σ² I),    g_k ~ N(0, σ² K_k),

where Φ_k holds lags 1..depth of signal k, and g_k is the impulse response of its filter. With the
filters, the constant and σ² integrated out, the log evidence is, up to a constant,

    −½ log det C − ½ n log(yᵀ C⁻¹ y),    C = I + Σ_k Φ_k K_k Φ_kᵀ.

The prior of a candidate's filter is a mixture of kernels on a grid of delays, decays, frequencies
and strengths, so its Bayes factor has these hyperparameters integrated out too. Once the candidate
is accepted, the posterior mean of that mixture is its K_k while the other signals are judged.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, logsumexp, softmax

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.threads import single_threaded

#: The delays on the grid of kernels. They thin out, since each kernel spans several lags.
_DELAYS = (1, 2, 3, 5, 8, 12, 16, 24, 32, 48, 64)
#: A fast, a medium and a slow response: the factor by which a kernel's variance falls per lag, and
#: its correlation between neighbouring lags.
_DECAYS = ((0.25, 0.5), (0.6, 0.8), (0.8, 0.9))
#: The frequencies at which a response may oscillate, in radians per sample, up to Nyquist's.
_FREQUENCIES = (0.0, 0.8, 1.6, 2.4, np.pi)
#: The eigenvectors that are kept of each kernel. More give more detail, and take longer.
_RANK = 6
#: The variance that a module adds to the node, over that of the node's noise: from barely visible
#: to almost free of noise, in steps of half a decade.
_STRENGTHS = np.geomspace(0.03, 3e4, 13)
#: Their log prior, which is flat up to a strength of one and then falls as its square root.
_STRENGTH_LOG_PRIORS = np.log(softmax(-0.5 * np.log(_STRENGTHS).clip(0)))
#: Ends a search that goes round in circles, as it can because each move changes the kernels.
_MOST_MOVES = 60


class Parents(NamedTuple):
    """What `find_parents` finds out about one node.

    Attributes
    ----------
    probability, delay
        For each signal, the probability that it drives the node, and its likeliest delay.
    residuals
        The node's prediction errors at unit variance, with NaN in the rows that were not predicted.
    """

    probability: Array
    delay: Array
    residuals: Array


class _Filter(NamedTuple):
    """One signal's filter in the node's equation, given the other filters.

    Attributes
    ----------
    root
        L (depth, rank), where K = L Lᵀ is the posterior mean of the filter's kernel.
    delay
        The likeliest delay on the grid.
    log_factor
        The log Bayes factor of the model with this filter against the model without it.
    """

    root: Array
    delay: int
    log_factor: float


class _Alternatives(NamedTuple):
    """The models that are one move away from the one at which a search ended.

    Attributes
    ----------
    additions
        The filter that each signal which is no parent would get if it were added.
    rivals
        For each parent, the filter that each signal would get in its place. The parent itself is
        among those signals.
    """

    additions: dict[int, _Filter]
    rivals: dict[int, dict[int, _Filter]]


class _KernelGrid(NamedTuple):
    """The shapes of kernel in a filter's prior, each of unit trace.

    Shape i has the kernel L Lᵀ with L = ``roots[i]`` (depth, rank), begins at lag ``delays[i]``,
    and has the log prior probability ``log_priors[i]``.
    """

    roots: Array
    delays: Indices
    log_priors: Array


def find_parents(
    signals: Array, output: Array, node: int, depth: int, log_odds: Array, is_usable: Array
) -> Parents:
    """Return the probability that each signal drives one node.

    Parameters
    ----------
    signals
        Every node's signal (n_signals, n) at unit variance, with NaN between unbroken stretches.
    output
        The signal (n,) to predict: that of the node, less its excitation.
    node
        The node's row in ``signals``.
    depth
        The number of lags in each filter.
    log_odds
        The prior log odds that each signal is a parent; ±∞ where that is known.
    is_usable
        Which of the n rows may be predicted.
    """
    with single_threaded():
        model = _NodeModel(signals, output, node, depth, log_odds, is_usable)
        alternatives = model.search()
        squares = model.squared_residuals()
        variances = _local_variances(squares)
        if variances is not None:
            model.allow_for_bursts(squares, variances)
            alternatives = model.search()
        return model.parents(alternatives)


class _NodeModel:
    """One node's equation during the search for its parents. The arguments are `find_parents`'s.

    Attributes
    ----------
    filters
        The filter of the node's own past and of each current parent, by the signal's number.
    rows
        The rows that are predicted: those that are usable and have ``depth`` unbroken lags.
    y
        The output in those rows, weighted and with the constant projected out.
    """

    def __init__(
        self,
        signals: Array,
        output: Array,
        node: int,
        depth: int,
        log_odds: Array,
        is_usable: Array,
    ) -> None:
        """Prepare the regression of the node's ``output`` on ``depth`` lags of each signal.

        ``log_odds`` are the prior log odds that each signal is a parent.
        """
        self.node = node
        self.depth = depth
        self.log_odds = log_odds
        self.n_signals, self.n_samples = signals.shape
        self.grid = _kernel_grid(depth)

        signals = signals.copy()
        signals[node] = output  # the node's own past is taken less its excitation
        # _windows[k, t − depth, lag] is signal k at time t − lag.
        self._windows = sliding_window_view(signals, depth + 1, axis=1)[..., ::-1]
        is_complete = np.isfinite(signals).all(axis=0)
        has_all_lags = sliding_window_view(is_complete, depth + 1).all(axis=1)
        self.rows = depth + np.flatnonzero(has_all_lags & is_usable[depth:])

        self._tempering = 1.0
        self._set_weights(np.ones(len(self.rows)))
        # The node's own past starts with a wide, decaying prior, which the first move refits.
        wide_root = np.diag(30 * 0.6 ** np.arange(depth))
        self.filters = {node: _Filter(wide_root, delay=1, log_factor=0.0)}

    def search(self) -> _Alternatives:
        """Add, drop or exchange one parent at a time, until no such move improves the model."""
        for _ in range(_MOST_MOVES):
            before = set(self.filters)
            self._refit_or_drop()
            additions = self.candidates()
            best = self._best(additions)
            if best is not None:
                self.filters[best] = additions[best]
            elif set(self.filters) == before:
                rivals = self._rivals()
                has_exchanged = self._exchange(rivals)
                if not has_exchanged:
                    return _Alternatives(additions, rivals)
        return _Alternatives(self.candidates(), self._rivals())

    def parents(self, alternatives: _Alternatives) -> Parents:
        """Turn the Bayes factors of the neighbouring models into a probability for each edge.

        A signal can enter as an addition, or in the place of any parent. For each such place it
        competes with its rivals and with leaving the place empty. It is absent if it wins nowhere.
        """
        p_absent = np.ones(self.n_signals)
        delays = np.zeros(self.n_signals, int)
        for k, added in alternatives.additions.items():
            p_absent[k] = expit(-self._posterior_log_odds(k, added))
            delays[k] = added.delay
        for rivals in alternatives.rivals.values():
            scores = [self._posterior_log_odds(k, rival) for k, rival in rivals.items()]
            p_wins = softmax([0, *scores])[1:]  # the empty place has the score 0
            p_absent[list(rivals)] *= 1 - p_wins
        for k, present in self.filters.items():
            delays[k] = present.delay
        p_absent[self.log_odds == np.inf] = 0

        residuals = np.full(self.n_samples, np.nan)
        residuals[self.rows] = self._residuals()
        return Parents(1 - p_absent, delays, residuals / np.nanstd(residuals))

    def squared_residuals(self) -> Array:
        """Return the squared prediction errors, scaled to a mean of one."""
        squares = self._residuals() ** 2
        return squares / (squares.mean() + 1e-300)

    def allow_for_bursts(self, squares: Array, variances: Array) -> None:
        """Weigh each row by the noise's local variance, and temper the likelihood.

        Noise that comes in bursts also shows that the model is only rough. So the likelihood is
        tempered by Box's correction for kurtosis, 2 / var(e²), but by no more than half, since the
        weights do a part of that work. ``squares`` are the `squared_residuals`, and ``variances``
        their `_local_variances`.
        """
        # A single large error is weighed down further, as by Student's t with 4 degrees of freedom.
        freedom = 4.0
        variances = variances * np.maximum((freedom + squares / variances) / (freedom + 1), 1)
        self._set_weights(variances.mean() ** 0.5 / np.sqrt(variances))
        self._tempering = float(np.clip(2 / squares.var(), 0.5, 1))

    def candidates(self, without: int | None = None) -> dict[int, _Filter]:
        """Return the filter of each signal that could be added, once ``without`` is dropped."""
        allowed = np.flatnonzero(self.log_odds > -np.inf).tolist()
        outside = [k for k in allowed if k == without or k not in self.filters]
        return self._fit_each(outside, without) if outside else {}

    def lags(self, k: int, first: int = 1) -> Array:
        """Return Φ_kᵀ, with a row for each lag of signal k from ``first`` to the depth.

        The samples are weighted, and the constant is projected out.
        """
        weights = self._weights
        weighted = self._windows[k, self.rows - self.depth, first:].T * weights
        return weighted - np.outer(weighted @ weights, weights / (weights @ weights))

    def _posterior_log_odds(self, k: int, fitted: _Filter) -> float:
        """Return the log odds that signal k, with this filter, is a parent."""
        return fitted.log_factor + self.log_odds[k]

    def _best(self, candidates: dict[int, _Filter]) -> int | None:
        """Return the likeliest of these signals, or None if each is better left out."""
        scores = {k: self._posterior_log_odds(k, fitted) for k, fitted in candidates.items()}
        if not scores:
            return None
        best = max(scores, key=lambda k: scores[k])
        return best if scores[best] > 0 else None

    def _refit_or_drop(self) -> None:
        """Refit each filter given the others, and drop the parents that are no longer likely."""
        for k in list(self.filters):
            refitted = self._fit_each([k], without=k)[k]
            if k == self.node or self._posterior_log_odds(k, refitted) > 0:
                self.filters[k] = refitted
            else:
                del self.filters[k]

    def _rivals(self) -> dict[int, dict[int, _Filter]]:
        """Return, for each parent, the filter of every signal that could take its place.

        The node's own past and the parents that the user stated as present cannot be replaced.
        """
        uncertain = [k for k in self.filters if k != self.node and self.log_odds[k] < np.inf]
        return {parent: self.candidates(without=parent) for parent in uncertain}

    def _exchange(self, rivals: dict[int, dict[int, _Filter]]) -> bool:
        """Replace the first parent that has a better rival, and return whether there was one."""
        for parent, candidates in rivals.items():
            best = self._best(candidates)
            if best is None:
                continue
            # The margin keeps two signals that are about as good from taking turns for ever.
            if candidates[best].log_factor > candidates[parent].log_factor + 0.5:
                del self.filters[parent]
                self.filters[best] = candidates[best]
                return True
        return False

    def _set_weights(self, weights: Array) -> None:
        """Give the rows these weights, and compute Φ_kᵀΦ_k and Φ_kᵀy for every signal anew."""
        self._weights = weights
        self.y = self.lags(self.node, first=0)[0]
        self._cross_grams: dict[int, Array] = {}
        self._phi_phi = np.empty((self.n_signals, self.depth, self.depth))
        self._phi_y = np.empty((self.n_signals, self.depth))
        for k in range(self.n_signals):
            lags = self.lags(k)
            self._phi_phi[k] = lags @ lags.T
            self._phi_y[k] = lags @ self.y

    def _cross_gram(self, k: int) -> Array:
        """Return Φ_jᵀΦ_k for every signal j, as (n_signals, depth, depth)."""
        if k not in self._cross_grams:
            phi = self.lags(k).T
            self._cross_grams[k] = np.array([self.lags(j) @ phi for j in range(self.n_signals)])
        return self._cross_grams[k]

    def _normal_equations(self, without: int | None) -> tuple[Array, Array, Array]:
        """Return the lower Cholesky factor of I + XᵀX, Φ_jᵀX for every signal j, and Xᵀy.

        X = [Φ_k L_k] holds the regressors of the current filters, where K_k = L_k L_kᵀ, so that
        their coefficients have the prior N(0, σ² I). The signal ``without`` is left out of X.
        """
        roots = {k: present.root for k, present in self.filters.items() if k != without}
        if not roots:
            return np.eye(0), np.zeros((self.n_signals, self.depth, 0)), np.zeros(0)
        phi_x = np.concatenate([self._cross_gram(k) @ root for k, root in roots.items()], axis=2)
        precision = np.vstack([root.T @ phi_x[k] for k, root in roots.items()])
        precision += np.diag(1 + 1e-13 * precision.diagonal())  # a huge XᵀX would round I away
        x_y = np.concatenate([self._phi_y[k] @ root for k, root in roots.items()])
        return cholesky(precision, lower=True, check_finite=False), phi_x, x_y

    def _residuals(self) -> Array:
        """Return the prediction errors of the filters' posterior mean, y − X (I + XᵀX)⁻¹ Xᵀy."""
        lower, _, x_y = self._normal_equations(without=None)
        coefficients = np.linalg.solve(lower.T, np.linalg.solve(lower, x_y))
        regressors = [present.root.T @ self.lags(k) for k, present in self.filters.items()]
        return self.y - coefficients @ np.vstack(regressors)

    def _unexplained(self, signals: list[int], without: int | None) -> tuple[Array, Array, float]:
        """Return ΦᵀC⁻¹Φ and ΦᵀC⁻¹y for each of these signals, and yᵀC⁻¹y.

        C = I + X Xᵀ is the covariance of y under the current filters, less the one ``without``.
        By Woodbury's identity, C⁻¹ = I − X (I + XᵀX)⁻¹ Xᵀ.
        """
        lower, phi_x, x_y = self._normal_equations(without)
        inverse = solve_triangular(lower, np.eye(len(lower)), lower=True) if len(lower) else lower
        white_phi = phi_x[signals] @ inverse.T
        white_y = inverse @ x_y
        phi_phi = self._phi_phi[signals] - white_phi @ white_phi.transpose(0, 2, 1)
        phi_y = self._phi_y[signals] - white_phi @ white_y
        return phi_phi, phi_y, self.y @ self.y - white_y @ white_y

    def _grid_log_factors(self, signals: list[int], without: int | None) -> tuple[Array, Array]:
        """Return the log Bayes factor of adding each signal with each kernel s L Lᵀ, and its s.

        Both have the shape (n_signals, n_shapes, n_strengths). With LᵀΦᵀC⁻¹ΦL = V diag(λ) Vᵀ and
        p = VᵀLᵀΦᵀC⁻¹y, one eigendecomposition gives the factor at every scale s:

            −½ Σ log(1 + s λ) − ½ n log(1 − s Σ p² / (1 + s λ) / yᵀC⁻¹y).
        """
        phi_phi, phi_y, misfit = self._unexplained(signals, without)
        least_misfit = 1e-12 * (self.y @ self.y)  # anything less is rounding
        misfit = max(misfit, least_misfit)
        n = len(self.rows) - 1  # the constant takes one degree of freedom

        roots = self.grid.roots
        eigenvalues, axes = np.linalg.eigh(roots.transpose(0, 2, 1) @ phi_phi[:, None] @ roots)
        eigenvalues = eigenvalues.clip(0)
        projections = ((phi_y[:, None, None] @ roots) @ axes)[:, :, 0]

        # A strength is relative to what the other filters leave of the signal, which is Σ λ.
        scales = _STRENGTHS * n / (eigenvalues.sum(axis=2, keepdims=True) + 1e-9 * n)
        inflation = 1 + scales[..., None] * eigenvalues[:, :, None]
        explained = scales * (projections[:, :, None] ** 2 / inflation).sum(axis=3)
        misfit_ratio = np.maximum(1 - explained / misfit, least_misfit / misfit)
        log_determinant = np.log(inflation).sum(axis=3)
        return -(log_determinant + self._tempering * n * np.log(misfit_ratio)) / 2, scales

    def _fit_each(self, signals: list[int], without: int | None) -> dict[int, _Filter]:
        """Return the filter that each of these signals would get if it alone were added.

        It is added to the current filters, less that of the signal ``without``. Its Bayes factor
        and its kernel are averages over the grid of shapes and strengths.
        """
        log_joint, scales = self._grid_log_factors(signals, without)
        log_joint += self.grid.log_priors[:, None] + _STRENGTH_LOG_PRIORS
        log_factors = logsumexp(log_joint, axis=(1, 2))
        fitted = {}
        for i, k in enumerate(signals):
            posterior = np.exp(log_joint[i] - log_factors[i])  # by shape and strength
            delay = np.bincount(self.grid.delays, posterior.sum(axis=1)).argmax()
            root = _root_of_sum(self.grid.roots, (posterior * scales[i]).sum(axis=1))
            fitted[k] = _Filter(root, int(delay), float(log_factors[i]))
        return fitted


def _root_of_sum(roots: Array, weights: Array) -> Array:
    """Return L with L Lᵀ = Σ weights[i] roots[i] roots[i]ᵀ, less its negligible directions."""
    weighted = roots * np.sqrt(weights)[:, None, None]
    columns = np.hstack(list(weighted))
    eigenvalues, axes = np.linalg.eigh(columns @ columns.T)
    is_kept = eigenvalues > 1e-6 * eigenvalues[-1]
    return (axes * np.sqrt(eigenvalues.clip(0)))[:, is_kept]


def _local_variances(squares: Array) -> Array | None:
    """Return the noise's variance at each row if it comes in bursts, and None if it is even.

    ``squares`` are the squared errors, with a mean of one. A row's variance is taken to be a blend
    of one and the mean square of its neighbours. The likeliest window and blend are chosen, if they
    beat a constant variance by 10 in log likelihood.
    """
    constant_likelihood = -len(squares) / 2
    best_likelihood = constant_likelihood + 10.0
    best = None
    for width in (5, 11, 31, 101):
        window_sum = width * uniform_filter1d(squares, width, mode="reflect")
        neighbours = ((window_sum - squares) / (width - 1)).clip(0)
        for share in (0.5, 0.8, 0.95, 0.99):
            variances = share * neighbours + 1 - share
            misfits = np.minimum(squares / variances, 9)  # no error counts for more than 3 σ
            likelihood = -(np.log(variances) + misfits).sum() / 2
            if likelihood > best_likelihood:
                best_likelihood = likelihood
                best = variances
    return best


@lru_cache(maxsize=4)
def _kernel_grid(depth: int) -> _KernelGrid:
    """Return the kernels for filters of this many lags.

    Only those with a delay of up to three samples may oscillate. The prior of a delay falls as
    1 / (delay + 1), and a kernel that does not oscillate counts twice.
    """
    longest_delay = max(0.8 * depth, 1)  # leaves some lags for the response
    roots = []
    delays = []
    priors = []
    for delay in _DELAYS:
        if delay > longest_delay:
            break
        frequencies = _FREQUENCIES if delay <= 3 else (0.0,)
        for (decay, correlation), frequency in product(_DECAYS, frequencies):
            roots.append(_kernel_root(depth, delay, decay, correlation, frequency))
            delays.append(delay)
            weight = 2 if frequency == 0 else 1
            total_weight = len(frequencies) + 1  # of all the frequencies at this delay
            priors.append(weight / (delay + 1) / total_weight)
    return _KernelGrid(np.array(roots), np.array(delays), np.log(np.divide(priors, sum(priors))))


def _kernel_root(
    depth: int, delay: int, decay: float, correlation: float, frequency: float
) -> Array:
    """Return a low-rank root, scaled to unit trace, of a delayed and oscillating DC kernel.

    DC stands for diagonal/correlated. The kernel is zero before the delay, and with i and j counted
    from there it is

        K[i, j] = decay^((i + j) / 2) · correlation^|i − j| · cos(frequency (i − j)).
    """
    lags = np.arange(1, depth + 1)
    envelope = np.where(lags >= delay, decay ** ((lags - delay) / 2), 0)
    distance = np.abs(lags[:, None] - lags)
    kernel = np.outer(envelope, envelope) * correlation**distance * np.cos(frequency * distance)
    eigenvalues, axes = np.linalg.eigh(kernel)  # in rising order
    root = (axes * np.sqrt(eigenvalues.clip(0)))[:, -_RANK:]
    return root / np.linalg.norm(root)
