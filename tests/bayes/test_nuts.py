"""`bn.NUTS` and other samplers on the models of `to_pymc`, against `sample`."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.results.mixing import mixing, within_imputations
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests.bayes.test_sampling import assert_crosses_freely, first_order_on_second_order
from tests.bayes.test_workflow import QUIET, heavy_tails, short_trace
from tests.systems import as_written, gradient, in_another_process, stated, two_inputs

az = compat.arviz()

DATA = two_inputs(n=120, burn_in=0)
MODEL = stated(length=5, kernel="tc", transient=False, offset=False)
SERIAL = {"chains": 2, "cores": 1, **QUIET}


@pytest.fixture(scope="module")
def miso():
    return bn.MISO(DATA, **MODEL)


@pytest.fixture(scope="module")
def reference(miso):
    return quietly(miso.sample, 800, chains=2, cores=1, seed=0, progressbar=False).idata


def assert_agree(trace, reference, names=("theta", "noise_variance", "kernel_decay")):
    """Means and variances are within four Monte Carlo errors."""
    for name in names:
        draws = [run["posterior"][name] for run in (trace, reference)]
        squares = [(values - values.mean(["chain", "draw"])) ** 2 for values in draws]
        for pair in (draws, squares):
            first, second = (values.mean(["chain", "draw"]).values for values in pair)
            errors = [az.mcse(values.to_dataset())[name].values for values in pair]
            assert (np.abs(first - second) < 4 * np.hypot(*errors)).all(), name


def test_the_samplers_coordinates_keep_the_density():
    miso = bn.MISO(DATA, **stated(length=3, kernel="dc", trend="linear", at_rest=False))
    with compat.interpreted(), miso.to_pymc() as model:
        step = bn.NUTS()
        log_density = as_written(model, model.logp())
    centred, peak = step._density, step._highest
    position = peak.position + peak.root @ np.random.default_rng(0).normal(size=len(peak.root))

    def raveled(position):
        values = centred.values(position)
        return np.hstack([values[v.name].ravel() for v in model.value_vars])

    value, slopes = centred(position)
    _, log_jacobian = np.linalg.slogdet(gradient(raveled, position))
    assert abs(log_jacobian) > 1
    assert value == pytest.approx(log_density(centred.values(position)) + log_jacobian)
    assert_allclose(slopes, gradient(lambda x: centred(x)[0], position), 1e-3, 1e-3)
    assert_allclose(centred.position(centred.values(position)), position, atol=1e-9)


def test_chains_start_apart_unless_they_are_given_a_start(miso):
    with compat.interpreted(), miso.to_pymc(marginalize=True):
        still = bn.NUTS(step_scale=1e-9, max_treedepth=1)
        trace = pm.sample(4, tune=0, step=still, initvals={"noise_variance": 0.5}, **SERIAL)
    first, second = trace["posterior"]["theta"].values[:, 0]
    assert 1e-3 < np.abs(first - second).max() < 0.5
    assert_allclose(trace["posterior"]["noise_variance"], 0.5)


def test_single_precision_samples_too(miso):
    with pytensor.config.change_flags(floatX="float32", mode="FAST_COMPILE"):
        trace = short_trace(miso.to_pymc(marginalize=True))
    errors = quietly(miso.posterior, trace).theta - miso.fit().theta
    assert (np.abs(errors) < 3 * miso.fit().table()["sd"][:-1]).all()


def test_the_effective_size_is_that_within_each_imputation():
    rng, memory = np.random.default_rng(0), 0.6
    chains = lfilter([1], [1, -memory], rng.standard_normal((4, 10, 200)))
    chains += 3 * rng.standard_normal((10, 1))  # the imputations differ
    taking_turns = chains.transpose(0, 2, 1).reshape(-1, 1)
    numbers = np.tile(np.arange(10), (4, 200))
    found = mixing(within_imputations(taking_turns, numbers), 4)
    assert found["ess"][0] == pytest.approx(8000 * (1 - memory) / (1 + memory), rel=0.25)
    assert found["r_hat"][0] < 1.01


@pytest.mark.statistical
def test_the_latent_model_has_the_marginal_ones_posterior(miso, reference):
    with miso.to_pymc():
        trace = pm.sample(500, tune=200, step=bn.NUTS(), **SERIAL | {"cores": 2})
    assert_agree(trace, reference, ["theta", "noise_variance", "kernel_decay", "impulse_response"])
    assert trace["sample_stats"]["diverging"].mean() < 0.01
    assert az.ess(trace, var_names=["theta"])["theta"].min() > 400


@pytest.mark.statistical
def test_students_errors_see_past_outliers():
    data, rng = two_inputs(n=300, burn_in=0, sd=0), np.random.default_rng(0)
    data["y"] += 0.05 * rng.standard_t(1.5, 300)
    miso = bn.MISO(data, **MODEL | {"length": 12, "outliers": "keep"})
    with quietly(miso.to_pymc, likelihood=heavy_tails):
        trace = pm.sample(200, tune=200, step=bn.NUTS(), **SERIAL)
    robust, normal = quietly(miso.posterior, trace).table()[:-1], quietly(miso.fit).table()[:-1]
    assert (np.abs(robust["estimate"] - [1, 0.5, -0.7]) < 4 * robust["sd"]).all()
    assert (robust["sd"] < 0.6 * normal["sd"]).all()
    assert trace["posterior"]["nu"].mean() < 3


@pytest.mark.statistical
def test_it_shares_a_model_with_a_discrete_variable(miso, reference):
    with miso.to_pymc(marginalize=True) as model:
        is_high = pm.Bernoulli("is_high", 0.5)
        pm.Normal("reading", model["theta"][0] + is_high, 1, observed=2)
        trace = pm.sample(600, tune=150, step=bn.NUTS(), **SERIAL)
    b1 = reference["posterior"]["theta"].values[..., 0]
    low, high = (np.exp(-((2 - b1 - shift) ** 2) / 2).mean() for shift in (0, 1))
    assert trace["posterior"]["is_high"].mean() == pytest.approx(high / (low + high), abs=0.06)


@pytest.mark.statistical
def test_it_jumps_between_the_modes_of_a_dead_time():
    with first_order_on_second_order().to_pymc(marginalize=True):
        trace = pm.sample(250, tune=120, step=bn.NUTS(), **SERIAL)
    assert_crosses_freely(trace["posterior"]["dead_time"].to_numpy())


def trace_by(sampler, marginalize):
    with bn.MISO(DATA, **MODEL).to_pymc(marginalize, time_dim="time"):
        trace = pm.sample(600, tune=400, nuts_sampler=sampler, target_accept=0.9, **SERIAL)
    # An array of JAX's would start JAX in the process that receives it.
    groups = compat.groups_of(trace)
    return compat.make_idata({name: group.as_numpy() for name, group in groups.items()})


@pytest.mark.statistical
@pytest.mark.parametrize("marginalize", [False, True], ids=["latent", "marginalized"])
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_other_samplers_agree(miso, reference, sampler, marginalize):
    trace = in_another_process(trace_by, sampler, marginalize)
    assert_agree(trace, reference)
    assert_allclose(quietly(miso.posterior, trace).theta, miso.fit().theta, atol=0.05)
