"""Margins, drawn plants and the Nyquist plot, against python-control and known loops."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import bayes_netid as bn
from bayes_netid.core.systems import loops
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.results.estimate import fitted_of
from bayes_netid.results.loop import Loop, margins_by_row
from benchmarks import loops as study
from benchmarks.common import quietly
from tests.systems import SAVED, switching

FIGURES = list(study.FIGURES)
DT = 0.5
PLAIN = {"output": "y", "inputs": ["u"], "kernel": "tc", "trend": "none", "length": 40, "dt": DT}
S = control.tf("s")
PI = 0.6 * (1 + 1 / (5 * S))
SAMPLED_PI = control.c2d(PI, DT, "tustin")
GRID = np.union1d(np.linspace(0, np.pi, 256), np.geomspace(1e-5, np.pi, 500))


@pytest.fixture(scope="module")
def process():
    """2 exp(−1.5 s) / (1 + 5 s)."""
    return bn.MISO(switching(), process=bn.Process(1), **PLAIN).fit()


@pytest.fixture(scope="module")
def polynomials():
    return bn.MISO(switching(), nb=1, nf=1, delay=4, **PLAIN).fit()


@pytest.fixture(scope="module")
def non_parametric():
    return bn.MISO(switching(), delay=4, **PLAIN).fit()


def by_python_control(loop):
    omega = np.geomspace(1e-3, 0.9999 * np.pi, 1500) / loop.dt
    response = control.frd(loop(np.exp(1j * omega * loop.dt)), omega)
    gain, phase, distance, _, crossover, _ = control.stability_margins(response)
    return gain, phase, crossover, 1 / distance


@pytest.mark.parametrize("kind", ["process", "polynomials", "non_parametric"])
def test_each_drawn_plant_has_python_controls_margins(kind, request):
    result = request.getfixturevalue(kind)
    by_row = margins_by_row(Loop.checked(fitted_of(result), "u", SAMPLED_PI, None, None))
    plants = [result.to_control(), *result.draw_plants(4)]
    rows = [0, 1, 1001, 2001, 3001]  # the estimate, and every thousandth draw
    expected = [by_python_control(SAMPLED_PI * plant) for plant in plants]
    np.testing.assert_allclose(by_row.loc[rows, FIGURES], expected, rtol=1e-4)

    table = result.margins(SAMPLED_PI, prob=0.8)
    assert list(table.index) == [*FIGURES, "probability_stable"]
    limits = by_row[FIGURES][1:].quantile([0.1, 0.9]).T
    np.testing.assert_allclose(table.loc[FIGURES, ["lower", "upper"]], limits)
    np.testing.assert_allclose(table.loc[FIGURES, "estimate"], expected[0], rtol=1e-4)


def test_the_probability_of_stability_is_the_share_of_stable_closed_loops(process):
    at_the_limit = process.margins(SAMPLED_PI).loc["gain_margin", "estimate"] * SAMPLED_PI
    plants = process.draw_plants(200)
    radii = np.array([np.abs(control.feedback(at_the_limit * p).poles()).max() for p in plants])
    by_row = margins_by_row(Loop.checked(fitted_of(process), "u", at_the_limit, None, None))
    is_clear = np.abs(radii - 1) > 1e-4  # nearer to the circle, the grid cannot tell the side
    np.testing.assert_array_equal(by_row["stable"][1::20][is_clear], radii[is_clear] < 1)
    assert is_clear.mean() > 0.9
    assert 0.2 < process.margins(at_the_limit).loc["probability_stable", "estimate"] < 0.8
    assert process.margins(-SAMPLED_PI).loc["probability_stable", "estimate"] == 0


def test_random_sampled_loops_are_stable_exactly_where_their_roots_say():
    rng = np.random.default_rng(0)
    poles = rng.uniform(-0.9, 1.2, (300, 3))
    poles[::3, 0] = 1
    denominators = np.array([np.poly(row) for row in poles])
    numerators = 0.4 * rng.standard_normal((300, 2))
    on_grid = loops.sampled(Transfers(numerators, denominators, 2))(GRID)
    characteristic = denominators + np.pad(numerators, [(0, 0), (2, 0)])
    expected = [np.abs(np.roots(row)).max() < 1 for row in characteristic]
    assert 30 < sum(expected) < 270
    assert loops.is_stable(on_grid).tolist() == expected


@pytest.mark.parametrize(
    ("numerator", "denominator", "gain_margin"),
    [
        ([0, 0.3], [1, -1.2], 2 / 3),  # an unstable plant, which less gain would lose
        ([0, 0.5], [1, -0.5], 3),  # the phase reaches −180° only at the Nyquist frequency
        ([0.5], [1, -0.5], np.inf),
    ],
)
def test_gain_margins_at_the_ends_of_the_frequency_range(numerator, denominator, gain_margin):
    loop = loops.sampled(Transfers(np.array([numerator]), np.array([denominator])))
    assert loops.margins(loop, GRID, loop(GRID)).gain_margin[0] == pytest.approx(gain_margin)


def test_a_loop_whose_gain_stays_below_one_has_no_crossover(process):
    table = process.margins(0.1)
    assert np.isinf(table.loc["phase_margin"]).all()
    assert table.loc["crossover"].isna().all()
    assert table.loc["probability_stable", "estimate"] == 1


@pytest.mark.parametrize("controller", [PI, PI * (1 + 0.5 * S), control.ss(PI)])
def test_a_continuous_loop_keeps_the_dead_time_exact(process, controller):
    gain, lag, dead_time = process.theta
    rational = control.tf(controller) * gain / (1 + lag * S)

    def phase(omega):
        return np.angle(rational(1j * omega)) - omega * dead_time

    crossover = brentq(lambda omega: abs(rational(1j * omega)) - 1, 0.01, 1)
    at_180 = brentq(lambda omega: phase(omega) + np.pi, 0.3, 3)
    expected = 1 / abs(rational(1j * at_180)), 180 + np.degrees(phase(crossover)), crossover
    found = process.margins(controller)["estimate"]
    np.testing.assert_allclose(found[FIGURES[:3]], expected, rtol=1e-6)
    for factor, probability in [(0.9, 1), (1.1, 0)]:
        table = process.margins(factor * found["gain_margin"] * controller)
        assert table.loc["probability_stable", "estimate"] == probability


@pytest.mark.parametrize("kind", ["polynomials", "non_parametric"])
def test_a_continuous_controller_sees_a_sampled_module_without_its_hold(kind, request):
    """The true loop is 0.24 exp(−1.5 s) / s. The hold would cost it 3.4° and 14% of gain margin."""
    table = request.getfixturevalue(kind).margins(PI)["estimate"]
    assert table["phase_margin"] == pytest.approx(90 - np.degrees(0.24 * 1.5), abs=1)
    assert table["gain_margin"] == pytest.approx(np.pi / 2 / 1.5 / 0.24, rel=0.07)
    assert table["probability_stable"] == 1


def test_time_unit_is_that_of_the_controller_and_of_the_crossover(process):
    dated = switching().set_axis(pd.date_range("2024", periods=330, freq="30s"))
    result = bn.MISO(dated, process=bn.Process(1), **PLAIN | {"dt": None}).fit()
    for controller in (PI, SAMPLED_PI):
        in_minutes = result.margins(controller, time_unit="min")
        np.testing.assert_allclose(in_minutes, process.margins(controller), rtol=1e-3)
    with pytest.raises(ValueError, match=r"sampling interval is 0\.5, but the model's is 30"):
        result.margins(SAMPLED_PI)


def test_the_slope_of_a_curve_scales_the_loop():
    result = bn.load(SAVED / "v3_curve_posterior.nc")
    level = result.curve().index[20]
    slope = result.to_control(operating_point=level).dcgain() / result.to_control().dcgain()
    assert slope != pytest.approx(1, abs=0.05)
    at_level = result.margins(0.1, operating_point=level)["estimate"]
    np.testing.assert_allclose(at_level, result.margins(0.1 * slope)["estimate"])
    assert len(result.draw_plants(3, operating_point=level)) == 3


def test_a_plant_gives_the_margins_of_one_loop():
    plant = bn.load(SAVED / "v3_plant.nc")
    u, y = next(iter(plant))
    pd.testing.assert_frame_equal(plant.margins(0.3, u, y), plant[u, y].margins(0.3))
    with pytest.raises(ValueError, match="closes around one module"):
        plant.margins(0.3)


@pytest.mark.parametrize(
    ("controller", "error", "message"),
    [
        (control.c2d(PI, 1), ValueError, r"sampling interval is 1, but the model's is 0\.5"),
        (control.tf([1, 0, 0], [1, -1], DT), ValueError, "not causal"),
        (control.ss([], [], [], np.eye(2)), ValueError, "one input and one output"),
        (control.tf([1, -0.9], [1, -1], None), ValueError, "dt=None"),
        (np.nan, ValueError, "finite"),
        ("PI", TypeError, "python-control"),
    ],
)
def test_a_bad_controller_is_refused(process, controller, error, message):
    with pytest.raises(error, match=message):
        process.margins(controller)


def test_drawn_plants_are_like_the_estimate_and_the_same_at_every_call(saved_posterior):
    first, again = saved_posterior.draw_plants(5, "w"), saved_posterior.draw_plants(5, "w")
    assert [p.dcgain() for p in first] == [p.dcgain() for p in again]
    assert len({p.dcgain() for p in first}) == 5
    assert (first[0].input_labels, first[0].output_labels) == (["w"], ["y"])
    with pytest.raises(ValueError, match="n cannot be"):
        saved_posterior.draw_plants(10**6)


def test_the_nyquist_plot_draws_the_loop_inside_its_band(process):
    axis = bn.plots.nyquist(process, SAMPLED_PI)
    points = axis.lines[0].get_xydata() @ [1, 1j]
    peak = process.margins(SAMPLED_PI).loc["peak_sensitivity", "estimate"]
    assert 1 / np.nanmin(np.abs(1 + points)) == pytest.approx(peak, rel=1e-3)
    corners = axis.patches[0].get_path().vertices @ [1, 1j]
    corners = corners[corners != 0]
    assert np.abs(1 + corners).min() < 1 / peak
    assert bn.plots.nyquist(process, PI, label="continuous", ax=axis) is axis


@pytest.mark.statistical
def test_the_intervals_hold_the_true_margins():
    """With a coverage of 0.9, the mean over 60 loops is outside these limits once in 500 times."""
    covered = []
    for seed in range(5000, 5060):
        loop = study.random_loop(seed)
        miso = bn.MISO(loop.data, output="y", inputs=["u"], process=bn.Process(loop.poles))
        table = quietly(miso.fit).margins(loop.controller).loc[FIGURES]
        truth = study.true_margins(loop)
        covered.append((table["lower"] <= truth) & (table["upper"] >= truth))
    assert 0.78 < np.mean(covered) < 0.99
