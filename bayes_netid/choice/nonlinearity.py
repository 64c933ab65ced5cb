"""A test of whether the plant is linear, by what the prediction errors still follow.

Under a linear model they follow no function of the past. So they are regressed on bent copies of
each input, and on powers of the predicted output, as those would enter the prediction. Further
linear terms are always in the regression, so that a wrong order does not pass for a curve.

Regressors are the rows of an array (n_regressors, n_errors).
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtri

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.prediction import first_part, leading_part, noise_spread
from bayes_netid.core.likelihood.signals import paths
from bayes_netid.core.parts.curve import has_middle, knots_for
from bayes_netid.core.simulation.disturbance import noise_filter

#: Where a trial curve may bend, from 0 to 1 along its input. Four bends show most shapes, and
#: more would weaken the test.
_HINGES = np.array([0.2, 0.4, 0.6, 0.8])
#: The poles of the first-order lags that stand for an error in a module's linear dynamics. Their
#: time constants run from 1.4 to 50 samples, each about three times the last.
_POLES = (0.5, 0.8, 0.93, 0.98)
#: The probability that one test fires on a linear plant with a right model. It is small because
#: every fit makes several tests, and no model is quite right.
_FALSE_ALARM = 1e-5
#: A nonlinearity below this share of the output's spread is not reported. Any real plant has some.
_LEAST_SIZE = 0.03
#: Curves on the inputs count as explaining a nonlinearity if they account for this share of it.
_EXPLAINED_SHARE = 0.7


class Nonlinearity(NamedTuple):
    """A departure from a linear model.

    Attributes
    ----------
    size
        Its effect on a free run, as a share of the output's spread.
    inputs
        Those on which a static curve would explain a part of it.
    is_explained
        Whether those curves would explain most of it.
    """

    size: float
    inputs: tuple[int, ...] = ()
    is_explained: bool = False


class _Effect(NamedTuple):
    """The part of the errors that some regressors explain, and whether that is beyond chance."""

    explained: Array
    is_clear: bool

    @property
    def sum_of_squares(self) -> float:
        return float(self.explained @ self.explained)


def find_nonlinearity(at: Conditional, skipped: frozenset[int]) -> Nonlinearity | None:
    """Return a nonlinearity that is beyond chance and large enough to matter, or None.

    The prediction errors are regressed on a trial curve for each input, and on powers of the
    predicted output. The result names the inputs whose curves are needed. The ``skipped`` inputs
    get no trial curve.
    """
    errors = _PredictionErrors(at)
    main_input = errors.main_input
    inputs = [k for k in range(len(at.problem.delays)) if k not in skipped]
    curves = {k: errors.curve_terms(k) for k in inputs}
    curves = {k: terms for k, terms in curves.items() if len(terms)}
    output_terms = errors.output_terms()

    # A cheap first test allows only for an error in each input's gain. Most linear plants pass it.
    suspects = [k for k in curves if errors.effect(curves[k], errors.gain_terms[k]).is_clear]
    if not suspects and not errors.effect(output_terms, errors.gain_terms[main_input]).is_clear:
        return None

    linear = np.vstack([errors.linear_terms(k) for k in {main_input, *suspects}])
    chosen = _needed_curves(errors, {k: curves[k] for k in suspects}, linear)
    whole = errors.effect(np.vstack([output_terms, *chosen.values()]), linear)
    size = errors.size(whole)
    if not chosen:
        return Nonlinearity(size) if whole.is_clear and size > errors.least_size else None

    chosen_terms = np.vstack(list(chosen.values()))
    share = errors.effect(chosen_terms, linear).sum_of_squares / whole.sum_of_squares
    is_explained = share > _EXPLAINED_SHARE
    # In a steady state, a curve on the input can also stand in for one on the output.
    is_needed = errors.effect(chosen_terms, np.vstack([linear, output_terms])).is_clear
    if is_explained or is_needed:
        return Nonlinearity(size, tuple(sorted(chosen)), is_explained)
    return Nonlinearity(size)


def _needed_curves(
    errors: "_PredictionErrors", curves: dict[int, Array], linear: Array
) -> dict[int, Array]:
    """Return those of the inputs' ``curves`` that the errors call for, by forward selection.

    Each curve is given by its regressors. They are tried from the strongest on, and one is kept if
    its effect is clear and large enough beyond the ``linear`` terms and the curves before it.
    """
    strengths = {k: errors.effect(terms, linear).sum_of_squares for k, terms in curves.items()}
    chosen: dict[int, Array] = {}
    for k in sorted(curves, key=lambda k: -strengths[k]):
        effect = errors.effect(curves[k], np.vstack([linear, *chosen.values()]))
        if effect.is_clear and errors.size(effect) > errors.least_size:
            chosen[k] = curves[k]
    return chosen


class _PredictionErrors:
    """A fit's standardized prediction errors, and regressors that may explain them.

    Of a long record only the first part is used.

    Attributes
    ----------
    gain_terms
        For each input, the two regressors of a change in its gain and in its level.
    main_input
        The input that has the largest part in the prediction.
    least_size
        The smallest `size` that is worth reporting.
    """

    def __init__(self, at: Conditional) -> None:
        mean = at.mean()
        self._problem = first_part(at.problem)
        self._point = at.point
        self._errors, _ = leading_part(at.problem, at.point, mean)
        self._spreads = noise_spread(self._problem, at.point)
        segments = self._problem.segments
        self._inputs = np.hstack([segment.inputs for segment in segments])
        self._segment_ends = np.cumsum([len(segment.output) for segment in segments])[:-1]

        # A signal reaches the errors through two filters. Its path leads to one row of the
        # regression's filtered signals, and that row then passes through its fitted filter.
        self._paths = paths(at.problem, at.point)
        self._filters = mean.filters
        lengths = at.regression.lengths
        of_output, *of_inputs = [own[:n] for own, n in zip(mean.filters, lengths, strict=True)]
        of_states = [np.zeros(1)] * (at.problem.first_input - 1)  # no path ends in those rows
        whitening = np.append(1, -of_output)  # 1 − M_j
        self._row_filters = [whitening, *of_states, *(-own for own in of_inputs)]

        # The offset, the trend and the cycles may have taken over a part of any curve.
        by_segment = zip(self._problem.level_terms, self._problem.readings, strict=True)
        moving_level = np.hstack([terms[:, readings] for terms, readings in by_segment])
        self._level_terms = np.vstack([np.ones(len(self._errors)), moving_level]) / self._spreads

        self.gain_terms = [
            self._as_input(k, np.array([u, np.ones(len(u))])) for k, u in enumerate(self._inputs)
        ]
        contributions = np.array([terms[0] for terms in self.gain_terms])
        self.main_input = int(contributions.var(axis=1).argmax())
        self._squares_from_inputs = contributions.sum(axis=0).var() * len(self._errors)
        # A coarse sensor's rounding, whose variance is the noise floor, is no fault of the plant.
        self.least_size = max(_LEAST_SIZE, 2 * at.problem.noise.floor**0.5)

    def linear_terms(self, k: int) -> Array:
        """Return the regressors of an error in input k's gain, level and linear dynamics."""
        u = self._inputs[k]
        lagged = [lfilter([1 - pole], [1, -pole], u) for pole in _POLES]
        dynamics = self._as_input(k, np.array([delayed(u, 1), *lagged]))
        return np.vstack([self.gain_terms[k], dynamics])

    def curve_terms(self, k: int) -> Array:
        """Return the regressors of a piecewise linear curve on input k that passes through zero.

        An input that only takes two levels shows no curve, and has none.
        """
        u = self._inputs[k]
        if not has_middle(u):
            return np.empty((0, len(self._errors)))
        knots = knots_for(u, _HINGES)[:, None]
        hinges = np.maximum(u - knots, 0) - np.maximum(-knots, 0)
        return self._as_input(k, hinges)

    def output_terms(self) -> Array:
        """Return the regressors of the nonlinearities that depend on the predicted output z.

        They are z² and z³ at the output, as of a curved sensor. They are also z², z³ and z u at the
        main input u, as of a force or a gain that changes with the output.
        """
        outputs = np.concatenate([segment.output for segment in self._problem.segments])
        read_rows = np.flatnonzero(np.isfinite(outputs))
        predictions = outputs[read_rows] - self._errors * self._spreads
        z = np.interp(np.arange(len(outputs)), read_rows, predictions)
        powers = np.array([z**2, z**3])
        fed_back = np.vstack([powers, z * self._inputs[self.main_input]])
        return np.vstack([self._as_signal(0, powers), self._as_input(self.main_input, fed_back)])

    def effect(self, terms: Array, known: Array) -> _Effect:
        """Regress the errors on some ``terms``, and test whether they explain more than chance.

        Only that part of the terms counts which is orthogonal to the ``known`` regressors, and to
        those of the offset, the trend and the cycles.

        The test is Wald's. Its χ² is the smaller of two: that for errors of unit variance, and that
        under a sandwich covariance from the leave-one-out residuals, which allows for unequal
        variances.
        """
        known_basis = _orthonormal(np.vstack([known, self._level_terms]))
        new_part = terms - terms @ known_basis.T @ known_basis
        basis = _orthonormal(new_part, sizes=np.linalg.norm(terms, axis=1))
        if not len(basis):
            return _Effect(np.zeros_like(self._errors), is_clear=False)
        coefficients = basis @ self._errors
        explained = coefficients @ basis

        residuals = self._errors - known_basis @ self._errors @ known_basis - explained
        leverages = (known_basis**2).sum(axis=0) + (basis**2).sum(axis=0)
        left_out = residuals / (1 - leverages).clip(1e-3)
        sandwich = (basis * left_out**2) @ basis.T + 1e-12 * np.eye(len(basis))
        robust_chi_square = coefficients @ np.linalg.solve(sandwich, coefficients)
        chi_square = min(robust_chi_square, coefficients @ coefficients)
        return _Effect(explained, is_clear=bool(chi_square > chdtri(len(basis), _FALSE_ALARM)))

    def size(self, effect: _Effect) -> float:
        """Return the size of an effect in a free run, as a share of the output's spread.

        That is the standard deviation of the explained errors after the noise filter 1 / (1 − M_j).
        If there is no stable one, it is their size over that of the inputs' part in the prediction.
        """
        problem = self._problem
        noise = noise_filter(problem, self._point[None], self._filters[None]).trimmed()
        if problem.is_whitened or np.abs(noise.poles()).max(initial=0) > 1 - problem.margin:
            return float(np.sqrt(effect.sum_of_squares / (self._squares_from_inputs + 1e-300)))
        pieces = np.split(effect.explained * self._spreads, self._segment_ends)
        return float(np.hstack([noise.respond(piece)[0] for piece in pieces]).std())

    def _as_input(self, k: int, series: Array) -> Array:
        """Return what each of these series would add to the errors in the place of input k."""
        return self._as_signal(k + 1, series)

    def _as_signal(self, signal: int, series: Array) -> Array:
        """Return what each series (n_series, n) would add to the errors in the place of a signal.

        Signal 0 is the output, and signal k + 1 is input k.
        """
        path = self._paths[signal]
        row_filter = self._row_filters[path.row]
        by_segment = np.split(series, self._segment_ends, axis=1)
        pieces = []
        for own, readings in zip(by_segment, self._problem.readings, strict=True):
            filtered = np.array([convolved(row_filter, x) for x in path(own)])
            pieces.append(filtered[:, readings])
        errors = self._problem.whitening(self._point).innovations(np.hstack(pieces))
        return errors / self._spreads


def _orthonormal(rows: Array, sizes: Array | None = None) -> Array:
    """Return orthonormal rows with the same span, less the directions that are lost in rounding.

    Each row is first divided by its entry in ``sizes``, by default its own norm. For rows that are
    left over from a projection, pass their earlier norms, so that mere rounding errors are dropped.
    """
    if sizes is None:
        sizes = np.linalg.norm(rows, axis=1)
    rows = rows / (sizes[:, None] + 1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(rows @ rows.T)
    is_kept = eigenvalues > 1e-10
    return (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T @ rows
