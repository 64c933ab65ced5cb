"""Simulation, input selection and fitting many modules."""

from itertools import combinations

import joblib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rich.progress import Progress
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.network.random import random_sparse
from benchmarks.common import quietly
from tests.systems import CASE, NO_SEARCH, TRUE_THETA

LOOP = """
[nodes.u]
noise = { variance = 0 }
excitation = { name = "r" }
[nodes.y]
noise = { variance = 0 }
[[modules]]
source = "u"
sink = "y"
numerator = [0, 1]
denominator = [1, -1.5]
[[modules]]
source = "y"
sink = "u"
numerator = [-1]
"""


def from_text(tmp_path, text):
    (tmp_path / "net.toml").write_text(text)
    return bn.Network.from_file(tmp_path / "net.toml")


@pytest.mark.parametrize("name", ["case1", "case2"])
def test_the_simulation_satisfies_every_nodes_equation(name):
    network = bn.Network.example(name)
    data = network.with_noise(dict.fromkeys(network.nodes, 0)).simulate(1000, seed=0)
    assert list(data) == ["w1", "w2", "w3", "w4", "r2", "r4"]
    for node in network.nodes:
        # Clear the denominators, so that no unstable module is ever run.
        left = data[node] - data.get(network.excitations.get(node), 0)
        right = np.zeros(1000)
        denominators = np.ones(1)  # the product of those that have been cleared
        for (source, sink), (b, f) in network.modules.items():
            if sink == node:
                term = lfilter(np.convolve(denominators, b), 1, data[source])
                left = lfilter(f, 1, left)
                right = lfilter(f, 1, right) + term
                denominators = np.convolve(denominators, f)
        assert_allclose(left, right, atol=1e-9)


def test_noise_seed_and_burn_in(case1):
    data = case1.simulate(50_000, seed=0)
    assert (data["w4"] - data["r4"]).var() == pytest.approx(0.1, rel=0.03)
    assert_allclose(case1.simulate(60, seed=3, burn_in=40), case1.simulate(100, seed=3)[40:])


def test_an_unstable_plant_under_proportional_control(tmp_path):
    data = from_text(tmp_path, LOOP).simulate(30, signals={"r": np.eye(30)[0]})
    assert_allclose(data["y"], [0, *0.5 ** np.arange(29)], atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-1]", "[-0.1]", "unstable as a whole.*1.4"),
        ("[0, 1]", "[-1]", "not well posed"),
        ("denominator", "denominater", "Did you mean 'denominator'"),
        ('sink = "y"', 'sink = "z"', "not 'z'"),
        ('sink = "y"', 'sink = "u"', "to itself"),
        ("variance = 0", "variance = -1", "variance of the noise of u"),
        ('name = "r"', 'name = "y"', "more than one"),
        ("[0, 1]", '"one"', "list of numbers"),
        ("[nodes.u]", "[nodes.u", "net.toml"),
    ],
)
def test_bad_network_files(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        from_text(tmp_path, LOOP.replace(old, new))


def test_a_topology_cannot_be_simulated():
    with pytest.raises(ValueError, match="a -> b has no coefficients"):
        bn.Network.from_edges([("a", "b")]).simulate(10)


def valid_by_elimination(gains, noisy, output, target, inputs):
    """Eliminate the unchosen nodes from w = G w + e, and look at what remains."""
    kept = [output, *inputs]
    gone = [k for k in range(len(gains)) if k not in kept]
    among_gone = np.eye(len(gone)) - gains[np.ix_(gone, gone)]
    gone_to_kept = gains[np.ix_(kept, gone)] @ np.linalg.inv(among_gone)
    reduced = gains[np.ix_(kept, kept)] + gone_to_kept @ gains[np.ix_(gone, kept)]
    module = reduced[0, kept.index(target)] / (1 - reduced[0, 0])
    is_unchanged = abs(module - gains[output, target]) < 1e-13
    noise_reaches = (np.abs(gone_to_kept) > 1e-13) & noisy[gone]  # the output's row comes first
    is_confounded = (noise_reaches[0] & noise_reaches[1:]).any()
    return is_unchanged and not is_confounded


@pytest.mark.parametrize("seed", range(60))
def test_selection_agrees_with_elimination_and_brute_force(seed):
    rng = np.random.default_rng(seed)
    n = 8
    graph = nx.gnp_random_graph(n, rng.uniform(0.15, 0.35), seed=seed, directed=True)
    graph.add_edge(1, 0)
    graph.add_edges_from((k, rng.choice(k)) for k in range(2, n))  # so that all reach the output
    gains = nx.to_numpy_array(graph, range(n)).T * rng.uniform(0.1, 0.25, (n, n))
    noisy = rng.random(n) < (1 if seed % 2 else 0.5)
    edges = [(f"w{a}", f"w{b}") for a, b in graph.edges]
    network = bn.Network.from_edges(edges, noisy=[f"w{k}" for k in np.flatnonzero(noisy)])
    module = {"output": "w0", "target": "w1"}

    valid = []
    for size in range(n - 1):
        for others in combinations(range(2, n), size):
            names = ["w1", *(f"w{k}" for k in others)]
            expected = valid_by_elimination(gains, noisy, output=0, target=1, inputs=[1, *others])
            assert network.check_inputs(**module, inputs=names).ok == expected
            if expected:
                valid.append(set(names))
    for _ in range(4):
        measured = {"w0", "w1", *(f"w{k}" for k in range(2, n) if rng.random() < 0.75)}
        if possible := [names for names in valid if names <= measured]:
            chosen = network.select_inputs(**module, measured=measured)
            assert set(chosen) in possible
            assert len(chosen) == min(map(len, possible))
        else:
            with pytest.raises(ValueError, match="No set of the measured nodes.*->"):
                network.select_inputs(**module, measured=measured)


def test_the_report_names_paths_sources_and_weak_excitation(case1):
    report = repr(case1.check_inputs(output="w3", target="w1", inputs=["w1"]))
    assert "parallel path w1 -> w2 -> w3" in report
    assert "loop w3 -> w2 -> w3" in report
    assert "noise of w4 confounds" in report
    assert not case1.check_inputs(output="w3", target="w1", inputs=CASE["inputs"]).warnings

    edges = [("a", "b"), ("a", "y"), ("b", "y")]
    starved = bn.Network.from_edges(edges, excitations={"a": "r"}, noisy=["y"])
    report = starved.check_inputs(output="y", target="a", inputs=["a", "b"])
    assert report.ok
    assert "Only 1 vertex-disjoint" in report.warnings[0]


def test_a_valid_reduced_set_is_unbiased_and_a_flagged_one_is_not(tmp_path):
    text = "".join(f"[nodes.{n}]\nnoise = {{ variance = 1 }}\n" for n in "xaby")
    for source, sink, pole in [("x", "y", 0.5), ("x", "a", 0.3), ("a", "b", -0.4), ("b", "y", 0.2)]:
        text += f'[[modules]]\nsource = "{source}"\nsink = "{sink}"\n'
        text += f"numerator = [0, 0.8]\ndenominator = [1, {-pole}]\n"
    network = from_text(tmp_path, text)
    records = [network.simulate(1000, seed=seed).drop(columns="b") for seed in range(20)]

    def bias(**options):
        """The mean error of θ over the records, in its standard errors."""
        problems = [
            network.miso(d, output="y", target="x", **NO_SEARCH, **options) for d in records
        ]
        fits = [quietly(miso.fit).theta for miso in problems]
        return np.abs(np.mean(fits, axis=0) - [0.8, -0.5]) / np.std(fits, axis=0) * np.sqrt(20)

    assert bias().max() < 3
    with pytest.warns(bn.IdentificationWarning, match="will bias"):
        assert bias(inputs=["x"]).max() > 10


def test_a_network_finds_inputs_excitation_and_orders(case1, data, eb):
    assert_allclose(case1.miso(data, output="w3", target="w1").fit().theta, eb.theta)
    result = case1.miso(data, output="w2", target="w3").fit()
    assert "w3, w1; excitation r2" in result.summary()
    assert_allclose(result.theta, [0.4, 0.5, 0.3], atol=0.05)


def test_the_inputs_keep_the_order_of_their_modules():
    edges = [("a", "b"), ("x", "y"), ("b", "y"), ("a", "y")]
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((100, 4)), columns=[*"abxy"])
    assert "x, b, a" in repr(bn.Network.from_edges(edges).miso(data, output="y", target="x"))


def test_the_drawing_marks_the_target(case1):
    axis = bn.plots.network(case1, output="w3", target="w1")
    assert [arrow.get_linewidth() > 2 for arrow in axis.patches].count(True) == 1
    assert "chosen input" in [text.get_text() for text in axis.get_legend().get_texts()]


def test_one_failure_loses_no_other_module(case1, data, monkeypatch):
    fit = Analysis.fit

    def fragile(analysis, *options):
        if analysis.stated.structure.target == "w4":
            raise np.linalg.LinAlgError("singular")
        return fit(analysis, *options)

    monkeypatch.setattr(Analysis, "fit", fragile)
    with pytest.warns(bn.IdentificationWarning, match="4 of 7 modules failed"):
        fits = case1.fit(data.drop(columns="r2"), n_jobs=1)
    assert "no column 'r2'" in fits.errors["w1", "w2"]
    assert "singular" in fits.table().loc[("w4", "w3"), "error"]
    assert_allclose(fits.table().loc[("w1", "w3"), "b1":"f2"].astype(float), TRUE_THETA, atol=0.1)
    assert "3 of 7 modules fitted" in repr(fits)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.statistical
def test_results_do_not_depend_on_the_workers():
    from distributed import Client, LocalCluster

    # Under the oldest NumPy and SciPy the last digits differ from process to process.
    rounding = 1e-10 if np.__version__.startswith("2.0.") else 0

    network = random_sparse(4, seed=0)
    data = network.simulate(400, seed=0)
    runs = [network.fit(data, n_jobs=n, progressbar=False) for n in (1, 2)]
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        runs.append(network.fit(data, progressbar=False))
    for edge, module in network.modules.items():
        for run in runs:
            assert_allclose(run[edge].interval(), runs[0][edge].interval(), rtol=rounding)
        assert runs[2][edge].theta[0] == pytest.approx(module.theta[0], abs=0.1)


def test_the_bar_counts_finished_fits_and_joblibs_configuration_holds(case1, data, monkeypatch):
    fit = Analysis.fit
    advance = Progress.advance
    events = []

    def logged_fit(*arguments):
        result = fit(*arguments)
        events.append("fitted")
        return result

    def logged_advance(*arguments):
        events.append("counted")
        advance(*arguments)

    monkeypatch.setattr(Analysis, "fit", logged_fit)
    monkeypatch.setattr(Progress, "advance", logged_advance)
    edges = [("w1", "w3"), ("w2", "w3"), ("w4", "w3")]
    with joblib.parallel_config(n_jobs=1):  # other workers would not see these patches
        case1.fit(data, edges)
    assert events == ["fitted", "counted"] * 3


@pytest.mark.parametrize("nonlinear", ["w1", ["w1"]])
def test_a_curve_is_only_given_to_the_equations_that_have_its_input(case1, data, nonlinear):
    def curved(output, target):
        miso = case1.miso(data, output=output, target=target, nonlinear=nonlinear)
        return miso._analysis.stated.structure.nonlinear

    assert curved("w3", "w4") == ["w1"]
    assert curved("w1", "w4") == []


def test_a_module_that_was_not_fitted_is_told_from_those_that_were(case1, data):
    fits = case1.fit(data, [("w1", "w3")], n_jobs=1, progressbar=False)
    with pytest.raises(KeyError, match=r"not among the fitted .*\('w1', 'w3'\)"):
        fits["w2", "w3"]
