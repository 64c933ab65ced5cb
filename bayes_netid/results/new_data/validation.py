"""Residual tests: are the prediction errors white, and unrelated to the inputs' past?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.parts.multirate import between_readings
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.disturbance import noise_filter
from bayes_netid.data.record import Record
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.results.wording.report import Report, number

#: The lags of the other inputs that are regressed out of an input before it is tested. More would
#: remove more of what they share, and use up more of a short record.
_PARTIAL_LAGS = 10
#: A combination of the correlations is not tested if the fit has left it less than this share of
#: its variance.
_LEAST_VARIANCE = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well a model explains a record.

    Attributes
    ----------
    tests
        A row for the residuals' whiteness, under the output's name, and one for their correlation
        with each input's own part, which the other inputs do not explain: the χ²
        ``statistic``, ``dof``, ``p_value`` and ``passed``.
    correlations
        By ``signal`` and ``lag``: the residuals' ``correlation`` with that signal's past, and the
        ``band`` within which a single lag stays with probability 1 − ``level``.
    prediction_fit, simulation_fit
        1 − ‖error‖ / ‖output − mean‖, one step ahead and in a free run. The first flatters every
        model of a smooth signal. The second is NaN for an unstable model. Its run takes its initial
        state from the first tenth of the record, and stays at the fitted operating point.
    level
        How often a correct model fails at least one test.
    drift, shift
        In the output's units, and zero unless they stand out: the standard deviation of a slow
        wander in the free run's error, and how far the record sits from the fitted operating point.
    horizon, horizon_fit
        The same fit for predictions so many samples ahead, after the first tenth of the record.
        Unless a horizon was given, it is only found where a free run cannot judge the model: if a
        module integrates or is unstable. Otherwise they are None and NaN.
    """

    tests: pd.DataFrame
    correlations: pd.DataFrame
    prediction_fit: float
    simulation_fit: float
    level: float
    drift: float = 0.0
    shift: float = 0.0
    _at_once: tuple[str, ...] = ()  # inputs whose lag 0 the model misses
    _fed_back: tuple[str, ...] = ()  # inputs whose lag 0 may be feedback, and is not tested
    horizon: int | None = None
    horizon_fit: float = math.nan

    @property
    def ok(self) -> bool:
        """Whether every test passed, and the record does not drift."""
        return bool(self.tests["passed"].all()) and not self.drift

    @property
    def verdict(self) -> str:
        """The outcome in a sentence or two."""
        passed = self.tests["passed"]  # the first row is the test of whiteness
        failed = [name for name, has_passed in passed.iloc[1:].items() if not has_passed]
        if self.ok:
            findings = ["Passed: the residuals look white and unrelated to the inputs."]
        else:
            findings = ["Failed."]
        if not passed.iloc[0]:
            findings.append("The residuals are not white: some dynamics are missing.")
        late = ", ".join(str(name) for name in failed if name not in self._at_once)
        if late:
            findings.append(f"The residuals follow the past of {late}: check orders and delays.")
        early = ", ".join(str(name) for name in failed if name in self._at_once)
        if early:
            findings.append(f"The residuals follow {early} at lag 0: use delay 0 there.")
        if self._fed_back:
            findings.append(
                f"Lag 0 of {', '.join(map(str, self._fed_back))} moves with them too, as a "
                "controller's output would, and was left out of the test."
            )
        if self.drift:
            findings.append(f"The record drifts from the free run, by about {number(self.drift)}.")
        if self.shift:
            findings.append(
                f"The output's level has drifted or been moved: it sits {number(abs(self.shift))} "
                f"{'above' if self.shift > 0 else 'below'} the fitted operating point."
            )
        return " ".join(findings)

    def _report(self) -> Report:
        """Return the summary: the verdict, the fits of the predictions, and the tests."""
        free = "none: the model is unstable"
        if np.isfinite(self.simulation_fit):
            free = f"{self.simulation_fit:.3f}"
        facts = [("one-step prediction fit", f"{self.prediction_fit:.3f}")]
        if self.horizon is not None:
            facts.append((f"{self.horizon}-step prediction fit", f"{self.horizon_fit:.3f}"))
        facts.append(("free-run fit", free))
        return Report(self.verdict, facts, self.tests)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def with_tests_of(validation: Validation, by_input: Mapping[str, Validation]) -> Validation:
    """Return a validation whose rows for the inputs in ``by_input`` come from those validations."""
    sources = {name: by_input.get(name, validation) for name in validation.tests.index}
    tests = pd.concat([source.tests.loc[[name]] for name, source in sources.items()])
    correlations = pd.concat([source.correlations.loc[[name]] for name, source in sources.items()])
    return replace(validation, tests=tests, correlations=correlations)


class _Residuals(NamedTuple):
    """The standardized prediction errors of a model, with its segments end to end.

    Attributes
    ----------
    values : (n_samples,)
        Each error over the root of its variance relative to σ̄², so that all have one variance.
    variance
        The estimate of that variance.
    changes : (n_draws, n_samples)
        How each draw of the model changes them.
    is_fitted
        Whether they are of the data that the model was fitted to.
    """

    values: Array
    variance: float
    changes: Array
    is_fitted: bool


class _Fits(NamedTuple):
    """The fields of a `Validation` that say how well the model follows the output."""

    prediction: float
    simulation: float
    drift: float
    shift: float


def validate(
    model: Replay,
    draws: Sequence[Replay],
    record: Record,
    lags: int,
    level: float,
    horizon: int | None,
) -> Validation:
    """Test whether a model's residuals are white, and uncorrelated with each input's past.

    The tests allow for the model's own uncertainty, which ``draws`` describe. On new data that
    uncertainty adds to the variance of each correlation. On the fitted data it is the share that
    the fit has already removed. Ignoring it would fail a correct model too often on the first and
    too rarely on the second.
    """
    structure = model.equation.structure
    imputed = model.imputed(record)
    problem = model.problem_of(imputed)
    if problem.n_samples < 3 * lags:
        raise ValueError(
            f"Too few samples: {problem.n_samples} cannot be tested at {lags} lags. Give lags as "
            "at most a third of them."
        )
    if horizon is not None and horizon > problem.longest / 2:
        raise ValueError(f"horizon={horizon} is over half of the record's {problem.longest} rows.")
    errors, inflation = model.innovations(problem)
    weights = inflation**-0.5
    values = errors * weights
    residuals = _Residuals(
        values=values,
        variance=np.average(values**2, weights=1 / inflation) + 1e-300,
        changes=np.array([draw.innovations(problem).errors * weights - values for draw in draws]),
        is_fitted=model.is_fitted(record),
    )

    at_once: tuple[str, ...] = ()
    fed_back: tuple[str, ...] = ()
    if problem.noise.is_multirate:
        tested = _by_reading(problem)
    else:
        tested = problem
        at_once, fed_back = _lag_zero(problem, structure.inputs)
    # What the residuals are correlated with, and at which lags: their own past, and each input.
    signals = {structure.output: (residuals.values, range(1, lags + 1))}
    for k, name in enumerate(structure.inputs):
        first_lag = 1 if name in fed_back else 0
        signals[name] = _unexplained_input(tested, k), range(first_lag, lags + tested.delays[k])

    segment_ends = np.cumsum(problem.sizes)[:-1]
    tests = {}
    correlations = {}
    for name, (signal, its_lags) in signals.items():
        segments = np.split(signal, segment_ends)
        tests[name], correlations[name] = _test_correlations(residuals, segments, its_lags, level)
    table = pd.DataFrame.from_dict(tests, orient="index").rename_axis("signal")
    level_of_each = 1 - (1 - level) ** (1 / len(table))  # Šidák's correction for several tests
    table["passed"] = table["p_value"] > level_of_each

    fits = _fits(model, record, imputed, errors)
    if horizon is None and _needs_a_horizon(model):
        horizon = _default_horizon(model, problem, lags)
    return Validation(
        tests=table,
        correlations=pd.concat(correlations, names=["signal"]),
        prediction_fit=fits.prediction,
        simulation_fit=fits.simulation,
        level=level,
        drift=fits.drift,
        shift=fits.shift,
        _at_once=at_once,
        _fed_back=fed_back,
        horizon=horizon,
        horizon_fit=math.nan if horizon is None else _horizon_fit(model, problem, horizon),
    )


def _test_correlations(
    residuals: _Residuals, segments: list[Array], lags: range, level: float
) -> tuple[dict[str, float], pd.DataFrame]:
    """Correlate the residuals with a signal, given by segment, at these lags.

    Return the χ² test of all lags together, and a table of each one's correlation and band.
    """
    past = np.array([np.concatenate([delayed(x, lag) for x in segments]) for lag in lags])
    past -= past.mean(axis=1, keepdims=True)
    products = past @ residuals.values
    # The covariance of those products: from the noise, and from the error of the model.
    chance = residuals.variance * past @ past.T
    uncertainty = np.atleast_2d(np.cov(past @ residuals.changes.T))
    if residuals.is_fitted:
        uncertainty = -uncertainty
    # The size is ‖past‖ ‖residuals‖, by which a product becomes a correlation.
    size = np.sqrt(chance.diagonal() * len(residuals.values)) + 1e-300
    spread = np.sqrt(chance.diagonal() + uncertainty.diagonal().clip(0))
    by_lag = pd.DataFrame(
        {"correlation": products / size, "band": ndtri(1 - level / 2) * spread / size},
        index=pd.Index(lags, name="lag"),
    )
    return _chi_square(products, chance, uncertainty), by_lag


def _fits(model: Replay, record: Record, imputed: Record, prediction_errors: Array) -> _Fits:
    """Return the fit 1 − ‖error‖ / ‖output − mean‖ of the predictions and of the free run.

    The free run also gives the drift and the shift. If it diverges, its fit is NaN.
    """
    outputs = [
        np.where(np.isfinite(experiment.values).all(axis=0), experiment.values[0], np.nan)
        for experiment in imputed.experiments
    ]
    prediction = float(1 - np.linalg.norm(prediction_errors) / _centred_norm(outputs))
    if model.divergent_input(record) is not None:
        return _Fits(prediction, simulation=np.nan, drift=0.0, shift=0.0)
    run = model.free_run_errors(record)
    scored = [
        np.where(np.isfinite(errors), output, np.nan)
        for output, errors in zip(outputs, run.errors, strict=True)
    ]
    error_norm = np.sqrt(np.nansum(np.concatenate(run.errors) ** 2))
    simulation = float(1 - error_norm / _centred_norm(scored))
    return _Fits(prediction, simulation, run.drift, run.shift)


def _needs_a_horizon(model: Replay) -> bool:
    """Whether the model should be scored by k-step predictions too, beside its free run.

    That is so if a module integrates or is unstable, since the errors of a free run then pile up. A
    model with a shared disturbance has no k-step predictions: its inputs carry the output's noise.
    """
    all_settle = all(model.free_run.settles(k) for k in range(len(model.free_run.modules)))
    return not all_settle and not model.equation.structure.innovations


def _default_horizon(model: Replay, problem: Problem, longest: int) -> int:
    """Return the longest horizon whose expected error is within half of the output's spread.

    The k-step error has the standard deviation σ̄ √(h₀² + … + h²ₖ₋₁), where h is the impulse
    response of the noise filter. A correct model then has a fit of about a half, or more. The
    horizon is from 2 to ``longest``.
    """
    point, filters = model.scaled
    impulse_response = noise_filter(problem, point[None], filters[None]).impulse(longest)[0]
    expected_errors = model.noise_size * np.sqrt(np.cumsum(impulse_response**2))
    outputs = [segment.output for segment in problem.segments]
    spread = model.equation.scales[0] * _centred_norm(outputs) / math.sqrt(problem.n_samples)
    return max(int(np.count_nonzero(expected_errors <= spread / 2)), 2)


def _horizon_fit(model: Replay, problem: Problem, horizon: int) -> float:
    """Return 1 − ‖error‖ / ‖output − mean‖ for predictions ``horizon`` samples ahead.

    The first tenth of each segment only gives the initial state, as it does for a free run. If that
    and the horizon leave nothing to score, the result is NaN.
    """
    all_errors = np.split(model.errors_ahead(problem, horizon), np.cumsum(problem.sizes)[:-1])
    errors, outputs = [], []
    for segment, rows, own in zip(problem.segments, problem.readings, all_errors, strict=True):
        first_row = problem.lead + len(segment.output) // 10 + horizon
        is_scored = rows >= first_row
        errors.append(own[is_scored] / model.equation.scales[0])
        outputs.append(segment.output[rows[is_scored]])
    if sum(map(len, errors)) < 2:
        return math.nan
    return float(1 - np.linalg.norm(np.concatenate(errors)) / _centred_norm(outputs))


def _by_reading(problem: Problem) -> Problem:
    """Return a multirate problem at the output's rate, with one sample for each of its readings.

    Each input is replaced by its mean since the previous reading, and every delay is set to one.
    """
    segments = []
    for segment in problem.segments:
        signals = between_readings(segment.output, segment.inputs)
        segments.append(replace(segment, output=signals[0], inputs=signals[1:]))
    return replace(problem, segments=tuple(segments), delays=(1,) * len(problem.delays))


def _centred_norm(outputs: list[Array]) -> float:
    """Return ‖output − mean‖ over all the outputs, each with its own mean and without its NaN."""
    present = [y[np.isfinite(y)] for y in outputs]
    sum_of_squares = sum(len(y) * y.var() for y in present if len(y))
    return float(np.sqrt(sum_of_squares)) + 1e-300  # never zero, since it is a divisor


def _lag_zero(problem: Problem, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the inputs that move with the output at lag 0, though the model gives them a delay.

    They come in two groups: those that act on the output at once, and those for which the cause is
    or may be feedback from the output.
    """
    feedthrough = judge_feedthrough(problem, scan_onsets(problem).onsets)
    verdicts = {names[k]: verdict for k, verdict in feedthrough.items() if problem.delays[k]}
    at_once = tuple(name for name, verdict in verdicts.items() if verdict is Feedthrough.PLANT)
    fed_back = tuple(name for name in verdicts if name not in at_once)
    return at_once, fed_back


def _unexplained_input(problem: Problem, k: int) -> Array:
    """Return input k, with its segments end to end, less its regression on the other inputs' past.

    The residuals are tested against this part. An error of module k would not show against the rest
    of its input, since the other modules make up for it there.
    """
    signal = np.concatenate([segment.inputs[k] for segment in problem.segments])
    n_inputs = len(problem.delays)
    n_lags = min(_PARTIAL_LAGS, len(signal) // (5 * n_inputs))  # five samples to a coefficient
    others = [np.delete(segment.inputs, k, axis=0) for segment in problem.segments]
    if n_lags == 0 or n_inputs == 1:
        return signal
    lags = range(1, n_lags + 1)
    past = np.vstack([np.hstack([delayed(x, lag) for x in others]) for lag in lags])
    past -= past.mean(axis=1, keepdims=True)
    return signal - regressed(signal, past) @ past


def _chi_square(products: Array, chance: Array, uncertainty: Array) -> dict[str, float]:
    """Return the χ² test that ``products`` have mean zero and covariance ``chance + uncertainty``.

    The statistic is pᵀ (chance + uncertainty)⁻¹ p, over the directions that can be tested. The
    products are whitened by ``chance``, in the directions that the signal excites, and then rotated
    to the eigenvectors of ``uncertainty``. There they are independent, with variance 1 +
    eigenvalue. On fitted data ``uncertainty`` is negative, and directions with little variance are
    left out.
    """
    values, vectors = np.linalg.eigh(chance)
    is_excited = values > 1e-10 * values[-1]  # relative to the largest eigenvalue
    whiten = vectors[:, is_excited] / np.sqrt(values[is_excited])
    added_variances, axes = np.linalg.eigh(whiten.T @ uncertainty @ whiten)
    variances = 1 + added_variances
    is_tested = variances > _LEAST_VARIANCE
    independent = products @ whiten @ axes[:, is_tested]
    statistic = float((independent**2 / variances[is_tested]).sum())
    dof = int(is_tested.sum())
    return {"statistic": statistic, "dof": dof, "p_value": chdtrc(dof, statistic) if dof else 1.0}
