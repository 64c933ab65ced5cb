"""The evidence and EM against dense formulas and finite differences."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood import evidence as evidence_module
from bayes_netid.core.likelihood import factorization
from bayes_netid.core.likelihood.blocked import add_filtered, correlated
from bayes_netid.core.likelihood.columns import plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.likelihood.lagged import compressed, gram
from bayes_netid.core.likelihood.rows import every_row
from bayes_netid.core.likelihood.signals import filtered
from bayes_netid.core.likelihood.toeplitz import Toeplitz
from bayes_netid.core.search.em import em_iterates
from bayes_netid.core.search.starts import broad_start, em_start
from bayes_netid.core.systems.poles import stable_twin
from bayes_netid.core.uncertainty.laplace import inverse_root
from tests import dense
from tests.systems import CASE, PAPER, gradient, signals, stated, two_inputs

SCALES, DECAYS = np.array([0.3, 0.1, 1.5]), np.array([0.7, 0.5, 0.8])
STABLE, UNSTABLE = np.array([0.9, 0.1, 0.8, 0.5]), np.array([1, 0.1, 1.6, 1.2])
MODES = [
    (kernel, form) for kernel in ("tc", "dc", "ss") for form in ("output-error", "equation-error")
]


@pytest.mark.parametrize(("kernel", "form"), MODES)
@pytest.mark.parametrize("theta", [STABLE, UNSTABLE, np.array([1, 0, -1.9, 0.6])])
def test_log_evidence_is_the_dense_gaussian_density(data, kernel, form, theta):
    data, rho = data[:120], np.array([0.5, -0.6, 0.9]) if kernel == "dc" else None
    miso = bn.MISO(data, **CASE, **{**PAPER, "form": form}, length=30, kernel=kernel)
    u, w = dense.regression(*signals(data), theta, 2, 30, form == "output-error")
    expected = dense.log_evidence(u, w, dense.prior(30, SCALES, DECAYS, kernel, rho), 0.6)
    found = miso.log_evidence(bn.Parameters(theta, SCALES, DECAYS, 0.6, rho))
    assert found == pytest.approx(expected, abs=1e-6)


def test_states_offsets_and_transients_are_the_dense_gaussian_density(data):
    """Two experiments, the first with a gap: three states' worth, two offsets."""
    runs, n = [data[100:200].copy(), data[300:360] + 5], 12
    runs[0].iloc[40, 1] = np.nan
    miso = bn.MISO(runs, **CASE, length=n)
    centred = [run - run.dropna().mean() for run in runs]
    pieces = [centred[0][:40], centred[0][41:], centred[1]]
    spread = np.sqrt(np.mean(np.concatenate([piece["w3"] for piece in pieces]) ** 2))

    us, ws = zip(*(dense.regression(*signals(p), STABLE, 2, n, True) for p in pieces), strict=True)
    blocks = []
    for u in us:
        states = dense.delays(lfilter([1], [1, *STABLE[2:]], np.eye(len(u))[0]), 2, first=0)
        ages = np.maximum(np.arange(len(u)) - 1, 0)
        blocks.append(np.diag(0.6 * (1 + 4 * 0.5**ages)) + (3 * spread) ** 2 * states @ states.T)
    experiment = np.repeat([0, 0, 1], list(map(len, us)))
    w = np.vstack(ws)
    covariance = dense.block_diag(*blocks) + w @ dense.prior(n, SCALES, DECAYS) @ w.T
    covariance += (100 * spread) ** 2 * np.equal.outer(experiment, experiment)

    eta = bn.Parameters(STABLE, SCALES, DECAYS, 0.6, transient_scale=4, transient_decay=0.5)
    expected = multivariate_normal(cov=covariance).logpdf(np.concatenate(us))
    assert miso.log_evidence(eta) == pytest.approx(expected, abs=1e-6)


def test_the_e_step_is_the_papers(data):
    miso = bn.MISO(data[:120], **CASE, **PAPER, length=8)
    problem = miso._analysis.stated.problem
    point = problem.join(theta=STABLE, log_noise=np.log(0.6))
    problem.split(point).kernels[:] = list(map(problem.kernel.guess, SCALES * DECAYS, DECAYS))
    posterior = Evidence(problem, 0)(point)

    y, x, *others = problem.segments[0].signals
    u, w = dense.regression(y, x, others, STABLE, 2, 8)
    mean, covariance = dense.conditional(u, w, dense.prior(8, SCALES, DECAYS), 0.6)
    assert_allclose(posterior.mean().filters.ravel(), mean, atol=1e-9)
    assert_allclose(posterior.covariance, covariance, atol=1e-9)
    root = problem.kernel.factor(posterior.coordinates.kernels[0], 8).root
    moment = covariance + np.outer(mean, mean)
    assert_allclose(root @ posterior.white_moment(0) @ root.T, moment[:8, :8], atol=1e-9)


@pytest.mark.parametrize("n", [100, 3000])
@pytest.mark.parametrize("target", [True, False])
def test_one_em_iteration_is_the_papers(case1, monkeypatch, n, target):
    data = case1.simulate(n, seed=1)
    y, x, others = signals(data)
    if n > 100:  # the same conditional, without a 3000 × 3000 solve

        def conditional(u, w, k, noise):
            covariance = np.linalg.inv(w.T @ w / noise + np.linalg.inv(k))
            return covariance @ w.T @ u / noise, covariance

        monkeypatch.setattr(dense, "conditional", conditional)
    if target:
        miso, eta = bn.MISO(data, **CASE, **PAPER, length=8), (STABLE, SCALES, DECAYS, 0.6)
    else:
        miso = bn.MISO(data, output="w3", inputs=["w2", "w4"], **PAPER, length=8)
        x, eta = None, (np.empty(0), SCALES, DECAYS, 0.6)
    with pytest.warns(bn.IdentificationWarning) as caught:
        found = miso.fit("em", bn.Parameters(*eta), max_iter=2, tol=0).parameters
    assert "did not converge in 2" in str(caught[0].message)
    for _ in range(2):
        eta = dense.em_iteration(y, x, others, eta, 2, 8)
    assert_allclose(found.theta, eta[0], atol=1e-6)
    assert_allclose(found.kernel_scale, eta[1], rtol=1e-6)
    assert_allclose(found.kernel_decay, eta[2], atol=1e-6)
    assert found.noise_variance == pytest.approx(eta[3], rel=1e-6)


def test_plain_em_stops_by_the_papers_rule(data):
    miso = bn.MISO(data, **CASE, **PAPER, length=20)
    result = miso.fit("em")
    n = len(result.history) - 1
    with pytest.warns(bn.IdentificationWarning):
        earlier = [miso.fit("em", max_iter=k).parameters for k in (n - 2, n - 1)]
    a, b, c = (
        np.hstack([p.theta, p.kernel_scale, p.kernel_decay, p.noise_variance])
        for p in (*earlier, result.parameters)
    )
    assert result.converged
    assert (
        np.linalg.norm(c - b) / np.linalg.norm(b)
        < 0.01
        <= np.linalg.norm(b - a) / np.linalg.norm(a)
    )


def broken_problem(network, kernel, form, n=240):
    data = network.simulate(n, seed=2, burn_in=50)
    data.iloc[90, 0] = np.nan
    options = {"kernel": kernel, "form": form, "length": 10, "delay": {"w2": 0}}
    return bn.MISO([data[:160], data[160:]], **CASE, **options)._analysis.stated.problem


@pytest.mark.parametrize(("kernel", "form"), MODES)
@pytest.mark.parametrize("name", ["case1", "case2"])
def test_em_never_lowers_the_evidence(name, kernel, form):
    problem = broken_problem(bn.Network.example(name), kernel, form)
    start = broad_start(problem, 0.5 * em_start(problem)[: problem.n_theta])
    values = [here.value for here in islice(em_iterates(Evidence(problem, 0), start), 15)]
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0] + 1


@pytest.mark.parametrize(("kernel", "form"), MODES)
@pytest.mark.parametrize("f", [(0.9, 0.5), (1.7, 1.073), (-1.5, 0.501)])
def test_gradient_agrees_with_finite_differences(case1, kernel, form, f):
    problem = broken_problem(case1, kernel, form)
    point = em_start(problem)
    point[2:5] = *f, 0
    evidence = Evidence(problem, 0)
    expected = gradient(lambda x: evidence(x).value, point)
    assert_allclose(evidence(point).gradient, expected, rtol=1e-5, atol=1e-4)


def both_forms(monkeypatch, problem, point, tolerance):
    """Return the E-step from correlations, and from every row by triangularization."""
    monkeypatch.setattr(evidence_module, "_FEW_ENTRIES", 0)
    fast = Evidence(problem, tolerance)(point)
    assert isinstance(fast.regression, Toeplitz)
    signals = filtered(problem, point)
    rows = every_row(
        problem, signals, plan_for(problem, fast.regression.lengths, signals.slopes), True
    )
    monkeypatch.setattr(factorization, "by_normal_equations", lambda *_: None)
    return fast, Conditional(problem, point, rows)


LONG = {
    "plain": {},
    "equation error": {"form": "equation-error", "kernel": "ss"},
    "late target": {"delay": {"w1": 30, "w2": 0}, "nb": 3, "kernel": "dc"},
    "from rest": {"at_rest": True, "nf": 0},
    "paper's start": {"transient": False, "offset": False},
    "levels": {"trend": "random-walk", "period": 17.0},
    "shared pole": {"settings": {"noise": "white", "shared_pole": True}},
    "process": {"process": bn.Process(2), "nb": None, "nf": None},
    "no target": {"target": None, "nb": None, "nf": None},
}


@pytest.mark.parametrize(("name", "model"), [("case2", "plain"), *(("case1", k) for k in LONG)])
def test_correlations_give_what_the_rows_give(name, model, monkeypatch):
    data = bn.Network.example(name).simulate(900, seed=2, burn_in=50)
    data.iloc[300:330, 0] = np.nan
    miso = bn.MISO([data[:700], data[700:720], data[720:]], **CASE | LONG[model], length=12)
    problem = miso._analysis.stated.problem
    point = em_start(problem) + 0.01
    fast, plain = both_forms(monkeypatch, problem, point, ROUGH)
    assert fast.value == pytest.approx(plain.value, abs=1e-6)
    assert_allclose(fast.gradient, plain.gradient, rtol=1e-6, atol=1e-5)
    assert_allclose(fast.information, plain.information, rtol=1e-5, atol=1e-5)
    assert_allclose(fast.mean().filters, plain.mean().filters, atol=1e-7)


@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1e-9])
def test_smooth_and_nearly_exact_data_lose_no_digits_that_matter(noise, monkeypatch):
    rng = np.random.default_rng(0)
    x, w = lfilter([1e-3], np.poly([0.95] * 3), rng.standard_normal((2, 3000)))
    y = lfilter([0, 1, 0.5], [1, -0.7], x) + lfilter([0, 2, -1.9], 1, w)
    data = {"x": x, "w": w, "y": y + noise * rng.standard_normal(3000)}
    at = bn.MISO(data, **stated(), kernel="tc", length=10)._analysis.optimum.at
    fast, plain = both_forms(monkeypatch, at.problem, at.point, ROUGH)
    error = (fast.gradient - plain.gradient)[:3] @ inverse_root(plain.theta_information)
    assert fast.value == pytest.approx(plain.value, abs=ROUGH / 2)
    assert np.linalg.norm(error) < 0.02  # standard errors


def test_what_is_kept_while_theta_moves_changes_nothing(case1, monkeypatch):
    monkeypatch.setattr(evidence_module, "_FEW_ENTRIES", 0)
    problem = broken_problem(case1, "tc", "output-error")
    evidence, point = Evidence(problem, ROUGH), em_start(problem)
    for f, change in (((0.9, 0.5), -3), ((0.8, 0.4), 3), ((1.7, 1.1), 0), ((0.7, 0.3), -3)):
        point[2:4] = f
        problem.split(point).kernels[:, 1] += change
        fresh = Evidence(problem, ROUGH)(point.copy())
        assert evidence(point.copy()).value == pytest.approx(fresh.value, abs=1e-8)


@pytest.mark.parametrize("model", [{"form": "equation-error"}, {"nf": 0, "at_rest": True}])
def test_a_long_record_that_is_linear_in_theta_is_put_away(case1, model, monkeypatch):
    data = case1.simulate(5000, seed=0)
    problem = bn.MISO([data[:4500], data[4500:]], **CASE | model)._analysis.stated.problem
    evidence, point = Evidence(problem, ROUGH), em_start(problem)
    for step in np.linspace(0.2, 0.1, 10):
        evidence(point + step)
    expected = Evidence(problem, ROUGH)(point)
    monkeypatch.delattr(evidence_module, "filtered")
    found = evidence(point)
    assert found.regression.n_rows < 1500
    assert found.value == pytest.approx(expected.value, abs=1e-6)
    assert_allclose(found.gradient, expected.gradient, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("n", [1, 15, 16, 700, 20_000])
def test_blocks_correlate_and_filter_as_loops_do(n):
    rng = np.random.default_rng(n)
    rows, signals, taps = (rng.standard_normal(s) for s in ((3, n), (2, n), (3, 2, 21)))
    for found, signal, depth in zip(
        correlated(rows, signals, [0, 20]), signals, [0, 20], strict=True
    ):
        expected = [rows @ np.pad(signal, (lag, 0))[:n] for lag in range(depth + 1)]
        assert_allclose(found, expected, atol=1e-9)
    add_filtered(total := np.ones((3, n)), taps, signals, lead=4)
    assert_allclose(total, [1 + sum(map(np.convolve, own, signals))[4 : 4 + n] for own in taps])


@pytest.mark.parametrize("n", [5, 700, 40_000])
def test_gram_matrices_match_the_explicit_product(n):
    x = np.random.default_rng(n).standard_normal((3, n))
    which, lags = np.divmod(np.arange(27), 9)
    rows = np.hstack([dense.delays(signal, 9, first=0) for signal in x])[3:]
    assert_allclose(gram(x, which, lags, 3), rows.T @ rows, atol=1e-8)
    for precise in (False, True):
        root = compressed(x, which, lags, 3, precise)
        assert_allclose(root @ root.T, rows.T @ rows, atol=1e-7)


@pytest.mark.parametrize("kernel", ["tc", "dc", "ss"])
def test_dropped_lags_stay_within_the_tolerance(data, kernel):
    optimum = bn.MISO(data, **CASE, length=100, kernel=kernel)._analysis.optimum.at
    rough, exact = (Evidence(optimum.problem, tol)(optimum.point) for tol in (ROUGH, 0))
    assert sum(rough.regression.lengths) < 100
    assert abs(rough.value - exact.value) < ROUGH


def test_the_square_root_route_holds_where_the_gram_matrix_fails():
    data = two_inputs(sd=1e-7, n=150, burn_in=0)
    theta, scales, decays = np.array([1, 0.5, -0.7]), [1.0, 1.0], [0.7, 0.7]
    u, w = dense.regression(data["y"], data["x"], [data["w"]], theta, 2, 30)
    left, values, _ = np.linalg.svd(w @ np.linalg.cholesky(dense.prior(30, scales, decays)))
    variances = 1e-14 + np.pad(values**2, (0, 90))
    expected = -np.sum(np.log(2 * np.pi * variances) + (u @ left) ** 2 / variances) / 2
    miso = bn.MISO(data, **stated(), **PAPER, length=30)
    found = miso.log_evidence(bn.Parameters(theta, scales, decays, 1e-14))
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_collapsed_kernel_leaves_white_noise(data):
    eta = bn.Parameters(STABLE, [0, 1, 0], [0.5, 0, 0], 0.6)
    u, _ = dense.regression(*signals(data), STABLE, 2, 1)
    expected = -(u @ u / 0.6 + 500 * np.log(2 * np.pi * 0.6)) / 2
    assert bn.MISO(data, **CASE, **PAPER, length=9).log_evidence(eta) == pytest.approx(expected)


def test_the_excitation_is_subtracted_from_the_output(data):
    eta = bn.Parameters([0.4, 0.5, 0.3], [1, 1], [0.5, 0.5], 0.1)
    model = {"output": "w2", "inputs": ["w3", "w1"], "target": "w3", "nb": 2, "nf": 1, "length": 9}
    by_hand = bn.MISO(data.assign(w2=data["w2"] - data["r2"]), **model).log_evidence(eta)
    assert bn.MISO(data, **model, excitation="r2").log_evidence(eta) == pytest.approx(by_hand)
    assert by_hand != bn.MISO(data, **model).log_evidence(eta)


@pytest.mark.parametrize("poles", [[1.5, 0.2], [1.2j, -1.2j, 0, 0], [0.999, -2, 0.5], [1.003]])
def test_the_stable_twin_and_its_jacobian(poles):
    f = np.poly(poles).real
    twin = stable_twin(f, 0.01)
    assert np.abs(np.roots(twin.coefficients)).max() == pytest.approx(twin.radius)
    assert twin.radius < 1
    numeric = gradient(lambda x: stable_twin(np.append(1, x), 0.01).coefficients, f[1:], 1e-7)
    assert_allclose(twin.jacobian, numeric, atol=1e-6)


def test_the_stable_twin_of_a_hundred_roots_keeps_their_gain():
    f = np.append(1, np.random.default_rng(0).normal(0, 0.3, 100))
    twin = stable_twin(f, 1e-6).coefficients
    ratio = np.abs(np.fft.rfft(twin, 512) / np.fft.rfft(f, 512))
    assert np.abs(np.roots(twin)).max() < 1 < np.abs(np.roots(f)).max()
    assert_allclose(ratio, ratio[0], rtol=1e-6)
