"""New data that repeat or vary the fitted record, and the clock that was stated for it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from tests.systems import SISO

N = 400
ROWS = np.arange(N)
CLOCKS = {
    "rows": lambda table: table,
    "numbers": lambda table: table.assign(time=2.0 * np.arange(len(table))),
    "dates": lambda table: table.set_axis(pd.date_range("2025", periods=len(table), freq="2s")),
}


def record(seed=0, ramp=0.01):
    """A lag in mid-run, with a ramp and a cycle of 25 samples."""
    u, e = np.random.default_rng(seed).standard_normal((2, N + 100))
    response = lfilter([0, 0.3], [1, -0.9], u)[100:]
    added = ramp * ROWS + 0.5 * np.sin(2 * np.pi * ROWS / 25)
    return pd.DataFrame({"u": u[100:], "y": 3 + response + added + 0.05 * e[100:]})


@pytest.fixture(scope="module", params=CLOCKS)
def fitted(request):
    data = CLOCKS[request.param](record())
    period = 25 if request.param == "rows" else 50
    return data, bn.MISO(data, **SISO, nb=1, nf=1, trend="linear", period=period).fit()


@pytest.mark.parametrize("first", [0, 5, 200, N - 1])
def test_a_what_if_differs_by_the_response_to_the_change_alone(fitted, first):
    data, result = fitted
    change = np.where(first <= ROWS, 0.7, 0)
    found = result.simulate(data.assign(u=data["u"] + change)) - result.simulate(data)
    b, f = result.theta
    assert_allclose(found, lfilter([0, b], [1, f], change), atol=1e-9)


def test_a_what_if_needs_no_output(fitted):
    data, result = fitted
    later = data.assign(u=np.where(ROWS < 50, data["u"], 1.0))
    assert_allclose(result.simulate(later.drop(columns="y"))[:250], result.simulate(later)[:250])
    assert_allclose(result.simulate(later.drop(columns="y")[:250]), result.simulate(later)[:250])
    other = data.assign(u=record(seed=1)["u"].to_numpy())
    if isinstance(data.index, pd.RangeIndex) and "time" not in data:  # only the lengths agree
        with pytest.warns(bn.IdentificationWarning, match="nothing says when"):
            result.simulate(other.drop(columns="y"))
    else:
        assert_allclose(result.simulate(other.drop(columns="y")), result.simulate(other))


@pytest.fixture(scope="module")
def exact(fitted):
    _, result = fitted
    return result.validate()


@pytest.mark.parametrize(
    "rounded",
    [lambda t: t.round(6), lambda t: t.round(3), lambda t: t.astype("float32")],
    ids=["6 digits", "3 digits", "single precision"],
)
def test_rounding_changes_nothing(fitted, exact, rounded):
    data, result = fitted
    assert_allclose(result.simulate(rounded(data)), result.simulate(), atol=2e-3)
    found = result.validate(rounded(data))
    assert found.simulation_fit == pytest.approx(exact.simulation_fit, abs=1e-3)
    assert_allclose(found.tests["p_value"], exact.tests["p_value"], atol=0.02)


@pytest.mark.parametrize("clock", ["rows", "numbers"])
def test_another_experiment_whose_clock_was_set_back_gets_a_warning(clock):
    data = CLOCKS[clock](record())
    other = CLOCKS[clock](record(seed=1, ramp=0))
    period = 25 if clock == "rows" else 50
    result = bn.MISO(data, **SISO, nb=1, nf=1, trend="linear", period=period).fit()
    for run in (result.validate, result.simulate):
        with pytest.warns(bn.IdentificationWarning, match="leaves the trend and the cycle out"):
            run(other)
    with pytest.warns(bn.IdentificationWarning, match="nothing says when"):
        simulated = result.simulate(other.drop(columns="y")[:300])
    assert abs(np.polyfit(ROWS[:300], simulated - other["y"][:300], 1)[0]) < 0.002


def test_each_of_several_experiments_keeps_its_own_trend():
    runs = [record(), record(seed=1, ramp=-0.01)]
    result = bn.MISO(runs, **SISO, nb=1, nf=1, trend="linear", period=25).fit()
    changed = runs[1].assign(u=runs[1]["u"] + np.where(ROWS < 300, 0, 1))
    assert_allclose(result.simulate(changed)[:300], result.simulate()[1][:300], atol=1e-9)


def test_experiments_with_the_same_inputs_are_told_apart_by_their_outputs():
    runs = [record(), record(ramp=-0.01) + np.array([0, 5])]
    result = bn.MISO(runs, **SISO, nb=1, nf=1, trend="linear", period=25).fit()
    for run, together in zip(runs, result.simulate(runs), strict=True):
        assert_allclose(together, run["y"], atol=0.3)
        assert_allclose(result.simulate(run), together)
    with pytest.warns(bn.IdentificationWarning, match="nothing says when"):
        result.simulate(runs[1][["u"]])


def test_a_trend_is_not_followed_along_another_clock():
    data = record().assign(time=1.77e9 + 2.0 * ROWS)
    result = bn.MISO(data[:300], **SISO, nb=1, nf=1, trend="linear", period=50).fit()
    assert_allclose(result.simulate(data[["u"]][320:])[50:], data["y"][370:], atol=0.3)
    with pytest.warns(bn.IdentificationWarning, match="nothing says when"):
        simulated = result.simulate(record(seed=1).assign(time=2.0 * ROWS))
    assert simulated.between(0, 10).all()


def two_clocks():
    """A record with two columns that could be its time, at intervals of 1 s and of 1000."""
    dates = pd.date_range("2026", periods=N, freq="s")
    return record(ramp=0).assign(date=dates, ticks=1000.0 * ROWS)


@pytest.mark.parametrize("stated", [{"time": "ticks"}, {"time": False, "dt": 7}, {"dt": 7}])
@pytest.mark.filterwarnings("ignore::bayes_netid.IdentificationWarning")
@pytest.mark.usefixtures("few_draws")
def test_the_stated_time_is_remembered_and_saved(stated, tmp_path):
    data = two_clocks()
    bn.MISO(data, **SISO, nb=1, nf=1, **stated).fit().save(tmp_path / "fit.nc")
    result = bn.load(tmp_path / "fit.nc")
    assert_allclose(result.simulate(data), result.simulate())
    assert_allclose(result.predict(data), result.predict())
    assert result.validate(data).simulation_fit == pytest.approx(result.validate().simulation_fit)
    assert len(result.forecast(data, 5)) == 5
    assert len(bn.plots.simulation(result, data)) == 1


@pytest.mark.filterwarnings("ignore::bayes_netid.IdentificationWarning")
@pytest.mark.usefixtures("few_draws")
def test_a_plant_remembers_it_too_and_another_may_be_given():
    data = two_clocks()
    plant = bn.MIMO(data, outputs=["y"], inputs=["u"], time="ticks").fit(progressbar=False)
    assert_allclose(plant.simulate(data), plant.simulate())
    assert_allclose(plant.simulate(data[["u", "y"]]), plant.simulate())
    with pytest.raises(ValueError, match="interval is 1, but the model's is 1000"):
        plant.simulate(data, time="date")
