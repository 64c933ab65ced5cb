"""Warnings that are true and whose cure works, and remarks for what does not matter."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import cont2discrete, lfilter

import bayes_netid as bn
from bayes_netid.checks import catalogue
from bayes_netid.checks.catalogue import CHECKS, Check
from bayes_netid.model.restating import is_accepted
from bayes_netid.results.estimate import fitted_of
from bayes_netid.results.finding import Cure, Finding, Kind
from benchmarks import cures
from benchmarks.common import quietly
from benchmarks.step_tests import response
from tests.systems import ROOT, SISO, mostly_statistical, stated, two_inputs


def warned_of(result):
    return [finding.kind for finding in fitted_of(result).findings if finding.is_warning]


def test_the_manual_has_a_row_for_each_check_in_their_order():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    table = page.partition("## The checks of a fit")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| \*\*(.+?)\*\* \|", table, re.MULTILINE)
    assert rows == [check.kind.value for check in CHECKS]
    assert [check.kind for check in CHECKS] == list(Kind)


def test_no_check_is_explained_by_a_later_one():
    """Or else a cause would be told after its consequence, or skipped because of it."""
    earlier = set()
    for check in CHECKS:
        assert not (check.explains & earlier) - catalogue._OF_VAGUENESS
        earlier.add(check.kind)


@pytest.mark.parametrize(
    ("cure", "text"),
    [
        (Cure({"nb": 2, "nf": 1}, "is better"), "Use nb=2, nf=1, which is better."),
        (Cure({"gain": None}, alternative="Or not."), "Leave gain out. Or not."),
        (Cure({"integrator": False, "nf": None}), "Use integrator=False and leave nf out."),
        (Cure(advice="Record more."), "Record more."),
    ],
)
def test_only_a_warning_has_its_cure_in_its_text(cure, text):
    finding = Finding(Kind.VAGUE, "It is so.", 0.2, cure)
    assert finding.text == f"It is so. {text}"
    assert replace(finding, size=0.05).text == "It is so."


def test_a_cure_that_the_model_would_refuse_is_not_offered(monkeypatch):
    analysis = bn.MISO(two_inputs(), **stated(), offset=False)._analysis
    refused = Finding(
        Kind.DRIFT, "It drifts.", 1, Cure({"trend": "linear"}, "helps", "Or not.", "Look.")
    )
    monkeypatch.setattr(catalogue, "CHECKS", [Check(Kind.DRIFT, lambda _: [refused])])
    (finding,) = catalogue.examine(analysis.subject(analysis.optimum))
    assert finding.text == "It drifts. Look."


@pytest.mark.parametrize(
    "changes",
    [
        {"trend": "linear"},
        {"trend": "linear", "offset": False},
        {"nonlinear": ["x"]},
        {"nonlinear": ["w"]},
        {"integrator": True, "gain": 2},
        {"nb": 0},
        {"target": None, "nb": None, "nf": None},
        {"delay": {"x": 3}},
    ],
)
def test_keywords_count_as_accepted_if_miso_takes_them(changes):
    data = two_inputs().assign(w=lambda data: np.sign(data["w"]))
    try:
        is_taken = bool(bn.MISO(data, **stated() | changes))
    except ValueError:
        is_taken = False
    assert is_accepted(bn.MISO(data, **stated())._analysis.stated, changes) == is_taken


@pytest.mark.parametrize(
    "seed", mostly_statistical(range(100, 100 + len(cures.MISTAKES)), quick=[100, 109])
)
def test_the_cure_of_a_wrong_statement_is_accepted_and_does_no_harm(seed):
    trial = cures.wrong_statement(seed)
    followed = quietly(list, cures.followed(trial))
    for row in followed:
        assert row["after"] < max(row["before"], 0.02)
    if not followed:  # then the statement did no harm itself
        assert trial.error(quietly(bn.MISO(trial.data, **trial.model).fit)) < 0.05


def test_a_slight_curve_is_a_remark_that_survives_saving(tmp_path):
    u, e = np.random.default_rng(0).standard_normal((2, 1000))

    def fit(bend):
        y = lfilter([0, 0.5], [1, -0.5], u + bend * u**2) + 0.02 * e
        return quietly(bn.MISO({"u": u, "y": y}, **SISO).fit)

    slight, strong = fit(0.035), fit(0.3)
    assert not slight.notes
    assert re.search(r"remarks +The plant is not linear, by about [45]%", slight.summary())
    assert warned_of(strong) == [Kind.NONLINEARITY]
    assert "Use nonlinear=['u']." in strong.notes[0]
    slight.save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc").summary() == slight.summary()


def test_a_vague_non_parametric_module_is_warned_of():
    u, e = np.random.default_rng(0).standard_normal((2, 300))

    def fit(noise):
        y = lfilter([0, 0.3], [1, -0.7], u) + noise * e
        return quietly(bn.MISO({"u": u, "y": y}, output="y", inputs=["u"]).fit)

    assert warned_of(fit(2.0)) == [Kind.VAGUE]
    assert not fit(0.05).notes


@pytest.mark.parametrize("model", [stated(2, 2), {"output": "y", "inputs": ["x", "w"]}])
def test_correlated_inputs_are_named_as_the_cause(model):
    common, own, e = lfilter([0.4], [1, -0.9], np.random.default_rng(1).standard_normal((3, 600)))
    x, w = common, 0.995 * common + 0.1 * own
    y = lfilter([0, 0.4], [1, -0.6], x) + lfilter([0, 0.03], [1, -0.97], w) + 0.3 * e
    result = quietly(bn.MISO({"x": x, "w": w, "y": y}, **model).fit)
    assert warned_of(result) == [Kind.CORRELATED_INPUTS]
    assert "Inputs 'x', 'w' are collinear" in result.notes[0]


@pytest.mark.statistical
def test_pi_loops_with_setpoint_steps_get_no_warning():
    b, a = np.append(np.zeros(11), 1.5 * (1 - np.exp(-1 / 50))), [1, -np.exp(-1 / 50)]
    controller = [1.224, -1.2]
    closed = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), np.convolve(b, controller))
    n_warned = 0
    for seed in range(20, 26):
        rng = np.random.default_rng(seed)
        setpoint = np.append(np.zeros(50), rng.uniform(-3, 3, 6).repeat(250))
        slow, white = rng.standard_normal((2, len(setpoint)))
        noise = lfilter([0.04], [1, -0.99], slow) + 0.1 * white
        u = lfilter(np.convolve(controller, a), closed, setpoint - noise)
        miso = bn.MISO({"u": u, "y": lfilter(b, a, u) + noise}, **SISO, process=bn.Process(1))
        n_warned += len(quietly(miso.fit).notes)
    assert n_warned <= 1


@pytest.mark.parametrize("model", [{"target": None}, {}, {"process": bn.Process(1)}])
def test_a_resonance_is_not_offered_as_a_period(model):
    u, e = np.random.default_rng(2).standard_normal((2, 3000))
    b, a, _ = cont2discrete(([0.016], [1, 0.0025, 0.016]), 1)
    y = lfilter(b[0], a, u)[2000:]
    data = {"u": u[2000:], "y": y + 0.05 * y.std() * e[2000:]}
    result = quietly(bn.MISO(data, **SISO | model).fit)
    assert Kind.CYCLE not in [finding.kind for finding in fitted_of(result).findings]


def test_a_name_with_a_full_stop_stays_whole():
    rng, x = np.random.default_rng(0), np.sin(0.3 * np.arange(400))
    data = {"Pos. valve": x, "y": lfilter([0, 0.5], [1, -0.7], x) + rng.normal(0, 0.05, 400)}
    model = {"output": "y", "inputs": ["Pos. valve"], "target": "Pos. valve", "nb": 2, "nf": 2}
    (note,) = quietly(bn.MISO(data, **model).fit).notes
    assert note.count("'Pos.") == note.count("'Pos. valve'") > 0


@pytest.mark.parametrize("factors", mostly_statistical([[5], [10], [2, 5], [20]], quick=[[2, 5]]))
@pytest.mark.parametrize("dead_time", [2.0, 23.0])
@pytest.mark.usefixtures("few_draws")
def test_decimating_keeps_the_dead_time(factors, dead_time, tmp_path):
    rng = np.random.default_rng(0)
    u = rng.uniform(-5, 5, 16).repeat(rng.integers(200, 400, 16))
    y = response(bn.Process(1), np.array([2, 200, dead_time]), u, dt=1)
    data = pd.DataFrame({"time": np.arange(len(u)), "u": u, "y": y + rng.normal(0, 0.02, len(u))})
    for factor in factors:
        data = bn.decimate(data, factor)
    result = quietly(bn.MISO(data[10:], **SISO, dt=np.prod(factors), process=bn.Process(1)).fit)
    assert result.theta[:2] == pytest.approx([2, 200], rel=0.01)
    assert result.theta[2] == pytest.approx(dead_time, abs=0.5)
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(bn.load(tmp_path / "fit.nc").simulate(), result.simulate())


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("ramp", {"trend": "linear"}),
        ("ramp", {"trend": "linear", "at_rest": True}),
        ("settling", {"trend": "warm-up"}),
        ("settling", {}),
        ("parabola", {"trend": "random-walk"}),
    ],
)
def test_a_level_that_is_out_of_balance_takes_a_trend(shape, options):
    time = np.arange(600)
    u = np.append(np.zeros(40), np.repeat([5, -5, 0, -4, 6, 0, 3, -5], 70))
    b, a, _ = cont2discrete(([0.02], [10, 1, 0]), 1)
    added = {"ramp": 0.03 * time, "settling": 5 - 5 * 0.99**time, "parabola": (time / 100) ** 2}
    y = lfilter(np.append(np.zeros(5), b), a, u) + added[shape]
    data = pd.DataFrame({"u": 45 + u, "y": y + np.random.default_rng(0).normal(0, 0.05, 600)})
    result = bn.MISO(data, **SISO, process=bn.Process(1), integrator=True, **options).fit()
    assert result.theta == pytest.approx([0.02, 10, 5], rel=0.05)
    assert (result.simulate(data) - data["y"]).std() < 0.1


def stepped(denominator, seed=0):
    """A plant with a numerator of 2 and a dead time of 5, under steps."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, 13).repeat(40)
    b, a, _ = cont2discrete(([2], denominator), 1)
    y = lfilter(np.append(np.zeros(5), b), a, u)
    return pd.DataFrame({"u": u, "y": y + rng.normal(0, 0.05 * y.std(), len(u))})


@pytest.mark.parametrize("seed", mostly_statistical(range(3), quick=[0]))
@pytest.mark.parametrize(("name", "wrong"), [("gain", -2), ("integrator", True)])
def test_open_orders_cannot_hide_wrong_physics(name, wrong, seed):
    result = quietly(bn.MISO(stepped([20, 1], seed), **SISO, **{name: wrong}).fit)
    assert f"{name}=" in result.notes[0]
    keywords = next(
        finding.cure.keywords for finding in fitted_of(result).findings if finding.is_warning
    )
    cured = quietly(bn.MISO(stepped([20, 1], seed), **SISO, **keywords).fit)
    assert cured.static_gain() == pytest.approx(2, rel=0.05)


def test_a_lag_that_stands_for_an_integrator_is_named():
    result = quietly(bn.MISO(stepped([100, 0]), **SISO, process=bn.Process(1)).fit)
    assert "Use process=Process(poles=0), integrator=True." in " ".join(result.notes)


def test_a_dead_time_is_offered_in_the_place_of_a_wrong_delay():
    model = SISO | {"process": bn.Process(1, dead_time=False), "delay": 12}
    (finding,) = fitted_of(quietly(bn.MISO(stepped([20, 1]), **model).fit)).findings
    assert finding.cure.keywords
    cured = bn.MISO(stepped([20, 1]), **model | finding.cure.keywords).fit()
    assert cured.theta[:2] == pytest.approx([2, 20], rel=0.05)


def test_the_simulation_focus_is_not_urged_on_a_single_step_that_drifts():
    time = np.arange(300)
    u = np.where(time >= 60, 1.0, 0)
    y = response(bn.Process(1), np.array([2, 20, 3.0]), u, dt=1) + 1.5 - 1.5 * np.exp(-time / 80)
    data = {"u": u, "y": y + np.random.default_rng(0).normal(0, 0.03, 300)}
    result = quietly(bn.MISO(data, **SISO, process=bn.Process(1)).fit)
    assert "use trend='warm-up'" in " ".join(result.notes)
    assert not any(
        finding.cure.keywords for finding in fitted_of(result).findings if finding.is_warning
    )
