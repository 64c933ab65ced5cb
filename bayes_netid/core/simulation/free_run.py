"""A free run: a model's output from its inputs alone, y = level + Σ_k G_k w_k.

To compare it with a record, two more things are needed that the modules do not give: the level of
the output, and the free response that inputs from before the record have left behind.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, is_smooth
from bayes_netid.core.parts.curve import passed_through
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.parts.start import STATE_SPREAD
from bayes_netid.core.simulation.transfer_functions import module
from bayes_netid.core.systems.transfer import Transfers

#: A run counts as divergent if a mode grows by more than this factor over its length. The limit is
#: well above one, so that a fitted integrator just outside the unit circle can still be run.
_DIVERGENT_GROWTH = 10.0
#: The inputs before a record are modelled as constant over spans whose ends lie this factor further
#: into the past each. A smaller factor resolves the initial state better, with more unknowns.
_SPAN_RATIO = 1.4


class OperatingPoint(NamedTuple):
    """The level about which a free run moves.

    Attributes
    ----------
    output
        A constant that is added to the output.
    shift
        A constant that is added to the first input. It is for a module that integrates, whose input
        need not balance at its mean.
    variance
        That of white noise with the low-frequency power of the run's errors. It decides how closely
        an initial state follows the measured output.
    """

    output: float = 0.0
    shift: float = 0.0
    variance: float = 1.0


class FreeRun:
    """The modules of one point and one set of filters, ready to simulate, in the core's units.

    ``others``, if given, are modules to run in their place.

    Attributes
    ----------
    modules, poles, radii
        For each input: its module, that module's poles, and the modulus of the slowest.
    """

    def __init__(
        self, problem: Problem, point: Array, filters: Array, others: Sequence[Transfers] = ()
    ) -> None:
        self.problem = problem
        self._curve_weights = point[problem.slices.curves]
        self._is_target_stable = problem.target.is_stable(point[: problem.n_theta])
        self._first_nonparametric = problem.first_other

        inputs = range(len(problem.delays))
        modules = others or [module(problem, point[None], filters[None], k) for k in inputs]
        self.modules = [transfer.trimmed() for transfer in modules]

        # Non-parametric modules have the same long denominator, unless each has a pole of its own.
        share_poles = not others and problem.n_poles <= 1
        self.poles: list[np.ndarray] = []
        for k, transfer in enumerate(self.modules):
            is_known = share_poles and k > self._first_nonparametric
            self.poles.append(self.poles[-1] if is_known else transfer.poles()[0])
        self.radii = [float(np.abs(poles).max(initial=0)) for poles in self.poles]

    @property
    def is_stable(self) -> bool:
        """Whether every module is stable, apart from an integrator that was stated."""
        radii = self.radii[self._first_nonparametric :]
        return self._is_target_stable and max(radii, default=0) < 1

    @property
    def time_constants(self) -> float:
        """The length of the longest segment, in time constants of the slowest mode.

        That is N |1 − p|, for the pole p that is nearest to one, and at most N.
        """
        return float(self.problem.longest * np.abs(1 - np.concatenate(self.poles)).min(initial=1))

    def divergent_input(self, n: int) -> int | None:
        """Return an input whose module is so unstable that a run of ``n`` samples blows up."""
        limit = _DIVERGENT_GROWTH ** (1 / n)
        return next((k for k, radius in enumerate(self.radii) if radius > limit), None)

    def settles(self, k: int) -> bool:
        """Whether the fitted record was long enough to show the steady state of module k.

        The module must be stable, and no pole so near to one that a fifth of its mode would be left
        at the end of that record.
        """
        margin = 1 - 0.2 ** (1 / self.problem.longest)
        return bool(self.radii[k] < 1 and (np.abs(1 - self.poles[k]) > margin).all())

    # Running

    def run(self, segment: Segment, level: OperatingPoint) -> Array:
        """Return the simulated output for a segment's inputs, about an operating point.

        Each module starts in the steady state for the constant input that `_inputs_before` assumes.
        """
        segment = self.behind_curves(segment)
        output = np.full(segment.inputs.shape[1], level.output)
        for k, before in enumerate(self._inputs_before(segment)):
            if before:
                output += self.modules[k].static_gain()[0] * before
            departure = segment.inputs[k] - before
            if k == 0:
                departure = departure + level.shift
            output += self.modules[k].respond(departure)[0]
        return output

    def run_from(self, segment: Segment, measured: Array, level: OperatingPoint) -> Array:
        """Return the `run` from the initial state that best explains the ``measured`` outputs.

        Those are the segment's first ones, with NaN for a hole. A known state is left as it is.
        """
        run = self.run(segment, level)
        if self._has_unknown_state(segment) and len(measured):
            errors = measured - run[: len(measured)]
            weights = self._state_weights(errors[None], level.variance)[0]
            responses = self._free_responses[:, : len(run)]
            run[: responses.shape[1]] += weights @ responses
        return run

    def change(self, segment: Segment, inputs: Array) -> Array:
        """Return how the output changes if other inputs take the place of a segment's own."""
        changed = replace(segment, inputs=inputs)
        moves = self.behind_curves(changed).inputs - self.behind_curves(segment).inputs
        pairs = zip(self.modules, moves, strict=True)
        return np.sum([transfer.respond(move)[0] for transfer, move in pairs], axis=0)

    def behind_curves(self, segment: Segment) -> Segment:
        """Return a segment with the inputs that the modules see, after any static curves."""
        return passed_through(self.problem.curves, self._curve_weights, segment)

    # Comparing with a record

    def reachable(self, segment: Segment) -> Array:
        """Return the measured output, with NaN in the first rows that a simulation cannot predict.

        In mid-run, those are the rows that an unknown input from before the record reaches
        directly, through its delay. At most a third of the rows are blanked.
        """
        output = segment.output.copy()
        if self._has_unknown_state(segment):
            output[: min(self.problem.lead + 1, len(output) // 3)] = np.nan
        return output

    def errors(self, segment: Segment, level: OperatingPoint) -> Array:
        """Return the measured output less the simulated one, with NaN where it is not `reachable`.

        The run's initial state is fitted to the first tenth of the segment, since one that is
        fitted to all of it would absorb drift. A short segment gives up to 30 rows, or a third, to
        its state.
        """
        output = self.reachable(segment)
        n = len(output)
        n_measured = self.problem.lead + max(n // 10, min(n // 3, 30))
        return output - self.run_from(segment, output[:n_measured], level)

    def record_errors(self, segments: Sequence[Segment]) -> list[Array]:
        """Return the simulation errors of each segment, less any offset of its experiment.

        If the initial state dies out within a tenth of every segment, those first rows are NaN.
        Otherwise the state is fitted, as in `errors`.
        """
        n_transient = self._memory(remainder=1e-3)
        if n_transient < min(len(segment.output) for segment in segments) / 10:
            # Leaving out so few rows is quicker than fitting their states.
            errors = [segment.output - self.run(segment, OperatingPoint()) for segment in segments]
            for own in errors:
                own[:n_transient] = np.nan
            return _centred(segments, errors) if self.problem.level.has_offset else errors
        levels = {
            number: self.level([segment for segment in segments if segment.experiment == number])
            for number in {segment.experiment for segment in segments}
        }
        return [self.errors(segment, levels[segment.experiment]) for segment in segments]

    def level(self, segments: Sequence[Segment]) -> OperatingPoint:
        """Fit one operating point to these segments, each with an initial state of its own.

        With the errors e of a run at level zero, and the regressors X of `_level_regression`, it
        solves X P Xᵀ w = X P e. P takes out what the initial states can explain.
        """
        if self.divergent_input(max(len(segment.output) for segment in segments)) is not None:
            return OperatingPoint()
        regressions = [self._level_regression(segment) for segment in segments]
        plain = np.nan_to_num(np.hstack(regressions))
        variance = 1e-4  # a first guess
        for _ in range(2):  # P depends on the variance of the errors that it leaves
            pairs = zip(segments, regressions, strict=True)
            projected = np.hstack([self._without_state(s, rows, variance) for s, rows in pairs])
            products = np.nan_to_num(projected) @ plain.T
            gram, right_side = products[1:, 1:], products[1:, 0]  # row 0 is e, and the rest are X
            weights, *_ = np.linalg.lstsq(gram, right_side, rcond=None)
            variance = _low_frequency_variance(projected[0] - weights @ projected[1:])
        output, shift = np.pad(weights, (0, 2 - len(weights)))  # zero where there is no regressor
        return OperatingPoint(output, shift, variance)

    def _level_regression(self, segment: Segment) -> Array:
        """Return the errors of a run at level zero, above the regressors of the `OperatingPoint`.

        A model with an offset has a constant regressor. If its first module does not settle, it has
        that module's step response too. Where an error is missing, the whole column is NaN.
        """
        errors = self.reachable(segment) - self.run(segment, OperatingPoint())
        rows = [errors]
        if self.problem.level.has_offset:
            constant = np.ones(len(errors))
            rows.append(constant)
            if not self.settles(0):
                rows.append(self.modules[0].respond(constant)[0])
        return np.where(np.isfinite(errors), rows, np.nan)

    # The initial state

    def _known_rest(self, segment: Segment) -> Array | None:
        """Return the inputs before a segment, if it began at rest and they give a steady state."""
        if segment.rest is None:
            return None
        is_steady = all(self.settles(k) for k, value in enumerate(segment.rest) if value)
        return segment.rest if is_steady else None

    def _has_unknown_state(self, segment: Segment) -> bool:
        """Whether a segment begins in mid-run, so that its initial state has to be estimated."""
        return self.problem.start.is_mid_run and self._known_rest(segment) is None

    def _inputs_before(self, segment: Segment) -> Array:
        """Return the constant value that each input is taken to have had before a segment.

        Unless it is known, a smooth input in mid-run was near its first sample. A rough one could
        have been anywhere, and gets zero. So does one whose module has no steady state.
        """
        rest = self._known_rest(segment)
        if rest is not None:
            return rest
        before = np.zeros(len(segment.inputs))
        if self.problem.start.is_mid_run:
            for k, signal in enumerate(segment.inputs):
                if is_smooth(signal, centre=0) and self.settles(k):
                    before[k] = signal[0]
        return before

    def _memory(self, remainder: float) -> int:
        """Return after how many samples only the share ``remainder`` of an initial state is left.

        That is the time in which the slowest pole decays so far, plus the longest delay and
        numerator. It is at most four times the length of the fitted record.
        """
        longest = 4 * self.problem.longest
        radius = min(max(*self.radii, 0.1), 1 - 1 / longest)
        through_poles = math.log(remainder) / math.log(radius)
        direct = max(transfer.delay + transfer.numerators.shape[1] for transfer in self.modules)
        return int(min(through_poles + direct, longest))

    @cached_property
    def _free_responses(self) -> Array:
        """A basis (n_responses, n) of free responses, whose weights are standard normal a priori.

        Each follows a pulse of one input before the record, over spans that widen into the past.
        """
        n = self._memory(remainder=1e-6)
        past = min(n, self.problem.longest)
        exponents = np.arange(math.log(past + 1, _SPAN_RATIO) + 1)
        span_ends = np.unique((_SPAN_RATIO**exponents).astype(int))
        by_input = []
        for transfer in self.modules:
            step = transfer.respond(np.ones(n + span_ends[-1]))[0]
            # A pulse is the difference of two steps, which began so many samples ago.
            earlier_steps = [step[age : age + n] for age in (0, *span_ends)]
            by_input.append(np.diff(earlier_steps, axis=0))
        responses = STATE_SPREAD * np.vstack(by_input)
        if len(responses) > n:  # n rows can give the same covariance
            return np.asarray(np.linalg.qr(responses, mode="r"))
        return responses

    def _state_weights(self, rows: Array, variance: float) -> Array:
        """Return the posterior mean of the weights of the `_free_responses` S, for each row y.

        It is (S Sᵀ + variance · I)⁻¹ S y, over the samples that the first row has.
        """
        n = min(rows.shape[1], self._free_responses.shape[1])
        responses = np.where(np.isfinite(rows[0, :n]), self._free_responses[:, :n], 0.0)
        gram = responses @ responses.T
        gram += max(variance, 1e-14 * gram.trace()) * np.eye(len(gram))
        return np.linalg.solve(gram, responses @ np.nan_to_num(rows[:, :n]).T).T

    def _without_state(self, segment: Segment, rows: Array, variance: float) -> Array:
        """Return signals of a segment, less what any unknown initial state explains of each."""
        if not self._has_unknown_state(segment):
            return rows
        responses = self._free_responses[:, : rows.shape[1]]
        unexplained = rows.copy()
        unexplained[:, : responses.shape[1]] -= self._state_weights(rows, variance) @ responses
        return unexplained


def share_explained(errors: Array, output: Array) -> float:
    """Return the fit 1 − ‖errors‖ / ‖output − mean‖, over the rows whose error is not NaN."""
    used = np.isfinite(errors)
    size = np.linalg.norm(output[used] - output[used].mean()) + 1e-300
    return float(1 - np.linalg.norm(errors[used]) / size)


def _centred(segments: Sequence[Segment], errors: Sequence[Array]) -> list[Array]:
    """Return the errors of each segment, less their mean over its whole experiment."""
    pairs = list(zip(segments, errors, strict=True))
    means = {}
    for number in {segment.experiment for segment in segments}:
        together = np.concatenate([own for segment, own in pairs if segment.experiment == number])
        means[number] = np.nanmean(together)
    return [own - means[segment.experiment] for segment, own in pairs]


def _low_frequency_variance(errors: Array) -> float:
    """Return the variance of white noise that has the errors' power at low frequencies.

    For first-order noise whose neighbours have the correlation ρ, that is var · (1 + ρ) / (1 − ρ).
    ρ is kept between zero and the value for a time constant of a twentieth of the record.
    """
    errors = errors[np.isfinite(errors)]
    energy = errors @ errors + 1e-300
    largest = 1 - 20 / max(len(errors), 20)
    correlation = min(max(errors[1:] @ errors[:-1] / energy, 0), largest)
    return float(energy / len(errors) * (1 + correlation) / (1 - correlation))
