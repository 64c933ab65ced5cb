"""The package's PyTensor operations: their derivatives, and their versions for other compilers."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import lfilter

from bayes_netid.bayes.filtering import stable_twin
from bayes_netid.bayes.primitives import linear_filter, matrix_exponential
from bayes_netid.support import compat
from tests.systems import gradient, in_another_process

RNG = np.random.default_rng(0)
UNSTABLE = np.poly([1.25 * np.exp(1j), 1.25 * np.exp(-1j), 0.5]).real
MIRRORED = np.poly([0.8 * np.exp(1j), 0.8 * np.exp(-1j), 0.5]).real

#: A function of a vector in PyTensor, the same in SciPy, and a place to try them.
CASES = {
    "filter": (
        lambda x: linear_filter(x[:9], 1 + x[9:12] ** 2, x[12:].reshape((2, 7))),
        lambda x: lfilter(x[:9], 1 + x[9:12] ** 2, x[12:].reshape(2, 7)),
        0.3 * RNG.standard_normal(26),
    ),
    "exponential": (
        lambda x: matrix_exponential(x.reshape((2, 2))),
        lambda x: expm(x.reshape(2, 2)),
        np.array([-1.0, 1.0, 0.0, -1.0]),  # with a repeated eigenvalue
    ),
    "stable twin": (
        lambda x: stable_twin(pt.concatenate([np.ones(1), x]), 3, 0.01),
        lambda x: MIRRORED,
        UNSTABLE[1:],
    ),
}


def with_derivatives(name, mode=None):
    """Compile the values, and the gradient of a number made of them, and a Hessian product."""
    in_pytensor, _, place = CASES[name]
    x = pt.tensor(shape=place.shape, dtype="float64")
    values = in_pytensor(x)
    total = pt.sin(values).sum()
    slopes = pt.grad(total, x)
    bends = pt.grad(slopes @ np.cos(np.arange(len(place))), x)
    return pytensor.function([x], [values, total, slopes, bends], mode=mode)


@pytest.mark.parametrize("name", CASES)
def test_the_values_and_two_derivatives_are_right(name):
    _, in_scipy, place = CASES[name]
    with compat.interpreted():
        function = with_derivatives(name)
    values, _, slopes, bends = function(place)
    direction = np.cos(np.arange(len(place)))
    assert_allclose(values, in_scipy(place), atol=1e-12)
    assert_allclose(slopes, gradient(lambda x: function(x)[1], place), atol=1e-6)
    assert_allclose(bends, gradient(lambda x: function(x)[2] @ direction, place), atol=1e-5)


def values_and_gradients_in_jax():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    found = {}
    for name, (in_pytensor, _, place) in CASES.items():
        x = pt.tensor(shape=place.shape, dtype="float64")
        in_jax = get_jaxified_graph([x], [pt.sin(in_pytensor(x)).sum()])
        found[name] = np.hstack(jax.value_and_grad(lambda x, f=in_jax: f(x)[0])(place))
    return found


@pytest.mark.statistical
def test_jax_computes_and_differentiates_them():
    for name, found in in_another_process(values_and_gradients_in_jax).items():
        *_, place = CASES[name]
        with compat.interpreted():
            _, total, slopes, _ = with_derivatives(name)(place)
        assert_allclose(found, np.hstack([total, slopes]), atol=1e-9, err_msg=name)


@pytest.mark.statistical
@pytest.mark.parametrize("name", CASES)
def test_numba_computes_them(name):
    in_pytensor, in_scipy, place = CASES[name]
    x = pt.tensor(shape=place.shape, dtype="float64")
    assert_allclose(in_pytensor(x).eval({x: place}, mode="NUMBA"), in_scipy(place), atol=1e-12)
