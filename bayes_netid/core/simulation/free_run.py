"""A model's output from its inputs alone, and the start and the level that go with a record."""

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

_DIVERGENT = 10.0  # the growth of the slowest mode over a record
_FADED = 1e-6  # of a mode, once it no longer matters
_WIDENING = 1.4  # from one span of the unseen past to the next


class OperatingPoint(NamedTuple):
    """Where a free run sits, and the variance that its errors put on a slow component.

    ``shift`` is added to the first input. It is for a module that integrates, whose input need not
    balance at its mean.
    """

    output: float = 0.0
    shift: float = 0.0
    variance: float = 1.0


class FreeRun:
    """The modules of one point and one set of filters, or others, in the core's units."""

    def __init__(
        self, problem: Problem, point: Array, filters: Array, others: Sequence[Transfers] = ()
    ) -> None:
        self.problem, self._weights = problem, point[problem.slices.curves]
        self._is_target_stable = problem.target.is_stable(point[: problem.n_theta])
        own = (module(problem, point[None], filters[None], k) for k in range(len(problem.delays)))
        self.modules = [transfer.trimmed() for transfer in others or own]
        # Non-parametric modules have the same denominator, unless each has a pole of its own.
        distinct = len(self.modules) if others or problem.n_poles > 1 else 1 + (problem.nb > 0)
        poles = [transfer.poles()[0] for transfer in self.modules[:distinct]]
        self.poles = poles + poles[-1:] * (len(self.modules) - len(poles))
        self.radii = [float(np.abs(roots).max(initial=0)) for roots in self.poles]

    @property
    def is_stable(self) -> bool:
        """Whether every module is, but for an integrator that was stated."""
        return (
            self._is_target_stable and max(self.radii[bool(self.problem.target) :], default=0) < 1
        )

    @property
    def time_constants(self) -> float:
        """How many time constants of the slowest mode that does not oscillate the record spans."""
        return float(self.problem.longest * np.abs(1 - np.concatenate(self.poles)).min(initial=1))

    def divergent_input(self, n: int) -> int | None:
        """Return an input whose module is so unstable that a run of ``n`` samples blows up."""
        return next((k for k, r in enumerate(self.radii) if r > _DIVERGENT ** (1 / n)), None)

    def run(self, segment: Segment, level: OperatingPoint) -> Array:
        """Return the output for a segment's inputs."""
        segment = self.behind_curves(segment)
        total, rest = np.full(segment.inputs.shape[1], level.output), self._rest(segment)
        for k, (transfer, signal) in enumerate(zip(self.modules, segment.inputs, strict=True)):
            # Before the record a smooth input was near its first sample, and a rough one anywhere.
            is_near = self.problem.start.is_mid_run and is_smooth(signal, centre=0)
            if before := signal[0] * (is_near and self.settles(k)) if rest is None else rest[k]:
                total += transfer.static_gain()[0] * before
            total += transfer.respond(signal - before + level.shift * (k == 0))[0]
        return total

    def behind_curves(self, segment: Segment) -> Segment:
        """Return a segment with the inputs that the modules see."""
        return passed_through(self.problem.curves, self._weights, segment)

    def run_from(self, segment: Segment, measured: Array, level: OperatingPoint) -> Array:
        """Do `run` from the state that suits the first ``measured`` outputs; NaN marks a hole."""
        run = self.run(segment, level)
        if self._has_state(segment) and len(measured):
            starts = self._starts[:, : len(run)]
            errors = (measured - run[: len(measured)])[None]
            run[: starts.shape[1]] += self._start_weights(errors, level.variance)[0] @ starts
        return run

    def change(self, segment: Segment, inputs: Array) -> Array:
        """Return how the output changes if other inputs take the place of a segment's own."""
        changed = replace(segment, inputs=inputs)
        moves = self.behind_curves(changed).inputs - self.behind_curves(segment).inputs
        pairs = zip(self.modules, moves, strict=True)
        return np.sum([transfer.respond(move)[0] for transfer, move in pairs], axis=0)

    def _rest(self, segment: Segment) -> Array | None:
        """Return the inputs before a segment, if they are known to give a steady state."""
        if segment.rest is None or not all(
            map(self.settles, np.flatnonzero(segment.rest).tolist())
        ):
            return None
        return segment.rest

    def _has_state(self, segment: Segment) -> bool:
        return self.problem.start.is_mid_run and self._rest(segment) is None

    def errors(self, segment: Segment, level: OperatingPoint) -> Array:
        """Return the output less a run whose initial state comes from the first tenth.

        A state that is fitted to the whole segment would absorb drift. The rows that an input from
        before the record reaches directly are NaN.
        """
        output = self.reachable(segment)
        n = len(output)
        head = self.problem.lead + max(n // 10, min(n // 3, 30))
        return output - self.run_from(segment, output[:head], level)

    def record_errors(self, segments: Sequence[Segment]) -> list[Array]:
        """Return the `errors` of each segment, with each experiment at the level that fits it."""
        if (forgotten := self._memory(_FADED**0.5)) < min(len(s.output) for s in segments) / 10:
            # Leaving out so few rows is quicker than fitting their states.
            errors = [s.output - self.run(s, OperatingPoint()) for s in segments]
            for rows in errors:
                rows[:forgotten] = np.nan
            return _centred(segments, errors) if self.problem.level.has_offset else errors
        levels = {
            number: self.level([segment for segment in segments if segment.experiment == number])
            for number in {segment.experiment for segment in segments}
        }
        return [self.errors(segment, levels[segment.experiment]) for segment in segments]

    def level(self, segments: Sequence[Segment]) -> OperatingPoint:
        """Fit the level to these segments, along with their initial states. NaN is left out."""
        offset = self.problem.level.has_offset
        if self.divergent_input(max(len(segment.output) for segment in segments)) is not None:
            return OperatingPoint()
        pieces = []
        for segment in segments:
            rows = [self.reachable(segment) - self.run(segment, OperatingPoint())]
            rows += [np.ones(len(segment.output))] * offset
            if offset and not self.settles(0):
                rows.append(self.modules[0].respond(rows[1])[0])
            pieces.append(np.array(rows) + 0 * rows[0])  # the holes in every row
        plain = np.nan_to_num(np.hstack(pieces))
        variance = 1e-4
        for _ in range(2):  # the states' weight depends on the errors that they leave
            rest = np.hstack(
                [
                    self._without_start(piece, variance) if self._has_state(segment) else piece
                    for piece, segment in zip(pieces, segments, strict=True)
                ]
            )
            products = np.nan_to_num(rest) @ plain.T
            weights = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=None)[0]
            variance = _slow_variance(rest[0] - weights @ rest[1:])
        output, shift = np.pad(weights, (0, 2 - len(weights)))
        return OperatingPoint(output, shift, variance)

    def settles(self, k: int) -> bool:
        """Whether the fitted record was long enough to show this module's steady state."""
        margin = 1 - 0.2 ** (1 / self.problem.longest)
        return bool(self.radii[k] < 1 and (np.abs(1 - self.poles[k]) > margin).all())

    def reachable(self, segment: Segment) -> Array:
        """Return the output with NaN where an input from before the record acts directly."""
        output = segment.output
        unseen = min(self.problem.lead + 1, len(output) // 3) * self._has_state(segment)
        return np.concatenate([np.full(unseen, np.nan), output[unseen:]])

    def _memory(self, left: float) -> int:
        """Return when no more than ``left`` remains of the state, or four times the record."""
        longest = 4 * self.problem.longest
        fading = math.log(left) / math.log(min(max(*self.radii, 0.1), 1 - 1 / longest))
        direct = max(transfer.delay + transfer.numerators.shape[1] for transfer in self.modules)
        return int(min(fading + direct, longest))

    @cached_property
    def _starts(self) -> Array:
        """Free responses (k, n) whose weights are standard normal a priori.

        They follow pulses of the inputs before the record, over spans that widen into the past.
        """
        n = self._memory(_FADED)
        past = min(n, self.problem.longest)
        ends = np.unique((_WIDENING ** np.arange(math.log(past + 1, _WIDENING) + 1)).astype(int))
        responses = []
        for transfer in self.modules:
            step = transfer.respond(np.ones(n + ends[-1]))[0]
            responses.append(np.diff([step[end : end + n] for end in (0, *ends)], axis=0))
        starts = STATE_SPREAD * np.vstack(responses)
        if len(starts) > n:
            return np.asarray(np.linalg.qr(starts, mode="r"))
        return starts

    def _start_weights(self, rows: Array, variance: float) -> Array:
        """Return the weights of `_starts` that best explain each row, given its errors' size."""
        n = min(rows.shape[1], self._starts.shape[1])
        used = np.isfinite(rows[0, :n])
        starts = self._starts[:, :n] * used
        gram = starts @ starts.T
        gram += max(variance, 1e-14 * gram.trace()) * np.eye(len(gram))
        return np.linalg.solve(gram, starts @ np.nan_to_num(rows[:, :n]).T).T

    def _without_start(self, rows: Array, variance: float) -> Array:
        rest, starts = rows.copy(), self._starts[:, : rows.shape[1]]
        rest[:, : starts.shape[1]] -= self._start_weights(rows, variance) @ starts
        return rest


def share_explained(errors: Array, output: Array) -> float:
    """Return 1 − ‖errors‖ / ‖output − mean‖ over the rows that have an error."""
    used = np.isfinite(errors)
    size = np.linalg.norm(output[used] - output[used].mean()) + 1e-300
    return float(1 - np.linalg.norm(errors[used]) / size)


def _centred(segments: Sequence[Segment], errors: list[Array]) -> list[Array]:
    for number in {segment.experiment for segment in segments}:
        own = [e for s, e in zip(segments, errors, strict=True) if s.experiment == number]
        mean = np.nanmean(np.concatenate(own))
        for rows in own:
            rows -= mean
    return errors


def _slow_variance(errors: Array) -> float:
    """Return the variance of white noise that has the errors' power at low frequencies."""
    errors = errors[np.isfinite(errors)]
    power = errors @ errors + 1e-300
    neighbours = min(max(errors[1:] @ errors[:-1] / power, 0), 1 - 20 / max(len(errors), 20))
    return float(power / len(errors) * (1 + neighbours) / (1 - neighbours))
