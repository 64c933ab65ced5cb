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
#: A direction with less than this share of its variance left was fitted, and tests nothing.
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
    """Take the tests of some inputs from other validations of the same output."""
    sources = {name: by_input.get(name, validation) for name in validation.tests.index}
    tests = pd.concat([source.tests.loc[[name]] for name, source in sources.items()])
    correlations = pd.concat([source.correlations.loc[[name]] for name, source in sources.items()])
    return replace(validation, tests=tests, correlations=correlations)


class _Residuals(NamedTuple):
    """The standardized prediction errors of a model, with its segments end to end.

    Attributes
    ----------
    values : (n_samples,)
    variance
        Their variance.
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
    """Test a model's residuals, allowing for its own uncertainty, which ``draws`` describe.

    On new data that uncertainty adds to the variance of each correlation. On the fitted data it is
    the share that the fit has already removed. Ignoring it would fail a correct model too often on
    the first and too rarely on the second.
    """
    structure = model.equation.structure
    imputed = model.imputed(record)
    problem = model.problem_of(imputed)
    if problem.n_samples < 3 * lags:
        raise ValueError(f"Too few samples: {problem.n_samples} cannot be tested at {lags} lags.")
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
        signals[name] = _own_part(tested, k), range(first_lag, lags + tested.delays[k])

    segment_ends = np.cumsum(problem.sizes)[:-1]
    tests = {}
    correlations = {}
    for name, (signal, its_lags) in signals.items():
        segments = np.split(signal, segment_ends)
        tests[name], correlations[name] = _test_correlations(residuals, segments, its_lags, level)
    table = pd.DataFrame.from_dict(tests, orient="index").rename_axis("signal")
    table["passed"] = table["p_value"] > 1 - (1 - level) ** (1 / len(table))  # Šidák's correction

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
    size = np.sqrt(chance.diagonal() * len(residuals.values)) + 1e-300
    spread = np.sqrt(chance.diagonal() + uncertainty.diagonal().clip(0))
    by_lag = pd.DataFrame(
        {"correlation": products / size, "band": ndtri(1 - level / 2) * spread / size},
        index=pd.Index(lags, name="lag"),
    )
    return _chi_square(products, chance, uncertainty), by_lag


def _fits(model: Replay, record: Record, imputed: Record, prediction_errors: Array) -> _Fits:
    """Return 1 − ‖error‖ / ‖output − mean‖ of the predictions and of the free run."""
    outputs = [
        np.where(np.isfinite(experiment.values).all(axis=0), experiment.values[0], np.nan)
        for experiment in imputed.experiments
    ]
    prediction = float(1 - np.linalg.norm(prediction_errors) / _size(outputs))
    if model.divergent_input(record) is not None:
        return _Fits(prediction, simulation=np.nan, drift=0.0, shift=0.0)
    run = model.free_run_errors(record)
    # Adding zero times the errors blanks the outputs that have no run.
    scored = [output + 0 * errors for output, errors in zip(outputs, run.errors, strict=True)]
    simulation = float(1 - np.sqrt(np.nansum(np.concatenate(run.errors) ** 2)) / _size(scored))
    return _Fits(prediction, simulation, run.drift, run.shift)


def _needs_a_horizon(model: Replay) -> bool:
    """Whether errors pile up in a free run, since a module does not settle, and k steps can judge.

    They cannot under a shared disturbance, where the inputs carry the output's own noise.
    """
    all_settle = all(map(model.free_run.settles, range(len(model.free_run.modules))))
    return not all_settle and not model.equation.structure.innovations


def _default_horizon(model: Replay, problem: Problem, longest: int) -> int:
    """Return the horizon over which the model's own noise grows to half of the output's spread.

    A right model then has a fit of about a half, or more. The horizon is from 2 to ``longest``.
    """
    point, filters = model.scaled
    impulse_response = noise_filter(problem, point[None], filters[None]).impulse(longest)[0]
    expected_errors = model.noise_size * np.sqrt(np.cumsum(impulse_response**2))
    outputs = [segment.output for segment in problem.segments]
    spread = model.equation.scales[0] * _size(outputs) / math.sqrt(problem.n_samples)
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
    return float(1 - np.linalg.norm(np.concatenate(errors)) / _size(outputs))


def _by_reading(problem: Problem) -> Problem:
    """Return a row for each of the output's readings, with the inputs' means since the last."""
    segments = []
    for segment in problem.segments:
        signals = between_readings(segment.output, segment.inputs)
        segments.append(replace(segment, output=signals[0], inputs=signals[1:]))
    return replace(problem, segments=tuple(segments), delays=(1,) * len(problem.delays))


def _size(outputs: list[Array]) -> float:
    """Return the norm of the outputs' deviations, each from its own mean."""
    present = [y[np.isfinite(y)] for y in outputs]
    return float(np.sqrt(sum(len(y) * y.var() for y in present if len(y)))) + 1e-300


def _lag_zero(problem: Problem, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Split the delayed inputs that move with the output at lag 0: those that act, and the rest."""
    feedthrough = judge_feedthrough(problem, scan_onsets(problem).onsets)
    verdicts = {names[k]: verdict for k, verdict in feedthrough.items() if problem.delays[k]}
    at_once = tuple(name for name, verdict in verdicts.items() if verdict is Feedthrough.PLANT)
    return at_once, tuple(name for name in verdicts if name not in at_once)


def _own_part(problem: Problem, k: int) -> Array:
    """Return input k, end to end, less what the other inputs' past explains.

    An error in one module hides in the rest, because the other modules absorb it there.
    """
    signal = np.concatenate([segment.inputs[k] for segment in problem.segments])
    depth = min(_PARTIAL_LAGS, len(signal) // (5 * len(problem.delays)))
    others = [np.delete(segment.inputs, k, axis=0) for segment in problem.segments]
    if not depth or not others[0].size:
        return signal
    past = np.vstack([np.hstack([delayed(x, lag + 1) for x in others]) for lag in range(depth)])
    past -= past.mean(axis=1, keepdims=True)
    return signal - regressed(signal, past) @ past


def _chi_square(products: Array, chance: Array, uncertainty: Array) -> dict[str, float]:
    """Test products that have covariance ``chance + uncertainty`` if the model is right.

    They are whitened by ``chance``, in the directions that the signal excites, and then rotated to
    the axes of ``uncertainty``, along which they are independent with variance 1 + share.
    """
    values, vectors = np.linalg.eigh(chance)
    excited = values > 1e-10 * values[-1]
    whiten = vectors[:, excited] / np.sqrt(values[excited])
    shares, axes = np.linalg.eigh(whiten.T @ uncertainty @ whiten)
    free = 1 + shares > _LEAST_VARIANCE
    statistic = float(((products @ whiten @ axes[:, free]) ** 2 / (1 + shares[free])).sum())
    dof = int(free.sum())
    return {"statistic": statistic, "dof": dof, "p_value": chdtrc(dof, statistic) if dof else 1.0}
