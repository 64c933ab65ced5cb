"""Finding the edges."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.network import parents
from bayes_netid.network.random import random_weak
from benchmarks import discovery, records


def discover(data, *nodes, **options):
    return bn.discover(data, *nodes, progressbar=False, **options)


def chain(n=600, pole=0.5, noise=0.5):
    """a drives b, which drives c three samples later; d stands alone."""
    a, b, c, d = np.random.default_rng(0).standard_normal((4, n))
    a = lfilter([1], [1, -pole], a)
    b = noise * b + lfilter([0, 1 - pole], [1, -pole], a)
    c = noise * c + lfilter([0, 0, 0, 1 - pole], [1, -pole], b)
    return pd.DataFrame({"a": a, "b": b + 100, "c": 1e-6 * c, "d": d})


def test_a_bayes_factor_is_that_of_the_dense_gaussian_mixture():
    """The factor of adding a to the equation of b, from the full covariance of b's samples."""
    signals = chain(60)[["a", "b"]].to_numpy().T
    model = parents._NodeModel(
        signals,
        output=signals[1],
        node=1,
        depth=3,
        log_odds=np.array([0, -np.inf]),
        is_usable=np.ones(60, bool),
    )
    y = model.y
    n = len(y) - 1
    own_past = model.lags(1).T @ model.filters[1].root
    without_a = np.eye(len(y)) + own_past @ own_past.T
    lags_of_a = model.lags(0).T

    def evidence(covariance):
        misfit = y @ np.linalg.solve(covariance, y)
        return -(np.linalg.slogdet(covariance)[1] + n * np.log(misfit)) / 2

    terms = []
    for root, log_prior in zip(model.grid.roots, model.grid.log_priors, strict=True):
        added = lags_of_a @ root @ root.T @ lags_of_a.T
        added *= n / np.trace(np.linalg.solve(without_a, added))
        by_strength = [evidence(without_a + strength * added) for strength in parents._STRENGTHS]
        terms.append(log_prior + parents._STRENGTH_LOG_PRIORS + by_strength)
    expected = logsumexp(terms) - evidence(without_a)
    assert model.candidates()[0].log_factor == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("pole", "noise"), [(0.5, 0.5), (0.95, 0.02), (0.9, 1e-3)])
def test_a_chain_has_no_short_cut(pole, noise):
    found = discover(chain(2000, pole, noise).assign(time=np.arange(2000) / 10))
    assert list(found.network.modules) == [("a", "b"), ("b", "c")]
    assert found.network.nodes == ["a", "b", "c", "d"]
    assert len(found.table()) == 12
    assert found.table().loc[("b", "c"), "delay"] in (2, 3)
    assert found.undirected == []


@pytest.mark.statistical
def test_random_networks_and_honest_probabilities():
    tables = []
    for seed in range(300, 306):
        network = random_weak(8, seed)
        table = discover(network.simulate(1000, seed=seed)).table()
        tables.append(table.assign(true=table.index.isin(list(network.modules))))
    edges = pd.concat(tables)
    assert edges["true"][edges["probability"] > 0.9].mean() > 0.95
    assert (edges["probability"] > 0.5)[edges["true"]].mean() > 0.85


def test_excitations_and_known_edges(case1):
    data = case1.simulate(2000, seed=0)
    known = {"present": [("w2", "w3"), ("w3", "w4")], "absent": [("w2", "w1")]}
    found = discover(data, excitations=case1.excitations, **known)
    assert found.network.excitations == case1.excitations
    assert set(found.network.modules) >= {*case1.modules, ("w3", "w4")} - {("w2", "w1")}
    assert found.table()["probability"][[("w3", "w4"), ("w2", "w1")]].tolist() == [1, 0]


def test_a_link_within_the_sample_has_no_direction():
    data = chain()
    found = discover(data.assign(d=data["d"] + np.random.default_rng(0).standard_normal(600)))
    assert found.undirected == found.network.shared_noise == [("a", "d")]
    assert not {("a", "d"), ("d", "a")} & set(found.network.modules)
    assert len(bn.plots.edges(found).lines) == 1


def test_holes_outliers_experiments_and_workers():
    data = records.with_holes(chain(1200), 0, 0.02)
    data.loc[[50, 700], "b"] = -9999
    with pytest.warns(bn.IdentificationWarning, match="'b' has the code -9999"):
        discover(data)
    halves = [data[:600], data[600:] + 5 * data.abs().median()]
    halves[1].loc[700, "b"] = -9999
    alone = discover(halves, outliers="remove")
    assert list(alone.network.modules) == [("a", "b"), ("b", "c")]
    with joblib.parallel_config(backend="threading", n_jobs=2):
        pd.testing.assert_frame_equal(discover(halves, outliers="remove").table(), alone.table())


def test_no_edge_at_all():
    found = discover(
        pd.DataFrame(np.random.default_rng(1).standard_normal((500, 3)), columns=[*"abc"])
    )
    assert dict(found.network.modules) == {}
    assert "0 likely edges among 3 nodes" in repr(found)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[["a"]], {}, "at least two nodes"),
        (lambda d: d[:30], {}, "Too few samples"),
        (lambda d: d.assign(d=0.1), {}, "'d' is constant"),
        (lambda d: d, {"present": [("a", "z")]}, "A node must be"),
        (lambda d: d, {"present": [("a", "b")], "absent": [("a", "b")]}, "both present and absent"),
        (lambda d: d, {"excitations": {"a": "r"}}, "no column 'r'"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        discover(change(chain()), **options)


def test_the_command_writes_a_network_file(tmp_path, capsys):
    run = tmp_path / "run.csv"
    saved = tmp_path / "n.toml"
    chain().to_csv(run, index=False)
    assert main(["discover", str(run), "--present", "d:a", "--json", "--save", str(saved)]) == 0
    assert len(json.loads(capsys.readouterr().out)["edges"]) == 12
    assert list(bn.Network.from_file(saved).modules) == [("d", "a"), ("a", "b"), ("b", "c")]
    assert main(["discover", str(run), "--absent", "a"]) == 2


def test_the_platoon(recordings):
    data, links = discovery.platoon()
    found = set(discover(data).network.modules)
    assert links <= found
    assert len(found - links) <= 4
