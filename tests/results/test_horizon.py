"""Predictions k steps ahead, and the innovations form, against known noise filters."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks.common import quietly
from tests.systems import NOISE, SAVED, rarely, stated, two_inputs

QUICK = {"kernel": "tc", "trend": "none", "length": 30, "delay": 1}
FROM_ZERO = {"transient": False, "offset": False}


def tank(n=800, seed=0):
    """An integrator with a disturbance at its input, under proportional control."""
    r, e = np.random.default_rng(seed).standard_normal((2, n))
    setpoint = np.repeat(r, 40)[:n]
    u, y = np.zeros((2, n))
    for t in range(n - 1):
        u[t] = 0.5 * (setpoint[t] - y[t])
        y[t + 1] = y[t] + 0.2 * u[t] + 0.02 * e[t]
    return pd.DataFrame({"u": u, "y": y})[:-1]


@pytest.fixture(scope="module")
def fit():
    return bn.MISO(two_inputs(n=1500) + 3, **stated(**QUICK)).fit()


@pytest.fixture(scope="module")
def integrating():
    return bn.MISO(tank(), output="y", inputs=["u"], nb=1, nf=1, integrator=True, **QUICK).fit()


@pytest.fixture(scope="module")
def multirate():
    return quietly(bn.MISO(rarely(two_inputs(n=900), 0.4), **stated(**QUICK)).fit)


def kalman_predictions(system, inputs, outputs, horizon=1):
    """Run the predictor of an innovations form from rest, so many samples ahead."""
    n = inputs.shape[1]
    a, b, gain, c, d = system.A, system.B[:, :n], system.B[:, n:], system.C, system.D[:, :n]
    state = np.zeros(len(a))
    predictions = np.full(outputs.shape, np.nan)
    for t in range(len(inputs) - horizon + 1):
        ahead = state
        for u in inputs[t : t + horizon - 1]:
            ahead = a @ ahead + b @ u
        predictions[t + horizon - 1] = c @ ahead + d @ inputs[t + horizon - 1]
        innovation = outputs[t] - c @ state - d @ inputs[t]
        state = a @ state + b @ inputs[t] + gain @ innovation
    return predictions


@pytest.mark.parametrize("horizon", [1, 2, 5, 30])
def test_the_errors_have_the_variance_of_the_true_noise_filter(fit, horizon):
    """Chance moves a variance of 20,000 such errors by 2%, and the fit's error adds 1 or 2%."""
    data = two_inputs(n=20_000, seed=1) + 3
    errors = (data["y"] - fit.predict(data, horizon=horizon))[200:]
    impulse_response = lfilter(*NOISE, np.eye(horizon)[0])
    assert errors.var() == pytest.approx(0.3**2 * (impulse_response**2).sum(), rel=0.09)


def test_the_error_of_an_integrating_plant_grows_with_the_horizon(integrating):
    """Chance moves this variance by 3%. The fit's noise filter is right to about 10%."""
    data = tank(20_000, seed=1)
    errors = (data["y"] - integrating.predict(data, horizon=10))[200:]
    assert errors.var() == pytest.approx(10 * 0.02**2, rel=0.25)


@pytest.mark.parametrize("kind", ["fit", "multirate"])
def test_a_prediction_is_the_forecast_from_so_many_rows_back(kind, request):
    result = request.getfixturevalue(kind)
    data = two_inputs(n=90, seed=2) + (3 if kind == "fit" else 0)
    if kind == "multirate":
        data = rarely(data, 0.4)
    predictions = result.predict(data, horizon=6).dropna()
    row = predictions.index[predictions.index > 40][0]
    past = data[: row + 1].copy()
    past.loc[row - 5 :, "y"] = np.nan
    n_ahead = row - past["y"].last_valid_index()
    assert predictions[row] == pytest.approx(result.forecast(past, n_ahead)["estimate"][row])


def test_each_experiment_is_predicted_from_its_own_past(fit):
    first, second = two_inputs(n=80, seed=3) + 3, two_inputs(n=60, seed=4) + 3
    together = fit.predict([first, second], horizon=4)
    np.testing.assert_allclose(together[1], fit.predict(second, horizon=4))


def test_a_horizon_beyond_the_record_gives_the_free_run():
    data = two_inputs(n=200, burn_in=0)
    result = bn.MISO(data, **stated(**QUICK, **FROM_ZERO)).fit()
    np.testing.assert_allclose(result.predict(horizon=1000), result.simulate(), atol=1e-6)


@pytest.mark.parametrize("horizon", [0, -1, 1.5, True])
def test_a_horizon_is_a_count(fit, horizon):
    with pytest.raises(ValueError, match="horizon must be a whole number"):
        fit.predict(horizon=horizon)
    with pytest.raises(ValueError, match="horizon must be a whole number"):
        fit.validate(horizon=horizon)


def test_validate_predicts_ahead_where_a_free_run_cannot_judge(fit, integrating):
    assert fit.validate().horizon is None
    assert "7-step prediction fit" in repr(fit.validate(horizon=7))

    data = tank(seed=2)
    validation = integrating.validate(data)
    assert validation.horizon == 20
    errors = (data["y"] - integrating.predict(data, horizon=20))[100:]
    by_hand = 1 - np.sqrt((errors**2).mean()) / data["y"][100:].std()
    assert validation.horizon_fit == pytest.approx(by_hand, abs=0.005)
    assert validation.horizon_fit > 0.8
    assert integrating.validate(data.assign(u=2 * data["u"])).horizon_fit < 0.5


def test_an_unstable_model_is_scored_over_a_horizon_that_it_can_hold(case2):
    data = case2.simulate(500, seed=0)
    result = case2.miso(data, output="w3", target="w1", kernel="dc", trend="none").fit()
    validation = result.validate(case2.simulate(500, seed=1))
    assert np.isnan(validation.simulation_fit)
    assert validation.horizon >= 2
    assert validation.horizon_fit > 0.3


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"form": "equation-error"},
        {"target": None, "nb": None, "nf": None},
        {"delay": {"x": 3, "w": 0}},
        {"settings": {"module_poles": True}},
        {"settings": {"noise": "white", "shared_pole": True}},
        {"inputs": ["x"], "excitation": "w"},
    ],
    ids=str,
)
def test_a_kalman_filter_from_the_export_reproduces_predict(keywords):
    data = two_inputs(n=250, burn_in=0) * [10, 0.1, 3]
    result = quietly(bn.MISO(data, **stated(**QUICK, **FROM_ZERO) | keywords).fit)
    system = quietly(result.to_control, noise=True)
    assert system.input_labels == ["x", "w", "innovation_y"]
    assert system.D[0, -1] == pytest.approx(1)
    for horizon in (1, 4):
        found = kalman_predictions(system, data[["x", "w"]].values, data[["y"]].values, horizon)
        np.testing.assert_allclose(found[3:, 0], result.predict(horizon=horizon)[3:], atol=1e-5)


def test_the_predictor_of_an_integrating_plant_is_stable(integrating):
    system = integrating.to_control(noise=True)
    assert np.abs(system.poles() - 1).min() < 1e-9
    assert np.abs(np.linalg.eigvals(system.A - system.B[:, -1:] @ system.C)).max() < 1
    z = np.exp(0.3j)
    assert system(z)[0, 0] == pytest.approx(integrating.to_control()(z))


def test_a_multirate_export_has_the_fitted_modules_and_noise_spectrum(multirate):
    system = multirate.to_control(noise=True)
    omega = np.array([0.1, 1.0, 2.5])
    x, w, noise = system(np.exp(1j * omega))[0]
    np.testing.assert_allclose(x, multirate.frequency_response(omega, "x"), rtol=1e-6)
    np.testing.assert_allclose(w, multirate.frequency_response(omega, "w"), rtol=1e-6)
    shape = multirate.noise_spectrum(omega)["estimate"] / np.abs(noise) ** 2
    np.testing.assert_allclose(shape, shape.iloc[0])


def test_a_plants_export_reproduces_its_predictions():
    data = two_inputs(n=250, burn_in=0)
    data["z"] = two_inputs((0.3,), (-0.9,), n=250, burn_in=0)["y"]
    signals = {"outputs": ["y", "z"], "inputs": ["x", "w"], "nf": {("x", "z"): 1}}
    plant = quietly(bn.MIMO(data, **signals, **QUICK, **FROM_ZERO).fit, progressbar=False)
    system = plant.to_control(noise=True)
    assert isinstance(system, control.StateSpace)
    assert system.input_labels == ["x", "w", "innovation_y", "innovation_z"]
    found = kalman_predictions(system, data[["x", "w"]].values, data[["y", "z"]].values, 3)
    np.testing.assert_allclose(found[2:], plant.predict(horizon=3)[2:], atol=1e-6)
    assert plant.validate(horizon=3).table()["horizon"].tolist() == [3, 3]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"settings": {"noise": "white"}}, "no noise model"), ({"trend": "random-walk"}, "walk of")],
)
def test_the_export_warns_of_a_disturbance_that_it_lacks(keywords, message):
    result = quietly(bn.MISO(two_inputs(n=150), **stated(**QUICK | keywords)).fit)
    with pytest.warns(bn.IdentificationWarning, match=message):
        result.to_control(noise=True)


def test_the_export_with_noise_refuses_what_it_cannot_honour(fit):
    with pytest.raises(ValueError, match="takes no continuous"):
        fit.to_control(noise=True, continuous=True)
    with pytest.raises(ValueError, match="takes no input"):
        fit.to_control("w", noise=True)
    with pytest.raises(ValueError, match="takes no order"):
        bn.load(SAVED / "v3_plant.nc").to_control(noise=True, order=4)
