"""`fit`, `sample` and `to_pymc` are one statistical model, or say where they are not."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.stats import norm

import bayes_netid as bn
from bayes_netid.bayes.density import Density
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.results.estimate import fitted_of
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests.systems import RaveledDensity, as_written, gradient, rarely, stated, two_inputs

TARGETS = {
    "none": {},
    "polynomial": {"target": "x", "nb": 2, "nf": 1},
    "process": {"target": "x", "process": bn.Process(2)},
}
FEATURES = ("simulation", "multirate", "holes", "sensor noise", "shared noise")
COMBINATIONS = [
    tuple(itertools.compress(FEATURES, used)) for used in itertools.product([0, 1], repeat=5)
]
WHITE = {"noise": "white", "shared_pole": True}


def miso_with(target, features):
    data, options, settings = two_inputs(n=240 if "multirate" in features else 120), {}, {}
    if "simulation" in features:  # as that focus chooses where the predictor loses
        options["focus"], settings = "simulation", {} if "multirate" in features else dict(WHITE)
    if "multirate" in features:
        data = rarely(data, 0.3)
    if "holes" in features:
        data.loc[7::11, "w"] = np.nan
    if "sensor noise" in features:
        options["sensor_noise"] = {"x": 0.1, "y": 0.1}
    if "shared noise" in features:
        settings["innovations"] = [("w", None, ["x"], [1])]
    model = {"output": "y", "inputs": ["x", "w"], "delay": 1, "kernel": "tc", "length": 4}
    return bn.MISO(data, **model, **TARGETS[target], **options, settings=settings)


def densities(model, points, equation):
    """The likelihood's and the priors' log densities in PyMC, at the core's points."""
    model = remove_value_transforms(model)
    terms = model.logp([*model.free_RVs, *model.observed_RVs, *model.potentials], sum=False)
    totals = [term.sum() for term in terms]
    n_priors = len(model.free_RVs)
    function = as_written(model, [sum(totals[n_priors:]), sum(totals[:n_priors])])
    start = model.initial_point()
    rows = (start | {k: v for k, v in equation.to_values(p).items() if k in start} for p in points)
    return np.array(list(map(function, rows))).T


def is_refused(features):
    return "shared noise" in features and bool({"multirate", "sensor noise"} & set(features))


def every_combination():
    """Yield all cases. Those with one target or one feature alone are quick, as are refusals."""
    for target, features in itertools.product(TARGETS, COMBINATIONS):
        is_one_feature = target == "polynomial" and len(features) == 1
        is_quick = not features or is_one_feature or is_refused(features)
        marks = [] if is_quick else [pytest.mark.statistical]
        yield pytest.param(target, features, marks=marks, id=", ".join([target, *features]))


@pytest.mark.parametrize(("target", "features"), list(every_combination()))
def test_every_combination_is_one_model_or_says_otherwise(target, features):
    if is_refused(features):
        with pytest.raises(ValueError, match="shared disturbance cannot be allowed for together"):
            miso_with(target, features)
        return
    miso = miso_with(target, features)
    equation, optimum = miso._analysis.equation, miso._analysis.optimum
    density = Density(equation, optimum, None, for_sampling=False)
    moves = 0.3 * np.random.default_rng(0).standard_normal((3, len(density.kept)))
    positions = density.initial.data + moves
    points = list(map(density.point, positions))
    with warnings.catch_warnings(record=True) as caught, compat.interpreted():
        warnings.simplefilter("always", bn.IdentificationWarning)
        likelihood, prior = densities(miso.to_pymc(marginalize=True), points, equation)

    objective = [miso.log_evidence(equation.to_parameters(point)) for point in points]
    assert_allclose(likelihood, objective, atol=1e-6)
    # The sampler moves in the coordinates, and PyMC's priors are of the values.
    for position, point, total in zip(positions, points, likelihood + prior, strict=True):
        places = equation.problem.places
        values = lambda p, names=places: np.hstack([equation.to_values(p)[n] for n in names])  # noqa: E731
        jacobian = np.log(
            np.abs(gradient(values, point)[np.hstack([*map(np.ravel, places.values())])].diagonal())
        ).sum()
        constant = norm.logpdf(0, 0, density.start.prior.spread).sum()
        assert density(position)[0] + constant == pytest.approx(total + jacobian, abs=0.02)

    said = " ".join(str(warning.message) for warning in caught)
    has_imputed_holes = "holes" in features and "multirate" not in features
    is_imputed = has_imputed_holes or bool({"sensor noise", "shared noise"} & set(features))
    assert ("holds one guess" in said) == is_imputed
    assert ("to be white noise" in said) == (
        "simulation" in features and "multirate" not in features
    )


@pytest.mark.parametrize("features", [("simulation",), ("multirate", "sensor noise")])
def test_the_latent_model_integrates_to_the_marginalized_one(features):
    """It is Gaussian in the linear unknowns, so Laplace's formula is exact there."""
    miso = miso_with("polynomial", features)
    equation, point = miso._analysis.equation, miso._analysis.optimum.at.point
    with compat.interpreted():
        latent, marginal = (quietly(miso.to_pymc, m) for m in (False, True))
        expected = densities(marginal, [point], equation).sum()
    density = RaveledDensity(remove_value_transforms(latent))
    start = density.initial_point
    values = equation.to_values(point)
    flat = np.hstack([np.ravel(values.get(name, own)) for name, own in start.items()])
    is_linear = np.hstack([np.full(own.size, name not in values) for name, own in start.items()])
    value, slope = density.value(flat), density.slopes(flat)
    sizes = np.where(is_linear, 1, np.abs(flat))
    by_differences = gradient(lambda x: density.value(flat + sizes * x), 0 * flat)
    assert_allclose(slope * sizes, by_differences, rtol=1e-4, atol=1e-3)
    steps = np.eye(len(flat))[is_linear]
    precision = np.array([slope - density.slopes(flat + step) for step in steps])[:, is_linear]
    gain = slope[is_linear] @ np.linalg.solve(precision, slope[is_linear]) / 2
    integral = value + gain - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert integral == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("features", [(), ("simulation",), ("multirate",)])
def test_both_pymc_models_have_one_support(features):
    miso = miso_with("polynomial", features)
    equation, unstable = miso._analysis.equation, miso._analysis.optimum.at.point.copy()
    unstable[2] = -1.01
    with compat.interpreted():
        found = [densities(quietly(miso.to_pymc, m), [unstable], equation)[0, 0] for m in (0, 1)]
    assert np.isfinite(found).all() if not features else found == [-np.inf] * 2


def test_a_prior_on_the_kernels_does_not_give_white_noise_a_filter():
    miso = miso_with("polynomial", ("simulation",))
    priors = {"kernel_scale": pm.LogNormal.dist(0, 1)}
    result = quietly(miso.sample, 20, tune=20, chains=1, seed=0, priors=priors, progressbar=False)
    assert not result.filters[0].any()
    assert not miso.sample_prior(5, priors=priors)["prior"]["impulse_response"][:, :, 0].any()


@pytest.mark.statistical
def test_the_simulation_focus_is_sampled_with_its_shared_pole():
    rng, data = np.random.default_rng(1), two_inputs(sd=0, n=400)
    data["y"] += 0.5 * rng.standard_normal(400)  # white, so that the fit and the posterior agree
    miso = bn.MISO(data, **stated(length=4), focus="simulation", settings=WHITE)
    with pytest.warns(bn.IdentificationWarning, match="to be white noise"):
        posterior = miso.sample(500, chains=2, cores=1, seed=0, progressbar=False)
    with pytest.warns(bn.IdentificationWarning, match="to be white noise"):
        table = bn.compare(miso.fit(), posterior)
    assert abs(table.loc["shared_pole", "mean"] - 0.7) < 3 * table.loc["shared_pole", "sd"] < 0.1
    assert table["shift"].abs().max() < 0.6
    assert table["width_ratio"].between(0.75, 1.35).all()


def test_a_process_has_the_samplers_prior_in_its_intervals():
    """Three samples of a slow response say little of its dead time. A fine grid is the judge."""
    rng, t = np.random.default_rng(3), np.arange(60)
    u = 1.0 * (t % 30 >= 10)
    data = {"u": u, "y": np.convolve(u, np.diff(-np.expm1(-(t - 1.5).clip(0) / 6), prepend=0))[:60]}
    data["y"] += 0.2 * rng.standard_normal(60)
    known = {
        "gain": 1,
        "transient": False,
        "offset": False,
        "length": 1,
        "kernel": "tc",
        "delay": 1,
    }
    miso = bn.MISO(data, output="y", inputs=["u"], target="u", process=bn.Process(1), **known)
    result, at = quietly(miso.fit), miso._analysis.optimum.at
    lags, dead_times = np.linspace(0.5, 3, 30), np.linspace(-5, 2.2, 70)
    evidence = Evidence(at.problem, 1e-3, slopes=False)
    logs = np.array([[evidence(np.r_[a, b, at.point[2:]]).value for b in dead_times] for a in lags])
    logs += norm.logpdf(lags, np.log(20), 3)[:, None] + norm.logpdf(dead_times, np.log(5), 2)
    weights = np.exp(logs - logs.max()).sum(axis=0)
    shares = (np.cumsum(weights) - weights / 2) / weights.sum()
    drawn = np.log(result.idata["posterior"]["dead_time"].values.ravel())
    found = np.interp(np.quantile(drawn, [0.1, 0.5, 0.9]), dead_times, shares)
    assert_allclose(found, [0.1, 0.5, 0.9], atol=0.07)


@pytest.mark.statistical
def test_multiple_imputation_is_the_mixture_of_separate_chains():
    data = two_inputs(n=150)
    data = data.mask(np.random.default_rng(0).random(data.shape) < [0, 0.2, 0.2])
    model = stated(length=4, kernel="tc", delay=1)
    miso = bn.MISO(data, **model)
    pooled = quietly(miso.sample, 1000, chains=2, cores=1, seed=0, progressbar=False)
    assert "separate chains on 20 imputations" in pooled.summary()
    assert "20 imputations" in quietly(miso.fit).summary()

    apart = []
    for seed, record in enumerate(miso._analysis.default.imputation.imputations()):
        complete = bn.MISO(
            dict(zip(record.names, record.experiments[0].values, strict=True)), **model
        )
        run = quietly(complete.sample, 100, tune=80, chains=1, seed=seed, progressbar=False)
        apart.append(fitted_of(run).inference.main_draws)
    numbers = pooled.idata["sample_stats"]["imputation"].values.ravel()
    together = np.array([fitted_of(pooled).inference.main_draws[numbers == k] for k in range(20)])
    apart, within = np.array(apart), np.std(apart, axis=1).mean(axis=0)
    assert (apart.std(axis=(0, 1)) > 1.1 * within).any()  # or one imputation would do
    assert np.abs((together.mean(axis=1) - apart.mean(axis=1)) / within).mean() < 0.2
    assert_allclose(together.std(axis=1).mean(axis=0), within, rtol=0.1)
    assert_allclose(together.std(axis=(0, 1)), apart.std(axis=(0, 1)), rtol=0.1)


def test_compare_mentions_a_single_imputation_and_another_noise_model():
    miso = miso_with("polynomial", ("holes",))
    eb = quietly(miso.fit)
    own = quietly(miso.posterior, eb.idata["posterior"].isel(draw=slice(50)))
    assert "single: the draws take one imputation" in own.summary()
    with pytest.warns(bn.IdentificationWarning, match="holds one guess"):
        bn.compare(eb, own)
    white = quietly(miso_with("polynomial", ("holes", "simulation")).fit)
    with pytest.warns(bn.IdentificationWarning) as caught:
        bn.compare(white, own)
    assert "white noise and the posterior autoregressive" in str(caught[0].message)
