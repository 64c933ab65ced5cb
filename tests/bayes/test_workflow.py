"""What a PyMC user does with the model: data, interventions, likelihoods and traces."""

from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_netid as bn
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests import dense
from tests.systems import PAPER, gradient, stated, two_inputs

az = compat.arviz()

DATA = two_inputs(n=60, burn_in=0) * [3, 0.5, 2]
MODEL = stated(length=4, kernel="tc", **PAPER)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def heavy_tails(name, mu, sigma, *, observed, dims):
    nu = pm.Gamma("nu", 2, 0.1)
    return pm.StudentT(name, nu=nu, mu=mu, sigma=sigma, observed=observed, dims=dims)


@pytest.fixture(scope="module", autouse=True)
def without_compiler():
    with compat.interpreted(), compat.quiet():
        yield


@pytest.fixture(scope="module")
def miso():
    return bn.MISO(DATA, **MODEL)


def short_trace(model, **options):
    step = bn.NUTS(model=model, max_treedepth=2)
    return pm.sample(6, tune=0, chains=2, cores=1, step=step, model=model, **QUIET, **options)


def the_papers_prediction(data, theta, responses):
    u, w = dense.regression(data["y"], data["x"], [data["w"]], theta, 2, 4)
    return data["y"] - u + w @ responses.ravel()


def test_interventions_and_new_data_reach_the_prediction(miso):
    theta, responses = np.array([1, 2, -0.5]), np.random.default_rng(0).standard_normal((2, 4))
    model = pm.do(miso.to_pymc(), {"theta": theta, "impulse_response": responses})
    assert_allclose(model["x"].get_value(), DATA["x"])
    assert_allclose(pm.draw(model["prediction"]), the_papers_prediction(DATA, theta, responses))

    new = two_inputs(n=90, seed=1)
    pm.set_data(new.to_dict("list"), model, coords={"sample": range(90)})
    assert_allclose(pm.draw(model["prediction"]), the_papers_prediction(new, theta, responses))
    assert pm.draw(model["output"]).shape == (90,)

    pm.set_data({"x": new["x"].where(new.index != 5)}, model)
    with pytest.raises(ValueError, match="cannot take other gaps"):
        pm.draw(model["prediction"])


def test_the_marginalized_model_takes_new_values_of_the_same_length(miso):
    new, model = two_inputs(n=60, seed=1, burn_in=0), miso.to_pymc(marginalize=True)
    eta = {"theta": [1, 0.5, -0.7], "noise_variance": 0.2}
    eta |= {"kernel_scale": [0.5, 2], "kernel_decay": [0.6, 0.4]}
    model = pm.do(model, eta)
    pm.set_data(new.to_dict("list"), model)
    u, w = dense.regression(new["y"], new["x"], [new["w"]], np.array(eta["theta"]), 2, 4)
    expected = dense.log_evidence(u, w, dense.prior(4, [0.5, 2], [0.6, 0.4]), 0.2)
    assert model["evidence"].eval() == pytest.approx(expected)

    pm.set_data(new[:40].to_dict("list"), model, coords={"sample": range(40)})
    with pytest.raises(ValueError, match="must keep its 60 samples"):
        model["evidence"].eval()


def test_signals_whose_names_clash_are_renamed():
    names = {"y": "output", "x": "a/b", "w": "theta"}
    model = MODEL | {"output": "output", "inputs": ["a/b", "theta"], "target": "a/b"}
    built = bn.MISO(DATA.rename(columns=names), **model).to_pymc()
    for column, name in {"y": "output_data", "x": "a_b", "w": "theta_data"}.items():
        assert_allclose(built[name].get_value(), DATA[column])


def test_only_the_latent_model_has_a_hessian(miso):
    model = miso.to_pymc()
    point, theta = model.initial_point(), model.rvs_to_values[model["theta"]].name
    point["white_response"] += 0.3
    slopes = model.compile_dlogp([model["theta"]])
    expected = gradient(lambda x: slopes(point | {theta: x}), point[theta])
    found = model.compile_d2logp([model["theta"]], negate_output=False)(point)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        miso.to_pymc(marginalize=True).d2logp(negate_output=False)


def test_the_log_likelihood_is_the_users_own(miso, tmp_path):
    trace = short_trace(miso.to_pymc(likelihood=heavy_tails, time_dim="time"))
    posterior = quietly(miso.posterior, trace, log_likelihood=True)
    draw = posterior.idata["posterior"].isel(chain=1, draw=3)
    mean = the_papers_prediction(DATA, draw["theta"].values, draw["impulse_response"].values)
    expected = stats.t.logpdf(
        DATA["y"], draw["nu"].item(), mean, draw["noise_variance"].item() ** 0.5
    )
    assert_allclose(posterior.idata["log_likelihood"]["output"][1, 3], expected)
    assert any("nu (R-hat" in note for note in posterior.notes)
    assert posterior.to_arviz()["log_likelihood"]["output"].dims == ("chain", "draw", "time")
    posterior.save(tmp_path / "robust.nc")
    assert bn.load(tmp_path / "robust.nc").summary() == posterior.summary()

    del trace["posterior"]["output_log_density"]
    with pytest.raises(ValueError, match="needs 'output_log_density'"):
        miso.posterior(trace, log_likelihood=True)


@pytest.mark.parametrize("marginalize", [False, True])
def test_a_fixed_variable_keeps_its_value_in_the_posterior(miso, marginalize):
    fixed = {"kernel_decay": np.array([0.6, 0.5]), "noise_variance": 0.8}
    trace = short_trace(pm.do(miso.to_pymc(marginalize), fixed))
    posterior = quietly(miso.posterior, trace, log_likelihood=True)
    assert_allclose(posterior.parameters.kernel_decay, [0.6, 0.5])
    assert posterior.noise_variance == pytest.approx(0.8)
    assert "held fixed" in posterior.summary()
    assert not any("cannot be computed" in note for note in posterior.notes)

    draw = posterior.idata["posterior"].isel(chain=0, draw=2)
    mean = the_papers_prediction(DATA, draw["theta"].values, draw["impulse_response"].values)
    expected = stats.norm.logpdf(DATA["y"], mean, 0.8**0.5)
    assert_allclose(posterior.idata["log_likelihood"]["output"][0, 2], expected)


def test_what_needs_the_record_refuses_other_data(miso):
    model = miso.to_pymc(marginalize=True)
    pm.set_data({"w": -DATA["w"]}, model)
    with pytest.raises(ValueError, match="'w' differs from this equation's record"):
        bn.EMStep(model=model)
    with pytest.raises(ValueError, match="'w' differs from this equation's record"):
        miso.posterior(short_trace(model))


def test_a_trace_is_refused_by_an_equation_with_another_noise_model_or_clock():
    model = MODEL | {"form": "output-error", "focus": "prediction"}
    miso = bn.MISO(DATA, **model)
    trace = short_trace(miso.to_pymc(marginalize=True))
    for other in ({"dt": 2.0}, {"settings": {"noise": "white"}}):
        with pytest.raises(ValueError, match=r"another equation|not of this equation"):
            bn.MISO(DATA, **model | other).posterior(trace)

    process = model | {"nb": None, "nf": None, "process": bn.Process(1)}
    held = short_trace(quietly(bn.MISO(DATA, **process, delay={"x": 1}).to_pymc, True))
    with pytest.raises(ValueError, match="another equation"):
        bn.MISO(DATA, **process, delay={"x": 0}).posterior(held)

    trace["constant_data"]["data_checksum"] = 12249880.0  # as release 8ec50d0 computed it
    assert quietly(miso.posterior, trace).theta.shape == (3,)


@pytest.mark.parametrize("name", [None, "rig"])
def test_the_users_variable_is_kept_if_it_has_one_of_the_equations_names(miso, name):
    own = "offset" if name is None else "kernel_decay"
    model = miso.to_pymc(marginalize=True) if name is None else pm.Model()
    with model:
        pm.Normal(own, 100, 1)
        if name is not None:
            miso.to_pymc(marginalize=True, name=name)
    draws = quietly(miso.posterior, short_trace(model), name=name).idata["posterior"]
    assert_allclose(draws[f"user_{own}"], 100, atol=6)
    assert draws["kernel_decay"].max() < 1


def test_the_users_data_is_not_taken_for_a_fixed_parameter(miso):
    with pm.Model() as model:
        pm.Data("noise_variance", 1e6)
        pm.Data("offset", 5.0)
        miso.to_pymc(marginalize=True, name="rig")
    posterior = quietly(miso.posterior, short_trace(model), name="rig")
    assert posterior.noise_variance < 1e3
    assert "held fixed" not in posterior.summary()


@pytest.mark.parametrize(
    ("likelihood", "family"),
    [
        (partial(pm.StudentT, nu=4), partial(stats.t, 4)),
        (pm.Laplace, stats.laplace),
        (lambda name, m, s, **more: pm.Logistic(name, m, s, **more), stats.logistic),
    ],
)
def test_a_likelihood_gets_the_prediction_as_its_mean(miso, likelihood, family):
    theta, responses = np.array([1, 2, -0.5]), np.ones((2, 4))
    fixed = {"theta": theta, "impulse_response": responses, "noise_variance": 9.0}
    model = pm.do(miso.to_pymc(likelihood=likelihood), fixed)
    expected = family(the_papers_prediction(DATA, theta, responses), 3).logpdf(DATA["y"])
    assert_allclose(pm.draw(model["output_log_density"]), expected)


def test_a_term_that_comes_after_the_step_method_is_not_ignored(miso):
    with miso.to_pymc(marginalize=True) as model:
        step = bn.NUTS()
        pm.Normal("laboratory", model["theta"][0], 1, observed=3)
        with pytest.raises(ValueError, match="got 'laboratory' after bn"):
            pm.sample(4, tune=0, chains=1, step=step, **QUIET)
        with pytest.raises(ValueError, match="got 'laboratory' after bn"):
            cloudpickle.dumps(step)


def test_wrong_arguments_are_refused(miso):
    with pytest.raises(ValueError, match="needs marginalize=False"):
        miso.to_pymc(marginalize=True, likelihood=heavy_tails)
    with pytest.raises(ValueError, match="must create an observed variable"):
        miso.to_pymc(likelihood=lambda name, mu, sigma, **_: pm.Normal(name, mu, sigma))
    with pytest.raises(ValueError, match="time_dim cannot be 'lag'"):
        miso.to_pymc(time_dim="lag")
    with pytest.raises(ValueError, match="EMStep needs normal errors"):
        bn.EMStep(model=miso.to_pymc(likelihood=heavy_tails))
    with pytest.raises(ValueError, match=r"MISO\.to_pymc"), pm.Model():
        bn.NUTS([pm.Normal("alone")])


def test_arviz_pools_predictive_draws_along_another_time(miso):
    drawn = pm.sample_prior_predictive(5, miso.to_pymc(time_dim="time"), random_seed=0)
    pooled = az.extract(drawn, group="prior_predictive", var_names="output")
    assert dict(pooled.sizes) == {"time": 60, "sample": 5}
