"""What is left out is chosen from the data, and what they contradict is named."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks import plants, trust
from benchmarks.common import goodness, quietly
from tests import dense
from tests.systems import (
    CASE,
    PAPER,
    SISO,
    feedthrough,
    instant_controller,
    mostly_statistical,
    notes,
    signals,
    stated,
    two_inputs,
)

NAMES = {"output": "y", "inputs": ["x", "w"], "target": "x"}


@pytest.mark.parametrize(
    ("b", "f", "delay"),
    [
        ([1], [-0.7], 1),
        ([1, 0.5], [-0.7], 0),
        ([1, 0.5], [-1.2, 0.6], 7),
        ([1, -0.6, 0.4], [], 2),
        ([0.5], [-1], 3),
        ([1], [-0.8, 0.25, -0.3], 120),
    ],
)
def test_orders_and_delay_are_found(b, f, delay):
    result = bn.MISO(two_inputs(b, f, delay=delay, n=1000, burn_in=200), **NAMES).fit()
    expected = {"nb": len(b), "nf": len(f), "delay": {"x": delay, "w": 1}}
    assert expected.items() <= result.structure.items()
    assert_allclose(result.theta, [*b, *f], atol=0.06)
    assert f"nb={len(b)}, nf={len(f)}, delay={delay}: probability" in result.summary()


def test_the_chosen_structure_can_be_stated():
    data = two_inputs(delay=4)
    chosen = bn.MISO(data, **NAMES).fit()
    assert_allclose(bn.MISO(data, **NAMES, **chosen.structure).fit().theta, chosen.theta, atol=2e-3)


def test_what_is_stated_stays_while_the_rest_is_chosen():
    data = two_inputs(delay=3)
    assert bn.MISO(data, **NAMES, nb=3).fit().structure["nb"] == 3
    found = quietly(bn.MISO(data, **NAMES, delay={"x": 2}).fit).structure
    assert (found["nb"], found["nf"], found["delay"]["x"]) == (3, 1, 2)
    assert "nb=3, nf=auto" in repr(bn.MISO(data, **NAMES, nb=3))


def test_an_unstable_target_in_a_loop_gets_its_orders(case2):
    result = bn.MISO(case2.simulate(1000, seed=0), **CASE | {"nb": None, "nf": None}).fit()
    assert_allclose(result.poles, np.roots(case2.modules["w1", "w3"].denominator), atol=0.02)


@pytest.mark.parametrize("delay", [0, 9, 150])
@pytest.mark.parametrize("model", [stated(), {"output": "y", "inputs": ["x", "w"]}])
def test_another_inputs_delay_is_found(delay, model):
    x, w, e = np.random.default_rng(0).standard_normal((3, 1200))
    other = lfilter([0] * delay + [1], [1, -0.6], w)
    result = bn.MISO(
        {"y": lfilter([0, 1, 0.5], [1, -0.7], x) + other + e / 5, "x": x, "w": w}, **model
    ).fit()
    assert result.structure["delay"] == {"x": 1, "w": delay}
    assert result.static_gain("w") == pytest.approx(2.5, rel=0.05)
    assert f"delay {delay} for w" in result.summary()


@pytest.mark.statistical
def test_nothing_given_costs_little():
    runs = [quietly(trust.left_out, seed) for seed in range(2000, 2012)]
    chosen, told = (
        [run[key] for run in runs] for key in ("fit, nothing given", "fit, true structure")
    )
    assert np.median(chosen) > np.median(told) - 0.02


@pytest.mark.parametrize("target", [None, "u"])
@pytest.mark.parametrize("held", [1, 8])
def test_a_plant_that_acts_at_once_gets_lag_0(target, held):
    result = bn.MISO(feedthrough(held), **SISO | {"target": target}).fit()
    assert result.structure["delay"] == {"u": 0}
    assert result.static_gain() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
@pytest.mark.parametrize("seed", mostly_statistical(range(3), quick=[0]))
def test_a_controller_that_acts_at_once_is_not_taken_for_the_plant(focus, seed):
    result = quietly(bn.MISO(instant_controller(seed=seed), **SISO, focus=focus).fit)
    assert result.structure["delay"] == {"u": 1}
    assert_allclose(result.theta, [0.5, -0.8], atol=0.06)
    assert "controller" in result.summary()


def test_a_dead_time_is_found_behind_such_a_controller():
    data = instant_controller(delay=6, gain=0.3)
    assert quietly(bn.MISO(data, **SISO).fit).structure["delay"] == {"u": 6}


def test_a_lag_0_that_cannot_be_placed_gets_both_readings():
    """A short record may or may not show the controller. It is never taken for the plant."""
    unplaced = []
    for seed in range(10):
        data = instant_controller(n=300, seed=seed)
        result = quietly(bn.MISO(data, **SISO).fit)
        assert result.structure["delay"] == {"u": 1}
        said = " ".join(result.notes)
        if "If 'u' acts at once, use delay={'u': 0}. Otherwise delay={'u': 1} confirms" in said:
            unplaced.append(data)
        else:
            assert "looks like a controller's work" in result.summary()
    assert unplaced
    for data in unplaced:
        assert "move together" not in " ".join(quietly(bn.MISO(data, **SISO, delay=1).fit).notes)
    assert "looks like a controller" in notes(instant_controller(n=5000), **SISO, delay=0)


@pytest.mark.parametrize(
    ("data", "options", "advice"),
    [
        (feedthrough(), {**SISO, "nb": 1, "nf": 1}, "Use delay=0,"),
        (two_inputs(delay=12), stated(), "Use delay={'x': 12},"),
        (two_inputs(), stated(delay={"x": 3}), "Use delay={'x': 1},"),
        (two_inputs(), stated(delay={"w": 4}), "Use delay={'w': 1},"),
        (two_inputs(f=[-1.2, 0.6]), stated(2, 1), "Use nf=2,"),
        (two_inputs(f=[-1.2, 0.6]), stated(1, 1), "Use nb=2, nf=2,"),
    ],
)
def test_a_contradicted_choice_is_honoured_and_the_better_one_named(data, options, advice):
    result = quietly(bn.MISO(data, **options).fit)
    assert sum("contradict" in note for note in result.notes) == 1
    assert advice in " ".join(result.notes)
    assert len(result.theta) == options["nb"] + options["nf"]
    assert result.structure["delay"][options["target"]] == options.get("delay", {}).get("x", 1)


def alternating():
    x, e = np.random.default_rng(0).standard_normal((2, 400))
    return {"u": x, "y": lfilter([0, 1], [1, 0.9], x) + e}


def test_the_kernel_changes_only_on_clear_evidence(eb):
    assert eb.structure["kernel"] == "tc"
    result = bn.MISO(alternating(), output="y", inputs=["u"]).fit()
    assert result.structure["kernel"] == "dc"
    assert "dc kernel: the log evidence is" in result.summary()
    assert "Use kernel='dc'" in notes(alternating(), output="y", inputs=["u"], kernel="tc")


def test_parameters_of_the_spline_still_serve_when_another_kernel_is_chosen():
    chosen, told = (
        bn.MISO(alternating(), output="y", inputs=["u"], kernel=k) for k in (None, "tc")
    )
    eta, result = bn.Parameters([], [0.1, 1], [0.5, 0.8], 1), chosen.fit()
    assert chosen.log_evidence(eta) == pytest.approx(told.log_evidence(eta))
    assert chosen.log_evidence(result.parameters) == pytest.approx(result.log_evidence)
    assert chosen.fit(start=eta).log_evidence == pytest.approx(result.log_evidence, abs=0.5)


def test_nothing_automatic_changes_the_papers_model(case1):
    data = case1.simulate(150, seed=0)
    data["w3"] += 2 * data["w4"]  # lag 0
    miso = bn.MISO(data, **CASE, **PAPER, length=10)
    result = quietly(miso.fit)
    assert result.structure == {
        "nb": 2,
        "nf": 2,
        "delay": {"w1": 1, "w2": 1, "w4": 1},
        "kernel": "tc",
        "settings": {**PAPER, "length": 10, "gaps": "split"},
    }
    eta = result.parameters
    u, w = dense.regression(*signals(data), eta.theta, 2, 10)
    prior = dense.prior(10, eta.kernel_scale, eta.kernel_decay)
    assert result.log_evidence == pytest.approx(dense.log_evidence(u, w, prior, eta.noise_variance))


def test_rank_varies_any_delay_and_needs_no_target():
    data = two_inputs(delay=2)
    table = bn.MISO(data, output="y", inputs=["x", "w"]).rank(delay={"x": [1, 2, 3], "w": [1, 2]})
    assert table.loc[0, ["delay", "delay_w"]].tolist() == [2, 1]
    assert table["simulation_fit"].idxmax() in table.query("delay <= 2 and delay_w == 1").index
    assert len(bn.MISO(data, output="y", inputs=["x", "w"]).rank(delay=[0, 1])) == 2
    with pytest.raises(ValueError, match="name in delay"):
        bn.MISO(data, **NAMES).rank(delay={"z": [1]})


def test_ranks_free_run_fit_is_that_of_new_data(case2):
    miso = bn.MISO(two_inputs(n=1000), **stated())
    fresh = miso.fit().validate(two_inputs(n=4000, seed=1)).simulation_fit
    assert miso.rank().loc[0, "simulation_fit"] == pytest.approx(fresh, abs=0.02)
    assert bn.MISO(case2.simulate(300, seed=0), **CASE).rank()["simulation_fit"].isna().all()


def test_a_network_of_names_alone_is_fitted(case1):
    network = bn.Network.from_edges(case1.modules, excitations=case1.excitations)
    fits = network.fit(case1.simulate(2000, seed=0), [("w1", "w3"), ("w4", "w1")], n_jobs=1)
    for edge, result in fits.items():
        truth = case1.modules[edge].impulse_response(30)
        assert goodness(truth, result.impulse_response(30)) > 0.93
    assert fits.table()["delay"].tolist() == [1, 1]


@pytest.mark.parametrize("n", [20, 40, 80])
def test_a_short_record_needs_no_orders_either(n):
    result = quietly(bn.MISO(two_inputs([1], n=n, sd=0.05), **NAMES).fit)
    assert result.impulse_response(2)[1] == pytest.approx(1, abs=0.3)


def test_a_very_long_record_is_chosen_on_a_part():
    plant = plants.dead_times(0, n=45_000)
    result = bn.MISO(plant.data, **plants.SIGNALS).fit(progressbar=False)
    assert result.n_samples == 45_000
    assert goodness(plant.impulse_response(100), result.impulse_response(100)) > 0.98
