"""``bounds`` and ``start`` with plain numbers."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter
from scipy.stats import truncnorm

import bayes_netid as bn
from bayes_netid.cli.commands import main
from benchmarks.common import quietly
from tests.systems import stated, switching, two_inputs

QUICK = {"kernel": "tc", "trend": "none", "length": 30}
SINGLE = {"output": "y", "inputs": ["u"], **QUICK}


@pytest.fixture(scope="module")
def process():
    """A gain of 2, a time constant of 20 and a dead time of 6, in the unit of dt."""
    return bn.MISO(switching(), **SINGLE, process=bn.Process(1), dt=2)


@pytest.fixture(scope="module")
def linear():
    """A target whose θ is all but Gaussian."""
    return bn.MISO(two_inputs(f=()), **stated(2, 0, delay=1, **QUICK))


def at_bound(miso, match, **arguments):
    with pytest.warns(bn.IdentificationWarning, match=match):
        return miso.fit(**arguments)


def test_bounds_that_are_far_off_change_nothing(process, linear):
    for miso, bounds in [(process, {"dead_time": (0, 30)}), (linear, {"b1": (0, None)})]:
        result = miso.fit(bounds=bounds)
        np.testing.assert_allclose(result.table(), miso.fit().table(), rtol=1e-6)
        assert "within the bounds" in result.summary()


@pytest.mark.parametrize(
    ("name", "ends", "side"),
    [
        ("dead_time", (None, 5.3), "upper"),
        ("dead_time", (8, 20), "lower"),
        ("gain", (0, 1.9), "upper"),
        ("time_constant", (22, None), "lower"),
        ("noise_variance", (0.002, None), "lower"),
    ],
)
def test_an_estimate_at_its_bound_is_reported(process, name, ends, side):
    result = at_bound(process, f"{name} lies at its {side} bound", bounds={name: ends})
    bound = ends[0] if side == "lower" else ends[1]
    row = result.table().loc[name]
    assert row["estimate"] == pytest.approx(bound)
    assert row[side] == pytest.approx(bound)
    draws = result.idata["posterior"][name].to_numpy()
    assert (draws >= bound).all() if side == "lower" else (draws <= bound).all()


def test_the_other_parameters_are_those_of_a_fit_that_states_the_bound(process):
    result = at_bound(process, "contradict the bounds", bounds={"gain": (None, 1.9)})
    known = quietly(bn.MISO(switching(), **SINGLE, process=bn.Process(1), dt=2, gain=1.9).fit)
    np.testing.assert_allclose(result.theta, known.theta, rtol=0.01)


@pytest.mark.parametrize("ends", [(-1, None), (0.2, None), (3, None), (-0.1, 0.1)])
def test_the_intervals_are_those_of_a_truncated_gaussian(linear, ends):
    """The ends are in standard errors from the free estimate."""
    free = linear.fit().table().loc["b1"]
    lower, upper = (None if z is None else free["estimate"] + z * free["sd"] for z in ends)
    result = quietly(linear.fit, bounds={"b1": (lower, upper)})
    exact = truncnorm(ends[0], ends[1] or np.inf, free["estimate"], free["sd"])
    draws = result.idata["posterior"]["theta"].to_numpy()[..., 0]
    found = np.quantile(draws, [0.05, 0.5, 0.95])
    np.testing.assert_allclose(found, exact.ppf([0.05, 0.5, 0.95]), atol=0.45 * exact.std())


@pytest.fixture(scope="module")
def periodic():
    """A square wave of period 20 in mid-run, behind a dead time of 25, which looks like 5."""
    u = np.tile(np.repeat([1.0, -1.0], 10), 20)
    noise = 0.05 * np.random.default_rng(1).standard_normal(len(u))
    y = lfilter([*[0] * 26, 0.6], [1, -0.7], u) + noise
    return bn.MISO(pd.DataFrame({"u": u, "y": y})[107:], **SINGLE, process=bn.Process(1))


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": {"dead_time": (20, 30)}},
        {"bounds": {"dead_time": (18, None)}},
        {"start": {"dead_time": 25}},
    ],
    ids=str,
)
def test_the_user_picks_the_dead_time_that_a_periodic_input_leaves_open(periodic, arguments):
    result = quietly(periodic.fit, **arguments)
    assert result.theta == pytest.approx([2, -1 / np.log(0.7), 25], rel=0.05)
    assert "contradict" not in " ".join(result.notes)


def test_the_bounds_of_time_constants_go_by_their_rank():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(25), 16)
    y = lfilter([0, 0.02], np.poly([0.9, 0.8]), u) + 0.02 * rng.standard_normal(400)
    miso = bn.MISO({"u": u, "y": y}, **SINGLE, process=bn.Process(2, dead_time=False), delay=1)
    result = at_bound(miso, "time_constant_2 lies at its upper", bounds={"time_constant_2": (0, 2)})
    assert result.theta[1] > 8
    assert result.interval()[2, 1] <= 2
    with pytest.raises(ValueError, match="numbered from the largest"):
        miso.fit(bounds={"time_constant_1": (0, 5), "time_constant_2": (6, None)})


def test_a_saved_fit_keeps_its_bounds(linear, tmp_path):
    result = at_bound(linear, "b2 lies at its upper bound", bounds={"theta": (None, [5, 0.4])})
    result.save(tmp_path / "bounded.nc")
    pd.testing.assert_frame_equal(bn.load(tmp_path / "bounded.nc").table(), result.table())


def test_bounds_hold_beside_priors(linear):
    priors = {"theta": pm.Normal.dist([1, 0.8], [1, 0.005])}
    result = quietly(linear.fit, priors=priors, bounds={"b2": (None, 0.6)})
    assert "b2 lies at its upper bound" in result.notes[0]
    assert result.theta[1] == pytest.approx(0.6)
    assert result.interval()[1, 1] <= 0.6


def test_a_start_is_where_the_search_begins_and_a_poor_one_does_no_harm(process):
    free = process.fit()
    near = process.fit(start={"gain": 1.5, "dead_time": 5})
    assert near.history.loc[0, ["gain", "dead_time"]].tolist() == pytest.approx([1.5, 5])
    assert near.history.loc[0, "time_constant"] == pytest.approx(free.theta[1])
    poor = process.fit(start={"gain": -3, "time_constant": 0.5, "dead_time": 150})
    for result in (near, poor):
        np.testing.assert_allclose(result.theta, free.theta, rtol=2e-3)


def test_the_papers_em_takes_a_start_but_no_bounds(linear):
    result = quietly(linear.fit, "em", start={"b1": 0.3})
    assert result.history.loc[0, "b1"] == pytest.approx(0.3)
    with pytest.raises(ValueError, match="EM takes no bounds"):
        linear.fit("em", bounds={"b1": (0, 2)})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"bounds": {"deadtime": (0, 9)}}, ValueError, "Did you mean 'dead_time'"),
        ({"start": {"b1": 1}}, ValueError, "A name in start must be one of 'gain'"),
        ({"bounds": {"gain": (3, 1)}}, ValueError, "lower bound of gain, 3, lies above"),
        ({"bounds": {"gain": (1, 1)}}, ValueError, "Both bounds"),
        ({"bounds": {"dead_time": (-5, 0)}}, ValueError, "leave it no room"),
        ({"bounds": {"dead_time": (900, 1000)}}, ValueError, "outlasts the record"),
        ({"start": {"dead_time": 900}}, ValueError, "outlasts the record"),
        ({"bounds": {"gain": 3}}, TypeError, r"pair \(lower, upper\)"),
        ({"bounds": {"gain": ("0", 3)}}, TypeError, "plain numbers"),
        ({"bounds": [(0, 3)]}, TypeError, "must map names"),
        ({"start": {"time_constant": -1}}, ValueError, "cannot start at -1"),
        ({"start": {"gain": np.inf}}, ValueError, "finite"),
        ({"start": {"gain": 5}, "bounds": {"gain": (0, 3)}}, ValueError, "outside its bounds"),
    ],
)
@pytest.mark.parametrize("method", ["fit", "sample", "to_pymc"])
def test_bad_numbers_are_refused(process, method, arguments, error, message):
    with pytest.raises(error, match=message):
        getattr(process, method)(**arguments)


def test_a_parameter_that_a_statement_decides_takes_no_bounds():
    miso = bn.MISO(switching(), **SINGLE, process=bn.Process(1), gain=2)
    with pytest.raises(ValueError, match="gain follows from"):
        miso.fit(bounds={"gain": (0, 3)})


def test_the_bounds_of_theta_and_of_one_coefficient_both_hold(linear):
    bounds = {"b1": (0, 0.9), "theta": (-5, 5)}
    assert at_bound(linear, "b1 lies at its upper", bounds=bounds).theta[0] == pytest.approx(0.9)
    integrating = bn.MISO(switching(), **SINGLE, nb=1, nf=1, integrator=True)
    with pytest.raises(ValueError, match="f1 follows from"):
        integrating.fit(bounds={"theta": (-0.5, 0.5)})


def test_prior_draws_keep_within_the_bounds(process, linear):
    prior = process.sample_prior(50, seed=0, bounds={"gain": (0, None), "dead_time": (4, 9)})[
        "prior"
    ]
    assert (prior["gain"] > 0).all()
    assert ((prior["dead_time"] > 4) & (prior["dead_time"] < 9)).all()
    theta = linear.sample_prior(50, seed=0, bounds={"b2": (None, 0)})["prior"]["theta"].to_numpy()
    assert (theta[..., 1] < 0).all()
    assert (theta[..., 0] > 0).any()


def test_only_an_unnamed_prior_can_be_truncated(process):
    def own(name, dims):
        return pm.Normal(name, 2, 1)

    with pytest.raises(ValueError, match="Truncate any other yourself"):
        process.to_pymc(priors={"gain": own}, bounds={"gain": (0, 3)})


@pytest.mark.statistical
@pytest.mark.parametrize("entry", ["sample", "to_pymc"])
def test_the_posterior_is_the_free_one_cut_off(linear, entry):
    free = linear.fit().table().loc["b1"]
    bounds = {"b1": (free["estimate"] + free["sd"], None)}
    if entry == "sample":
        result = quietly(linear.sample, 500, chains=2, seed=0, bounds=bounds, progressbar=False)
        assert "b1 lies at its lower bound" in " ".join(result.notes)
    else:
        with linear.to_pymc(marginalize=True, bounds=bounds):
            trace = pm.sample(
                500, step=bn.NUTS(), tune=200, chains=2, random_seed=0, progressbar=False
            )
        result = quietly(linear.posterior, trace)
    exact = truncnorm(1, np.inf, free["estimate"], free["sd"])
    assert result.divergences <= 5  # the 0.5% of the draws from which a result warns
    np.testing.assert_allclose(
        result.interval()[0], exact.ppf([0.05, 0.95]), atol=0.25 * free["sd"]
    )


@pytest.mark.statistical
def test_a_sampled_process_keeps_within_its_bounds(process):
    free = process.fit().table()
    bounds = {"dead_time": (0, 30), "time_constant": (None, free.loc["time_constant", "estimate"])}
    result = quietly(
        process.sample, 500, chains=2, seed=0, bounds=bounds, start={"gain": 1}, progressbar=False
    )
    fitted = quietly(process.fit, bounds=bounds).table()
    assert (result.table()["r_hat"] < 1.05).all()
    differences = (result.table() - fitted)[["lower", "upper"]].div(free["sd"], axis=0)
    assert (differences.abs() < 0.6).all(axis=None)


def test_a_plant_shares_the_numbers_out_to_the_modules_that_have_them():
    data = switching()
    data["z"] = data["y"] / 2
    data["w"] = np.random.default_rng(0).standard_normal(len(data))
    signals = {"outputs": ["y", "z"], "inputs": {"y": ["u"], "z": ["u", "w"]}}
    mimo = bn.MIMO(data, **signals, process={"u": bn.Process(1)}, **QUICK)
    bounds = {"dead_time": (0, 20), ("u", "y"): {"gain": (None, 1.9)}}
    with pytest.warns(bn.IdentificationWarning, match="gain lies at its upper bound"):
        plant = mimo.fit(bounds=bounds, start={"z": {"gain": 0.7}}, progressbar=False)
    assert not plant.errors
    assert plant.static_gain()["u"].tolist() == pytest.approx([1.9, 1], rel=0.02)
    assert plant["u", "z"].history.loc[0, "gain"] == pytest.approx(0.7)
    with pytest.raises(ValueError, match="A name in bounds"):
        mimo.fit(bounds={"deadtime": (0, 20)})


def test_the_command_takes_bounds_and_a_start(tmp_path, capsys):
    switching().to_csv(tmp_path / "run.csv", index=False)
    command = ["fit", str(tmp_path / "run.csv"), "--output", "y", "--inputs", "u", "--process", "1"]
    numbers = ["--bounds", "gain=:1.9", "dead_time=0:30", "--start", "gain=1"]
    assert main([*command, *numbers, "--json"]) == 0
    printed = json.dumps(json.loads(capsys.readouterr().out))
    assert "gain lies at its upper bound, 1.9" in printed
    assert main([*command, "--bounds", "gain=3"]) == 2
    assert "NAME=LOWER:UPPER" in capsys.readouterr().err
