"""The search among structures: its score, its starts, and records that mislead a greedy one."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.choice.score import LOG_ODDS
from bayes_netid.core.systems.frequency_response import FrequencyResponse, rational_fits
from benchmarks import everyday, everyday_records
from benchmarks.common import quietly
from tests.systems import ROOT, SISO, notes, two_inputs

LEVEL = {"process": bn.Process(1), "integrator": True}


def fit(data, **options):
    return quietly(bn.MISO(data, **SISO | options).fit, progressbar=False)


def held(numerator, denominator, dead_time=0):
    b, a, _ = signal.cont2discrete((numerator, denominator), 1)
    return np.append(np.zeros(dead_time), b[0]), a


def level_under_pi(seed=0, n=1500):
    """0.03 exp(−4 s) / (s (1 + 8 s)), with setpoint steps and a wandering outflow."""
    rng = np.random.default_rng(seed)
    setpoint = rng.uniform(-3, 3, n // 250).repeat(250)
    outflow = np.cumsum(lfilter([0.001], [1, -0.99], rng.standard_normal(n)))
    disturbance = outflow + 0.05 * rng.standard_normal(n)
    (b, a), controller = held([0.03], [8, 1, 0], 4), [1.01, -1]
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), np.convolve(b, controller))
    u = lfilter(np.convolve(controller, a), loop, setpoint - disturbance)
    return {"u": 40 + u, "y": 60 + lfilter(b, a, u) + disturbance}


def test_the_manual_has_the_table_of_priors():
    page = (ROOT / "docs" / "algorithms.md").read_text("utf-8")
    table = page.partition("| Log prior odds |")[2].partition("\n\n")[0]
    printed = re.findall(r"\| ([−+\d.]+) \|$", table, re.MULTILINE)
    odds = [float(text.replace("−", "-")) for text in printed]
    assert_allclose(odds, [value for value in LOG_ODDS.values() if value], atol=0.005)


def test_a_reduction_recovers_a_known_ratio():
    b, f, angles = [0.3, -0.1], np.poly([0.95, 0.6]), np.geomspace(0.01, 3, 80)
    values = signal.freqz([0, 0, 0, *b], f, angles)[1]
    response = FrequencyResponse(angles, values, 1e-6 * np.abs(values), 1.0, 50)
    found_b, found_f = rational_fits(response, 2, 2, 3)[0]
    assert_allclose([*found_b, *found_f], [*b, *f], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"target": None}, {"process": bn.Process(1)}])
def test_a_ramp_is_a_trend_and_no_pole(options):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(50).repeat(8)
    y = lfilter([0, 0.3], [1, -0.85], u) + np.arange(400) / 150 + 0.05 * rng.standard_normal(400)
    result = fit({"u": u, "y": y}, **options)
    assert result.structure["settings"]["trend"] in ("linear", "warm-up")
    assert result.static_gain() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("first_row", [0, 130])
def test_a_staircase_that_does_not_begin_in_equilibrium(first_row):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 100, 12).repeat(45)
    y = 23 + lfilter(*held([0.7], [60, 1], 3), u) + 0.1 * rng.standard_normal(len(u))
    result = fit(pd.DataFrame({"u": u, "y": y})[first_row:], process=bn.Process(1))
    assert_allclose(result.theta, [0.7, 60, 3], rtol=0.03, atol=0.02)


def test_a_level_under_pi_control():
    assert_allclose(fit(level_under_pi(), **LEVEL).theta, [0.03, 8, 4], rtol=0.3)


@pytest.mark.parametrize("upper", [30, 2])
def test_a_bound_on_the_dead_time_holds_even_if_it_excludes_the_optimum(upper):
    miso = bn.MISO(level_under_pi(), **SISO, **LEVEL)
    result = quietly(miso.fit, priors={"dead_time": pm.Uniform.dist(0, upper)}, progressbar=False)
    assert 0 <= result.theta[2] <= upper
    assert result.theta[0] == pytest.approx(0.03, rel=0.3)


def test_a_sharp_resonance():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(4000)
    y = lfilter(*held([0.15**2], [1, 2 * 0.01 * 0.15, 0.15**2]), u)[3000:]
    data = {"u": u[3000:], "y": y + 0.05 * y.std() * rng.standard_normal(1000)}
    result = fit(data, process=bn.Process(2, underdamped=True))
    assert_allclose(result.theta[:3], [1, 0.15, 0.01], rtol=0.1)


def test_the_noise_of_a_short_record_with_many_inputs_does_not_vanish():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((140, 7)), columns=list("uabcdef"))
    y = lfilter([0, 1], [1, -0.6], data @ np.append(0.8, rng.standard_normal(6)))
    result = fit(data.assign(y=y + 0.3 * rng.standard_normal(140)), inputs=list(data))
    assert result.noise_variance == pytest.approx(0.09, rel=0.6)
    assert result.static_gain() == pytest.approx(2, rel=0.3)


def test_a_sensor_that_is_clipped_in_most_rows_gives_no_exact_fit():
    u = np.repeat([0.0, 1], [15, 285])
    y = lfilter([0, 0.06], [1, -0.97], u) + 0.02 * np.random.default_rng(0).standard_normal(300)
    result = fit({"u": u, "y": y.clip(max=1.7)}, process=bn.Process(1))
    assert result.theta[0] == pytest.approx(1.7, rel=0.2)
    assert result.noise_variance > 0.01**2
    assert "clipped" in " ".join(result.notes)


def test_an_exact_response_to_one_sine_gets_a_warning_and_no_error():
    u = 5 * np.sin(0.03 * np.arange(600))
    assert notes({"u": u, "y": lfilter(*held([0.1, 0], [1, 0.08, 0.015]), u)}, **SISO)


@pytest.mark.parametrize("integral", [0, 0.05])
def test_a_loop_at_one_setpoint_shows_only_its_controller(integral):
    rng, n = np.random.default_rng(0), 1200
    load = lfilter([0.3], [1, -0.97], rng.standard_normal(n))
    (b, a), controller = held([1.5], [20, 1], 2), [1.5 + integral, -1.5]
    disturbance = lfilter(b, a, load) + 0.05 * rng.standard_normal(n)
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), np.convolve(b, controller))
    u = -lfilter(np.convolve(controller, a), loop, disturbance)
    data = {"u": u.round(3), "y": (lfilter(b, a, u) + disturbance).round(3)}
    assert "shows the controller and not the plant" in notes(data, **SISO, process=bn.Process(1))


def test_a_form_that_is_too_simple_is_not_returned_in_silence():
    """A recycle brings a third of the output back after 25 samples."""
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1], 120).repeat(8)
    y = lfilter([0, 0.3], [1, -0.7, *[0] * 23, -0.1], u) + 0.01 * rng.standard_normal(len(u))
    said = notes({"u": u, "y": y}, **SISO, process=bn.Process(1))
    gain = re.search(r"too simple.*static gain of ([\d.]+\d)", said)
    assert float(gain[1]) == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize("target", ["x", None])
def test_units_signs_and_the_order_of_the_inputs_change_no_structure(target):
    data = two_inputs(delay=5, smooth=0.8)
    data["y"] += np.arange(len(data)) / 50
    plain = quietly(bn.MISO(data, output="y", inputs=["x", "w"], target=target).fit)
    scaled = data * [-300, 0.002, -7]
    other = quietly(bn.MISO(scaled, output="y", inputs=["w", "x"], target=target).fit)
    assert other.structure == plain.structure
    assert other.static_gain("x") == pytest.approx(plain.static_gain("x") * -300 / 0.002, rel=0.01)


def test_a_result_states_its_lack_of_a_trend_too():
    first = bn.MISO(two_inputs(), output="y", inputs=["x", "w"]).fit()
    drifting = two_inputs(seed=1).eval("y = y + index / 50")
    second = quietly(bn.MISO(drifting, output="y", inputs=["x", "w"], **first.structure).fit)
    assert second.structure["settings"]["trend"] == "none"


@pytest.mark.statistical
def test_everyday_records_are_seldom_wrong_and_mostly_covered():
    records = [everyday_records.everyday(seed)[0] for seed in range(50_000, 50_020)]
    runs = pd.DataFrame(quietly(everyday.judged, r, c) for r in records for c in everyday.CALLS)
    assert (runs["error"] > everyday.WRONG).mean() < 0.15
    assert runs["covered"].mean() > 0.7
