"""Empirical Bayes under the user's priors."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks.common import quietly
from tests.systems import CASE, stated, two_inputs


def test_a_vague_prior_changes_nothing(data, eb):
    result = bn.MISO(data, **CASE).fit(priors={"theta": pm.Normal.dist(0, 100)})
    assert_allclose(result.theta, eb.theta, atol=2e-3)
    assert_allclose(result.table()["sd"], eb.table()["sd"], rtol=0.05)
    assert "under priors on theta" in result.summary()


def test_a_gaussian_prior_combines_as_gaussians_do(tmp_path):
    miso = bn.MISO(two_inputs(n=2000), **stated(), kernel="tc")
    plain = miso.fit()
    spread = np.sqrt(plain.covariance.diagonal()) * [1, 0.3, 50]
    mean = plain.theta + spread * [1, -2, 0]
    result = miso.fit(priors={"theta": pm.Normal.dist(mean, spread)})
    covariance = np.linalg.inv(np.linalg.inv(plain.covariance) + np.diag(spread**-2))
    expected = plain.theta + covariance @ ((mean - plain.theta) / spread**2)
    errors = np.sqrt(covariance.diagonal())
    assert (np.abs(result.theta - expected) < 0.15 * errors).all()
    assert_allclose(np.sqrt(result.covariance.diagonal()), errors, rtol=0.07)
    assert result.log_evidence == pytest.approx(miso.log_evidence(result.parameters))
    result.save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc").summary() == result.summary()


@pytest.mark.statistical
def test_it_agrees_with_the_posterior_under_the_same_priors(data):
    priors = {
        "theta": lambda name, dims: pm.Normal(
            name, 0, pm.LogNormal("spread", 0, 0.2) * np.array([5, 0.02, 2, 2]), dims=dims
        ),
        "noise_variance": pm.Gamma.dist(mu=0.45, sigma=0.02),
        "kernel_decay": pm.Beta.dist(2, 4),
    }
    miso = bn.MISO(data, **CASE)
    posterior = quietly(miso.sample, 400, chains=2, seed=0, priors=priors, progressbar=False)
    table = bn.compare(miso.fit(priors=priors), posterior)
    assert table["r_hat"].max() < 1.03
    assert table["shift"].abs().max() < 0.5
    assert table["width_ratio"].between(0.8, 1.2).all()
    assert table.loc["b2", "eb_sd"] < 0.025
    assert "spread" in posterior.idata["posterior"]


def test_a_contradicted_prior_is_honoured_and_named(data):
    miso, priors = bn.MISO(data, **CASE), {"theta": pm.Uniform.dist([1.5, -5, -5, -5], 5)}
    with pytest.warns(bn.IdentificationWarning) as caught:
        result = miso.fit(priors=priors)
    assert "contradict the prior on 'theta'" in str(caught[0].message)
    assert 1.5 < result.theta[0] < 1.55
    with pytest.raises(ValueError, match="EM takes no priors"):
        miso.fit("em", priors=priors)


def test_a_prior_can_choose_between_rival_optima():
    x, e = np.random.default_rng(0).standard_normal((2, 200))
    y, flip = lfilter([0, 1], [1, 0, -0.8], x) + e, (-1) ** np.arange(200)
    data = [{"x": x, "y": y}, {"x": flip * x, "y": -flip * y}]
    model = {"target": "x", "nb": 1, "nf": 1, "length": 1, "offset": False, "transient": False}
    miso = bn.MISO(data, output="y", inputs=["x"], **model)
    for side in (-1, 1):
        result = quietly(miso.fit, priors={"theta": pm.Normal.dist([0, side], [5, 0.7])})
        assert side * result.theta[1] > 0.5
