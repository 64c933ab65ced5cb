"""A fitted network as a model."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.network.random import random_sparse
from tests.systems import assert_same, feedthrough, mostly_statistical

QUIET = {"n_jobs": 1, "progressbar": False}


def noise_free(network):
    return network.with_noise(dict.fromkeys(network.nodes, 0))


@pytest.fixture(scope="module")
def true():
    return random_sparse(3, 1)


@pytest.fixture(scope="module")
def fits(true):
    stated = bn.Network.from_edges(true.modules, excitations=true.excitations)
    return stated.fit(true.simulate(3000, seed=0), nb=2, nf=2, dt=0.5, **QUIET)


def test_it_runs_as_the_true_network_and_as_its_state_space(true, fits):
    model, wanted = noise_free(fits.to_network()), noise_free(true).simulate(300, seed=5)
    excitations = wanted[list(true.excitations.values())]
    run = model.simulate(300, signals=excitations.to_dict("series"))[true.nodes]
    assert ((run - wanted[true.nodes]).std() < 0.05 * run.std()).all()
    system = model.to_control()
    outputs = control.forced_response(system, U=excitations[system.input_labels].T).outputs
    assert system.dt == 0.5
    assert_allclose(outputs.T, run[system.output_labels], atol=1e-9)


def test_responses_are_those_of_python_control_with_bands_around_the_truth(true, fits):
    model, omega = fits.to_network(), np.array([0.1, 1, 4])
    system, band = (
        model.to_control(["r_w1"])[model.nodes.index("w2"), 0],
        model.step_band("r_w1", "w2", 30, prob=0.999),
    )
    assert_allclose(band["estimate"], control.step_response(system, band.index).outputs, atol=1e-9)
    assert_allclose(model.impulse_band("w1", "w2", 30)["estimate"].cumsum(), band["estimate"])
    gains = model.frequency_band("r_w1", "w2", omega)["gain", "estimate"]
    assert_allclose(gains, np.abs(system(np.exp(0.5j * omega))))
    exact = true.step_band("r_w1", "w2", 30).set_axis(band.index)
    assert_same(exact["lower"], exact["upper"])
    assert exact["estimate"].between(band["lower"], band["upper"]).all()
    assert 0 < (band["upper"] - band["lower"]).max() < 0.3


@pytest.mark.parametrize("name", mostly_statistical(["case2", "shared"], quick=["case2"]))
def test_the_noise_is_the_true_networks_too(name):
    true = bn.Network.example(name)
    model = true.fit(true.simulate(4000, seed=0), **QUIET).to_network()
    still = {column: np.zeros(20_000) for column in true.excitations.values()}
    found, wanted = (n.simulate(20_000, seed=1, signals=still)[true.nodes] for n in (model, true))
    assert_allclose(found.std(), wanted.std(), rtol=0.2)
    assert_allclose(found.corr(), wanted.corr(), atol=0.12)


def test_what_if(fits):
    model, (source, sink) = fits.to_network(), next(iter(fits))
    by_lists = model.with_module(source, sink, ([0, 0.2], [1, -0.5]))
    by_control = model.with_module(source, sink, control.tf([0.4], [2, -1], 0.5))
    assert by_lists.modules == by_control.modules != model.modules
    assert by_lists.impulse_band(source, sink, 2).iloc[1].tolist() == pytest.approx([0.2] * 3)
    assert (source, sink) not in model.with_module(source, sink, None).modules
    with pytest.raises(ValueError, match="dt=0.5"):
        model.with_module(source, sink, control.tf([1], [1, 1]))
    with pytest.raises(ValueError, match="unstable as a whole"):
        model.with_module(source, sink, ([0, 1], [1, -3]))
    grid = bn.plots.step_grid(by_lists, 20, label="changed", ax=bn.plots.step_grid(model, 20))
    assert grid.shape == (3, 3)
    drawn = model.step_band(*model.nodes[:2], 20)["estimate"]
    assert_allclose(grid[1, 0].lines[0].get_ydata(), drawn)


def test_saving_as_a_whole(fits, tmp_path):
    fits.save(tmp_path / "network.nc")
    loaded = bn.load(tmp_path / "network.nc")
    pd.testing.assert_frame_equal(loaded.table(), fits.table())
    assert [fit.summary() for fit in loaded.values()] == [fit.summary() for fit in fits.values()]
    bands = [f.to_network().step_band("w1", "w2", 10) for f in (loaded, fits)]
    pd.testing.assert_frame_equal(*bands)


def test_a_network_file_says_all_but_the_uncertainty(fits, tmp_path):
    for network in (fits.to_network(), bn.Network.example("shared")):
        network.to_file(tmp_path / "n.toml")
        again = bn.Network.from_file(tmp_path / "n.toml")
        assert again.dt == network.dt
        pd.testing.assert_frame_equal(again.simulate(50, seed=0), network.simulate(50, seed=0))


def test_a_node_that_nothing_drives_is_an_input():
    data = feedthrough()
    model = bn.Network.from_edges([("u", "y")]).fit(data, nb=1, nf=1, delay=0, **QUIET).to_network()
    run = model.with_noise({"y": 0}).simulate(len(data), signals={"u": data["u"]})
    assert (run["y"] - data["y"]).std() < 0.06
    assert model.step_band("u", "y", 50)["estimate"].iloc[[0, -1]].tolist() == pytest.approx(
        [0.3, 1], 0.02
    )
    assert model.to_control().input_labels == ["into_u"]


def test_a_part_is_no_whole_model(true):
    stated, data = bn.Network.from_edges(true.modules), true.simulate(300, seed=0)
    with pytest.raises(ValueError, match="was not fitted"):
        stated.fit(data, list(true.modules)[:1], nb=2, nf=2, **QUIET).to_network()
    with pytest.raises(ValueError, match="has no coefficients"):
        stated.step_band("w1", "w2", 10)
