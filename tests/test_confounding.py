"""Shared disturbances, and identifiability."""

import itertools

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
    return np.abs(result.theta - truth) / result.table()["sd"].to_numpy()[:-1]


@pytest.mark.parametrize(
    ("edges", "shared"), [([("u", "y")], [("u", "y")]), ([("u", "y"), ("h", "u"), ("h", "y")], [])]
)
def test_a_declared_disturbance_or_a_hidden_node_is_allowed_for(edges, shared):
    data, options = confounded(), {**MODULE, "nb": 1, "nf": 1}
    network = bn.Network.from_edges(edges, excitations={"u": "r"}, shared_noise=shared)
    assert errors(network.miso(data, **options).fit(), [1, -0.5]).max() < 3
    plain = quietly(bn.MISO(data, inputs=["u"], **options).fit)
    assert errors(plain, [1, -0.5]).max() > 10


def test_the_example_in_use_and_in_a_file(tmp_path):
    network = bn.Network.example("shared")
    data, fresh = network.simulate(2000, seed=0), network.simulate(1000, seed=1)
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
    data, edges = shared.simulate(2000, seed=0), [("w1", "w3")]
    with pytest.warns(bn.IdentificationWarning, match="share a disturbance.*w1 and w3"):
        assert list(unaware.fit(data, edges, nb=2, nf=2, **QUIET).shared_noise) == [("w1", "w3")]
    assert shared.fit(data, edges, **QUIET).shared_noise == {}
    assert case1.fit(case1.simulate(2000, seed=0), edges, **QUIET).shared_noise == {}


def identifiable_by_rank(edges, noisy, shared, excited, measured, module, rng):
    """Eliminate the hidden nodes at one frequency, and see whether the sources fix the module."""
    n, (i, j) = 6, module
    if not {i, j} <= measured:
        return False
    gains = np.zeros((n, n))
    for a, b in edges:
        gains[b, a] = rng.uniform(0.1, 0.3) * rng.choice([-1, 1])
    upstream = np.abs(np.linalg.inv(np.eye(n) - gains)[j]) > 1e-12
    seen = [k for k in sorted(measured) if upstream[k]]
    hidden = [k for k in range(n) if k not in seen]
    through = np.eye(n)[seen]
    inner = np.eye(len(hidden)) - gains[np.ix_(hidden, hidden)]
    through[:, hidden] = gains[np.ix_(seen, hidden)] @ np.linalg.inv(inner)
    row = through[seen.index(j)] @ gains
    if abs(row[i] - gains[j, i]) > 1e-12 or abs(row[j]) > 1e-12:
        return False
    noises = [np.eye(n)[k] for k in noisy] + [np.isin(range(n), s) * rng.random(n) for s in shared]
    known = [np.eye(n)[k] for k in excited if k in seen or abs(through[seen.index(j), k]) < 1e-12]
    noises += [np.eye(n)[k] for k in excited if k not in seen and through[seen.index(j), k]]
    enters = np.abs(through @ np.reshape(noises, (-1, n)).T) > 1e-12
    tied = np.linalg.matrix_power(enters @ enters.T + np.eye(len(seen)), n)[seen.index(j)] > 0
    free = known + [s for s, at in zip(noises, enters.T, strict=True) if not (at & tied).any()]
    response = np.linalg.inv(np.eye(n) - gains) @ np.reshape(free, (-1, n)).T
    others = [k for k in seen if abs(row[k]) > 1e-12 and k != i]

    def rank(nodes):
        return np.linalg.matrix_rank(response[nodes], 1e-11) if response[nodes].size else 0

    return rank([i, *others]) > rank(others)


@pytest.mark.parametrize("seed", range(6))
def test_identifiability_and_its_cure_agree_with_a_rank_test(seed):
    rng, verdicts = np.random.default_rng(seed), []
    for _ in range(25):
        edges = [
            e for e in itertools.permutations(range(6), 2) if e == (0, 1) or rng.random() < 0.3
        ]
        nodes = sorted({k for edge in edges for k in edge})
        noisy, excited, measured = (
            {k for k in nodes if rng.random() < p} for p in (0.4, 0.25, 0.85)
        )
        shared = [tuple(rng.choice(nodes, 2, replace=False).tolist())] * int(rng.integers(2))
        excitations = {k: f"r{k}" for k in excited}
        network = bn.Network.from_edges(
            edges, excitations=excitations, noisy=noisy, shared_noise=shared
        )
        report = network.identifiability(output=1, target=0, measured=measured)

        def holds(excite=(), measure=(), known=(edges, noisy, shared), now=(excited, measured)):
            return identifiable_by_rank(
                *known, {*now[0], *excite}, {*now[1], *measure}, (0, 1), rng
            )

        assert report.ok == holds()
        assert holds(report.excite, report.measure)
        changes = [(0, k) for k in nodes] + [(1, k) for k in nodes if k not in measured]
        if size := len(report.excite) + len(report.measure):
            for fewer in itertools.combinations(changes, size - 1):
                assert not holds(*([k for kind, k in fewer if kind == which] for which in (0, 1)))
        verdicts.append(report.ok)
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.statistical
def test_the_posterior_allows_for_it_too():
    network = bn.Network.from_edges([("u", "y")], excitations={"u": "r"}, shared_noise=[("u", "y")])
    miso = network.miso(confounded(800), **MODULE, nb=1, nf=1)
    posterior = quietly(miso.sample, 300, chains=2, cores=1, seed=0, progressbar=False)
    assert errors(posterior, [1, -0.5]).max() < 3
    assert bn.compare(miso.fit(), posterior)["width_ratio"].between(0.7, 1.4).all()
