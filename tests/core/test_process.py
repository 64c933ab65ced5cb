"""Continuous-time targets."""

import json
from typing import NamedTuple

import control
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter, lsim

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.support import compat
from benchmarks import step_tests
from benchmarks.common import quietly
from benchmarks.step_tests import SIGNALS, step_test
from tests.systems import SAVED, RaveledDensity, gradient, mostly_statistical

SISO = {"output": "y", "inputs": ["u"], "target": "u"}
FINE = 20  # steps of the reference in a sample


class System(NamedTuple):
    """A true process with its θ in samples, and the same as polynomials in falling powers of s."""

    process: bn.Process
    theta: list
    numerator: list
    denominator: list

    @property
    def integrator(self):
        return self.denominator[-1] == 0

    @property
    def dead_time(self):
        return self.theta[-1] if self.process.dead_time else 0


SYSTEMS = {
    "first order": System(bn.Process(1), [2, 7, 3.35], [2], [7, 1]),
    "whole dead time": System(bn.Process(1), [-1, 0.5, 4], [-1], [0.5, 1]),
    "no dead time": System(bn.Process(2, dead_time=False), [1, 9, 2], [1], [18, 11, 1]),
    "repeated": System(bn.Process(3), [3, 4, 4, 4, 0.6], [3], [64, 48, 12, 1]),
    "stiff": System(bn.Process(2), [1, 40, 0.05, 2.5], [1], [2, 40.05, 1]),
    "pair": System(bn.Process(2, underdamped=True), [2, 0.5, 0.2, 1.85], [2], [4, 0.8, 1]),
    "wrong way": System(bn.Process(2, zero=True), [2, 8, 3, -5, 2.2], [-10, 2], [24, 11, 1]),
    "everything": System(
        bn.Process(3, underdamped=True, zero=True),
        [1, 0.5, 0.2, 10, 4, 5.5],
        [4, 1],
        [40, 12, 10.8, 1],
    ),
    "tank": System(bn.Process(0), [0.1, 6.4], [0.1], [1, 0]),
    "servo": System(bn.Process(1), [0.3, 5, 1.25], [0.3], [5, 1, 0]),
}


def finely(name, u):
    """Simulate the continuous system on a fine grid, with the input held and delayed."""
    system = SYSTEMS[name]
    late = round(FINE * system.dead_time)
    held = np.append(np.zeros(late), np.repeat(u, FINE))[: FINE * len(u)]
    times = np.arange(len(held)) / FINE
    _, output, _ = lsim((system.numerator, system.denominator), held, times, interp=False)
    return output[::FINE]


def record(name, noise, n=400):
    """Return random steps from rest and their response, with relative ``noise``."""
    rng = np.random.default_rng(0)
    u = np.repeat(np.append(0, rng.standard_normal(n // 10 - 1)), 10)
    y = finely(name, u)
    return {"u": u, "y": y + noise * y.std() * rng.standard_normal(n)}


def miso_of(name, data, **options):
    system = SYSTEMS[name]
    return bn.MISO(data, **SISO, process=system.process, integrator=system.integrator, **options)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_samples_are_those_of_the_continuous_system(name):
    data = record(name, 0)
    equation = miso_of(name, data)._analysis.stated
    thetas = equation.core_theta(np.array([SYSTEMS[name].theta], float))
    module = equation.module(thetas, np.zeros((1, 1, 1)), 0)
    assert_allclose(module.respond(data["u"])[0], data["y"], atol=1e-9)


@pytest.mark.parametrize("name", [name for name in SYSTEMS if name != "whole dead time"])
@pytest.mark.parametrize("form", ["output-error", "equation-error"])
def test_the_gradient_agrees_with_finite_differences(name, form):
    data = pd.DataFrame(record(name, 0.1, n=200))
    equation = miso_of(name, [data[:120], data[120:]], form=form, length=6)._analysis.stated
    parameters = bn.Parameters(SYSTEMS[name].theta, [0.1], [0.5], 0.1 * data["y"].var())
    point = equation.to_point(parameters)
    evidence = Evidence(equation.problem, 0)
    expected = gradient(lambda x: evidence(x).value, point)
    assert_allclose(evidence(point).gradient, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("noise", mostly_statistical([1e-6, 0.02], quick=[0.02]))
def test_a_fit_finds_the_system(name, noise):
    system = SYSTEMS[name]
    data = record(name, noise)
    dt = 60
    units = np.full(len(system.theta), float(dt))  # most entries of θ are times
    units[0] = 1 / dt if system.integrator else 1
    if system.process.underdamped:
        units[1:3] = 1 / dt, 1  # ω and ζ
    truth = system.theta * units
    result = quietly(miso_of(name, data, dt=dt).fit)
    assert not any("contradict" in note for note in result.notes)
    errors = np.abs(result.theta - truth)
    assert (errors < 4 * result.table()["sd"][:-1] + 1e-3 * np.abs(truth)).all()
    assert result.noise_variance < 1.3 * noise**2 * data["y"].var()
    is_positive = ~result.table().index.isin(["gain", "zero_time_constant"])
    assert (result.table()["lower"][is_positive] > 0).all()


def test_a_long_dead_time_is_found_among_the_periods_of_a_square_wave():
    rng = np.random.default_rng(0)
    process = bn.Process(1)
    u = np.append(np.zeros(30), np.resize(np.repeat([1.0, -1.0], 25), 870))
    y = step_tests.response(process, [2, 6, 137.4], u, dt=1) + 0.1 * rng.standard_normal(900)
    result = bn.MISO({"u": u, "y": y}, **SISO, process=process).fit()
    assert_allclose(result.theta, [2, 6, 137.4], atol=0.3)


def judged_step_tests(process, seeds):
    """Return the mean error over the reference's, and the coverage of the intervals."""
    errors, covered = [], []
    for seed in seeds:
        test = step_test(process, seed)
        result = quietly(bn.MISO(test.data, **SIGNALS, process=process).fit)
        reference = step_tests.reference(process, test, len(test.data), knows_level=False)
        errors.append(np.abs([result.theta, reference] / test.theta - 1))
        lower, upper = result.interval().T
        covered += list((lower <= test.theta) & (test.theta <= upper))
    ours, theirs = np.mean(errors, axis=0)
    return np.mean(ours / theirs), np.mean(covered)


@pytest.mark.statistical
def test_step_tests_are_fitted_nearly_as_well_as_with_the_rest_known():
    """The kinds of process are pooled, since eight records say little of any one.

    Over 24 records the ratio is 1.25 with a standard error of 0.13, and the coverage 0.85 with one
    of 0.045. Each limit is over three of those away.
    """
    seeds = range(3000, 3008)
    judged = [judged_step_tests(process, seeds) for process in step_tests.PROCESSES.values()]
    ratio, coverage = np.mean(judged, axis=0)
    assert ratio < 1.7
    assert coverage > 0.7


def test_averaged_signals_act_within_the_sample():
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.5], rng.standard_normal(600))
    data = {"u": u, "y": lfilter([0.4], [1, -0.8], u) + 0.02 * rng.standard_normal(600)}
    result = bn.MISO(data, **SISO, process=bn.Process(1)).fit()
    assert result.structure["delay"] == {"u": 0}
    assert_allclose(result.theta, [2, -1 / np.log(0.8), 0], atol=0.03)
    with pytest.warns(bn.IdentificationWarning) as caught:
        bn.MISO(data, **SISO, process=bn.Process(1), delay=1).fit()
    assert "Use delay={'u': 0}" in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "process", "advice"),
    [
        ("pair", bn.Process(2), "underdamped=True"),
        ("wrong way", bn.Process(2), "zero=True"),
        ("repeated", bn.Process(1), "poles=2"),
        ("first order", bn.Process(1, dead_time=False), r"Use process=Process\(poles=1\)"),
    ],
)
def test_a_contradicted_process_names_a_better_one(name, process, advice):
    notes = quietly(bn.MISO(record(name, 0.01), **SISO, process=process).fit).notes
    assert pd.Series(notes).str.contains(f"contradict process.*{advice}").any()


@pytest.fixture(scope="module")
def heater():
    test = step_test(bn.Process(2), seed=3)
    miso = bn.MISO(test.data, **SIGNALS, process=bn.Process(2))
    return test, miso, miso.fit()


@pytest.mark.statistical
def test_everything_has_its_physical_name(heater, tmp_path):
    _, miso, eb = heater
    names = ["gain", "time_constant_1", "time_constant_2", "dead_time"]
    # The chains move slowly between the second lag and the dead time, and short ones mislead.
    posterior = quietly(miso.sample, 1500, chains=2, seed=0, progressbar=False)
    table = bn.compare(eb, posterior)[:5]
    assert list(table.index) == [*names, "noise_variance"]
    limits = [result.table()[["lower", "upper"]] for result in (eb, posterior)]
    assert ((limits[0] - limits[1]).abs().max(axis=1) < 0.7 * table["sd"]).all()
    assert table["width_ratio"].between(0.7, 1.4).all()
    for result in (eb, posterior):
        draws = result.idata["posterior"]
        assert_allclose(draws["dead_time"], draws["theta"].sel(coefficient="dead_time"))
        assert (draws["time_constant_1"] >= draws["time_constant_2"]).all()
        result.save(tmp_path / "fit.nc")
        loaded = bn.load(tmp_path / "fit.nc")
        assert loaded.summary() == result.summary()
        assert_allclose(loaded.step_band(30), result.step_band(30))
    for plot in (bn.plots.step, bn.plots.bode, bn.plots.poles, bn.plots.convergence):
        plot(eb)
    assert len(bn.plots.marginals(eb, posterior)) == len(bn.compare(eb, posterior))


def test_priors_are_by_name_and_in_the_datas_units(heater):
    test, miso, eb = heater
    priors = {"dead_time": pm.TruncatedNormal.dist(test.theta[-1], 0.1, lower=0)}
    result = miso.fit(priors=priors)
    assert result.theta[-1] == pytest.approx(test.theta[-1], abs=0.1)
    assert result.table().loc["dead_time", "sd"] == pytest.approx(0.1, rel=0.25)
    assert result.table().loc["time_constant_2", "sd"] < eb.table().loc["time_constant_2", "sd"]
    draws = miso.sample_prior(200, seed=0, priors=priors)["prior"]
    assert float(draws["theta"].sel(coefficient="dead_time").std()) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("marginalize", [False, True])
def test_the_pymc_model_and_its_em_step(heater, marginalize):
    _, miso, eb = heater
    with miso.to_pymc(marginalize) as model, compat.interpreted():
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        iterates = pm.sample(15, tune=0, chains=1, step=bn.EMStep(), **options)
    density = RaveledDensity(model)
    start = density.start
    expected = gradient(lambda x: density.value(np.append(x, start[4:])), start[:4])
    assert_allclose(density.slopes(start)[:4], expected, rtol=1e-4, atol=1e-3)
    assert (iterates["sample_stats"]["log_evidence"].diff("draw") > 0).all()
    assert float(iterates["posterior"]["gain"][0, -1]) == pytest.approx(eb.theta[0], rel=0.05)


def test_ranking_processes():
    candidates = [bn.Process(1), bn.Process(2), bn.Process(2, underdamped=True)]
    table = bn.MISO(record("pair", 0.05), **SISO, nb=2, nf=2).rank(process=candidates)
    assert table.loc[0, "process"] == candidates[2]
    assert table.loc[0, "probability"] > 0.99
    forms = [bn.Process(1), bn.Process(1, dead_time=False)]
    table = miso_of("first order", record("first order", 0.05)).rank(process=forms)
    assert table["delay"].tolist() == [4, 1]


def test_a_process_of_format_version_2_still_opens():
    """It holds a step test under a known gain of its other input. Never write it again."""
    result = bn.load(SAVED / "v2_process.nc")
    assert result.structure["process"] == bn.Process(2)
    assert result.static_gain("d") == pytest.approx(-1.5)
    assert_allclose(result.interval()[0], [-4.284, -3.888], rtol=0.01)


def test_the_command(heater, tmp_path, capsys):
    test, _, eb = heater
    test.data.to_csv(tmp_path / "step.csv", index=False)
    words = ["--output", "y", "--inputs", "u", "d", "--target", "u", "--process", "2", "--json"]
    assert main(["fit", str(tmp_path / "step.csv"), *words]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_allclose(printed["theta"], eb.theta, rtol=1e-4)
    assert printed["process"]["poles"] == 2


@pytest.mark.parametrize("name", ["first order", "no dead time", "everything", "servo"])
def test_the_continuous_system_goes_to_python_control(name):
    system = SYSTEMS[name]
    result = quietly(miso_of(name, record(name, 1e-4), dt=2).fit)
    s = 1j * np.array([0.01, 0.1, 0.3])
    expected = np.polyval(system.numerator, s) / np.polyval(system.denominator, s)
    assert_allclose(result.to_control(continuous=True, pade=0)(s / 2), expected, rtol=2e-3)
    late = np.exp(-s * system.dead_time)
    assert_allclose(result.to_control(continuous=True)(s / 2), expected * late, rtol=2e-3)
    assert control.isctime(result.to_control(continuous=True), strict=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"process": bn.Process(1), "nb": 2}, "takes the place of nb"),
        (lambda: {"process": bn.Process(1, zero=True)}, "zero needs poles=2"),
        (lambda: {"process": bn.Process(1, underdamped=True)}, "pair needs poles=2"),
        (lambda: {"process": bn.Process(4)}, "at most 3 poles"),
        (lambda: {"process": bn.Process(0)}, "at least one pole"),
        (lambda: {"process": bn.Process(1), "delay": 4}, "dead time of its own"),
        (lambda: {"gain": 2, "integrator": True}, "integrator has no static gain"),
        (lambda: {"nb": 1, "nf": 0, "integrator": True}, "nf must be at least 1"),
        (lambda: {"nb": 1, "nf": 0, "gain": 1}, "nothing is left"),
        (lambda: {"gain": {"v": 1}}, "A name in gain"),
        (lambda: {"gain": np.inf}, "finite number"),
    ],
)
def test_impossible_statements(options, message):
    with pytest.raises(ValueError, match=message):
        bn.MISO(record("first order", 0.1), **SISO | options())


def test_only_a_single_input_needs_no_naming_as_the_target():
    data = record("first order", 0.1)
    for form in ({"process": bn.Process(1)}, {"nb": 1}, {"nf": 2}, {"integrator": True}):
        unnamed = bn.MISO(data, output="y", inputs=["u"], **form)
        assert repr(unnamed) == repr(bn.MISO(data, **SISO, **form))
    with pytest.raises(ValueError, match="none of the inputs is named"):
        bn.MISO(data | {"w": data["u"] ** 2}, output="y", inputs=["u", "w"], process=bn.Process(1))


def test_a_start_must_be_a_process():
    miso = miso_of("first order", record("first order", 0.1))
    with pytest.raises(ValueError, match="Times must be positive"):
        miso.fit(start=bn.Parameters([1, -3, 2], [0.1], [0.5], 1))
