"""`StableSpline`, and the prior under which the target is stable."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import ks_2samp

import bayes_netid as bn
from bayes_netid.bayes.stable_prior import Reflections
from bayes_netid.bayes.stable_spline import unwhitened
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests import dense
from tests.systems import SISO, gradient, stated, two_inputs

STABLE = {"theta": "stable"}
DATA = two_inputs(n=200)


@pytest.fixture(autouse=True)
def without_compiler():
    with compat.interpreted():
        yield


@pytest.mark.parametrize(("kernel", "correlation"), [("tc", None), ("dc", -0.4), ("ss", None)])
def test_the_covariance_is_the_papers_and_the_models(kernel, correlation):
    expected = dense.kernel(kernel, 6, 2.0, 0.7, correlation)
    prior = bn.StableSpline(2, 0.7, kernel=kernel, correlation=correlation)
    lags = np.arange(1, 7)[:, None]
    assert_allclose(prior(lags).eval(), expected)
    assert_allclose(prior(lags, diag=True).eval(), expected.diagonal())
    assert_allclose((prior + prior)(lags, lags[:2]).eval(), 2 * expected[:, :2])

    hyper = [pt.as_tensor(np.full(6, value)) for value in (2.0, 0.7, correlation or 0.0)]
    columns = unwhitened(kernel, np.eye(6), (6, 6), *hyper).eval()
    assert_allclose(columns.T @ columns, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"decay": 1.5}, "decay must lie between 0 and 1"),
        ({"scale": -1}, "scale must lie"),
        ({"scale": [1, 2]}, "must be a scalar"),
        ({"kernel": "dc"}, "needs a correlation"),
        ({"correlation": 0.5}, "Only kernel='dc'"),
    ],
)
def test_a_wrong_covariance_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bn.StableSpline(**{"scale": 1, "decay": 0.5} | arguments)


def test_the_stable_prior_is_uniform_among_stable_polynomials():
    miso = bn.MISO(DATA, **stated(1, 3, length=4))
    drawn = miso.sample_prior(1000, seed=0, priors=STABLE)["prior"]["theta"].values[0, :, 1:]
    box = np.random.default_rng(0).uniform([-3, -3, -1], [3, 3, 1], (15_000, 3))
    is_stable = np.array([np.abs(np.roots([1, *f])).max() < 1 for f in box])
    assert all(np.abs(np.roots([1, *f])).max() < 1 for f in drawn)
    for ours, rejected in zip(drawn.T, box[is_stable].T, strict=True):
        assert ks_2samp(ours, rejected).pvalue > 1e-3

    default, stable = (miso.to_pymc(True, priors)["theta"] for priors in (None, STABLE))
    of_b = pm.logp(default, np.zeros(4))[0].eval()
    volume = 16 / 3  # Fam (1989)
    assert pm.logp(stable, np.zeros(4)).eval() == pytest.approx(of_b - np.log(volume))
    assert pm.logp(stable, np.array([0, 0, 0, 1.1])).eval() == -np.inf


@pytest.mark.parametrize("integrator", [False, True])
def test_its_transform_has_the_right_jacobian(integrator):
    transform, free = Reflections(2, 4, integrator), pt.vector()
    place = np.random.default_rng(0).standard_normal(6)
    theta = transform.backward(free)
    slopes = gradient(lambda x: theta.eval({free: x}), place)
    found = transform.log_jac_det(free).eval({free: place})
    assert found == pytest.approx(np.linalg.slogdet(slopes)[1])
    assert_allclose(transform.forward(theta).eval({free: place}), place)


def test_it_leaves_a_stable_fit_alone_and_keeps_an_unstable_one_inside():
    miso = bn.MISO(DATA, **stated(2, 1, length=6))
    assert_allclose(miso.fit(priors=STABLE).theta, miso.fit().theta, atol=0.02)

    data = bn.Network.example("case2").simulate(300, seed=0)
    unstable = bn.MISO(data, output="w3", inputs=["w1", "w2", "w4"], target="w1", nb=2, nf=2)
    assert np.abs(quietly(unstable.fit).poles).max() > 1
    assert np.abs(quietly(unstable.fit, priors=STABLE).poles).max() <= 1


def test_it_meets_an_integrator_a_process_and_a_misspelling():
    integrating = bn.MISO(DATA, **stated(1, 3, length=4, integrator=True))
    for theta in integrating.sample_prior(20, seed=0, priors=STABLE)["prior"]["theta"].values[0]:
        *inner, largest = np.sort(np.abs(np.roots([1, *theta[1:]])))
        assert largest == pytest.approx(1)
        assert max(inner) < 1

    process = bn.MISO(DATA, **stated(None, None, length=4, process=bn.Process(1)))
    assert_allclose(quietly(process.fit, priors=STABLE).theta, quietly(process.fit).theta)
    with pytest.raises(ValueError, match="'stable'"):
        process.fit(priors={"theta": "stabel"})


@pytest.mark.statistical
def test_a_posterior_that_reaches_the_limit_of_stability_is_sampled_without_divergences():
    u, e = np.random.default_rng(0).standard_normal((2, 150))
    data = {"u": u, "y": lfilter([0, 0.1], [1, -0.998], u) + 0.3 * e}
    white = {"settings": {"noise": "white"}, "transient": False, "offset": False}
    miso = bn.MISO(data, **SISO, nb=1, nf=1, delay=1, **white)
    posterior = quietly(miso.sample, 500, chains=2, cores=1, seed=0, progressbar=False)
    assert posterior.divergences == 0

    # The same posterior of the pole, by a sum over a grid. The priors are flat at this scale.
    equation, table = miso._analysis.equation, posterior.table()
    gains = table["estimate"]["b1"] + table["sd"]["b1"] * np.linspace(-4, 4, 13)
    variances = posterior.noise_variance * np.exp(np.linspace(-0.45, 0.45, 7))
    poles = 1 - np.arange(0.5, 60) * 6 * table["sd"]["f1"] / 60
    evidence = Evidence(equation.problem, 0, slopes=False)

    def log_evidence(pole, gain, variance):
        theta = np.array([gain, -pole])
        eta = replace(posterior.parameters, theta=theta, noise_variance=variance)
        return evidence(equation.to_point(eta)).value

    grid = np.vectorize(log_evidence)(*np.ix_(poles, gains, variances))
    weights = softmax(grid).sum(axis=(1, 2))
    assert weights[0] > 0.02 * weights.max()  # so the limit matters
    assert weights @ poles == pytest.approx(-posterior.theta[1], abs=0.15 * table["sd"]["f1"])
