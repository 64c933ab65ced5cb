"""``integrator=2``, on a ball and beam under a lead controller."""

import control
import numpy as np
import pytest

import bayes_netid as bn
from bayes_netid.bayes.origin import origins
from bayes_netid.bayes.own_variables import OwnVariables
from bayes_netid.cli.commands import main
from bayes_netid.core.likelihood.evidence import TIGHT, Evidence
from bayes_netid.core.likelihood.prediction import residuals
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.results.estimate import fitted_of
from bayes_netid.support import compat
from benchmarks.common import quietly
from benchmarks.loops import beam_run, in_closed_loop
from tests.systems import gradient

DT = 0.05
S = control.tf("s")
PLANT = 7 / (S**2 * (1 + 0.2 * S))
LEAD = control.c2d(0.08 * (1 + 2.7 * S) / (1 + S / 6), DT, "tustin")
SIGNALS = {"output": "y", "inputs": ["u"], "dt": DT, "kernel": "tc", "trend": "none"}
FORMS = {
    "process": {"process": bn.Process(1, dead_time=False), "delay": 1},
    "polynomials": {"nb": 3, "nf": 3},
}


def beam(plant=PLANT, controller=LEAD, seed=0):
    rng = np.random.default_rng(seed)
    setpoint = 0.1 * np.repeat(rng.choice([-1.0, 1.0], 24), 30)
    noise = 0.001 * rng.standard_normal(len(setpoint))
    data = in_closed_loop(control.c2d(plant, DT), controller, setpoint, noise)[120:]
    return data + np.array([0.02, 0.3])


@pytest.fixture(scope="module", params=FORMS)
def miso(request):
    return bn.MISO(beam(), **SIGNALS, **FORMS[request.param], integrator=2)


@pytest.fixture(scope="module")
def fit(miso):
    return miso.fit()


def test_the_sampled_process_is_python_controls():
    b, f = ProcessTarget(1, dead_time=False, integrator=2).polynomials(np.array([7, np.log(4)]))
    numerator, denominator = control.tfdata(control.c2d(7 / (S**2 * (1 + 4 * S)), 1))
    np.testing.assert_allclose(b, numerator[0][0])
    np.testing.assert_allclose(f, denominator[0][0])


@pytest.mark.parametrize("nf", [2, 3, 5])
def test_any_coordinates_give_a_double_root_at_one(nf):
    target = Polynomials(2, nf, integrator=2)
    theta = np.random.default_rng(nf).standard_normal(target.size)
    b, f = target.polynomials(theta)
    np.testing.assert_allclose([np.polyval(f, 1), np.polyval(np.polyder(f), 1)], 0, atol=1e-12)
    np.testing.assert_allclose(target.nearest(b, f), theta)


def test_the_response_and_the_margins_are_recovered(fit):
    omega = np.array([0.3, 1, 3])
    truth = control.c2d(PLANT, DT)
    np.testing.assert_allclose(fit.frequency_response(omega), truth(np.exp(1j * omega * DT)), 0.03)
    assert np.isinf(fit.static_gain())
    assert "a double integrator" in fit.summary()
    response = control.frd(
        (LEAD * truth)(np.exp(1j * np.geomspace(0.01, 3, 500))), np.geomspace(0.01, 3, 500)
    )
    gain_margin, phase_margin, *_ = control.stability_margins(response)
    found = fit.margins(LEAD)["estimate"]
    assert found["gain_margin"] == pytest.approx(gain_margin, rel=0.05)
    assert found["phase_margin"] == pytest.approx(phase_margin, abs=1)
    assert found["probability_stable"] == 1


def test_the_gradient_matches_finite_differences(fit):
    record = fitted_of(fit)
    evidence = Evidence(record.equation.problem, TIGHT)
    n = record.equation.problem.n_theta
    theta, others = np.split(record.point, [n])
    steps = np.diag(evidence(record.point).information)[:n] ** -0.5
    theta = theta + 3 * steps

    def along_steps(z):
        return evidence(np.append(theta + steps * z, others)).value

    analytic = evidence(np.append(theta, others)).gradient[:n] * steps
    np.testing.assert_allclose(analytic, gradient(along_steps, np.zeros(n), 1e-2), atol=0.02)


def test_it_is_validated_by_predictions_ahead_and_saved(fit, tmp_path):
    validation = fit.validate(beam(seed=1))
    assert validation.horizon_fit > 0.9
    fit.save(tmp_path / "beam.nc")
    loaded = bn.load(tmp_path / "beam.nc")
    assert loaded.structure["integrator"] == 2
    np.testing.assert_allclose(loaded.step_response(20), fit.step_response(20))
    assert np.sum(fit.to_control(continuous=True).poles() == 0) == 2


def test_a_record_that_begins_in_a_derivative_kick_gets_no_warning_and_white_noise():
    data = beam(seed=2)
    data = data.loc[data["u"].abs()[:200].idxmax() :]
    result = bn.MISO(data, **SIGNALS, **FORMS["process"], integrator=2).fit()
    assert result.theta == pytest.approx([7, 0.2], rel=0.01)
    assert result.filters[0].sum() < 0.5  # one would be a noise model that integrates


def test_an_output_that_is_read_now_and_then_allows_for_an_offset_of_the_input():
    data = beam()[:300]
    data["y"] = data["y"].where(data.index % 3 == 0)
    result = bn.MISO(data, **SIGNALS, **FORMS["process"], integrator=2).fit()
    assert result.theta == pytest.approx([7, 0.2], rel=0.03)


def test_a_plant_that_integrates_once_contradicts_it():
    data = beam(2 / (S * (1 + 0.3 * S)), control.tf(0.8, 1, DT))
    result = quietly(bn.MISO(data, **SIGNALS, **FORMS["process"], integrator=2).fit)
    wanted = "contradict integrator=2: the response integrates only once. Use integrator=True"
    assert wanted in " ".join(result.notes)


def test_bad_counts_are_refused():
    with pytest.raises(ValueError, match="or 2 for a double integrator, not 3"):
        bn.MISO(beam(), **SIGNALS, integrator=3)
    with pytest.raises(ValueError, match="nf must be at least 2"):
        bn.MISO(beam(), **SIGNALS, nb=1, nf=1, integrator=2)


@pytest.mark.parametrize(
    ("flags", "denominator"), [(["--integrator", "2"], "(s² (1"), (["--integrator"], "(s (1")]
)
def test_the_command_takes_a_count_or_a_file_after_the_flag(flags, denominator, tmp_path, capsys):
    beam()[:250].to_csv(tmp_path / "beam.csv", index=False)
    model = ["--output", "y", "--inputs", "u", "--process", "1", "--no-dead-time", "--kernel", "tc"]
    assert main(["fit", *model, *flags, str(tmp_path / "beam.csv")]) == 0
    assert denominator in capsys.readouterr().out


@pytest.mark.statistical
def test_the_posterior_agrees_with_the_fit(miso, fit):
    posterior = quietly(miso.sample, 250, chains=2, seed=0, progressbar=False)
    differences = (posterior.table() - fit.table())["estimate"] / posterior.table()["sd"]
    assert (differences.abs() < 1).all()


@pytest.mark.statistical
def test_the_latent_model_has_the_prediction_errors_of_the_fit(miso, fit):
    record = fitted_of(fit)
    with miso.to_pymc() as model:
        own = OwnVariables(model, *origins(model).values())
        at = Evidence(record.equation.problem, 0)(record.point)
        point = own.moved_to(at, model.initial_point())
        with compat.interpreted():
            (prediction,) = model.replace_rvs_by_values([model["prediction"]])
            found = model.compile_fn(prediction, inputs=model.value_vars, on_unused_input="ignore")
    errors = residuals(at.problem, at.point, at.mean()) * record.equation.units.output
    np.testing.assert_allclose(beam()["y"] - found(point), errors, atol=1e-6)


@pytest.mark.statistical
def test_the_orders_can_be_left_to_the_data():
    result = bn.MISO(beam(), output="y", inputs=["u"], dt=DT, integrator=2).fit()
    truth = control.c2d(PLANT, DT)(np.exp(1j * DT))
    assert result.frequency_response(1.0).item() == pytest.approx(truth, rel=0.03)


@pytest.mark.statistical
def test_random_beams_are_recovered():
    assert max(beam_run(seed)["error"] for seed in range(5000, 5006)) < 0.1
