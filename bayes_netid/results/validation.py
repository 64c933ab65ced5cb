"""Residual tests: are the prediction errors white, and unrelated to the inputs' past?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.problem import Problem
from bayes_netid.data.record import Record
from bayes_netid.results.replay import Replay
from bayes_netid.results.report import Report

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
        model of a smooth signal. The second is NaN for an unstable model.
    level
        How often a correct model fails at least one test.
    """

    tests: pd.DataFrame
    correlations: pd.DataFrame
    prediction_fit: float
    simulation_fit: float
    level: float

    @property
    def ok(self) -> bool:
        """Whether every test passed."""
        return bool(self.tests["passed"].all())

    @property
    def verdict(self) -> str:
        """The outcome in a sentence or two."""
        if self.ok:
            return "Passed: the residuals look white and unrelated to the inputs."
        whiteness, *inputs = self.tests["passed"].items()
        related = ", ".join(str(name) for name, passed in inputs if not passed)
        findings = ["The residuals are not white: some dynamics are missing."] * (not whiteness[1])
        if related:
            findings.append(f"The residuals follow the past of {related}: check orders and delays.")
        return f"Failed. {' '.join(findings)}"

    def _report(self) -> Report:
        free = "none: the model is unstable"
        if np.isfinite(self.simulation_fit):
            free = f"{self.simulation_fit:.3f}"
        facts = [("one-step prediction fit", f"{self.prediction_fit:.3f}"), ("free-run fit", free)]
        return Report(self.verdict, facts, self.tests)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def validate(
    model: Replay, draws: Sequence[Replay], record: Record, lags: int, level: float
) -> Validation:
    """Test a model's residuals, allowing for its own uncertainty, which ``draws`` describe.

    On new data that uncertainty adds to the variance of each correlation. On the fitted data it is
    the share that the fit has already removed. Ignoring it would fail a correct model too often on
    the first and too rarely on the second.
    """
    structure, problem = model.equation.structure, model.problem_of(record)
    if problem.n_samples < 3 * lags:
        raise ValueError(f"Too few samples: {problem.n_samples} cannot be tested at {lags} lags.")
    errors, inflation = model.innovations(problem)
    weights = inflation**-0.5
    residuals = errors * weights
    variance = np.average(residuals**2, weights=1 / inflation) + 1e-300
    ends = np.cumsum([len(segment.output) for segment in problem.segments])[:-1]

    # The present value of an input is only tested if the model lets it act at once.
    signals = {structure.output: (np.split(residuals, ends), 1)} | {
        name: (np.split(_own_part(problem, k), ends), min(structure.delays[k], 1))
        for k, name in enumerate(structure.inputs)
    }
    changes = np.array([draw.innovations(problem).errors * weights - residuals for draw in draws])
    sign = -1 if _same(record, model.equation.record) else 1
    tests, correlations = {}, {}
    for name, (pieces, first) in signals.items():
        delay = structure.delays[structure.inputs.index(name)] if name != structure.output else 1
        steps = range(first, first + lags + max(delay - 1, 0))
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
    outputs = [e.values[0][np.isfinite(e.values).all(axis=0)] for e in record.experiments]
    size = np.linalg.norm(np.concatenate([y - y.mean() for y in outputs if len(y)])) + 1e-300
    free = np.nan
    if model.divergent_input(record) is None:
        free = float(1 - np.linalg.norm(np.concatenate(model.free_run_errors(record))) / size)
    ahead = float(1 - np.linalg.norm(errors) / size)
    return Validation(table, pd.concat(correlations, names=["signal"]), ahead, free, level)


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
    return signal - np.linalg.lstsq(past @ past.T, past @ signal, rcond=1e-10)[0] @ past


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


def _same(record: Record, other: Record) -> bool:
    return len(record.experiments) == len(other.experiments) and all(
        np.array_equal(a.values, b.values, equal_nan=True)
        for a, b in zip(record.experiments, other.experiments, strict=True)
    )
