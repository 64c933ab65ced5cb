"""Realizations, reduction and export to python-control, and loops that hold an integrator."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.core.systems.state_space import distinct_modes, summed
from bayes_netid.plant.result import plant_of
from benchmarks.common import goodness, quietly
from benchmarks.whole_plant import HELD_OUT, free_runs, lag_states, random_plant, recordings, run_of
from tests.systems import NO_SEARCH, assert_same, mostly_statistical

QUIET = {"progressbar": False}
PLANT = random_plant(2, n=600, poles=2)
PI_LOOP = [("sp", "u"), ("y", "u"), ("u", "y")]


def steps(system, n):
    """The step responses (n_outputs, n_inputs, n), by python-control."""
    times = np.arange(n) * (1 if system.dt is True else system.dt)
    return control.step_response(system, times, squeeze=False).outputs


def coefficients(result, n):
    table = result.step_response(n)
    return np.array([[table[u, y] for u in result.inputs] for y in result.outputs])


@pytest.mark.parametrize("seed", range(20))
def test_a_realization_is_exact_and_minimal(seed):
    rng = np.random.default_rng(seed)
    factors = [[1, -1], [1, -1.1], [1, -0.5], [1, 0.3], [1, -1.2, 0.6]]
    used = rng.random((3, len(factors))) < 0.4
    modules, pulse = {}, np.eye(1, 30)[0]
    for k, own in enumerate(used):
        denominator = np.ones(1)
        for place in np.flatnonzero(own):
            denominator = np.convolve(denominator, factors[place])
        modules[k] = np.append(np.zeros(rng.integers(5)), rng.standard_normal(3)), denominator
    system = control.ss(*summed(distinct_modes(modules, 3), 3), True)
    wanted = [lfilter(*module, pulse).cumsum() for module in modules.values()]
    assert_allclose(steps(system, 30)[0], wanted, atol=1e-8)
    poles = sum(len(f) - 1 for f, is_used in zip(factors, used.any(axis=0), strict=True) if is_used)
    assert system.nstates == poles + max(0, *(len(b) - len(f) for b, f in modules.values()))


def test_a_reduced_plant_keeps_gains_dead_times_and_bands():
    result = PLANT.mimo(delay={("u1", "y1"): 0, ("u2", "y2"): 3}).fit(**QUIET)
    system = result.to_control()
    assert (system.input_labels, system.output_labels) == (["u1", "u2"], ["y1", "y2"])
    assert lag_states(system) <= 10
    assert_allclose(system.dcgain(), result.static_gain(), 1e-6)
    exported = steps(system, 150)
    for (u, y), module in result.items():
        own, band = exported[result.outputs.index(y), result.inputs.index(u)], module.step_band(150)
        assert np.flatnonzero(own)[0] == module.structure["delay"][u]
        assert ((band["lower"] <= own) & (own <= band["upper"])).mean() > 0.95
    level = result.operating_point()
    run = run_of(system, (PLANT.data - level)[result.inputs].to_numpy().T)
    for y, own in zip(result.outputs, run, strict=True):
        ours = result.simulate(PLANT.data)[y].to_numpy()
        assert goodness(ours[-HELD_OUT:], own[-HELD_OUT:] + level[y]) > 0.98
    with pytest.warns(bn.IdentificationWarning, match="Raise order"):
        assert lag_states(result.to_control(order=1)) == 1
    with pytest.raises(ValueError, match="no continuous-time form"):
        result.to_control(continuous=True)

    drawn = result.draw_plants(4)
    gains = result.idata["posterior"]["static_gain"][:, 0]
    assert_allclose([plant.dcgain() for plant in drawn], gains, 1e-6)


@pytest.mark.usefixtures("few_draws")
def test_a_parametric_plant_is_exported_as_it_is():
    dated = PLANT.data.set_axis(pd.date_range("2026", periods=len(PLANT.data), freq="D"))
    signals = {"outputs": PLANT.outputs, "inputs": ["u1", "u2"]}
    result = quietly(bn.MIMO(dated, **signals, process=bn.Process(1)).fit, **QUIET)
    system, wanted = result.to_control(time_unit="h"), coefficients(result, 80)
    assert (system.dt, lag_states(system)) == (24, 2)
    assert_allclose(steps(system, 80), wanted, atol=1e-10)
    level = result.operating_point()
    run = (
        run_of(system, (dated - level)[result.inputs].to_numpy().T).T + level[PLANT.outputs].values
    )
    assert_allclose(run[400:], result.simulate()[400:], atol=1e-4)
    for unit, day in (("D", 1), (None, 86_400)):
        smooth = result.to_control(continuous=True, time_unit=unit)
        found = control.step_response(smooth, np.arange(80) * day).outputs
        assert_allclose(found, wanted, atol=0.03)


def test_two_integrators_into_one_output_have_one_state():
    rng = np.random.default_rng(0)
    a, b = np.repeat(rng.standard_normal((2, 40)), 10, axis=1)
    level = lfilter([0, 0.1], [1, -1], a) + lfilter([0, 0, 0, -0.2], [1, -1], b)
    heat = lfilter([0, 0.2], [1, -0.8], a + b)
    data = pd.DataFrame({"level": level, "heat": heat}) + 0.02 * rng.standard_normal((400, 2))
    forms = {"integrator": {"level": True}, "nb": {"level": 1}, "nf": {"level": 1}}
    forms["delay"] = {("b", "level"): 3}
    mimo = bn.MIMO(data.assign(a=a, b=b), outputs=list(data), inputs=["a", "b"], **forms)
    result = quietly(mimo.fit, **QUIET)
    assert result.static_gain().loc["level"].tolist() == [np.inf, -np.inf]
    assert_allclose(result.relative_gain(), [[1 / 3, 2 / 3], [2 / 3, 1 / 3]], atol=0.03)
    for system in (result.to_control(), result.draw_plants(1)[0]):
        assert (np.abs(system.poles() - 1) < 1e-9).sum() == 1
    assert goodness(level, result.simulate()["level"].to_numpy()) > 0.9
    assert result.operating_point().isna().tolist() == [False, False, True, False]


def test_an_unstable_non_parametric_module_keeps_its_mode(case2):
    data = case2.simulate(2000, seed=0)
    result = quietly(bn.MIMO(data, outputs=["w3"], inputs=["w1", "w2", "w4"]).fit, **QUIET)
    fitted = plant_of(result).modules["w1", "w3"].poles()[0]
    system = quietly(result.to_control)
    growing = [np.sort_complex(p[np.abs(p) > 1]) for p in (fitted, system.poles())]
    assert len(growing[0]) >= 2
    assert_allclose(*growing, 1e-8)


@pytest.mark.parametrize("name", ["CD arm", "dryer"])
@pytest.mark.statistical
def test_recorded_plants_run_as_well_when_exported(name, request):
    request.getfixturevalue("recordings")
    found = quietly(free_runs, recordings()[name])
    assert abs(found["exported"] - found["ours"]) < 1
    assert found["states"] <= 10


@pytest.mark.parametrize(("interval", "unit"), [("1h", "h"), ("1D", "D")])
def test_a_continuous_model_of_slow_data_can_be_simulated(interval, unit):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(15), 20)
    y = lfilter([0, 0, 0, 0, 0.2], [1, -0.9], u) + 0.01 * rng.standard_normal(300)
    data = pd.DataFrame({"u": u, "y": y}, pd.date_range("2026", periods=300, freq=interval))
    model = {"output": "y", "inputs": ["u"], "target": "u", "process": bn.Process(1)}
    result = bn.MISO(data, **model).fit()
    assert result.to_control(time_unit=unit).dt == 1
    system = result.to_control(continuous=True, time_unit=unit)
    assert_allclose(steps(system.sample(1), 60)[0, 0], result.step_response(60), atol=0.04)
    with pytest.warns(bn.IdentificationWarning, match="time_unit"):
        in_seconds = result.to_control(continuous=True)
    assert control.step_response(in_seconds).outputs[-1] == pytest.approx(2, abs=0.02)
    with pytest.raises(ValueError, match="needs data with evenly spaced dates"):
        bn.MISO(data, **model, time=False).fit().to_control(time_unit=unit)


def test_an_integrator_with_an_inverse_response():
    """A drum level, 0.05 (1 − 10 s) exp(−2 s) / (s (1 + 5 s))."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(20), 25)
    drum = control.tf([-0.5, 0.05], [5, 1, 0]).sample(1)
    y = control.forced_response(drum, None, np.append([0, 0], u[:-2])).outputs
    data = pd.DataFrame({"u": u, "y": y + 0.01 * rng.standard_normal(500)})
    model = {"output": "y", "inputs": ["u"], "target": "u", "process": bn.Process(1, zero=True)}
    assert_allclose(bn.MISO(data, **model, integrator=True).fit().theta, [0.05, 5, -10, 2], 0.05)
    with pytest.raises(ValueError, match="would jump"):
        bn.MISO(data, **model)


def pi_loop(noise, n=800, seed=0):
    """A PI loop in mid-run, whose controller's output has white noise of this size."""
    rng = np.random.default_rng(seed)
    sp = np.repeat(rng.standard_normal(n), 100)[:n]
    disturbance, (u, y, error) = (
        lfilter([0.05], [1, -0.7], rng.standard_normal(n)),
        np.zeros((3, n)),
    )
    state = command = 0.0
    for t in range(4, n):
        state = 0.905 * state + 0.19 * u[t - 4]
        y[t] = state + disturbance[t]
        error[t] = sp[t] - y[t]
        command += 0.88 * error[t] - 0.8 * error[t - 1]
        u[t] = command + noise * rng.standard_normal()
    return pd.DataFrame({"sp": sp + 50, "u": u + 30, "y": y + 50})[30:]


def test_a_stated_pi_loop_is_the_feedback_of_python_control():
    loop = bn.Network.from_edges(PI_LOOP).with_module("sp", "u", ([0.88, -0.8], [1, -1]))
    loop = loop.with_module("y", "u", ([-0.88, 0.8], [1, -1]))
    loop = loop.with_module("u", "y", ([0, 0, 0, 0, 0.19], [1, -0.905]))
    around = control.tf([0.88, -0.8], [1, -1], True) * control.tf(0.19, [1, -0.905, 0, 0, 0], True)
    wanted = steps(control.feedback(around), 200)[0, 0]
    assert_allclose(loop.step_band("sp", "y", 200)["estimate"], wanted, atol=1e-10)
    system = loop.to_control(["sp"], outputs=["y"])
    assert (system.input_labels, system.output_labels, system.nstates) == (["sp"], ["y"], 5)
    assert_allclose(steps(system, 200)[0, 0], wanted, atol=1e-10)
    assert loop.to_control().input_labels == ["into_sp"]
    assert loop.to_control(["u"], outputs=["y"]).input_labels == ["into_u"]
    with pytest.raises(ValueError, match="unstable as a whole"):
        loop.with_module("sp", "u", ([1], [1, -1.01]))


@pytest.mark.parametrize("noise", mostly_statistical([0, 0.002, 0.05], quick=[0.05]))
def test_a_fitted_pi_loop_settles_at_its_setpoint(noise):
    fits = quietly(bn.Network.from_edges(PI_LOOP).fit, pi_loop(noise), n_jobs=1, **QUIET)
    end = fits.to_network().step_band("sp", "y", 2000).iloc[-1]
    assert_allclose(end, 1, atol=0.02)


def tuned_loop(leak, seed, n=1200):
    """A loop whose controller's zero nearly cancels the plant's pole. With no leak it is a PI."""
    rng = np.random.default_rng(seed)
    sp = np.repeat(rng.uniform(-1.6, 1.6, n), 30)[:n]
    u, y = np.zeros((2, n))
    state = integral = 0.0
    for t in range(1, n):
        state = 0.9 * state + 0.2 * u[t - 1]
        y[t] = state + 0.03 * rng.standard_normal()
        error = sp[t - 1] - y[t - 1]
        integral = (1 - leak) * integral + 0.08 * error
        u[t] = 0.6 * error + integral + 0.05 * rng.standard_normal()
    return {"sp": sp, "u": u, "y": y}


@pytest.mark.parametrize("seed", mostly_statistical(range(3), quick=[0]))
@pytest.mark.parametrize("gains", [[("y", "u")], [("y", "u"), ("sp", "u")]])
def test_an_integrator_is_found_in_modules_that_were_fitted_as_gains(seed, gains):
    def fitted(data):
        orders = {"nb": dict.fromkeys(gains, 1), "nf": dict.fromkeys(gains, 0)}
        fits = quietly(bn.Network.from_edges(PI_LOOP).fit, data, **orders, n_jobs=1, **QUIET)
        return fits.to_network()

    with_a_short_experiment = [tuned_loop(0, seed), tuned_loop(0, seed + 10, n=45)]
    end = fitted(with_a_short_experiment).step_band("sp", "y", 300).iloc[-1]
    assert_allclose(end, 1, atol=0.02)
    assert sum(fitted(tuned_loop(leak=1, seed=seed)).modules["sp", "u"].denominator) > 0.01


def test_a_networks_delays_by_name_reach_the_equations_that_have_that_input():
    fits = quietly(
        bn.Network.from_edges(PI_LOOP).fit, tuned_loop(0, 0), delay={"y": 1}, n_jobs=1, **QUIET
    )
    assert not fits.errors
    assert fits["y", "u"].structure["delay"]["y"] == 1


@pytest.mark.statistical
def test_a_pi_controller_is_found_under_a_wandering_setpoint_and_has_honest_bands():
    loop = bn.Network.from_edges(PI_LOOP)
    loop = loop.with_module("sp", "u", ([0, 0.5, -0.4], [1, -1]))
    loop = loop.with_module("y", "u", ([0, -0.5, 0.4], [1, -1]))
    loop = loop.with_module("u", "y", ([0, 0.3], [1, -0.7]))
    loop = loop.with_noise({"sp": 0, "u": 0.01, "y": 0.02})
    ends, z_scores = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        setpoint = lfilter([1], [1, -0.9], rng.standard_normal(400))
        data = loop.simulate(400, seed=rng, signals={"sp": setpoint})
        fitted = quietly(loop.with_noise({"sp": 1}).fit, data, n_jobs=1, **QUIET).to_network()
        end, lowest, highest = fitted.step_band("sp", "y", 100).iloc[-1]
        assert lowest - 0.01 < 1 < highest + 0.01
        ends.append(end)
        estimate, lower, upper = fitted.impulse_band("y", "u", 2).iloc[-1]
        z_scores.append((estimate + 0.5) / ((upper - lower) / 3.29))
    assert np.mean(np.isclose(ends, 1, atol=0.05)) > 0.9
    assert np.sqrt(np.mean(np.square(z_scores))) < 2


def test_lags_in_a_loop_are_not_taken_for_an_integrator():
    loop = bn.Network.from_edges(PI_LOOP, noisy=["sp", "y", "u"])
    lags = ([0, 0.1], [1, -0.95]), ([0, -0.05], [1, -0.9]), ([0, 0.2], [1, -0.8])
    for edge, module in zip(PI_LOOP, lags, strict=True):
        loop = loop.with_module(*edge, module)
    loop = loop.with_noise({"sp": 1, "y": 0.1, "u": 0.01})
    fits = quietly(loop.fit, loop.simulate(600, seed=0), n_jobs=1, **QUIET)
    for edge, module in fits.to_network().modules.items():
        assert_allclose(module.theta, fits[edge].theta)


def test_a_network_is_sampled_and_saved(tmp_path):
    network = bn.Network.from_edges([("a", "b"), ("b", "c")])
    for edge in list(network.modules):
        network = network.with_module(*edge, ([0, 0.5], [1, -0.6]))
    network = network.with_noise({"a": 1, "b": 0.1, "c": 0.1})
    data = network.simulate(300, seed=0)
    options = {"nb": 1, "nf": 1, **NO_SEARCH, **QUIET}
    with pytest.warns(bn.IdentificationWarning, match="have not converged"):
        sampled = network.sample(data, draws=100, tune=50, chains=2, cores=1, seed=0, **options)
    table = bn.compare(network.fit(data, n_jobs=1, **options), sampled)
    assert table.xs("b1", level=2)["shift"].abs().max() < 0.5
    sampled.save(tmp_path / "network.nc")
    bands = [
        f.to_network().step_band("a", "c", 40) for f in (sampled, bn.load(tmp_path / "network.nc"))
    ]
    assert_same(bands[0], bands[1])
    assert_allclose(bands[0].iloc[-1], 1.25**2, 0.2)
    with pytest.raises(ValueError, match="draws must be"):
        network.sample(data, draws=0, **QUIET)
