"""The latent PyMC model, which is plain PyTensor, against the NumPy core."""

import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.stats import norm

import bayes_netid as bn
from bayes_netid.core.likelihood.latent import filters_of
from bayes_netid.core.likelihood.prediction import noise_spread, residuals
from bayes_netid.core.parts.problem import Coefficients
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests.bayes.test_one_model import COMBINATIONS, TARGETS, miso_with
from tests.systems import PAPER, as_written, rarely, stated, two_inputs

DATA = two_inputs(n=150) * [40, 0.1, 3] + [500, -2, 20]
GAPPY = DATA.drop(range(60, 100)).reindex(DATA.index)
SMALL = {"length": 5, "kernel": "tc", "delay": 1, "at_rest": False, "trend": "none"}


def small(nb=2, nf=1, **options):
    return stated(nb, nf, **SMALL | options)


def process(*form, zero=False, underdamped=False, dead_time=True, **options):
    target = bn.Process(*form, zero=zero, underdamped=underdamped, dead_time=dead_time)
    return small(None, None, process=target, dt=0.5, **options)


#: The data, the model, and any θ to take in the place of the fitted one.
MODELS = {
    "the paper's": (DATA, stated(length=5, kernel="tc", **PAPER), None),
    "equation error in mid-run": (DATA, small(form="equation-error"), None),
    "no poles": (DATA, small(3, 0), None),
    "unstable": (DATA, small(2, 3), [300, 100, -2.3, 2.3, -0.8]),
    "near the circle": (DATA, small(1, 2), [300, -1.0, 0.99]),
    "integrator with a trend": (DATA, small(2, 2, integrator=True, trend="linear"), None),
    "long delays": (DATA, small(delay={"x": 7, "w": 0}), None),
    "dc": (DATA, small(kernel="dc"), None),
    "ss": (DATA, small(kernel="ss"), None),
    "gaps and experiments": ([GAPPY, DATA[:40] + 1], small(), None),
    "at rest": ([DATA, DATA[50:]], small(at_rest=True), None),
    "at rest with a warm-up": (DATA, small(at_rest=True, trend="warm-up"), None),
    "random walk and cycle": ([GAPPY, DATA[:70]], small(trend="random-walk", period=9), None),
    "known gains": (DATA, small(gain={"x": 2000, "w": 60}, kernel="dc"), None),
    "excitation": (DATA.assign(r=np.sin(np.arange(150))), small(excitation="r"), None),
    "curves": ([DATA, DATA[50:] + 0.1], small(nonlinear=["x", "w"]), None),
    "module poles": (DATA, small(settings={"noise": "white", "module_poles": True}), None),
    "rare output in two runs": ([rarely(DATA, 0.4), rarely(DATA[50:], 0.4)], small(dt=3), None),
    "process with a zero": (DATA, process(2, zero=True, at_rest=True), None),
    "underdamped process": (DATA, process(3, underdamped=True, dead_time=False), None),
    "equal time constants": (DATA, process(2, gain=2000), [2000, 2, 2 - 1e-3, 1.7]),
    "integrating process": (DATA, process(1, integrator=True, delay=0), None),
    "decimated process": (bn.decimate(two_inputs(n=450), 3), process(1), None),
}


def cores_log_likelihood(equation, values):
    """The density of the outputs given the model's variables, by the core's own formulas."""
    problem = equation.problem
    point = equation.to_points(values | {"theta": equation.theta_of(values)})
    filters = filters_of(problem, point[None], values["white_response"][None])[0]
    states = values.get("initial_state", np.zeros((len(problem.segments), 0)))
    offsets = values.get("offset", np.zeros(0))
    if problem.level.terms:
        weights = values["white_level"] * problem.level.spreads(point[problem.layout.level])
        offsets = np.column_stack([offsets, weights]).ravel()
    errors = residuals(problem, point, Coefficients(filters, states, offsets))
    return norm.logpdf(errors, 0, noise_spread(problem, point)).sum() + equation.log_jacobian


def assert_is_the_cores(miso, theta=None):
    equation, rng = miso._analysis.equation, np.random.default_rng(0)
    point = miso._analysis.optimum.at.point.copy()
    point[equation.problem.n_theta + 1 :] = equation.problem.usual[equation.problem.n_theta + 1 :]
    point += 0.01 * rng.standard_normal(len(point))
    if theta is not None:
        point[: equation.problem.n_theta] = equation.core_theta(np.array(theta, float))
    with compat.interpreted():
        model = remove_value_transforms(quietly(miso.to_pymc))
        density = model.observedlogp
        graphs = [density, *pytensor.grad(density, model.value_vars, disconnected_inputs="ignore")]
        function = as_written(model, graphs)
        shapes = model.eval_rv_shapes()
    parameters = equation.to_values(point)
    values = {
        v.name: np.asarray(parameters.get(v.name, 0.3 * rng.standard_normal(shapes[v.name])))
        for v in model.value_vars
    }

    value, *slopes = function(values)
    assert value == pytest.approx(cores_log_likelihood(equation, values), rel=1e-8)
    for (name, own), slope in zip(values.items(), slopes, strict=True):
        step = 1e-6 * own * rng.standard_normal(own.shape)
        ahead = cores_log_likelihood(equation, values | {name: own + step})
        behind = cores_log_likelihood(equation, values | {name: own - step})
        noise = 1e-11 * abs(value)
        assert_allclose(np.sum(slope * step), (ahead - behind) / 2, 1e-4, noise, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_the_density_and_its_gradient_are_the_cores(name):
    data, model, theta = MODELS[name]
    assert_is_the_cores(quietly(bn.MISO, data, **model), theta)


ALLOWED = [
    features
    for features in COMBINATIONS
    if "shared noise" not in features or not {"multirate", "sensor noise"} & set(features)
]


@pytest.mark.statistical
@pytest.mark.parametrize("features", ALLOWED, ids=lambda names: ", ".join(names) or "plain")
@pytest.mark.parametrize("target", TARGETS)
def test_so_they_are_in_every_combination(target, features):
    assert_is_the_cores(miso_with(target, features))
