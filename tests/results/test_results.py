"""What a result can do, before and after it is saved."""

import inspect

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.results.estimate import fitted_of
from bayes_netid.support import compat
from benchmarks.common import goodness, quietly
from tests import dense
from tests.systems import CASE, OTHER, PAPER, SAVED, signals, stated, two_inputs


def test_the_summary_shows_polynomials_poles_and_gain():
    result = bn.MISO(two_inputs([2, -0.5], delay=3, sd=1e-7), **stated(delay={"x": 3})).fit()
    for line in ("2 q⁻³ − 0.5 q⁻⁴", "1 − 0.7 q⁻¹", "0.7: stable", "static gain   5", "95%"):
        assert line in result.summary()
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize("name", ["w1", "w4"])
def test_responses_agree_with_python_control(eb, name):
    system, times, omega = eb.to_control(name), 0.5 * np.arange(30), np.array([0.1, 1, 5])
    assert system.dt == 0.5
    pulse = control.impulse_response(system, times).outputs
    assert_allclose(eb.impulse_response(30, name), 0.5 * pulse, atol=1e-9)
    assert_allclose(
        eb.step_response(30, name), control.step_response(system, times).outputs, atol=1e-9
    )
    assert_allclose(eb.frequency_response(omega, name), system(np.exp(0.5j * omega)))
    assert eb.static_gain(name) == pytest.approx(system.dcgain())
    peak = np.abs(system(np.exp(1j * np.linspace(0, np.pi, 20_000)))).max()
    assert eb.characteristics(name).loc["peak gain", "estimate"] == pytest.approx(peak, rel=1e-6)


@pytest.mark.parametrize("delay", [0, 4])
def test_to_control_has_the_delay(delay):
    result = bn.MISO(two_inputs(delay=delay), **stated(delay={"x": delay})).fit()
    pulse = control.impulse_response(result.to_control(), np.arange(10)).outputs
    assert_allclose(pulse, result.impulse_response(10), atol=1e-12)
    assert np.flatnonzero(result.impulse_response(10))[0] == delay


def test_the_laplace_draws_are_marked_and_match_the_intervals(eb):
    draws = eb.idata["posterior"]
    assert draws.attrs["approximation"] == "Laplace"
    assert draws["impulse_response"].dims == ("chain", "draw", "filter", "lag")
    limits = draws["theta"].quantile([0.05, 0.95], ["chain", "draw"]).T
    assert_allclose(limits, eb.interval(0.9), atol=0.01)
    assert_allclose(eb.impulse_band(2).iloc[1, 1:], eb.interval(0.9)[0], atol=0.01)
    assert "theta[b1]" in compat.arviz().summary(eb.idata, var_names=["theta"]).index


@pytest.mark.statistical
def test_bands_hold_the_truth_at_about_their_rate():
    truth, hits = lfilter(*OTHER, np.eye(8)[0])[1:], []
    for seed in range(30):
        band = bn.MISO(two_inputs(seed=seed), **stated()).fit().impulse_band(8, "w")[1:]
        hits.append((band["lower"] < truth) & (truth < band["upper"]))
    assert 0.78 < np.mean(hits) < 0.98


def test_filters_and_predictions_are_the_dense_ones(data):
    result = bn.MISO(data, **CASE, **PAPER, length=20).fit()
    eta = result.parameters
    u, w = dense.regression(*signals(data), eta.theta, 2, 20)
    prior = dense.prior(20, eta.kernel_scale, eta.kernel_decay)
    mean, _ = dense.conditional(u, w, prior, eta.noise_variance)
    assert_allclose(result.filters.ravel(), mean, atol=1e-6)
    assert_allclose(data["w3"] - result.predict(data), u - w @ mean, atol=1e-5)


def test_a_prediction_sees_only_the_past(eb, data):
    changed = data.copy()
    changed.loc[300:] += 5
    assert_allclose(eb.predict(changed)[:301], eb.predict(data)[:301])


def test_predictions_reach_the_noise_at_any_operating_point(case2):
    result = bn.MISO(case2.simulate(2000, seed=0), **CASE).fit()
    fresh = case2.simulate(2000, seed=1, burn_in=100) + 1e4
    assert (fresh["w3"] - result.predict(fresh))[60:].var() == pytest.approx(0.1477, rel=0.12)
    with pytest.warns(bn.IdentificationWarning, match="diverges"):
        result.simulate(fresh)
    assert np.isnan(result.validate(fresh).simulation_fit)


@pytest.mark.parametrize("form", ["output-error", "equation-error"])
def test_a_free_run_needs_no_output_and_follows_the_noise_free_system(form):
    def record(**options):
        data = two_inputs(n=2000, **options) + np.array([100, -20, 5])
        r = np.random.default_rng(1).standard_normal(2000)
        return data.assign(y=data["y"] + r, r=r)

    result = bn.MISO(record(), **stated(form=form, excitation="r")).fit()
    clean = record(sd=0, seed=1)
    run = result.simulate(clean.drop(columns="y"))
    assert goodness(clean["y"][20:], run[20:]) > 0.96


@pytest.mark.parametrize("pole", [0.98, 1])
def test_a_free_run_follows_a_step_test(pole):
    x = np.repeat([0.0, 50, -20], [20, 200, 180])
    clean = 300 + lfilter([0, 0.01], [1, -pole], x)
    data = {"x": x + 10, "y": clean + np.random.default_rng(0).normal(0, 0.1, 400)}
    result = quietly(bn.MISO(data, output="y", inputs=["x"], target="x", nb=1, nf=1).fit)
    assert goodness(clean, result.simulate(data)) > 0.99


def test_predictions_keep_the_rows_and_the_gaps(eb, data):
    holed = data.set_axis(0.5 * data.index).drop(index=[20.0])
    holed.loc[50.0, "w2"] = np.nan
    for method in (eb.predict, eb.simulate):
        first, second = method([holed, data])
        assert first.index.equals(holed.index)
        assert first.index[first.isna()].tolist() == [50.0]
        assert_series_equal(second, method(data))
        with pytest.raises(ValueError, match="sampling interval is 2"):
            method(data.assign(time=2 * data.index))


@pytest.mark.statistical
def test_residual_tests_pass_the_right_structure_and_flag_wrong_ones(case1):
    passed = []
    for seed in range(15):
        result = bn.MISO(case1.simulate(500, seed=seed), **CASE, trend="none").fit()
        passed += [result.validate().ok, result.validate(case1.simulate(500, seed=100 + seed)).ok]
    assert np.mean(passed) >= 0.85
    for wrong in (stated(2, 0), stated(1, 1), stated(delay={"x": 2})):
        validation = quietly(bn.MISO(two_inputs(), **wrong).fit).validate()
        assert not validation.ok
        assert "past of x" in validation.verdict
    for wrong in ({"nf": 1}, {"delay": {"w1": 2}}):  # which the other modules nearly hide
        result = quietly(bn.MISO(case1.simulate(1000, seed=0), **CASE | wrong).fit)
        assert "past of w1" in result.validate().verdict


def test_compare(saved_eb, saved_posterior, eb):
    table = bn.compare(saved_eb, saved_posterior)
    b1 = saved_posterior.idata["posterior"]["theta"].sel(coefficient="b1")
    assert list(table.index[:4]) == ["b1", "b2", "f1", "noise_variance"]
    for row, name, figure in [
        ("static gain from w", "w", "static gain"),
        ("rise time", "x", "rise time"),
    ]:
        by_eb, sampled = (r.characteristics(name).loc[figure] for r in (saved_eb, saved_posterior))
        assert table.loc[row, "eb"] == pytest.approx(by_eb["estimate"])
        assert_allclose(table.loc[row, ["lower", "upper"]], sampled[["lower", "upper"]])
    assert not {"dead time", "overshoot (%)"} & set(table.index)  # every draw has the same
    assert table.loc["b1", "shift"] == pytest.approx(
        (saved_eb.theta[0] - b1.mean()) / b1.std(ddof=1)
    )
    assert table["width_ratio"].between(0.7, 1.3).all()
    with pytest.raises(TypeError, match="result of fit"):
        bn.compare(saved_posterior, saved_eb)
    with pytest.raises(ValueError, match="different modules"):
        bn.compare(eb, saved_posterior)


def test_compare_and_its_plot_have_the_gains_without_a_target():
    miso = bn.MISO(two_inputs(n=200), output="y", inputs=["x", "w"])
    eb, posterior = (
        miso.fit(),
        quietly(miso.sample, 30, tune=30, chains=1, seed=0, progressbar=False),
    )
    names = ["static gain from x", "static gain from w"]
    assert list(bn.compare(eb, posterior).index) == ["noise_variance", *names]
    assert [axis.get_xlabel() for axis in bn.plots.marginals(eb, posterior)[1:]] == names


def test_the_marginals_can_be_picked(saved_eb, saved_posterior):
    (axis,) = bn.plots.marginals(saved_eb, saved_posterior, names=["rise time"])
    assert axis.get_xlabel() == "rise time"
    axes = bn.plots.marginals(saved_eb, saved_posterior, ax=plt.subplots(1, 4)[1])
    assert [axis.get_xlabel() for axis in axes[:3]] == ["b1", "b2", "f1"]
    with pytest.raises(ValueError, match="Did you mean 'rise time'"):
        bn.plots.marginals(saved_eb, saved_posterior, names=["rise_time"])


def test_eb_has_as_many_draws_as_a_posterior(eb, saved_eb, saved_posterior):
    """ArviZ's forest plot drops the result that has fewer."""
    defaults = inspect.signature(bn.MISO.sample).parameters
    shape = eb.to_arviz()["posterior"]["noise_variance"].shape
    assert shape == (defaults["chains"].default, defaults["draws"].default)
    alike = saved_eb.to_arviz(like=saved_posterior)["posterior"]["theta"]
    assert alike.shape == saved_posterior.idata["posterior"]["theta"].shape
    assert_allclose(alike.std(["chain", "draw"]), saved_eb.table()["sd"][:3], rtol=0.15)


def everything(result, data):
    names = fitted_of(result).equation.structure.inputs
    return [
        result.table(),
        result.impulse_band(5, names[-1]),
        result.step_band(5, names[0]),
        result.frequency_band([0.1, 1], names[0]),
        result.noise_spectrum([0.1, 1]),
        result.characteristics(names[0]),
        pd.concat(result.predict(), axis=0).to_frame(),
        result.simulate(data).to_frame(),
        result.validate(data).tests,
        pd.DataFrame([str(result.summary()), str(result.to_control(names[0]).den)]),
    ]


@pytest.mark.parametrize("model", [stated(), stated(None, None, target=None, kernel="dc")])
@pytest.mark.usefixtures("few_draws")
def test_a_loaded_result_does_everything_the_same(tmp_path, model):
    data = two_inputs().set_axis(pd.date_range("2024", periods=500, freq="s", tz="Europe/Rome"))
    data.iloc[70, 1] = np.nan
    result = bn.MISO(
        [data[:300], data[300:].set_axis([f"r{k}" for k in range(200)])], **model
    ).fit()
    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    loaded.save(tmp_path / "fit.nc")
    for old, new in zip(everything(result, data), everything(loaded, data), strict=True):
        assert_frame_equal(old, new)
    assert_frame_equal(loaded.history, result.history)
    assert loaded.log_evidence == result.log_evidence


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_arviz_opens_a_saved_file(saved_posterior, tmp_path):
    saved_posterior.save(tmp_path / "fit.nc")
    opened = compat.arviz().from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(
        opened["posterior"]["theta"], saved_posterior.idata["posterior"]["theta"]
    )


def test_files_of_format_version_1_still_open(saved_eb, saved_posterior):
    """They hold the fits of two_inputs(n=150) in two experiments. Never write them again."""
    data = two_inputs(n=150)
    assert_allclose(saved_eb.theta, [1.0654685, 0.5967527, -0.6874532], atol=1e-6)
    for result in (saved_eb, saved_posterior):
        assert result.dt == 0.5
        assert_allclose(result.theta, saved_eb.theta, atol=0.01)
        assert all(len(frame) for frame in everything(result, data))
        assert goodness(data["y"], result.simulate(data)) > 0.8


def test_files_of_format_version_2_still_open():
    """It holds the simulation focus on six steps of a slow, curved plant. Never write it again."""
    result = bn.load(SAVED / "v2_simulation.nc")
    assert "white noise, shared pole" in result.summary()
    assert "a fit of the free run" in result.summary()
    assert result.static_gain() == pytest.approx(1.2943722, abs=1e-6)
    assert result.simulate().iloc[-1] == pytest.approx(0.83386, abs=1e-4)


def test_foreign_and_newer_files_are_refused(eb, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("text")
    with pytest.raises(ValueError, match="no netCDF"):
        bn.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="no result"):
        bn.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("bayes_netid.results.storage.files.FORMAT_VERSION", 99)
        eb.save(path)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        bn.load(path)


def test_plots_are_labelled_and_draw_on_given_axes(saved_eb, saved_posterior):
    settings = dict(plt.rcParams)
    for plot, *arguments in [
        (bn.plots.marginals, saved_eb, saved_posterior),
        (bn.plots.impulse, saved_posterior),
        (bn.plots.step, saved_eb, 20, "w"),
        (bn.plots.bode, saved_posterior),
        (bn.plots.poles, saved_posterior),
        (bn.plots.nuisance, saved_eb),
        (bn.plots.convergence, saved_eb),
        (bn.plots.residuals, saved_eb.validate()),
    ]:
        axes = np.ravel(plot(*arguments))
        axes[0].figure.canvas.draw()
        assert axes[0].get_ylabel()
        assert axes[-1].get_xlabel()
        assert axes[0].get_legend() or axes[0].figure.legends
        own = plt.subplots(1, len(axes))[1]
        assert list(np.ravel(plot(*arguments, ax=own))) == list(np.ravel(own))
    assert dict(plt.rcParams) == settings


def test_each_method_keeps_its_colour_whatever_is_drawn_first(saved_eb, saved_posterior):
    axis = bn.plots.step(saved_posterior)
    for _ in range(2):
        bn.plots.step(saved_eb, ax=axis)
    assert [line.get_color() for line in axis.lines] == ["C1", "C0", "C2"]
    assert [band.get_linewidth()[0] > 0 for band in axis.collections] == [True, False, False]
    assert bn.plots.marginals(saved_eb, saved_posterior)[0].lines[0].get_color() == "C0"


def test_the_impulse_plot_shows_the_response(eb):
    assert_allclose(
        bn.plots.impulse(eb, 9).lines[0].get_data(), [np.arange(9) / 2, eb.impulse_response(9)]
    )


@pytest.mark.parametrize("interval", [0.1, 1 / 30, 0.1037, None])
@pytest.mark.parametrize("drifts", [False, True])
def test_a_jittered_clock_or_none_connects_to_a_controller(data, interval, drifts):
    jitter = np.random.default_rng(0).normal(0, 0.03, len(data))
    if interval:
        data = data.assign(time=interval * (data.index + (jitter.cumsum() if drifts else jitter)))
    module = bn.MISO(data, **CASE).fit().to_control()
    if interval == 0.1037:  # no round number, and not made into a rounder one than the clock allows
        assert module.dt == pytest.approx(interval, rel=1e-2 if drifts else 1e-3)
    else:
        loop = control.feedback(module, control.tf([0.1], [1, -0.5], interval or 0.1))
        assert loop.dt == pytest.approx(interval or 0.1)
