"""Several equations in one PyMC model, and the user's own traces as posteriors."""

import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests.systems import CASE, as_written, assert_same

az = compat.arviz()

CENTRE = np.array([1.0, -0.6])
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def unit(seed, n):
    """One of a family of first-order modules."""
    rng = np.random.default_rng(seed)
    b, f = rng.normal(CENTRE, 0.05)
    x, e = rng.standard_normal((2, n))
    data = {"x": x, "y": lfilter([0, b], [1, f], x) + 0.5 * e}
    model = {"nb": 1, "nf": 1, "length": 3, "transient": False, "offset": False, "kernel": "tc"}
    return bn.MISO(data, output="y", inputs=["x"], target="x", **model)


@pytest.fixture(scope="module")
def units():
    return {"a": unit(0, 120), "b": unit(1, 150)}


def pooled_model(units, marginalize):
    with pm.Model() as model:
        centre = pm.Normal("centre", shape=2)
        priors = {"theta": lambda name, dims: pm.Normal(name, centre, 0.05, dims=dims)}
        for name, miso in units.items():
            miso.to_pymc(marginalize, priors, name=name)
    return model


@pytest.fixture(scope="module")
def traces(units):
    options = {"tune": 200, "chains": 2, "cores": 2, **QUIET}
    models = [pooled_model(units, marginalize) for marginalize in (True, False)]
    return [pm.sample(300, model=m, step=bn.NUTS(model=m), **options) for m in models]


@pytest.mark.statistical
def test_a_hierarchy_recovers_its_centre_with_the_filters_latent_or_not(traces):
    for trace in traces:
        centre = trace["posterior"]["centre"].values.reshape(-1, 2)
        assert (np.abs(centre.mean(axis=0) - CENTRE) < 3 * centre.std(axis=0)).all()
        assert centre.std(axis=0).max() < 0.06
    for name in ("centre", "a::theta", "b::theta", "b::noise_variance"):
        means = [trace["posterior"][name].mean(["chain", "draw"]) for trace in traces]
        errors = [az.mcse(trace, var_names=[name])[name] for trace in traces]
        assert (np.abs(means[0] - means[1]) < 4 * np.hypot(*errors)).all()


@pytest.mark.statistical
def test_a_trace_of_either_model_becomes_a_posterior(units, traces, tmp_path):
    before = list(traces[0]["posterior"].data_vars)
    marginal, latent = (quietly(units["b"].posterior, trace, name="b") for trace in traces)
    assert list(traces[0]["posterior"].data_vars) == before
    assert_allclose(latent.theta, traces[1]["posterior"]["b::theta"].mean(["chain", "draw"]))
    assert_allclose(
        latent.idata["posterior"]["impulse_response"], traces[1]["posterior"]["b::impulse_response"]
    )
    name = "impulse_response"
    errors = [az.mcse(result.idata, var_names=[name])[name].values for result in (marginal, latent)]
    assert (np.abs(marginal.filters - latent.filters) < 4 * np.hypot(*errors)).all()
    assert_allclose(marginal.step_band(10), latent.step_band(10), atol=0.05)
    assert bn.compare(units["b"].fit(), marginal)["shift"].abs().max() < 1.5
    names = set(marginal.idata["posterior"].data_vars)
    assert "centre" in names
    assert not any("::" in name for name in names)
    marginal.save(tmp_path / "b.nc")
    assert bn.load(tmp_path / "b.nc").summary() == marginal.summary()


@pytest.mark.statistical
def test_a_trace_of_another_equation_is_refused(units, traces):
    with pytest.raises(ValueError, match="of another equation"):
        units["a"].posterior(traces[0], name="b")
    with pytest.raises(ValueError, match="Give one of 'a', 'b' as name"):
        units["a"].posterior(traces[0])
    with pytest.raises(TypeError, match="what pm.sample returns"):
        units["a"].posterior({"theta": [1, 2]})
    with units["a"].to_pymc(), compat.interpreted():
        iterates = pm.sample(5, tune=0, chains=1, step=bn.EMStep(), **QUIET)
    with pytest.raises(ValueError, match="iterates of EMStep"):
        units["a"].posterior(iterates)


@pytest.mark.statistical
def test_a_sampler_without_divergences_will_do(units, tmp_path):
    with units["a"].to_pymc(marginalize=True), compat.interpreted():
        trace = pm.sample(60, tune=20, chains=2, cores=1, step=pm.Slice(), **QUIET)
    result = quietly(units["a"].posterior, trace)
    assert result.divergences == 0
    assert "NUTS" not in result.summary()
    assert bn.compare(units["a"].fit(), result)["shift"].abs().max() < 1
    result.save(tmp_path / "slice.nc")
    assert_same(bn.load(tmp_path / "slice.nc").interval(), result.interval())


def test_equations_can_share_a_variable(units):
    with pm.Model() as model, compat.interpreted():
        theta = pm.Normal("theta", shape=2)
        for name, miso in units.items():
            miso.to_pymc(True, {"theta": theta, "kernel_decay": pm.Beta.dist(2, 2)}, name=name)
        draws = pm.draw([model[f"{n}::{v}"] for v in ("theta", "kernel_decay") for n in "ab"])
    assert_same(draws[0], draws[1])
    assert draws[2] != draws[3]
    assert [rv.name for rv in model.free_RVs if "theta" in rv.name] == ["theta"]


def test_the_users_own_variable_is_left_as_it_was(units):
    with pm.Model() as model:
        mine = pm.Uniform("mine", -5, 5, shape=2)
        before = mine.owner.op, model.rvs_to_values[mine].name, model.rvs_to_transforms[mine]
        units["a"].to_pymc(True, {"theta": mine}, name="a")
        units["b"].to_pymc(True, {"theta": lambda name, dims: mine}, name="b")
    assert (mine.owner.op, model.rvs_to_values[mine].name, model.rvs_to_transforms[mine]) == before
    assert type(pickle.loads(pickle.dumps(mine.owner.op))) is type(pm.Uniform.rv_op)
    unnamed = pm.Normal.dist(0, [1, 1])
    op = unnamed.owner.op
    units["a"].to_pymc(True, {"theta": unnamed})
    assert unnamed.owner.op is op


def test_a_model_keeps_its_start_in_another_process(units):
    model = units["a"].to_pymc(True, {"theta": pm.Truncated.dist(pm.StudentT.dist(4), -3, 3)})
    code = (
        "import pickle, sys; from bayes_netid.support.compat import interpreted\n"
        "with interpreted(): point = pickle.load(sys.stdin.buffer).initial_point()\n"
        "sys.stdout.buffer.write(pickle.dumps(point))"
    )
    there = subprocess.check_output([sys.executable, "-c", code], input=cloudpickle.dumps(model))
    with compat.interpreted():
        here = model.initial_point()
    assert_allclose(here["theta_standardized__"], 0, atol=1e-6)
    for name, value in pickle.loads(there).items():
        assert_allclose(value, here[name], atol=1e-9)


def test_a_chain_at_a_poor_optimum_is_named(units):
    draws = units["a"].fit().idata["posterior"].isel(draw=slice(300)).copy(deep=True)
    assert not units["a"].posterior(draws).notes
    draws["theta"][2] *= -1
    assert "Chain(s) 2 end up to" in " ".join(quietly(units["a"].posterior, draws).notes)


def test_other_outputs_are_refused_since_the_old_ones_are_regressors(units):
    model, recorded = units["a"].to_pymc(), units["a"].fit().idata
    output = recorded["observed_data"]["output"]
    with compat.interpreted():
        point = model.initial_point()
        same = pm.observe(model, {"output": output.values})
        assert_same(as_written(same, same.logp())(point), as_written(model, model.logp())(point))
        with pytest.raises(ValueError, match="State a new MISO"):
            pm.observe(model, {"output": 2 * output.values}).logp()
        with pytest.raises(ValueError, match="State a new MISO"):
            pm.observe(model, {"output": pytensor.shared(2 * output.values)}).compile_logp()(point)
    groups = compat.groups_of(recorded) | {"observed_data": (2 * output).to_dataset()}
    with pytest.raises(ValueError, match="its output differs"):
        units["a"].posterior(compat.make_idata(groups))


def test_an_equation_is_never_left_out_silently(units):
    with pm.Model() as outer:
        centre = pm.Normal("centre", shape=2)
        with pytest.warns(bn.IdentificationWarning, match=r"to_pymc\(name="):
            own = units["a"].to_pymc()
        assert "theta" in own.named_vars
        assert list(outer.named_vars) == ["centre"]
        units["a"].to_pymc(name="a")
        with pytest.raises(ValueError, match="already has an equation named 'a'"):
            units["b"].to_pymc(name="a")
    for prior in (pm.Normal.dist(2 * centre), lambda n, dims: pm.Normal(n, centre, dims=dims)):
        for method in (units["a"].to_pymc, units["a"].fit, units["a"].sample):
            with pytest.raises(ValueError, match="uses 'centre' of another model"):
                method(priors={"theta": prior})


def test_the_em_step_runs_on_a_copy_and_beside_nuts(units):
    with compat.interpreted():
        with units["a"].to_pymc().copy():
            alone = pm.sample(30, tune=0, chains=1, step=bn.EMStep(), **QUIET)
        with pm.Model():
            for name, miso in units.items():
                miso.to_pymc(True, name=name)
            with pytest.raises(ValueError, match="equations, 'a', 'b'"):
                bn.EMStep()
            step = quietly(bn.EMStep, name="a")
            short_trees = {"max_treedepth": 2}
            mixed = pm.sample(10, tune=10, chains=1, step=step, nuts=short_trees, **QUIET)
    fitted = units["a"].fit().theta
    assert_allclose(alone["posterior"]["theta"][0, -1], fitted, atol=0.03)
    assert_allclose(mixed["posterior"]["a::theta"][0, -1], fitted, atol=0.03)
    for name in ("step_size", "relative_change"):
        assert mixed["sample_stats"][name].dims == ("chain", "draw")


@pytest.fixture(scope="module")
def case1_miso(case1):
    return bn.MISO(case1.simulate(500, seed=0), **CASE)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal.dist(0, 5),
        lambda: pm.Uniform.dist(-5, 5),
        lambda: pm.MvNormal.dist(np.zeros(4), np.eye(4)),
        lambda: pm.Truncated.dist(pm.StudentT.dist(4), -3, 3),
        lambda: lambda name, dims: pm.Laplace(name, 0, pm.HalfNormal("spread"), dims=dims),
    ],
)
def test_a_replaced_prior_starts_in_the_basin_of_the_fit(case1_miso, eb, prior):
    """Even after the unit jitter that pm.sample adds."""
    model = case1_miso.to_pymc(True, {"theta": prior()}).copy()
    with compat.interpreted():
        point, key = model.initial_point(), model.rvs_to_values[model["theta"]].name
        (theta,) = model.replace_rvs_by_values([model["theta"]])
        function = as_written(model, theta)
        density = model.compile_logp([model["theta"]])
    for jitter in (-1, 0, 1):
        found = function(point | {key: point[key] + jitter})
        assert (np.abs(found - eb.theta) < 3 * eb.table()["sd"][:4]).all()
    assert np.isfinite(density(point))


def test_the_graph_has_only_true_edges(case1_miso):
    graph = pm.model_to_networkx(case1_miso.to_pymc())
    parents = set(graph.predecessors("impulse_response"))
    assert parents == {"kernel_scale", "kernel_decay", "white_response"}
