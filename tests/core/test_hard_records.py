"""Smooth, collinear and nearly noise-free records: the search, the intervals and the advice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import improve
from bayes_netid.core.search.climb import GLANCE, Iterate
from bayes_netid.core.search.multistart import Start, resumed, search
from bayes_netid.core.search.starts import em_start
from bayes_netid.core.uncertainty.covariance import uncertainty
from bayes_netid.core.uncertainty.laplace import laplace
from bayes_netid.support import progress
from benchmarks import coverage, plants, trust
from benchmarks.common import quietly
from tests.systems import CASE, mostly_statistical, stated, two_inputs


@pytest.mark.parametrize("n", [1500, 6000])
def test_a_controller_with_huge_opposing_gains(n):
    data = plants.servo(n)
    result = quietly(bn.MISO(data, **plants.SERVO_CONTROLLER).fit)
    q, r = data["q"].to_numpy(), data["r"].to_numpy()
    # The fit is not told that r acts at lag 0 alone, so least squares gets its next lag too.
    rows = np.column_stack([q[2:], q[1:-1], q[:-2], r[2:], r[1:-1], np.ones(n - 2)])
    plain, squares, *_ = np.linalg.lstsq(rows, data["u"][2:])
    errors = np.sqrt(squares / n) * np.linalg.norm(np.linalg.pinv(rows), axis=1)
    assert (np.abs(result.theta - [-158400, 0, 120000]) < 3 * errors[:3]).all()
    assert (np.abs(result.theta - plain[:3]) < 2 * errors[:3]).all()
    assert_allclose(np.sqrt(result.covariance.diagonal()), errors[:3], rtol=0.3)
    short = quietly(bn.MISO(data, **plants.SERVO_CONTROLLER, length=3).fit)
    assert result.log_evidence > short.log_evidence - 1


@pytest.mark.parametrize("n", mostly_statistical([1500, 6000], quick=[1500]))
def test_a_nearly_noise_free_integrator(n):
    result = quietly(bn.MISO(plants.servo(n), **plants.SERVO_PLANT).fit, progressbar=False)
    assert result.converged
    assert_allclose(result.poles, [1, np.exp(-200 / 95 / 1000)], atol=2.5e-3)
    assert abs(result.poles[0] - 1) * n < 0.3
    assert result.theta[:2].sum() == pytest.approx(35 / 95 * 1e-6, rel=0.1)
    assert "may hold an integrator" in result.summary()
    assert "max_iter" not in " ".join(result.notes)


def test_the_gradient_keeps_its_digits_near_an_integrator():
    at = bn.MISO(plants.servo(1500), **plants.SERVO_PLANT, kernel="tc")._analysis.optimum.at
    evidence = Evidence(at.problem, 0)
    steps = np.diag(at.information.diagonal() ** -0.5)[:4]
    point = at.point + steps[0]
    slopes = [(evidence(point + s / 10).value - evidence(point - s / 10).value) * 5 for s in steps]
    assert_allclose(steps @ evidence(point).gradient, slopes, atol=0.05)


@pytest.mark.statistical
def test_fits_of_plants_without_a_warning_can_be_trusted():
    runs = [quietly(trust.process, seed) for seed in range(2000, 2040)]
    quiet = [run for run in runs if run["no warning"]]
    assert len(quiet) >= 20
    assert not any(run["over five errors out"] for run in quiet)
    assert np.mean([run["covered"] for run in quiet]) >= 0.8


@pytest.mark.statistical
def test_a_long_record_is_covered_despite_the_priors_bias():
    hits = [quietly(coverage.covered, "case1", 5000, False, seed) for seed in range(2000, 2040)]
    assert np.mean(hits, axis=0).min() >= 0.8


def test_a_smooth_record_does_not_begin_with_a_step_that_never_happened():
    """Far from their means at the start, the signals must say no more than if they rested."""
    x, w, e = np.random.default_rng(0).standard_normal((3, 1500))
    x, w = (lfilter([1e-3], np.poly([0.97] * 2), s) for s in (x, w))
    f = np.poly([0.97, 0.5])
    y = lfilter([0, 0.01, 0.005], f, x) + lfilter([0, 0.02], [1, -0.98], w) + 3e-4 * e
    start = 300 + int(np.abs(x[300:500]).argmax())
    result = quietly(bn.MISO({"y": y[start:], "x": x[start:], "w": w[start:]}, **stated(2, 2)).fit)
    errors = (result.theta - [0.01, 0.005, *f[1:]]) / np.sqrt(result.covariance.diagonal())
    assert np.abs(errors).max() < 4  # four normal errors pass that in one record of 4000
    # A false step would leave θ nearly right, and show as a warm-up that takes its response away.
    assert result.structure["settings"]["trend"] == "none"
    assert "at rest" not in result.summary()


def test_intervals_follow_a_ridge():
    """With a pole and a zero too many, the evidence stays high far beyond the peak's curvature."""
    widened, falls = 0, []
    for seed in range(6):
        miso = bn.MISO(two_inputs(seed=seed), **stated(3, 2), kernel="tc")
        result, at = quietly(miso.fit), miso._analysis.optimum.at
        widened += uncertainty(laplace(at)).widening > 2
        # An independent profile: hold f2 three standard errors out, and maximize over the rest.
        problem = at.problem
        for side in (-3, 3):
            point = at.point.copy()
            point[:5] += (
                side
                * result.covariance[4]
                / result.covariance[4, 4] ** 0.5
                / miso._analysis.equation.user_theta(np.ones(5))
            )
            box = problem.box.pinned(4, point[4])
            evidence = Evidence(problem, ROUGH)
            falls.append(at.value - evidence(improve(evidence, point, box, 50)).value)
    assert widened
    # Laplace's own intervals leave most of these falls below 2; a Gaussian's are 4.5.
    assert np.mean(np.array(falls) > 2) >= 0.8


def echo():
    x, w, e = np.random.default_rng(0).standard_normal((3, 1200))
    y = lfilter([0, 1], [1, -0.5], x) + lfilter([0] * 30 + [1], [1, -0.5], w) + 0.1 * e
    return {"y": y, "x": x, "w": w}


@pytest.mark.parametrize(
    "options",
    [
        {"start": bn.Parameters([1, -0.5], [0.1, 0.1], [0.3, 0.3], 1)},
        {"max_iter": 150},
        {"tol": 1e-3},
    ],
)
def test_a_fit_with_options_also_finds_a_late_response(options):
    miso = bn.MISO(echo(), **stated(1, 1), delay=1)
    assert miso.fit(**options).log_evidence == pytest.approx(miso.fit().log_evidence, abs=0.5)


def test_rivals_survive_a_change_of_length():
    x, e = np.random.default_rng(0).standard_normal((2, 200))
    y, flip = lfilter([0, 1], [1, 0, -0.8], x) + e, (-1) ** np.arange(200)
    model = {"target": "x", "nb": 1, "nf": 1, "length": 1, "offset": False, "transient": False}
    data = [{"x": x, "y": y}, {"x": flip * x, "y": -flip * y}]
    optimum = bn.MISO(data, output="y", inputs=["x"], **model)._analysis.optimum
    again = resumed(optimum.problem.with_modules(length=1), optimum)
    (rival,) = again.rivals
    assert isinstance(rival, Iterate)
    assert rival.point[1] == pytest.approx(-again.at.point[1], abs=0.01)


def test_max_iter_is_advised_only_where_it_helps(data):
    miso = bn.MISO(data, **CASE)
    with pytest.warns(bn.IdentificationWarning, match="Raise max_iter"):
        short = miso.fit(max_iter=2)
    assert miso.fit(max_iter=50).log_evidence > short.log_evidence + 0.5
    exhaustive = quietly(miso.fit, max_iter=10_000, tol=0)
    assert len(exhaustive.history) < 10_000
    assert "max_iter" not in " ".join(exhaustive.notes)


def test_only_a_long_fit_shows_progress(data, capsys, monkeypatch):
    bn.MISO(data, **CASE).fit()
    monkeypatch.setattr(progress, "PATIENCE", 0)
    bn.MISO(data, **CASE).fit(progressbar=False)
    assert capsys.readouterr() == ("", "")
    bn.MISO(data, **CASE).fit()
    bn.MISO(data, **CASE).rank(nb=[1, 2])
    out, err = capsys.readouterr()
    assert not out
    assert [line.split(":")[0] for line in err.splitlines()] == [
        "Fitting w1 → w3",
        "Ranking w1 → w3",
    ]


def test_a_large_problem_says_at_once_what_it_will_cost():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((2000, 201))).add_prefix("w")
    signals = {"output": "w0", "target": "w1", "outliers": "keep"}

    def title(n_inputs, order):
        inputs = list(data)[1 : 1 + n_inputs]
        return bn.MISO(data, **signals, inputs=inputs, nb=order, nf=order)._analysis.title

    assert title(30, 10) == "w1 → w0"
    assert title(200, 1) == title(1, 100) == "w1 → w0, which takes roughly 2 min at this size"


def test_the_highest_orders_can_be_climbed():
    u, e = np.random.default_rng(0).standard_normal((2, 2000))
    data = {"u": u, "y": lfilter([0, 1], [1, -0.5], u) + 0.1 * e}
    problem = bn.MISO(
        data, output="y", inputs=["u"], target="u", nb=100, nf=100
    )._analysis.stated.problem
    found = search(problem, [Start(em_start(problem))], GLANCE).at
    response = lfilter(*problem.target.polynomials(found.coordinates.theta), np.eye(1, 8)[0])
    assert_allclose(response / response[0], 0.5 ** np.arange(8), atol=0.03)


def test_a_step_tests_long_dead_time_is_found_from_names_alone():
    u = 1.0 * (np.arange(500) >= 5)
    y = lfilter([*[0] * 60, 1], np.poly([0.985, 0.96]), u) * 0.015 * 0.04
    data = {"u": u, "y": y + 0.004 * np.random.default_rng(0).standard_normal(500)}
    found = quietly(bn.MISO(data, output="y", inputs=["u"], target="u").fit, progressbar=False)
    assert found.structure["delay"]["u"] > 45  # a further pole may stand for the rest
    assert_allclose(found.step_response(495), y[5:], atol=0.004)
