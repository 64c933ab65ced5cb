"""The default fit on systems whose truth is known, and the warnings that it owes the user."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import freqz, lfilter
from threadpoolctl import threadpool_info

import bayes_netid as bn
from bayes_netid.checks import precision
from bayes_netid.core.likelihood.evidence import TIGHT, Evidence
from benchmarks import accuracy, coverage
from benchmarks.common import goodness, quietly
from tests.systems import (
    CASE,
    NO_SEARCH,
    NOISE,
    OTHER,
    TRUE_THETA,
    mostly_statistical,
    notes,
    stated,
    two_inputs,
)


@pytest.mark.parametrize(
    "system",
    [
        pytest.param({"b": [1, 0.5, -0.3, 0.2], "f": [-0.6]}, id="nb>nf"),
        pytest.param({"b": [1], "f": [-0.8, 0.25, -0.2]}, id="nb<nf"),
        pytest.param({"b": [1, 0.5, -0.3], "f": []}, id="fir"),
        pytest.param({"b": [1, 0.5], "f": [-0.7], "delay": 30}, id="long delay"),
        pytest.param({"b": [1, 0.5], "f": [-0.7], "delay": 0}, id="no delay"),
        pytest.param({"b": [0.5], "f": [-1]}, id="integrator"),
        pytest.param({"b": [0.5, 0.2], "f": [-1.5, 0.5]}, id="integrator and lag"),
        pytest.param({"b": [0.1, 0.05], "f": [-1.9, 0.98]}, id="resonance"),
        pytest.param({"b": [0.002], "f": [-1.93, 0.931], "smooth": 0.95, "n": 2000}, id="slow"),
    ],
)
@pytest.mark.parametrize("seed", mostly_statistical(range(2), quick=[0]))
def test_known_systems_are_recovered(system, seed):
    b, f = system["b"], system["f"]
    model = stated(len(b), len(f), delay={"x": system.get("delay", 1)})
    result = quietly(bn.MISO(two_inputs(**system, seed=seed), **model).fit)
    error = result.theta - [*b, *f]
    assert result.converged
    assert np.abs(error).max() < 0.15
    assert np.abs(error / np.sqrt(result.covariance.diagonal())).max() < 4


@pytest.mark.parametrize("form", ["output-error", "equation-error"])
@pytest.mark.parametrize(("sd", "n"), [(1e-6, 400), (0, 400), (1e-6, 3000)])
def test_almost_no_noise(form, sd, n):
    result = quietly(bn.MISO(two_inputs(sd=sd, n=n), **stated(form=form)).fit)
    assert_allclose(result.theta, [1, 0.5, -0.7], atol=1e-5)
    assert result.noise_variance == pytest.approx(sd**2, rel=0.4, abs=1e-16)


@pytest.mark.parametrize(
    ("study", "name", "median", "worst", "noise"),
    [
        (accuracy.from_rest, "case1", 0.955, 0.85, 0.5),
        (accuracy.from_rest, "case2", 0.99, 0.95, 0.1477),
        (accuracy.mid_run, "case1", 0.945, 0.8, 0.5),
        (accuracy.mid_run, "case2", 0.98, 0.8, 0.1477),
    ],
)
@pytest.mark.statistical
def test_accuracy_on_the_papers_cases(study, name, median, worst, noise):
    runs = [quietly(study, name, seed) for seed in range(2000, 2050)]
    fits = [run["fit"] for run in runs]
    assert np.median(fits) >= median
    assert min(fits) >= worst
    tolerance = 0.05 if study is accuracy.from_rest else 0.1
    assert np.mean([run["noise"] for run in runs]) == pytest.approx(noise, rel=tolerance)


@pytest.mark.statistical
def test_holes_and_experiments_cost_little():
    runs = [quietly(accuracy.broken, "case1", seed) for seed in range(2000, 2005)]
    for damage in ("missing values", "four experiments"):
        assert np.median([run["whole"] - run[damage] for run in runs]) < 0.02


@pytest.mark.statistical
def test_intervals_cover_at_their_rate():
    hits = np.array(
        [quietly(coverage.covered, "case1", 500, False, seed) for seed in range(2000, 2100)]
    )
    assert 0.85 <= hits.mean() <= 0.95
    assert hits.mean(axis=0).min() >= 0.8


def test_the_fit_is_a_maximum_of_the_evidence(data):
    miso = bn.MISO(data, **CASE)
    result = miso.fit()
    assert miso.log_evidence(result.parameters) == pytest.approx(result.log_evidence, abs=1e-6)
    assert result.history["log_evidence"].is_monotonic_increasing
    assert set(result.history["stage"]) == {"start", "em", "quasi-newton"}

    problem, start = (
        miso._analysis.equation.problem,
        miso._analysis.equation.to_point(result.parameters),
    )
    evidence = Evidence(problem, TIGHT)
    bounds = list(zip(problem.box.lower, problem.box.upper, strict=True))
    polished = minimize(lambda x: -evidence(x).value, start, bounds=bounds)
    assert -polished.fun - evidence(start).value < 0.05


def test_a_very_long_record_starts_from_a_pilot(case1):
    miso = bn.MISO(case1.simulate(50_000, seed=0), **CASE)
    from_truth = miso.fit(start=bn.Parameters(TRUE_THETA, [0.1, 0.1, 1], [0.5] * 3, 0.5))
    assert_allclose(miso.fit().theta, from_truth.theta, atol=1e-3)


def test_results_do_not_depend_on_units_or_offsets(data, eb):
    changed = data.assign(w1=data["w1"] * 1e-6, w2=data["w2"] + 1e3, w3=data["w3"] * 1e5 + 1e7)
    result = bn.MISO(changed, **CASE).fit()
    units = np.array([1e11, 1e11, 1, 1])
    assert_allclose(result.theta / units, eb.theta, atol=1e-6)
    assert_allclose(result.interval() / units[:, None], eb.interval(), atol=1e-6)
    assert result.noise_variance / 1e10 == pytest.approx(eb.noise_variance)
    assert result.log_evidence + 500 * np.log(1e5) == pytest.approx(eb.log_evidence)


def test_the_target_need_not_come_first(data, eb):
    assert_allclose(bn.MISO(data, **{**CASE, "inputs": ["w2", "w1", "w4"]}).fit().theta, eb.theta)


@pytest.mark.parametrize(
    "options", [stated(), stated(form="equation-error"), stated(None, None, target=None)]
)
@pytest.mark.parametrize("kernel", ["tc", "dc", "ss"])
def test_other_modules_and_the_noise_spectrum_are_recovered(options, kernel):
    result = bn.MISO(two_inputs(n=4000), **options, kernel=kernel).fit()
    pulse, omega = np.eye(30)[0], np.linspace(0.3, 3, 10)
    assert goodness(lfilter(*OTHER, pulse), result.impulse_response(30, "w")) > 0.93
    assert goodness(lfilter([0, 1, 0.5], [1, -0.7], pulse), result.impulse_response(30, "x")) > 0.93
    spectrum = 0.09 * np.abs(freqz(*NOISE, omega)[1]) ** 2
    assert_allclose(result.noise_spectrum(omega)["estimate"], spectrum, rtol=0.4)


def test_an_unstable_non_parametric_module_has_a_frequency_response(case2):
    result = bn.MISO(case2.simulate(5000, seed=0), **CASE).fit()
    omega = np.linspace(0.1, 2, 20)
    truth = freqz(*case2.modules["w2", "w3"], omega)[1]
    assert_allclose(result.frequency_response(omega, "w2"), truth, rtol=0.1)
    assert_allclose(
        result.noise_spectrum([0.5, 1, 2])["estimate"],
        0.1 * np.abs(freqz(*case2.noise_filter("w3"), [0.5, 1, 2])[1]) ** 2,
        rtol=0.25,
    )
    assert result.probability_stable == 0
    with pytest.warns(bn.IdentificationWarning, match="grows.*frequency response"):
        result.impulse_response(20, "w2")


def test_the_automatic_length_follows_a_long_response():
    x, w, e = np.random.default_rng(0).standard_normal((3, 1200))
    y = lfilter([0, 1], [1, -0.5], x) + lfilter([0, 1], [1, -0.6], w)
    y += lfilter([0] * 70 + [1], [1, -0.9], w)  # an echo, which no noise model can mimic
    y += 0.1 * e
    data = {"y": y, "x": x, "w": w}
    miso = bn.MISO(data, **stated(1, 1))
    assert miso.length > 50
    assert miso.fit().noise_variance == pytest.approx(0.01, rel=0.3)
    with pytest.warns(bn.IdentificationWarning, match="length=10 cuts a response short"):
        bn.MISO(data, **stated(1, 1), length=10).fit()


def test_weak_excitation_is_reported():
    assert "Weak excitation" in notes(two_inputs(b=[0.003, 0.001]), **stated())
    data = two_inputs().assign(x=np.sin(0.5 * np.arange(500)))
    data["y"] = lfilter([0, 1, 0.5], [1, -1.2, 0.5], data["x"]) + 0.1 * data["w"]
    assert "too few frequencies" in notes(data, **stated(2, 2))


def test_collinear_inputs_are_reported():
    data = two_inputs()
    assert "'x', 'w' are collinear" in notes(data.assign(w=2 * data["x"]), **stated())


def test_a_cancellation_is_reported():
    found = [quietly(bn.MISO(two_inputs(seed=s), **stated(3, 2)).fit).notes for s in range(10)]
    assert sum("cancellation" in " ".join(run) for run in found) >= 8


def test_rival_optima_are_reported():
    """Two mirror-image experiments make a pole at p exactly as good as one at -p."""
    x, e = np.random.default_rng(0).standard_normal((2, 200))
    y, flip = lfilter([0, 1], [1, 0, -0.8], x) + e, (-1) ** np.arange(200)
    data = [{"x": x, "y": y}, {"x": flip * x, "y": -flip * y}]
    model = {"target": "x", "nb": 1, "nf": 1, "length": 1, "offset": False, "transient": False}
    miso = bn.MISO(data, output="y", inputs=["x"], **model)
    (rival,) = precision.rival(miso._analysis.subject(miso._analysis.optimum))
    assert rival.is_warning
    assert "rival optimum" in rival.text
    result = quietly(miso.fit)
    assert [note[:25] for note in result.notes] == ["The data contradict nf=1."]  # its cause
    lower, upper = result.interval()[1]
    assert lower < -abs(result.theta[1]) < abs(result.theta[1]) < upper


def test_oversampling_is_reported():
    data = two_inputs(b=[0.01], f=[-0.99], smooth=0.999, n=3000, sd=0.01)
    result = bn.MISO(data, **stated(1, 1)).fit()
    assert "oversampled" in result.summary()
    assert not result.notes


def test_the_true_structure_ranks_first():
    table = bn.MISO(two_inputs(delay=2), **stated(1, 1, **NO_SEARCH)).rank(
        nb=[1, 2, 3], nf=range(3), delay=[1, 2, 3]
    )
    assert table.loc[0, ["nb", "nf", "delay"]].tolist() == [2, 1, 2]
    assert len(table) == 27
    assert table["probability"].sum() == pytest.approx(1)


def test_the_evidence_prefers_dc_for_an_alternating_response():
    x, e = np.random.default_rng(0).standard_normal((2, 300))
    miso = bn.MISO({"x": x, "y": lfilter([0, 1], [1, 0.85], x) + e}, output="y", inputs=["x"])
    assert miso.rank(kernel=["tc", "dc", "ss"]).loc[0, "kernel"] == "dc"


def test_a_fit_leaves_the_callers_world_alone(data):
    copy, threads = data.copy(), threadpool_info()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    miso = bn.MISO(data, **CASE)
    first = miso.fit()
    first.impulse_band(5)
    assert data.equals(copy)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert threadpool_info() == threads
    data["w3"] = 0.0
    first.theta[:] = 0
    assert_allclose(miso.fit().theta, first.theta)


def test_an_eb_fit_loads_neither_pymc_nor_matplotlib():
    script = f"""
import sys, bayes_netid as bn
result = bn.MISO(bn.Network.example("case1").simulate(200, seed=0), **{CASE}).fit()
result.summary(), result.impulse_band(5)
print([name for name in ("pymc", "pytensor", "arviz", "matplotlib") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.statistical
def test_the_papers_algorithm_comes_near_the_optimum_within_its_50_iterations(case1):
    paper = {"form": "equation-error", "transient": False, "offset": False, "length": 30}
    misos = [bn.MISO(case1.simulate(500, seed=seed), **CASE, **paper) for seed in range(5)]
    gaps = [quietly(m.fit).log_evidence - quietly(m.fit, "em").log_evidence for m in misos]
    assert np.median(gaps) < 6  # 7.4 if the kernels start as short as in the search


@pytest.mark.statistical
def test_the_papers_algorithm_starts_where_it_finds_the_target(case1):
    paper = {"form": "equation-error", "transient": False, "offset": False, "length": 30}
    for seed in range(20, 45):
        result = quietly(bn.MISO(case1.simulate(500, seed=seed), **CASE, **paper).fit, "em")
        assert_allclose(result.theta, case1.modules["w1", "w3"].theta, atol=0.4)
