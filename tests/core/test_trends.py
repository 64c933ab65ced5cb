"""Trends and cycles: in the evidence, in runs on other records, in files and in networks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.core.likelihood import prediction
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.simulation.components import amplitudes
from bayes_netid.results.estimate import fitted_of
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests.systems import gradient, notes

NAMES = {"output": "y", "inputs": ["u"]}
MODEL = {**NAMES, "target": "u", "nb": 1, "nf": 1}
TIME = np.arange(1800)
CYCLE = np.sin(2 * np.pi * TIME / 24) + 0.4 * np.cos(4 * np.pi * TIME / 24 + 1)


def hourly(added=CYCLE, seed=0):
    """A lag with θ = (0.4, −0.8) and a white input, and something added to its output."""
    u, e = np.random.default_rng(seed).standard_normal((2, len(TIME)))
    y = 5 + lfilter([0, 0.4], [1, -0.8], u) + added + 0.1 * e
    return pd.DataFrame({"u": u, "y": y}, pd.date_range("2024", periods=len(TIME), freq="h"))


@pytest.fixture(scope="module")
def daily():
    """A record with a daily cycle and a ramp, and the fit to its first 400 rows."""
    data = hourly(CYCLE + TIME / 300)
    return data, bn.MISO(data[:400], **MODEL, period="1D").fit()


@pytest.mark.parametrize("trend", ["linear", "warm-up", "random-walk"])
def test_the_evidence_is_the_dense_one_and_has_its_slopes(trend):
    runs = [hourly()[:48], hourly(seed=1)[:40]]
    options = {"transient": False, "period": 6 * 3600, "settings": {"noise": "white"}}
    problem = bn.MISO(runs, **MODEL, trend=trend, **options)._analysis.stated.problem
    of_cycle = [-2.0, 0.0]
    hyper = [-1.0, *of_cycle] if trend == "random-walk" else of_cycle
    point = problem.join(theta=[0.3, -0.7], log_noise=-1, kernels=[[-2, 0]], level=hyper)
    expected = 0
    for segment in problem.segments:
        t = np.arange(len(segment.output))
        apart = t[:, None, None] - t[:, None]
        k = np.arange(1, 7)
        slow = {
            "linear": 10 * (t[:, None] / 48 - 0.5),
            "warm-up": 1.5 * np.exp(-np.outer(t, 0.75 * 2 ** np.arange(6)) / 48),
            "random-walk": np.cos(np.pi * np.outer(t + 0.5, k) / 48) / k * np.exp(-0.5),
        }[trend]
        cycle = np.cos(2 * np.pi * apart * k[:3] / 6) @ (np.exp(-2) * 0.5 ** (k[:3] - 1))
        covariance = 1e4 + slow @ slow.T + cycle + np.exp(-1) * np.eye(len(t))
        left = segment.output - lfilter([0, 0.3], [1, -0.7], segment.inputs[0])
        expected += multivariate_normal(cov=covariance).logpdf(left)
    evidence = Evidence(problem, 0)
    assert evidence(point).value == pytest.approx(expected, abs=1e-6)
    assert_allclose(
        evidence(point).gradient, gradient(lambda p: evidence(p).value, point), atol=1e-4
    )


def test_both_recursions_give_the_same_innovations(monkeypatch):
    rng = np.random.default_rng(0)
    about = rng.standard_normal(130), rng.uniform(0.5, 2, 130), rng.standard_normal((130, 5))
    plain = prediction._recursive(*about)
    monkeypatch.setattr(prediction, "_FEW_COLUMNS", 0)
    assert_allclose(prediction._recursive(*about), plain, atol=1e-9)


def test_the_trend_and_the_cycle_are_found(daily):
    _, result = daily
    assert "linear trend, period 86400" in result.summary()
    found = result.components()
    for name, truth in {"cycle": CYCLE[:400], "trend": (TIME[:400] - 199.5) / 300}.items():
        assert_allclose(found[name]["estimate"], truth, atol=0.06)
        assert ((found[name]["lower"] <= truth) & (truth <= found[name]["upper"])).mean() > 0.6
    assert [axis.get_title() for axis in bn.plots.components(result)] == ["trend", "cycle"]


def test_they_go_on_in_free_runs_forecasts_and_validation(daily):
    data, result = daily
    later = data[505:800]
    assert (result.simulate(later[["u"]]) - later["y"])[30:].std() < 0.13
    validation = result.validate(later)
    assert validation.ok
    assert validation.simulation_fit > 0.85
    band = result.forecast(data[:448], 48)
    assert data["y"][400:448].between(band["lower"], band["upper"]).mean() > 0.75
    assert (band["upper"] - band["lower"]).max() < 0.45


def test_a_record_without_a_clock_is_placed_by_its_row_numbers():
    data = hourly().reset_index(drop=True)
    result = bn.MISO(data[:400], **MODEL, period=24).fit()
    assert (result.simulate(data[505:800]) - data["y"]).dropna()[30:].std() < 0.13
    with pytest.warns(bn.IdentificationWarning, match="leaves the cycle out"):
        result.simulate(data[505:800].reset_index(drop=True))


def test_a_cycle_keeps_its_phase_across_a_long_pause():
    data = hourly()
    result = bn.MISO(pd.concat([data[:200], data[1511:1700]]), **MODEL, period="1D").fit()
    assert_allclose(result.components()["cycle", "estimate"][200:], CYCLE[1511:1700], atol=0.06)


def test_a_missing_cycle_is_named_with_its_period():
    said = notes(hourly()[:600].reset_index(drop=True), **MODEL)
    assert float(said.partition("period=")[2].partition(",")[0]) == pytest.approx(24, abs=0.1)


def test_a_trend_is_added_on_evidence_and_never_against_a_statement():
    """The input is white, so that no slow mode of the plant can pass for the ramp."""
    result = bn.MISO(hourly(TIME / 100)[:400], **NAMES).fit()
    assert result.structure["settings"]["trend"] == "linear"
    step = lfilter([0, 0.4], [1, -0.8], np.ones(30))
    assert_allclose(result.step_response(30), step, atol=0.1)  # four standard errors at the end

    steady = bn.MISO(hourly(added=0)[:400], **NAMES).fit()
    assert steady.structure["settings"]["trend"] == "none"

    with pytest.warns(bn.IdentificationWarning, match="trend='linear'"):
        forbidden = bn.MISO(hourly(TIME / 300)[:400], **MODEL, trend="none").fit()
    assert forbidden.structure["settings"]["trend"] == "none"


def test_a_warm_up_is_found_and_goes_on_beyond_the_record():
    warming = 3 * (1 - np.exp(-TIME / 150))
    data = hourly(warming)
    result = bn.MISO(data[:500], **MODEL).fit()
    assert result.structure["settings"]["trend"] == "warm-up"
    assert result.static_gain() == pytest.approx(2, rel=0.05)
    found = result.components().iloc[:, 0].to_numpy()
    assert np.std(found - warming[:500]) < 0.05
    assert np.abs(np.mean((result.simulate(data[:600]) - data["y"][:600])[500:])) < 0.15


def test_a_trend_has_no_size_behind_a_pole_at_one():
    fit = fitted_of(bn.MISO(hourly(TIME / 1000), **MODEL, trend="linear").fit())
    problem = fit.equation.problem
    integrating = fit.point.copy()
    integrating[problem.nb] = -1
    offsets = np.ones(problem.n_offsets)
    assert np.isfinite(amplitudes(problem, fit.point, 0 * fit.filters, offsets)).all()
    assert np.isnan(amplitudes(problem, integrating, 0 * fit.filters, offsets)).all()


def test_a_ramp_contradicts_no_trend():
    said = notes(hourly(TIME / 100)[:400], **NAMES, trend="none")
    assert "contradict trend='none'" in said


@pytest.mark.statistical
def test_a_random_walk_is_followed():
    """The trend comes far closer to the walk than any straight line does.

    The errors are averaged over several walks, since a single one may be nearly straight. Their
    ratio is then about 0.4.
    """
    time = TIME[:500]
    errors, errors_of_lines = [], []
    for seed in range(4):
        walk = np.random.default_rng([1, seed]).normal(0, 0.03, len(TIME)).cumsum()
        result = bn.MISO(hourly(walk, seed)[:500], **MODEL, trend="random-walk").fit()
        line = np.polyval(np.polyfit(time, walk[:500], 1), time)
        errors.append(np.std(result.components()["trend", "estimate"] - walk[:500]))
        errors_of_lines.append(np.std(line - walk[:500]))
    assert np.mean(errors) < 0.7 * np.mean(errors_of_lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "ramp"}, "trend must be"),
        ({"period": 1}, "between two samples and twice the record"),
        ({"period": "1Y"}, "between two samples and twice the record"),
        ({"period": "daily"}, "is no duration"),
        ({"period": "1D", "offset": False}, "needs offset=True"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bn.MISO(hourly(), **MODEL, **options)


def test_a_duration_needs_dates():
    with pytest.raises(ValueError, match="the data have no dates"):
        bn.MISO(hourly().reset_index(drop=True), **MODEL, period="1D")


def test_a_file_and_the_command_keep_them(daily, tmp_path, capsys):
    data, result = daily
    data[:400].to_csv(tmp_path / "run.csv", index_label="time")
    words = (
        "--output y --inputs u --target u --nb 1 --nf 1 --period 1D --trend linear --not-at-rest"
    )
    assert not main(
        ["fit", str(tmp_path / "run.csv"), *words.split(), "--save", str(tmp_path / "f")]
    )
    assert "linear trend, period 86400" in capsys.readouterr().out
    later = data[500:]
    assert_allclose(bn.load(tmp_path / "f").simulate(later), result.simulate(later), atol=0.01)
    assert_allclose(
        bn.MISO(data[:400], **NAMES, target="u", **result.structure).fit().theta,
        result.theta,
        atol=1e-3,
    )


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:Found dimension named 'sample'")  # ArviZ 1, of the model's
def test_the_posterior_has_them_and_its_draws_suit_the_latent_model():
    options = {"period": "1D", "trend": "random-walk", "length": 6, "kernel": "tc"}
    miso = bn.MISO(hourly()[:120], **MODEL, **options)
    posterior = quietly(
        miso.sample, 100, chains=2, cores=1, seed=0, progressbar=False, log_likelihood=True
    )
    assert_allclose(posterior.components()["cycle", "estimate"], CYCLE[:120], atol=0.12)
    with miso.to_pymc(), compat.interpreted():
        found = pm.compute_log_likelihood(
            posterior.idata, extend_inferencedata=False, progressbar=False
        )
    assert_allclose(found["output"], posterior.idata["log_likelihood"]["output"], atol=1e-6)


def independent(added):
    """Four nodes that have nothing in common but what is added."""
    noise = np.random.default_rng(0).standard_normal((4, 600))
    return pd.DataFrame(dict(zip("abcd", lfilter([1], [1, -0.7], noise) + added, strict=True)))


def test_discover_allows_for_trends_and_stated_cycles_and_notes_others():
    options = {"progressbar": False, "n_jobs": 1}
    trending = independent(np.outer([0.01, 0.02, 0.03, -0.05], TIME[:600]))
    assert not bn.discover(trending, **options).network.modules
    cycling = independent(3 * np.sin(2 * np.pi * TIME[:600] / 24 + np.arange(4)[:, None]))
    with pytest.warns(bn.IdentificationWarning, match=r"share a cycle.*period=2[34]"):
        bn.discover(cycling, **options)
    assert not bn.discover(cycling, period=24, **options).network.modules


def test_a_networks_shared_cycle_is_no_shared_noise():
    data = hourly()[:400]
    data["z"] = (
        hourly(seed=1)["y"] - hourly(0 * CYCLE, seed=1)["y"] + data["u"].shift(1, fill_value=0)
    )
    data["z"] += np.random.default_rng(2).normal(0, 0.1, 400)
    network = bn.Network.from_edges([("u", "y"), ("u", "z")])
    fits = network.fit(data, nb=1, nf=1, period="1D", n_jobs=1, progressbar=False)
    assert not fits.shared_noise
    assert_allclose(fits["u", "y"].theta, [0.4, -0.8], atol=0.02)


@pytest.mark.parametrize("rate", [1.1, 4.4, 17.0])
def test_a_warm_up_of_any_rate_is_followed_within_the_noise(rate):
    """The rate is in time constants in the record."""
    time = np.arange(600)
    u, e = np.random.default_rng(0).standard_normal((2, 600))
    y = lfilter([0, 0.4], [1, -0.8], u) - 2 * np.exp(-rate * time / 600) + 0.003 * e
    data = pd.DataFrame({"u": u, "y": y})
    result = bn.MISO(data, **MODEL, trend="warm-up").fit()
    assert (result.simulate() - data["y"])[40:].std() < 0.0035
