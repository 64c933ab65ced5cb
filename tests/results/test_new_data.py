"""New data get the same care as the fitted ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from tests.systems import SISO, switching

pytestmark = pytest.mark.usefixtures("few_draws")

DATA = switching()


@pytest.fixture(scope="module")
def fits():
    return {
        way: bn.MISO(DATA[:300], **SISO, process=bn.Process(1), outliers=way).fit()
        for way in ("warn", "remove", "keep")
    }


def spoilt(name, row, value, data=DATA):
    return data.assign(**{name: data[name].mask(data.index == row, value)})


@pytest.mark.parametrize("first", [0, 285])
@pytest.mark.parametrize(("name", "row"), [("y", 299), ("y", 295), ("u", 290), ("u", 310)])
def test_a_code_before_or_in_a_forecast(fits, name, row, first):
    data = spoilt(name, row, -9999)[first:]
    with pytest.warns(bn.IdentificationWarning) as caught:
        fits["warn"].forecast(data, 30)
    assert f"'{name}' has the code -9999 in row {row - first}" in str(caught[0].message)
    assert len(caught) == 1
    band = fits["remove"].forecast(data, 30)
    assert band.index.equals(DATA.index[300:])
    errors, widths = band["estimate"] - DATA["y"][300:], band["upper"] - band["lower"]
    assert (errors.abs() < (widths if first else 0.2)).all()
    fits["keep"].forecast(data, 30)


def test_the_outputs_that_are_forecast_are_not_judged(fits):
    assert_allclose(*(fits["warn"].forecast(d, 30) for d in (DATA, spoilt("y", 310, -9999))))


def test_a_leap_in_the_last_reading_is_named(fits):
    with pytest.warns(bn.IdentificationWarning, match="last 4 readings of 'y'|'y' has a spike"):
        fits["warn"].forecast(spoilt("y", 299, DATA["y"][299] + 0.5), 30)


def test_a_forecast_starts_before_missing_readings(fits):
    band = fits["warn"].forecast(spoilt("y", 299, np.nan), 30)
    assert_allclose(band, fits["warn"].forecast(DATA, 31)[1:])


@pytest.mark.parametrize("method", ["predict", "simulate", "validate"])
def test_every_run_names_a_code(fits, method):
    with pytest.warns(bn.IdentificationWarning, match="'u' has the code -9999 in row 50"):
        getattr(fits["warn"], method)(spoilt("u", 50, -9999))


def test_a_code_shows_in_an_input_that_is_otherwise_constant(fits):
    steady = DATA[:40].assign(u=1.0)
    runs = (
        fits["remove"].simulate(d).dropna()[-5:] for d in (steady, spoilt("u", 20, -999, steady))
    )
    assert_allclose(*runs, atol=0.01)
    assert fits["warn"].simulate(steady.assign(u=99.0)).notna().all()  # a level, and no code


def test_sound_new_data_draw_no_warning(fits):
    for seed in range(1, 11):
        data = switching(seed=seed)[: 30 * seed + 20]
        assert fits["warn"].predict(data).notna().all()
        assert fits["warn"].forecast(data, 10).notna().all(axis=None)
