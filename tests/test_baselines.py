"""The classical methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import freqz

import bayes_netid as bn
from bayes_netid.baselines import box_jenkins
from bayes_netid.core.parts.segment import Segment
from benchmarks.common import case
from tests.systems import CASE, TRUE_THETA, gradient, stated, two_inputs

CASE1 = case("case1")


def test_the_jacobian_agrees_with_finite_differences():
    y, *inputs = two_inputs(n=50).to_numpy().T
    segment, orders = Segment(y, np.array(inputs), 0), ((2, 1), (1, 2), (1, 2))

    def errors(vector):
        return box_jenkins.prediction_errors(segment, *box_jenkins.unpack(vector, orders))

    vector = np.linspace(-0.4, 0.4, 9)
    slopes = box_jenkins.error_derivatives(segment, *box_jenkins.unpack(vector, orders))
    assert_allclose(slopes, gradient(errors, vector), atol=1e-6)


@pytest.mark.statistical
def test_the_direct_method_does_as_well_as_from_the_truth():
    found, reference = [], []
    for seed in range(40):
        data = CASE1.network.simulate(500, seed=seed)
        found.append(CASE1.fit_of(bn.baselines.direct(data, **CASE, **CASE1.true_orders).theta))
        reference.append(CASE1.fit_of(CASE1.reference(data)))
    assert np.median(np.subtract(found, reference)) > -0.01


def test_bic_finds_the_orders():
    data = two_inputs(n=3000, delay=2) * [1e3, 1, 1e-3]
    result = bn.baselines.direct(data, **stated(delay={"x": 2}), max_order=3, skip=30)
    assert (result.orders["w"], result.noise_orders) == ((2, 1), (1, 1))
    assert_allclose(result.theta, [1000, 500, -0.7], rtol=0.03)
    assert result.noise_variance == pytest.approx(9e4, rel=0.1)


def test_two_stage_is_consistent_in_closed_loop(case1):
    data = case1.simulate(20_000, seed=0)
    result = bn.baselines.two_stage(data, **CASE, references=["r2", "r4"], **CASE1.true_orders)
    assert_allclose(result.theta, TRUE_THETA, atol=0.15)


def test_arx_finds_an_unstable_module(case2):
    result = bn.baselines.arx(case2.simulate(20_000, seed=0), **CASE1.signals, order=30)
    omega = np.linspace(2, 3, 10)  # around the resonance, where w1 has its power
    truth = freqz(*case2.modules["w1", "w3"], omega)[1]
    assert_allclose(result.frequency_response(omega), truth, rtol=0.15)


def test_bad_arguments(data):
    with pytest.raises(ValueError, match="name in orders"):
        bn.baselines.direct(data, **CASE, orders={"w5": (1, 1)})
    with pytest.raises(ValueError, match="Too few samples"):
        bn.baselines.arx(data, **CASE1.signals, order=100)
