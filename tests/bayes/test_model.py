"""The PyMC model and the EM step."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.stats import multivariate_normal, norm

import bayes_netid as bn
from benchmarks.common import quietly
from tests import dense
from tests.systems import CASE, PAPER, RaveledDensity, gradient, signals

ETA = {
    "theta": np.array([0.9, 0.1, 0.8, 0.5]),
    "kernel_scale": np.array([0.3, 0.1, 1.5]),
    "kernel_decay": np.array([0.7, 0.5, 0.8]),
    "noise_variance": np.array(0.6),
}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


@pytest.fixture(autouse=True)
def no_compiler():
    """These graphs run a few times only."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def evaluate(model, graph, point):
    return model.compile_fn(graph, inputs=model.value_vars, on_unused_input="ignore")(point)


@pytest.mark.parametrize("form", ["output-error", "equation-error"])
def test_the_latent_density_is_the_cores_by_bayes_rule(data, form):
    """p(y) = p(y | m) p(m) / p(m | y), at any m."""
    data = data[:100]
    miso = bn.MISO(data, **CASE, **PAPER | {"form": form}, length=12)
    model = remove_value_transforms(miso.to_pymc())
    point = ETA | {"white_response": np.random.default_rng(0).standard_normal((3, 12))}
    (response,) = model.replace_rvs_by_values([model["impulse_response"]])
    m, likelihood = evaluate(model, [response.ravel(), model.observedlogp], point)

    u, w = dense.regression(*signals(data), ETA["theta"], 2, 12, form == "output-error")
    k = dense.prior(12, ETA["kernel_scale"], ETA["kernel_decay"])
    assert likelihood == pytest.approx(norm(w @ m, 0.6**0.5).logpdf(u).sum())
    posterior = multivariate_normal(*dense.conditional(u, w, k, 0.6)).logpdf(m)
    evidence = (
        likelihood
        + norm.logpdf(point["white_response"]).sum()
        - np.linalg.slogdet(k)[1] / 2
        - posterior
    )
    assert evidence == pytest.approx(miso.log_evidence(bn.Parameters(**ETA)), abs=1e-6)


def test_the_marginal_density_is_the_cores(data):
    miso = bn.MISO(data, **CASE, kernel="dc")
    more = {
        "kernel_correlation": np.array([0.2, -0.5, 0.7]),
        "transient_scale": 3.0,
        "transient_decay": 0.4,
    }
    model = remove_value_transforms(miso.to_pymc(marginalize=True))
    found = evaluate(model, model.potentiallogp, ETA | more)
    assert found == pytest.approx(miso.log_evidence(bn.Parameters(**ETA, **more)), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "marginalize", "options"),
    [
        ("case2", True, {}),
        ("case2", False, {}),
        ("case1", False, {"kernel": "dc", "form": "equation-error"}),
        ("case1", False, {"kernel": "ss", "target": None, "nb": None, "nf": None, "offset": False}),
    ],
)
def test_the_models_gradient_agrees_with_finite_differences(name, marginalize, options):
    data = bn.Network.example(name).simulate(160, seed=0)
    model = bn.MISO([data[:90], data[90:]], **CASE | options, length=5).to_pymc(marginalize)
    density = RaveledDensity(model)
    point = density.start + 0.1 * np.random.default_rng(0).standard_normal(len(density.start))
    assert_allclose(density.slopes(point), gradient(density.value, point), rtol=1e-4, atol=1e-3)


def test_dimensions_are_named(data):
    model = bn.MISO(data, **CASE).to_pymc()
    assert tuple(model.named_vars_to_dims["impulse_response"]) == ("filter", "lag")
    assert model.coords["filter"] == ("w3", "w2", "w4")
    assert model.coords["coefficient"] == ("b1", "b2", "f1", "f2")


@pytest.mark.parametrize("kernel", ["tc", "dc", "ss"])
def test_prior_draws_have_the_kernels_covariance(data, kernel):
    fixed = {"kernel_scale": 2.0, "kernel_decay": 0.8, "kernel_correlation": -0.5}
    priors = {name: pm.Uniform.dist(value, value + 1e-9) for name, value in fixed.items()}
    if kernel != "dc":
        del priors["kernel_correlation"]
    prior = bn.MISO(data, **CASE, length=4, kernel=kernel).sample_prior(
        1000, seed=0, priors=priors
    )["prior"]
    expected = dense.kernel(kernel, 4, *fixed.values())
    found = np.cov(prior["impulse_response"].values.reshape(-1, 4).T)
    assert_allclose(found, expected, atol=0.08 * expected[0, 0])
    assert_allclose(prior["target_response"][..., 0], prior["theta"][..., 0])
    assert (np.abs(prior["theta"].sel(coefficient="f2")) > 1).mean() > 0.3


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        (lambda: {"thetas": pm.Normal.dist()}, ValueError, "Did you mean 'theta'"),
        (lambda: {"theta": 3}, TypeError, "unnamed distribution"),
        (lambda: {"theta": pm.Normal.dist([0, 1])}, ValueError, "shape"),
        (lambda: {"theta": lambda name, dims: pm.Normal("x")}, ValueError, "of that name"),
    ],
)
def test_bad_priors(data, priors, error, message):
    with pytest.raises(error, match=message):
        bn.MISO(data, **CASE).to_pymc(priors=priors())


@pytest.mark.parametrize("marginalize", [False, True])
def test_an_em_step_is_one_iteration_of_the_paper(data, marginalize):
    with bn.MISO(data[:100], **CASE, **PAPER, length=8).to_pymc(marginalize):
        trace = pm.sample(2, tune=0, chains=1, step=bn.EMStep(), initvals=ETA, **QUIET)
    eta = dense.em_iteration(*signals(data[:100]), tuple(ETA.values()), 2, 8)
    first = trace["posterior"].isel(chain=0, draw=0)
    for name, expected in zip(ETA, eta, strict=True):
        assert_allclose(first[name], expected, rtol=1e-5)

    u, w = dense.regression(*signals(data[:100]), eta[0], 2, 8)
    k = dense.prior(8, *eta[1:3])
    statistics = trace["sample_stats"].isel(chain=0, draw=0)
    assert statistics["log_evidence"] == pytest.approx(
        dense.log_evidence(u, w, k, eta[3]), abs=1e-4
    )
    old, new = np.hstack(list(ETA.values())), np.hstack(eta)
    assert statistics["step_size"] == pytest.approx(
        np.linalg.norm(new - old) / np.linalg.norm(old), rel=1e-4
    )
    if not marginalize:
        assert_allclose(
            first["impulse_response"].values.ravel(),
            dense.conditional(u, w, k, eta[3])[0],
            atol=1e-5,
        )


def test_em_chains_are_independent_starts_under_spawn(data, eb, caplog):
    with bn.MISO(data, **CASE, length=15).to_pymc():
        step = bn.EMStep()
        spawned = pm.sample(30, tune=0, chains=2, cores=2, step=step, mp_ctx="spawn", **QUIET)
        serial = pm.sample(30, tune=0, chains=2, cores=1, step=step, **QUIET)
    evidence = spawned["sample_stats"]["log_evidence"].values
    assert np.diff(evidence).min() > -1e-8
    assert evidence[0, 0] != evidence[1, 0]
    assert_allclose(serial["sample_stats"]["log_evidence"], evidence)
    assert_allclose(spawned["posterior"]["theta"][:, -1], [eb.theta] * 2, atol=0.1)
    assert spawned["sample_stats"]["em_iterate"].all()
    assert "not posterior draws" in caplog.text
    with pytest.raises(TypeError):
        bn.compare(eb, spawned)


def test_em_without_a_target(data):
    miso = bn.MISO(data, output="w3", inputs=CASE["inputs"], kernel="dc", length=25)
    with miso.to_pymc():
        trace = pm.sample(40, tune=0, chains=1, step=bn.EMStep(), **QUIET)
    assert abs(trace["sample_stats"]["log_evidence"][0, -1] - quietly(miso.fit).log_evidence) < 10


def test_the_em_step_names_what_it_ignores(data):
    with bn.MISO(data, **CASE).to_pymc(priors={"theta": pm.Normal.dist(0, 1)}) as model:
        pm.Potential("small", -(model["theta"] ** 2).sum())
        with pytest.warns(bn.IdentificationWarning, match="ignores the prior on theta, 'small'"):
            bn.EMStep()
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="to_pymc"):
            bn.EMStep()
