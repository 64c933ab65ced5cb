"""Residual tests: are the prediction errors white, and unrelated to the inputs' past?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.parts.multirate import between_readings
from bayes_netid.core.parts.problem import Problem
from bayes_netid.data.record import Record
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.results.wording.report import Report, number

_PARTIAL_LAGS = 10
_LEAST_VARIANCE = 0.25  # a direction with less of its variance left was fitted, and tests nothing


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

    @property
    def ok(self) -> bool:
        """Whether every test passed, and the record does not drift."""
        return bool(self.tests["passed"].all()) and not self.drift

    @property
    def verdict(self) -> str:
        """The outcome in a sentence or two."""
        whiteness, *inputs = self.tests["passed"].items()
        failed = [name for name, passed in inputs if not passed]
        findings = [
            "Passed: the residuals look white and unrelated to the inputs."
            if self.ok
            else "Failed."
        ]
        findings += ["The residuals are not white: some dynamics are missing."] * (not whiteness[1])
        if late := ", ".join(str(name) for name in failed if name not in self._at_once):
            findings.append(f"The residuals follow the past of {late}: check orders and delays.")
        if early := ", ".join(str(name) for name in failed if name in self._at_once):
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
        free = "none: the model is unstable"
        if np.isfinite(self.simulation_fit):
            free = f"{self.simulation_fit:.3f}"
        facts = [("one-step prediction fit", f"{self.prediction_fit:.3f}"), ("free-run fit", free)]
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


def validate(
    model: Replay, draws: Sequence[Replay], record: Record, lags: int, level: float
) -> Validation:
    """Test a model's residuals, allowing for its own uncertainty, which ``draws`` describe.

    On new data that uncertainty adds to the variance of each correlation. On the fitted data it is
    the share that the fit has already removed. Ignoring it would fail a correct model too often on
    the first and too rarely on the second.
    """
    structure, imputed = model.equation.structure, model.imputed(record)
    problem = model.problem_of(imputed)
    if problem.n_samples < 3 * lags:
        raise ValueError(f"Too few samples: {problem.n_samples} cannot be tested at {lags} lags.")
    errors, inflation = model.innovations(problem)
    weights = inflation**-0.5
    residuals = errors * weights
    variance = np.average(residuals**2, weights=1 / inflation) + 1e-300
    ends = np.cumsum(problem.sizes)[:-1]

    at_once, fed_back = (
        ((), ()) if problem.noise.is_multirate else _lag_zero(problem, structure.inputs)
    )
    tested = _by_reading(problem) if problem.noise.is_multirate else problem
    signals = {structure.output: (np.split(residuals, ends), 1)} | {
        name: (np.split(_own_part(tested, k), ends), int(name in fed_back))
        for k, name in enumerate(structure.inputs)
    }
    changes = np.array([draw.innovations(problem).errors * weights - residuals for draw in draws])
    sign = -1 if model.is_fitted(record) else 1
    tests, correlations = {}, {}
    for name, (pieces, first) in signals.items():
        delay = tested.delays[structure.inputs.index(name)] if name != structure.output else 1
        steps = range(first, lags + delay)
        past = np.array([np.concatenate([delayed(x, lag) for x in pieces]) for lag in steps])
        past -= past.mean(axis=1, keepdims=True)
        chance, moved = variance * past @ past.T, past @ changes.T
        uncertainty = sign * np.atleast_2d(np.cov(moved))
        tests[name] = _chi_square(past @ residuals, chance, uncertainty)
        size = np.sqrt(chance.diagonal() * problem.n_samples) + 1e-300
        spread = np.sqrt(chance.diagonal() + uncertainty.diagonal().clip(0))
        correlations[name] = pd.DataFrame(
            {"correlation": past @ residuals / size, "band": ndtri(1 - level / 2) * spread / size},
            index=pd.Index(steps, name="lag"),
        )

    table = pd.DataFrame.from_dict(tests, orient="index").rename_axis("signal")
    table["passed"] = table["p_value"] > 1 - (1 - level) ** (1 / len(table))
    outputs = [
        np.where(np.isfinite(e.values).all(axis=0), e.values[0], np.nan)
        for e in imputed.experiments
    ]
    ahead, free, drift, shift = 1 - np.linalg.norm(errors) / _size(outputs), np.nan, 0.0, 0.0
    if model.divergent_input(record) is None:
        misses, drift, shift = model.free_run_errors(record)
        scored = [y + 0 * miss for y, miss in zip(outputs, misses, strict=True)]
        free = 1 - np.sqrt(np.nansum(np.concatenate(misses) ** 2)) / _size(scored)
    table_of_lags = pd.concat(correlations, names=["signal"])
    return Validation(
        table, table_of_lags, float(ahead), float(free), level, drift, shift, at_once, fed_back
    )


def _by_reading(problem: Problem) -> Problem:
    """Return a row for each of the output's readings, with the inputs' means since the last."""
    rows = [between_readings(s.output, s.inputs) for s in problem.segments]
    segments = (
        replace(s, output=x[0], inputs=x[1:]) for s, x in zip(problem.segments, rows, strict=True)
    )
    return replace(problem, segments=tuple(segments), delays=(1,) * len(problem.delays))


def _size(outputs: list[Array]) -> float:
    """Return the norm of the outputs' deviations, each from its own mean."""
    present = [y[np.isfinite(y)] for y in outputs]
    return float(np.sqrt(sum(len(y) * y.var() for y in present if len(y)))) + 1e-300


def _lag_zero(problem: Problem, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Sort the delayed inputs that move with the output at lag 0: those that act, and the rest."""
    feedthrough = judge_feedthrough(problem, scan_onsets(problem).onsets)
    delayed_inputs = [
        (names[k], verdict) for k, verdict in feedthrough.items() if problem.delays[k]
    ]
    return (
        tuple(name for name, verdict in delayed_inputs if verdict is Feedthrough.PLANT),
        tuple(name for name, verdict in delayed_inputs if verdict is not Feedthrough.PLANT),
    )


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
    """Test products that have covariance ``chance + uncertainty`` if the model is right."""
    values, vectors = np.linalg.eigh(chance)
    excited = values > 1e-10 * values[-1]
    whiten = vectors[:, excited] / np.sqrt(values[excited])
    shares, axes = np.linalg.eigh(whiten.T @ uncertainty @ whiten)
    free = 1 + shares > _LEAST_VARIANCE
    statistic = float(((products @ whiten @ axes[:, free]) ** 2 / (1 + shares[free])).sum())
    dof = int(free.sum())
    return {"statistic": statistic, "dof": dof, "p_value": chdtrc(dof, statistic) if dof else 1.0}
