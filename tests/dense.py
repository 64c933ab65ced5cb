"""The model and Algorithm 1 with dense N×N matrices, straight from the paper's equations.

Nothing here comes from the package. `eta` is (theta, scales, decays, noise variance).
"""

import numpy as np
from scipy.linalg import block_diag, toeplitz
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.stats import multivariate_normal


def delays(signal, n, first=1):
    """The Toeplitz matrix of delays first..first+n-1, from rest."""
    column = np.concatenate([np.zeros(first), signal])[: len(signal)]
    return toeplitz(column, np.zeros(n)) if n else np.empty((len(signal), 0))


def kernel(name, n, scale, decay, correlation=None):
    x, y = np.meshgrid(np.arange(1, n + 1), np.arange(1, n + 1))
    top = np.maximum(x, y)
    if name == "tc":
        return scale * decay**top
    if name == "dc":
        return scale * decay ** ((x + y) / 2) * correlation ** np.abs(x - y)
    return scale * (decay ** (x + y + top) / 2 - decay ** (3 * top) / 6)


def regression(y, x, others, theta, nb, length, output_error=False):
    """Return u = w_j - W_ji g_ji and the paper's W. With x = None there is no target."""
    u = y
    if x is not None:
        f = np.append(1, theta[nb:])
        u = y - np.hstack([delays(x, nb), -delays(y, len(f) - 1)]) @ theta
        if output_error:
            twin = np.poly([1 / np.conj(p) if abs(p) > 1 else p for p in np.roots(f)]).real
            u, others = lfilter([1], twin, u), [lfilter(f, twin, w) for w in others]
    return u, np.hstack([delays(signal, length) for signal in [u, *others]])


def prior(length, scales, decays, name="tc", correlations=None):
    correlations = scales if correlations is None else correlations
    hypers = zip(scales, decays, correlations, strict=True)
    return block_diag(*(kernel(name, length, *hyper) for hyper in hypers))


def log_evidence(u, w, k, noise):
    return multivariate_normal(cov=noise * np.eye(len(u)) + w @ k @ w.T).logpdf(u)


def conditional(u, w, k, noise):
    gain = np.linalg.solve(noise * np.eye(len(u)) + w @ k @ w.T, w @ k).T
    return gain @ u, k - gain @ w @ k


def em_iteration(y, x, others, eta, nb, length):
    theta, scales, decays, noise = eta
    u, w = regression(y, x, others, theta, nb, length)
    mean, covariance = conditional(u, w, prior(length, scales, decays), noise)
    moment = covariance + np.outer(mean, mean)

    # Theorem 1
    hypers = []
    for first in range(0, len(mean), length):
        block = moment[first : first + length, first : first + length]

        def trace(decay, block=block):
            return np.trace(np.linalg.solve(kernel("tc", length, 1, decay), block))

        def q_beta(decay, trace=trace):
            size = np.linalg.slogdet(kernel("tc", length, 1, decay))[1]
            return size + length * np.log(abs(trace(decay)))

        options = {"xatol": 1e-12}
        decay = minimize_scalar(q_beta, bounds=(0.05, 0.999), options=options).x
        hypers.append((trace(decay) / length, decay))

    # Theorem 2: the bracket of Q_0 is quadratic in theta, so a few of its values determine it.
    def bracket(theta):
        u, w = regression(y, x, others, theta, nb, length)
        return u @ u - 2 * u @ w @ mean + np.sum(w.T @ w * moment)

    if len(theta):
        axes = np.eye(len(theta))
        linear = np.array([bracket(a) - bracket(-a) for a in axes]) / 2
        quadratic = [
            [bracket(a + b) - bracket(a) - bracket(b) + bracket(0 * a) for a in axes] for b in axes
        ]
        theta = -np.linalg.solve(quadratic, linear)

    # Theorem 3
    return theta, *np.transpose(hypers), bracket(theta) / len(y)
