"""The full posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import kstest, lognorm, norm

import bayes_netid as bn
from bayes_netid.bayes import jumps
from bayes_netid.bayes.peaks import Peak
from bayes_netid.support import compat
from benchmarks import calibration
from benchmarks.common import quietly
from benchmarks.step_tests import response
from tests import dense
from tests.systems import CASE, PAPER, SISO, assert_same, stated, two_inputs

az = compat.arviz()

SMALL = two_inputs(n=80, sd=1, burn_in=0)
SMALL_MODEL = stated(length=6, **PAPER)
POINTWISE = {"log_likelihood": True, "posterior_predictive": True}


@pytest.fixture(scope="module")
def small():
    miso = bn.MISO(SMALL, **SMALL_MODEL)
    return miso, quietly(
        miso.sample, 150, tune=60, chains=2, seed=0, progressbar=False, **POINTWISE
    )


@pytest.mark.statistical
def test_case_1_mixes_and_agrees_with_empirical_bayes(data, eb):
    posterior = bn.MISO(data, **CASE).sample(seed=0)
    table = bn.compare(eb, posterior)
    assert not posterior.notes
    assert table["r_hat"].max() <= 1.01
    assert table["ess"].min() >= 400
    assert table["shift"].abs().max() < 0.6
    assert table["width_ratio"][eb.table().index].between(0.8, 1.2).all()
    assert posterior.probability_stable == 1


def test_the_pointwise_groups_are_one_step_ahead(small):
    idata = small[1].idata
    draw = idata["posterior"].isel(chain=1, draw=7)
    u, w = dense.regression(SMALL["y"], SMALL["x"], [SMALL["w"]], draw["theta"].values, 2, 6)
    expected = norm(
        w @ draw["impulse_response"].values.ravel(), float(draw["noise_variance"]) ** 0.5
    )
    assert_allclose(idata["log_likelihood"]["output"][1, 7], expected.logpdf(u))
    assert_allclose(idata["observed_data"]["output"], SMALL["y"])
    predicted = idata["posterior_predictive"]["output"].values.reshape(-1, 80)
    assert (
        0.8
        < np.mean(np.abs(SMALL["y"] - predicted.mean(axis=0)) < 1.645 * predicted.std(axis=0))
        < 0.99
    )


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # on some seeds of short chains
def test_arviz_works_on_the_result():
    miso = bn.MISO(SMALL, **SMALL_MODEL)
    idata = quietly(miso.sample, 600, chains=2, seed=0, progressbar=False, **POINTWISE).idata
    assert list(az.summary(idata, var_names=["theta"]).index) == [
        "theta[b1]",
        "theta[b2]",
        "theta[f1]",
    ]
    loo = az.loo(idata)
    assert 3 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 16
    for plot in (az.plot_trace, az.plot_rank, az.plot_pair):
        assert plot(idata, var_names=["theta", "noise_variance"]) is not None


def test_the_log_prior_comes_with_the_log_likelihood(small):
    idata = small[1].to_arviz()
    expected = lognorm(6, scale=np.mean(SMALL["y"] ** 2) / 10).logpdf(
        idata["posterior"]["noise_variance"]
    )
    assert_allclose(idata["log_prior"]["noise_variance"], expected)
    if hasattr(az, "psense_summary"):
        table = az.psense_summary(idata, var_names=["theta", "noise_variance"])
        assert table.loc["noise_variance", "prior"] < table.loc["noise_variance", "likelihood"] / 3


@pytest.mark.statistical
def test_a_multirate_log_likelihood_is_that_of_each_draws_own_model():
    x, w, e = np.random.default_rng(0).standard_normal((3, 600))
    w = lfilter([0.5], [1, -0.8], w)
    y = lfilter([0, 0.4], [1, -0.8], x) + lfilter([0, 0.3], [1, -0.7], w) + 0.1 * e
    data = pd.DataFrame({"x": x, "w": w, "y": np.where(np.arange(600) % 5, np.nan, y)})
    options = {"chains": 2, "cores": 1, "seed": 0, "progressbar": False, "log_likelihood": True}
    result = quietly(bn.MISO(data, **stated(1, 1)).sample, 200, **options)
    found = float(result.idata["log_likelihood"]["output"].sum("sample").mean())
    assert found == pytest.approx(norm.logpdf(0.1 * e[::5], 0, 0.1).sum(), abs=10)


def test_a_posterior_survives_saving(small, tmp_path):
    small[1].save(tmp_path / "posterior.nc")
    loaded = bn.load(tmp_path / "posterior.nc")
    assert loaded.summary() == small[1].summary()
    assert compat.groups_of(loaded.idata).keys() == compat.groups_of(small[1].idata).keys()


def test_a_seed_repeats_a_run_on_any_number_of_cores_and_a_short_run_warns():
    miso = bn.MISO(SMALL, output="y", inputs=["x", "w"], kernel="dc", length=6)
    with pytest.warns(bn.IdentificationWarning) as caught:
        runs = [
            miso.sample(20, tune=20, chains=2, cores=n, seed=1, progressbar=False) for n in (1, 2)
        ]
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert_array_equal(*(run.idata["posterior"]["impulse_response"] for run in runs))
    assert runs[0].interval().shape == (0, 2)


def test_the_users_priors_take_effect():
    priors = {
        "theta": pm.Uniform.dist([1.5, -5, -5], 5),
        "noise_variance": lambda name, dims: pm.Gamma(name, mu=3, sigma=0.01, dims=dims),
    }
    miso = bn.MISO(SMALL, **SMALL_MODEL)
    result = quietly(miso.sample, 100, tune=100, chains=1, seed=0, priors=priors, progressbar=False)
    assert 1.5 < result.theta[0] < 1.8
    assert result.noise_variance == pytest.approx(3, abs=0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", calibration.KINDS)
def test_simulation_based_calibration(kind):
    runs = (quietly(calibration.ranks, kind, 100, seed) for seed in range(900, 908))
    ranks = np.array([list(run.values()) for run in runs])
    assert kstest(ranks.ravel(), "uniform").pvalue > 0.01
    assert 0.7 < norm.ppf(ranks).std() < 1.3


@pytest.mark.filterwarnings("ignore:Found dimension named 'sample'")  # ArviZ 1, of the model's
@pytest.mark.parametrize("kernel", ["tc", "dc", "ss"])
@pytest.mark.usefixtures("few_draws")
def test_pymc_predicts_from_a_result_as_it_does_itself(data, kernel):
    miso = bn.MISO(data[:150], **CASE, kernel=kernel)
    posterior = quietly(miso.sample, 30, tune=30, chains=1, seed=0, progressbar=False, **POINTWISE)
    with miso.to_pymc(), compat.interpreted():
        for result in (quietly(miso.fit), posterior):
            few = result.idata.isel(draw=slice(30), chain=[0], missing_dims="ignore")
            again = pm.sample_posterior_predictive(few, random_seed=0, progressbar=False)
            errors = again["posterior_predictive"]["output"] - data["w3"][:150].to_numpy()
            assert float((errors**2).mean()) == pytest.approx(2 * result.noise_variance, rel=0.2)
        density = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False)
    assert_allclose(density["output"], posterior.idata["log_likelihood"]["output"], atol=1e-6)
    # The lags that the data cannot see keep their prior.
    tail = posterior.idata["posterior"]["white_response"][..., 30:]
    assert float(tail.std()) == pytest.approx(1, abs=0.1)


def test_a_posterior_of_the_first_format_gains_its_whitened_filters(saved_posterior):
    draw = saved_posterior.idata["posterior"].isel(chain=0, draw=3, filter=1)
    scale, decay, white = (
        draw[n].values for n in ("kernel_scale", "kernel_decay", "white_response")
    )
    variances = np.append(scale * decay ** np.arange(1, len(white) + 1), 0)
    response = np.cumsum((np.sqrt(-np.diff(variances)) * white)[::-1])[::-1]
    assert_allclose(response, draw["impulse_response"], atol=1e-10)


@pytest.mark.parametrize(("cores", "calls"), [(1, 5), (1, 45), (1, 90), (2, 5), (2, 80)])
def test_an_interrupt_is_raised(small, monkeypatch, cores, calls):
    """In the tuning, in the first chain's draws, and in the last's."""
    record, made = pm.backends.NDArray.record, []

    def interrupted(*args, **kwargs):
        made.append(1)
        if len(made) == calls:
            raise KeyboardInterrupt
        return record(*args, **kwargs)

    monkeypatch.setattr(pm.backends.NDArray, "record", interrupted)
    miso, _ = small
    with pytest.raises(KeyboardInterrupt):
        miso.sample(30, tune=20, chains=2, cores=cores, progressbar=False)
    assert len(made) <= calls + 1


def test_arviz_takes_the_predictions_on_the_records_own_times():
    stamps = pd.date_range("2026-03-29", periods=80, freq="5min", tz="Europe/Oslo")
    table = pd.DataFrame(SMALL).assign(time=stamps).drop(index=[40, 41])
    miso = bn.MISO([table, table[:30]], **stated(length=6))
    result = quietly(miso.sample, 25, tune=10, chains=2, seed=0, progressbar=False, **POINTWISE)
    timed = result.to_arviz()
    predicted = az.extract(timed, group="posterior_predictive")
    assert predicted.sizes == {"time": 108, "sample": 50}
    times = pd.DatetimeIndex(timed["observed_data"]["time"].values, tz="UTC")
    assert (times[:78] == table["time"].array).all()
    assert timed["observed_data"]["from_experiment"].values.sum() == 30
    assert (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(timed) is not None
    assert result.idata["posterior_predictive"]["output"].dims == ("chain", "draw", "sample")


def first_order_on_second_order():
    """One step into two lags and a dead time, which a single lag fits at either of two delays."""
    u = 1.0 * (np.arange(300) >= 20)
    y = response(bn.Process(2), np.array([2, 12, 4, 3.4]), u, 1)
    data = {"u": u, "y": y + 0.05 * np.random.default_rng(0).standard_normal(300)}
    return bn.MISO(data, **SISO, process=bn.Process(1))


class TwoGaussians:
    """A density with three quarters of its mass in a narrow mode, and the rest in a wide one."""

    parts = (0.75, norm([0, 0], [1, 0.5])), (0.25, norm([12, 3], [2, 1.5]))

    def __call__(self, x):
        return np.log(sum(weight * part.pdf(x).prod() for weight, part in self.parts)), None


def test_jumps_keep_the_posterior_although_their_modes_are_wrong():
    density, rng = TwoGaussians(), np.random.default_rng(0)
    guesses = ([0.5, 0], 1.0), ([11, 3.5], 2.5), ([5, 1], 0.7)
    modes = [Peak(np.array(x), 0, size * np.eye(2)) for x, size in guesses]
    move, is_wide = jumps.Jumps(density, modes), rng.random(3000) < 0.25
    before = np.where(is_wide[:, None], *(p.rvs((3000, 2), rng) for _, p in density.parts[::-1]))
    after = np.array([move(x, rng) for x in before])
    assert np.mean((after[:, 0] > 5) != is_wide) > 0.1
    for k in range(2):
        cdf = sum(weight * part.cdf(after)[:, k] for weight, part in density.parts)
        assert kstest(cdf, "uniform").pvalue > 0.01


def test_chains_are_spread_over_the_modes_by_their_masses():
    narrow = Peak(np.zeros(2), np.log(12), np.eye(2))
    wide = Peak(np.array([12.0, 3]), 0, 2 * np.eye(2))
    move, rng = jumps.Jumps(TwoGaussians(), [narrow, wide]), np.random.default_rng(0)
    starts = np.array([move.dispersed(np.ones(2), rng) for _ in range(2000)])
    assert np.mean(starts[:, 0] == 12) == pytest.approx(4 / (12 + 4), abs=0.04)


def assert_crosses_freely(dead_times):
    """Chains change the whole samples of a dead time half as often as independent draws would."""
    whole = np.floor(dead_times)
    _, counts = np.unique(whole, return_counts=True)
    assert len(counts) > 1
    if_independent = 1 - np.sum((counts / whole.size) ** 2)
    assert np.mean(np.diff(whole) != 0) > if_independent / 2


@pytest.mark.statistical
def test_chains_mix_across_the_ripples_of_a_dead_time():
    posterior = quietly(
        first_order_on_second_order().sample, 400, chains=2, seed=0, progressbar=False
    )
    assert_crosses_freely(posterior.idata["posterior"]["dead_time"].to_numpy())
    assert posterior.table()["r_hat"].max() < 1.06


def test_runs_are_joined_until_the_chains_have_mixed(monkeypatch):
    monkeypatch.setattr("bayes_netid.bayes.sampling._FULL_SIZE", 40)
    miso, options = bn.MISO(SMALL, **SMALL_MODEL), {"tune": 10, "chains": 2, "cores": 1, "seed": 0}
    joined = quietly(miso.sample, 20, **options, **POINTWISE, progressbar=False)
    assert "4 runs of the sampler" in joined.summary()
    assert any("ESS" in note for note in joined.notes)
    monkeypatch.undo()
    single = quietly(miso.sample, 20, **options, progressbar=False).idata["posterior"]["theta"]
    assert joined.idata["log_likelihood"].sizes["draw"] == 20
    assert_same(joined.idata["posterior"]["theta"][:, :5], single[:, ::4])
