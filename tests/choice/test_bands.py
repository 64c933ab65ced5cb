"""Bands that allow for what was chosen, and warnings that lead with their cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.core.uncertainty.power_sums import NoAllowedDrawsError
from bayes_netid.results.estimate import fitted_of
from benchmarks import bands
from benchmarks.common import quietly
from tests.systems import SISO, stated, two_inputs


def with_a_doubtful_coefficient(seed):
    """Return a record whose estimate of b2 is two standard errors, whatever its noise.

    That gains 2 in log evidence, and the score charges (log 400) / 2 = 3 for a coefficient.
    """
    data = two_inputs(b=(1, 0), n=400, seed=seed)
    b2 = bn.MISO(data, **stated()).fit().table().loc["b2"]
    missing = 2 * b2["sd"] - b2["estimate"]
    return data.assign(y=data["y"] + lfilter([0, 0, missing], [1, -0.7], data["x"]))


def sensitive_bands(result):
    """Return two bands that b2 moves."""
    at_lag_2 = result.impulse_band(3).iloc[2]
    rise_time = result.characteristics().loc["rise time"]
    return pd.DataFrame([at_lag_2, rise_time])


def test_open_orders_widen_the_bands_and_leave_the_table(tmp_path):
    data = with_a_doubtful_coefficient(seed=0)
    chosen = bn.MISO(data, **stated(None, None)).fit()
    again = bn.MISO(data, **stated() | chosen.structure).fit()
    assert chosen.structure["nb"] == 1
    # Other kernels and trends are open too, which adds a percent or two to the table's errors.
    assert_allclose(chosen.table(), again.table(), rtol=0.05)

    # A forecast's band is mostly noise, so the other structures move its limits little.
    found, expected = chosen.forecast(data, 5), again.forecast(data, 5)
    width = (expected["upper"] - expected["lower"]).mean()
    assert_allclose(found["estimate"], expected["estimate"], atol=0.02 * width)
    assert_allclose(found, expected, atol=0.2 * width)

    wide, narrow = sensitive_bands(chosen), sensitive_bands(again)
    ratios = (wide["upper"] - wide["lower"]) / (narrow["upper"] - narrow["lower"])
    assert ratios.between(1.06, 4).all()  # 4000 draws give a ratio a standard error of 0.02
    chosen.save(tmp_path / "fit.nc")
    assert_allclose(sensitive_bands(bn.load(tmp_path / "fit.nc")), wide)


@pytest.mark.statistical
def test_step_bands_from_names_alone_hold_the_truth():
    runs = pd.DataFrame([quietly(bands.on_a_network, "open orders", s) for s in range(30)])
    assert runs["covered"].mean() > 0.8
    assert runs["width"].max() < 2


@pytest.mark.statistical
def test_non_parametric_bands_are_as_wide_as_the_posteriors():
    miso = bn.MISO(two_inputs(n=150), output="y", inputs=["x", "w"], kernel="tc")
    posterior = quietly(miso.sample, 400, chains=2, cores=1, seed=0, progressbar=False)
    assert bn.compare(miso.fit(), posterior)["width_ratio"].between(0.75, 1.3).all()


@pytest.mark.parametrize(
    ("statement", "name"), [({"gain": -2}, "gain"), ({"integrator": True}, "integrator")]
)
def test_wrong_physics_is_the_one_warning(statement, name):
    rng = np.random.default_rng(0)
    u = rng.integers(0, 2, 20).repeat(15).astype(float)
    data = {"u": u, "y": lfilter([0, 0, 0, 0, 0.19], [1, -0.905], u) + rng.normal(0, 0.03, 300)}
    (note,) = quietly(bn.MISO(data, **SISO, process=bn.Process(1), **statement).fit).notes
    assert note.startswith(f"The data contradict {name}=")


def test_a_passive_record_of_a_loop_gets_one_warning():
    """A PI controller alone moves the input, against a slow disturbance.

    The record says next to nothing of the plant, so chance decides which check speaks first.
    """
    rng = np.random.default_rng(0)
    load = lfilter([0.03], [1, -0.995], rng.standard_normal(1500)) + rng.normal(0, 0.02, 1500)
    own, control = np.convolve([1, -0.97], [1, -1]), [0.62, -0.6]
    y = lfilter(own, np.pad(own, (0, 3)) + np.convolve([0, 0, 0, 0, 0.06], control), load)
    data = {"u": -lfilter(control, [1, -1], y) + rng.normal(0, 0.01, 1500), "y": y}
    result = quietly(bn.MISO(data, **SISO).fit)
    assert len(result.notes) == 1
    assert "controller" in result.summary()
    assert result.structure["delay"]["u"] > 0  # or else the fit is the controller's inverse


def test_another_structure_without_any_allowed_draw_leaves_the_bands_to_the_chosen_one(monkeypatch):
    def none_allowed(*arguments):
        raise NoAllowedDrawsError

    monkeypatch.setattr("bayes_netid.results.other_shapes.allowed_draws", none_allowed)
    result = bn.MISO(with_a_doubtful_coefficient(seed=0), **stated(None, None)).fit()
    assert fitted_of(result).other_shapes
    b1 = result.idata["posterior"]["theta"].sel(coefficient="b1").to_numpy()
    band = result.impulse_band(3).iloc[1]
    assert_allclose(band[["lower", "upper"]], np.quantile(b1, [0.05, 0.95]), rtol=1e-3)
