"""Shared disturbances, and identifiability."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks import records
from benchmarks.common import quietly
from tests.systems import TRUE_THETA

QUIET = {"n_jobs": 1, "progressbar": False}
MODULE = {"output": "y", "target": "u"}


def confounded(n=3000, seed=0, excitation=1.0):
    """θ = (1, −0.5). An unmeasured h reaches u at once, and y a sample later."""
    r, h, a, b = np.random.default_rng(seed).standard_normal((4, n))
    u = excitation * r + lfilter([1], [1, -0.6], h) + 0.3 * a
    y = lfilter([0, 1], [1, -0.5], u) + lfilter([0.3, 1.5], [1, -0.3], h) + 0.3 * b
    return pd.DataFrame({"u": u, "y": y, "r": excitation * r})


def errors(result, truth):
    """The error of each entry of θ, in its standard deviations."""
    return np.abs(result.theta - truth) / result.table()["sd"].to_numpy()[:-1]


@pytest.mark.parametrize(
    ("edges", "shared"), [([("u", "y")], [("u", "y")]), ([("u", "y"), ("h", "u"), ("h", "y")], [])]
)
def test_a_declared_disturbance_or_a_hidden_node_is_allowed_for(edges, shared):
    data = confounded()
    options = {**MODULE, "nb": 1, "nf": 1}
    network = bn.Network.from_edges(edges, excitations={"u": "r"}, shared_noise=shared)
    assert errors(network.miso(data, **options).fit(), [1, -0.5]).max() < 3
    plain = quietly(bn.MISO(data, inputs=["u"], **options).fit)
    assert errors(plain, [1, -0.5]).max() > 10


def test_the_example_in_use_and_in_a_file(tmp_path):
    network = bn.Network.example("shared")
    data = network.simulate(2000, seed=0)
    fresh = network.simulate(1000, seed=1)
    result = network.miso(records.with_holes(data, 0, 0.01), output="w3", target="w1").fit()
    assert errors(result, TRUE_THETA).max() < 3
    assert result.structure["delay"].keys() == {"w1", "w2", "w4"}
    assert result.validate(fresh, level=0.01).ok
    run = result.simulate(fresh[["w1", "w2", "w4"]])
    assert run.corr(fresh["w3"]) > 0.8
    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.summary() == result.summary()
    pd.testing.assert_series_equal(loaded.predict(fresh), result.predict(fresh))
    with pytest.raises(ValueError, match="future inputs carry"):
        result.forecast(fresh, 5)
    with pytest.raises(ValueError, match="together with sensor_noise"):
        network.miso(data, output="w3", target="w1", sensor_noise={"w1": 0.1})


def test_the_simulation_adds_the_shared_noise_through_its_filters(tmp_path):
    (tmp_path / "n.toml").write_text(
        "nodes = { a = { noise = { variance = 0 } }, b = { noise = { variance = 0 } } }\n"
        '[[shared_noise]]\nnodes = ["a", "b"]\nvariance = 4\nfilters.b.numerator = [0, 3]\n'
    )
    data = bn.Network.from_file(tmp_path / "n.toml").simulate(4000, seed=0)
    assert data["a"].std() == pytest.approx(2, rel=0.05)
    assert np.allclose(data["b"][1:], 3 * data["a"][:-1])


@pytest.mark.parametrize(
    ("shared", "message"),
    [(["u", "y"], "two or more"), ([("u", "u")], "different nodes"), ([("u", "z")], "A node must")],
)
def test_bad_groups(shared, message):
    with pytest.raises(ValueError, match=message):
        bn.Network.from_edges([("u", "y")], shared_noise=shared)


def test_checking_and_selecting_inputs():
    edges = [("u", "y"), ("u", "a"), ("a", "b"), ("b", "y")]
    network = bn.Network.from_edges(edges, shared_noise=[("b", "y")])
    assert network.select_inputs(**MODULE) == ["u", "a"]
    network = bn.Network.from_edges(edges[:1], excitations={"u": "r"}, shared_noise=[("u", "y")])
    report = network.check_inputs(**MODULE, inputs=network.select_inputs(**MODULE))
    assert report.ok
    assert "(u and y) confounds" in report.warnings[0]
    assert len(bn.plots.network(network, **MODULE).lines) == 1
    network = bn.Network.from_edges(edges[:1], shared_noise=[("u", "y")])
    assert not network.check_inputs(**MODULE, inputs=["u"]).ok
    with pytest.raises(ValueError, match="not identifiable.*excite u"):
        network.select_inputs(**MODULE)


@pytest.mark.parametrize("excitations", [{}, {"u": "r"}])
def test_a_fit_says_that_its_module_is_unidentifiable(excitations):
    """An excitation that the data lack is only more noise."""
    network = bn.Network.from_edges(
        [("u", "y")], excitations=excitations, shared_noise=[("u", "y")]
    )
    miso = network.miso(confounded(500)[["u", "y"]], **MODULE, nb=1, nf=1)
    assert "not identifiable" in " ".join(quietly(miso.fit, progressbar=False).notes)


def test_an_undeclared_pair_is_named(case1):
    shared = bn.Network.example("shared")
    unaware = bn.Network.from_edges(shared.modules, excitations=shared.excitations)
    data = shared.simulate(2000, seed=0)
    edges = [("w1", "w3")]
    with pytest.warns(bn.IdentificationWarning, match="share a disturbance.*w1 and w3"):
        assert list(unaware.fit(data, edges, nb=2, nf=2, **QUIET).shared_noise) == [("w1", "w3")]
    assert shared.fit(data, edges, **QUIET).shared_noise == {}
    assert case1.fit(case1.simulate(2000, seed=0), edges, **QUIET).shared_noise == {}


N_NODES = 6


class Design(NamedTuple):
    """A network of numbered nodes with its sources and sensors. The module is 0 → 1."""

    edges: list
    noisy: set
    shared: list
    excited: set
    measured: set

    def changed(self, excite=(), measure=()):
        return self._replace(excited={*self.excited, *excite}, measured={*self.measured, *measure})


def random_design(rng):
    pairs = itertools.permutations(range(N_NODES), 2)
    edges = [edge for edge in pairs if edge == (0, 1) or rng.random() < 0.3]
    nodes = sorted({k for edge in edges for k in edge})
    noisy = {k for k in nodes if rng.random() < 0.4}
    excited = {k for k in nodes if rng.random() < 0.25}
    measured = {k for k in nodes if rng.random() < 0.85}
    pair = tuple(rng.choice(nodes, 2, replace=False).tolist())
    shared = [pair] if rng.integers(2) else []
    return Design(edges, noisy, shared, excited, measured)


def is_nonzero(values):
    return np.abs(values) > 1e-12


def identifiable_by_rank(design, rng):
    """Eliminate the hidden nodes at one frequency, and see whether the sources fix the module.

    The gains are random, and each source is the vector by which it enters the nodes.
    """
    n = N_NODES
    target, output = 0, 1
    if not {target, output} <= design.measured:
        return False
    identity = np.eye(n)
    gains = np.zeros((n, n))
    for source, sink in design.edges:
        gains[sink, source] = rng.uniform(0.1, 0.3) * rng.choice([-1, 1])
    closed_loop = np.linalg.inv(identity - gains)

    # What enters each node, as it enters the seen ones once the hidden ones are eliminated.
    seen = [k for k in sorted(design.measured) if is_nonzero(closed_loop[output, k])]
    hidden = [k for k in range(n) if k not in seen]
    into_seen = identity[seen]
    among_hidden = np.eye(len(hidden)) - gains[np.ix_(hidden, hidden)]
    into_seen[:, hidden] = gains[np.ix_(seen, hidden)] @ np.linalg.inv(among_hidden)
    into_output = into_seen[seen.index(output)]

    modules = into_output @ gains
    has_parallel_path = is_nonzero(modules[target] - gains[output, target])
    has_loop = is_nonzero(modules[output])
    if has_parallel_path or has_loop:
        return False

    noises = [identity[k] for k in design.noisy]
    noises += [np.isin(range(n), pair) * rng.random(n) for pair in design.shared]
    # An excitation that reaches the output past all sensors is one more noise.
    known = [identity[k] for k in design.excited if k in seen or not is_nonzero(into_output[k])]
    noises += [identity[k] for k in design.excited if k not in seen and into_output[k]]

    # A noise excites only if it enters no node whose disturbance is tied to the output's.
    enters = is_nonzero(into_seen @ np.reshape(noises, (-1, n)).T)  # by seen node and noise
    linked = enters @ enters.T + np.eye(len(seen))
    is_tied = np.linalg.matrix_power(linked, n)[seen.index(output)] > 0
    untied = [noise for k, noise in enumerate(noises) if not (enters[:, k] & is_tied).any()]
    response = closed_loop @ np.reshape(known + untied, (-1, n)).T

    def rank(nodes):
        return np.linalg.matrix_rank(response[nodes], 1e-11) if response[nodes].size else 0

    other_inputs = [k for k in seen if is_nonzero(modules[k]) and k != target]
    return rank([target, *other_inputs]) > rank(other_inputs)


def with_changes(design, count):
    """Yield every design with so many more excitations and sensors."""
    nodes = sorted({k for edge in design.edges for k in edge})
    changes = [("excite", k) for k in nodes]
    changes += [("measure", k) for k in nodes if k not in design.measured]
    for chosen in itertools.combinations(changes, count):
        excite = [k for kind, k in chosen if kind == "excite"]
        measure = [k for kind, k in chosen if kind == "measure"]
        yield design.changed(excite, measure)


@pytest.mark.parametrize("seed", range(6))
def test_identifiability_and_its_cure_agree_with_a_rank_test(seed):
    rng = np.random.default_rng(seed)
    verdicts = []
    for _ in range(25):
        design = random_design(rng)
        network = bn.Network.from_edges(
            design.edges,
            excitations={k: f"r{k}" for k in design.excited},
            noisy=design.noisy,
            shared_noise=design.shared,
        )
        report = network.identifiability(output=1, target=0, measured=design.measured)
        assert report.ok == identifiable_by_rank(design, rng)
        assert identifiable_by_rank(design.changed(report.excite, report.measure), rng)
        if n_changes := len(report.excite) + len(report.measure):
            for cheaper in with_changes(design, n_changes - 1):
                assert not identifiable_by_rank(cheaper, rng)
        verdicts.append(report.ok)
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.statistical
def test_the_posterior_allows_for_it_too():
    network = bn.Network.from_edges([("u", "y")], excitations={"u": "r"}, shared_noise=[("u", "y")])
    miso = network.miso(confounded(800), **MODULE, nb=1, nf=1)
    posterior = quietly(miso.sample, 300, chains=2, cores=1, seed=0, progressbar=False)
    assert errors(posterior, [1, -0.5]).max() < 3
    assert bn.compare(miso.fit(), posterior)["width_ratio"].between(0.7, 1.4).all()
