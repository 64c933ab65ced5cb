"""Exports at very small and very large gains, and plots of very sharp resonances."""

import warnings

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import freqz, lfilter

import bayes_netid as bn
from benchmarks.common import quietly
from tests.systems import SISO


def two_lags(gain):
    """Two lags and a dead time under steps, sampled every ten minutes, with the output scaled."""
    u, e = np.random.default_rng(0).standard_normal((2, 400))
    u = u[np.arange(400) // 20]
    y = lfilter([0, 0, 0, 0.01, 0.01], np.poly([0.9, 0.8]), u) + 0.01 * e
    return pd.DataFrame({"u": u, "y": gain * y}, pd.date_range("2025", periods=400, freq="10min"))


@pytest.mark.parametrize("gain", [1e-12, 1e-6, 1e-2, 1, 1e9])
def test_the_continuous_export_simulates_as_the_fit_does_or_says_why_not(gain):
    data = two_lags(gain)
    result = quietly(bn.MISO(data, **SISO, process=bn.Process(2)).fit)
    expected = result.step_response(100)
    for unit, dt in (("s", 600), ("min", 10), ("h", 1 / 6)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            system = result.to_control(continuous=True, time_unit=unit)
        said = " ".join(str(warning.message) for warning in caught)
        if unit == "h":
            assert not said
        assert control.dcgain(system) == pytest.approx(result.static_gain(), rel=1e-9)
        if not said or "instead" in said:
            found = control.step_response(system, dt * np.arange(100)).outputs
            assert_allclose(found, expected, atol=(0.02 if said else 0.002) * gain)

    plant = bn.MIMO(data, outputs=["y"], inputs=["u"], process=bn.Process(2))
    system = quietly(plant.fit).to_control(continuous=True)
    found = control.step_response(system, 600 * np.arange(100)).outputs
    assert_allclose(found, expected, atol=0.002 * gain)


def test_a_plants_outputs_may_differ_hugely_in_size():
    data = two_lags(1e-9).assign(z=two_lags(1e9)["y"])
    plant = quietly(bn.MIMO(data, outputs=["y", "z"], inputs=["u"], process=bn.Process(2)).fit)
    found = control.step_response(plant.to_control(continuous=True), 600 * np.arange(100)).outputs
    expected = plant.step_response(100).to_numpy().T
    assert_allclose(found[:, 0, 20:], expected[:, 20:], rtol=1e-3)


def resonance(angle, damping):
    """The denominator of a pair of poles at this angle, in radians per sample."""
    pole = np.exp(angle * (1j - damping))
    return np.poly([pole, pole.conj()])


def drawn_peak(axis, angle):
    """The highest gain that the estimate's line shows within 10% of a frequency."""
    line = next(line for line in axis.lines if len(line.get_xdata()) > 100)
    omega, gain = map(np.asarray, line.get_data())
    return gain[np.abs(omega / angle - 1) < 0.1].max()


def true_peak(top, bottom, angle):
    """The highest gain of a transfer function within 10% of a frequency, in dB."""
    _, response = freqz(top, bottom, angle * np.linspace(0.9, 1.1, 200_001))
    return 20 * np.log10(np.abs(response).max())


def test_a_bode_plot_shows_the_top_of_each_resonance():
    bottom = np.convolve(resonance(0.41, 0.002), resonance(1.7, 0.0005))
    u, e = np.random.default_rng(0).standard_normal((2, 2000))
    data = {"u": u, "y": lfilter([0, 1], bottom, u + 0.01 * e)}
    result = quietly(bn.MISO(data, **SISO, nb=1, nf=4, dt=0.5).fit)
    gain, _ = bn.plots.bode(result)
    for angle in (0.41, 1.7):
        expected = true_peak([0, result.theta[0]], [1, *result.theta[1:]], angle)
        assert drawn_peak(gain, angle / 0.5) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("angle", [0.002, 0.3, 2.9])
def test_a_networks_bode_grid_shows_the_top_of_a_resonance(angle):
    bottom = resonance(angle, 0.001)
    network = bn.Network.from_edges([("w1", "w3")]).with_module("w1", "w3", ([0, 1], bottom))
    gain = bn.plots.bode_grid(network, sources=["w1"], nodes=["w3"])[0, 0]
    assert drawn_peak(gain, angle) == pytest.approx(true_peak([0, 1], bottom, angle), abs=0.1)


@pytest.mark.parametrize("gain", [control.tf(0.1, 1), control.tf([0.2], [2], None)])
def test_a_static_gain_of_python_control_joins_any_network(case1, gain):
    assert case1.with_module("w1", "w3", gain).modules["w1", "w3"].numerator == pytest.approx([0.1])
