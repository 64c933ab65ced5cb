"""The one test of suspect samples: is the record likelier if they are taken as missing?

The model is a vector autoregression of all the signals. For samples x of an input, the log odds of
a fault are

    log p(witnesses | the input's other samples) − log p(witnesses | those and x)

The *witnesses* are the other signals' equations. An input may do anything, such as pulse, hold or
sit at a limit, so its own equation only serves as the prior of x. The output must follow its own
equation too, so there the density of x is compared with that of a fault's values.

The constants are judgements. Each trades faults that are missed against true samples that are
reported, and leans towards missing them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.sensors.autoregression import ROWS_PER_COLUMN, fit_autoregression
from bayes_netid.sensors.filling import best_correction
from bayes_netid.sensors.gaps import interpolated, is_piecewise_constant
from bayes_netid.sensors.stack import Columns, Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects

#: The log odds that a signal's first faults need together, since most sensors have none.
_CLEAR_ODDS = 10.0
#: The prior log odds that an input's incident is a fault: plus this if its shape is odd, and minus
#: this if it is not. The witnesses can easily outweigh either.
_SHAPE_ODDS = 3.0
#: The prior log odds against a spike in a given sample of the output: about one in a thousand.
_ODDS_AGAINST_A_SPIKE = 7.0
#: The prior log odds against a *kick*, which is one huge but true innovation of the output. They
#: are so high that only a suspect of over six standard errors can be excused as one.
_ODDS_AGAINST_A_KICK = 20.0
#: The log odds that are taken off for each sample of an incident. A linear model is never exact, so
#: freeing a long run of sound samples gains a little for each.
_MODEL_ERROR = 0.1
#: The rows on either side of an incident from which the local size of the noise is estimated. More
#: would give a steadier estimate, but miss a short noisy spell.
_NEAR = 16
#: A few rows may have this many times the record's variance by chance. Only what lies beyond that
#: counts as a true rise of the noise.
_CHANCE_EXCESS = 2.0
#: The median of |x| for a standard normal x.
_NORMAL_MEDIAN = 0.674


def faults_among(
    stack: Stack, columns: Columns, values: Array, groups: list[Suspects], known_faulty: set[int]
) -> list[Suspects]:
    """Test each group of suspects, and return the faulty groups with only their faulty incidents.

    One fault can hide another. So a group's model is fitted without the rows whose equations hold a
    sample of a group that is untested or was found faulty. The inputs are tested first.

    A group needs joint log odds above `_CLEAR_ODDS`. ``known_faulty`` holds the signals in which
    such faults have been found before, and for those any log odds above zero are enough.
    """
    in_doubt = _testable(stack, columns, groups)
    of_inputs = [group for group in in_doubt if group.signal != 0]
    of_output = [group for group in in_doubt if group.signal == 0]
    faults = []
    for group in of_inputs + of_output:
        in_doubt = [other for other in in_doubt if other is not group]
        trial_class = _OutputTrial if group.signal == 0 else _InputTrial
        odds = trial_class(stack, columns, values, group, in_doubt).odds()
        needed = 0 if group.signal in known_faulty else _CLEAR_ODDS
        if odds.together <= needed:
            continue
        incidents = [rows for rows, own in zip(group.incidents, odds.each, strict=True) if own > 0]
        if incidents:
            fault = group._replace(incidents=incidents)
            faults.append(fault)
            in_doubt.append(fault)
    return faults


def _reached_rows(stack: Stack, columns: Columns, groups: list[Suspects]) -> Mask:
    """Return which rows have a sample of one of these groups in their equations."""
    n_rows = len(stack.ages)
    is_reached = np.zeros(n_rows + columns.lags.max(), bool)
    for group in groups:
        for lag in columns.lags_of(group.signal):
            is_reached[group.rows + lag] = True
    return is_reached[:n_rows]


def _testable(stack: Stack, columns: Columns, groups: list[Suspects]) -> list[Suspects]:
    """Drop the largest groups, until the rows that no group reaches are enough to fit the model."""
    groups = sorted(groups, key=lambda group: len(group.rows))
    has_past = stack.has_past(columns)
    while groups:
        n_clear = np.count_nonzero(has_past & ~_reached_rows(stack, columns, groups))
        if n_clear >= ROWS_PER_COLUMN * len(columns.lags):
            break
        groups.pop()
    return groups


class _Odds(NamedTuple):
    """The log odds of a fault for ``each`` incident, and for those above zero ``together``."""

    each: list[float]
    together: float


class _Trial:
    """What the tests of an input and of the output share: a model that no suspect has misled.

    Attributes
    ----------
    group
        The suspects that are being tested.
    values : (n_signals, n_rows)
        The signals, with straight lines across the spikes and codes of the ``others``.
    is_clear : (n_rows,)
        The rows whose equations hold no suspect sample.
    is_usable : (n_rows,)
        The clear rows, and those whose equations hold a sample of this group.
    model, residuals
        The autoregression that is fitted to the clear rows, and its residuals in all rows.
    is_witness : (n_signals,)
        The equations that count. The output's always does.
    """

    def __init__(
        self, stack: Stack, columns: Columns, values: Array, group: Suspects, others: list[Suspects]
    ) -> None:
        self.stack = stack
        self.columns = columns
        self.group = group

        values = values.copy()
        for other in others:
            if other.kind in (FaultKind.SPIKE, FaultKind.CODE):
                values[other.signal, other.rows] = np.nan
        self.values = interpolated(values)

        is_reached_by_group = _reached_rows(stack, columns, [group])
        is_reached_by_others = _reached_rows(stack, columns, others)
        self.is_clear = stack.is_recorded & ~is_reached_by_group & ~is_reached_by_others
        self.is_usable = self.is_clear | (stack.is_recorded & is_reached_by_group)
        self.model = fit_autoregression(stack, columns, self.values, self.is_clear)
        self.residuals = self.model.residuals(stack, self.values)

        # An input that is held or that jumps has no Gaussian equation, and says nothing of others.
        # The median of its squared residuals is near zero, where that of a Gaussian is 0.45.
        self.is_witness = np.median(self.residuals[:, self.is_clear] ** 2, axis=1) > 0.3
        self.is_witness[group.signal] = False
        self.is_witness[0] = True

    @cached_property
    def variance_ratios(self) -> Array:
        """For each row, the variance of the output's errors over the model's. It is at least one.

        A plant that is not linear errs most where its inputs drive it hard, as a catchment does in
        a storm. So the ratio is taken to grow with the square of the inputs' part in the output's
        equation. The 3% of the clear rows in which that is largest show by how much.
        """
        inputs_only = self.values.copy()
        inputs_only[0] = 0
        driven = self.model.residuals(self.stack, inputs_only)[0]  # in the output's equation
        drive = (driven - np.median(driven[self.is_clear])) ** 2

        is_driven_hard = self.is_clear & (drive >= np.quantile(drive[self.is_clear], 0.97))
        variance_if_hard = np.mean(self.residuals[0, is_driven_hard] ** 2)
        excess = max(variance_if_hard - _CHANCE_EXCESS, 0)
        excess_per_drive = excess / max(np.median(drive[is_driven_hard]), 1e-100)

        # A spike in an input is a huge drive, and must not excuse itself.
        drive = drive.clip(max=drive[self.is_clear].max())
        return 1 + excess_per_drive * maximum_filter1d(drive, _NEAR // 2)

    def gain_after_refit(self, corrected: Array) -> float:
        """Return what the witnesses' log likelihood gains if the values are ``corrected``.

        The measured and the corrected values each get a model of their own. Rows that are over four
        standard errors out in both hold a fault that has yet to be found, and are left out.
        """
        stack = self.stack
        columns = self.columns
        trusting_model = fit_autoregression(stack, columns, self.values, self.is_usable)
        as_measured = trusting_model.residuals(stack, self.values)
        as_measured *= (trusting_model.spreads / self.model.spreads)[:, None]  # in the same units
        as_corrected = self.model.residuals(stack, corrected)
        least_errors = np.minimum(np.abs(as_measured), np.abs(as_corrected))[self.is_witness]
        is_counted = self.is_usable & (least_errors < 4.0).all(axis=0)

        noise_before = fit_autoregression(stack, columns, self.values, is_counted).spreads
        noise_after = fit_autoregression(stack, columns, corrected, is_counted).spreads
        chi_square_per_row = ((noise_before / noise_after) ** 2 - 1)[self.is_witness].sum()
        return float(is_counted.sum() * chi_square_per_row / 2)


class _Evidence(NamedTuple):
    """What the witnesses say of one incident in an input.

    Attributes
    ----------
    odds
        The log odds that it is faulty.
    errors
        By how much its samples would then be too high.
    penalty
        Occam's penalty: what the witnesses' log likelihood gains from that correction, less the
        odds.
    """

    odds: float
    errors: Array
    penalty: float


class _InputTrial(_Trial):
    """The test of suspects in an input: do the other signals respond to them, as they should?"""

    def odds(self) -> _Odds:
        """Judge each incident under the model of the clear rows, and then the faulty ones together.

        True pulses may be all that shows the plant, and the model is then poor without them. So the
        joint odds compare two new models of all rows: with the corrections, and as measured.
        """
        has_odd_shape = self._has_odd_shape()
        are_most_odd = has_odd_shape.mean() >= 0.5
        prior_odds = _CLEAR_ODDS if are_most_odd else 0.0  # that offsets what a first fault needs
        each = []
        corrected = self.values.copy()
        penalty = 0.0
        variance_ratios = []
        for rows, is_odd in zip(self.group.incidents, has_odd_shape, strict=True):
            shape_odds = _SHAPE_ODDS if is_odd else -_SHAPE_ODDS
            evidence = self._evidence(rows)
            odds = evidence.odds + shape_odds
            each.append(odds)
            if odds > 0:
                corrected[self.group.signal, rows] -= evidence.errors
                prior_odds += shape_odds
                penalty += evidence.penalty
                variance_ratios.append(self.variance_ratios[rows].mean())
        if not variance_ratios:  # no incident is likely to be faulty
            return _Odds(each, together=-np.inf)
        gain = (self.gain_after_refit(corrected) - penalty) / np.mean(variance_ratios)
        return _Odds(each, together=prior_odds + gain)

    def _evidence(self, rows: Indices) -> _Evidence:
        """Return what the other signals' equations say of the input's samples in these rows.

        Taking the samples as missing gains some log likelihood in the input's own equation alone,
        and some in that equation together with the witnesses. The second gain less the first is the
        log odds of a fault. An error too faint to show in a plot gets the odds −∞.
        """
        k = self.group.signal
        is_own = np.arange(len(self.values)) == k
        own_equation = self.model.only(is_own)
        with_witnesses = self.model.only(is_own | self.is_witness)
        alone = best_correction(self.stack, own_equation, self.residuals, k, rows)
        together = best_correction(self.stack, with_witnesses, self.residuals, k, rows)
        if np.abs(together.errors).max() < FAINT:
            return _Evidence(-np.inf, together.errors, 0.0)
        odds = together.log_gain - alone.log_gain - _MODEL_ERROR * len(rows)
        witnesses_gain = together.chi_square / 2 - alone.gain_at(together.errors)
        return _Evidence(odds, together.errors, witnesses_gain - odds)

    def _has_odd_shape(self) -> Mask:
        """Return which incidents are spikes that no true input would have, judged by shape alone.

        That helps where the plant is slow, and so hardly responds to one sample. A spike is odd if
        it is a single sample, and lies beyond the range of all the others or ten usual steps from
        the one before. If the suspects hold most of the variance of an input that does not move in
        steps, they may be test pulses, and none is odd.
        """
        incidents = self.group.incidents
        signal = self.values[self.group.signal]
        rest = signal.copy()
        rest[self.group.rows] = np.nan
        low, high = np.nanmin(rest), np.nanmax(rest)
        moves_enough = np.nanvar(rest) > signal.var() / 2 or is_piecewise_constant(rest)
        if self.group.kind is not FaultKind.SPIKE or not moves_enough or high == low:
            return np.zeros(len(incidents), bool)

        starts = np.array([rows[0] for rows in incidents])
        # A spike is gone in the next sample, whereas a controller's derivative kick decays slowly.
        suspect = signal[starts]
        before = signal[starts - 1]
        after = np.append(signal, signal[-2])[starts + 1]  # the last row has only its past
        is_gone = np.abs(after - before) < np.abs(suspect - before) / 2
        is_lone = np.array([len(rows) == 1 for rows in incidents]) & is_gone
        is_beyond = np.maximum(low - suspect, suspect - high) > (high - low) / 20
        usual_step = np.nanquantile(np.abs(np.diff(rest)), 0.9)
        if usual_step == 0:  # a command may jump to any of its levels
            return is_lone & is_beyond
        is_abrupt = np.abs(suspect - before) > 10 * usual_step
        return is_lone & (is_beyond | is_abrupt)


class _OutputTrial(_Trial):
    """The test of suspects in the output: are they likelier as a fault, or under the model?"""

    def odds(self) -> _Odds:
        """Judge each incident by itself. The joint odds are the sum of those that are positive."""
        each = [self._odds_of(rows) for rows in self.group.incidents]
        return _Odds(each, together=sum(odds for odds in each if odds > 0))

    def _odds_of(self, rows: Indices) -> float:
        """Return the log odds that the output is faulty in these rows."""
        kind = self.group.kind
        if kind is FaultKind.CODE and self.stack.ages[rows].max() < 3:
            return np.inf  # the first rows have no past to judge by, and no plant leaps so far
        witnesses = self.model.only(self.is_witness)
        correction = best_correction(self.stack, witnesses, self.residuals, 0, rows)
        least_error = max(FAINT, 2 * self.stack.resolutions[0])
        if np.abs(correction.errors).max() < least_error or self._is_initial_rest(rows):
            return -np.inf

        gain = correction.chi_square / 2
        # The suspects are the output's largest errors, so the clear rows understate how far the
        # variance rises under a hard drive. That rise is counted four times.
        variance = 1 + 4 * (self.variance_ratios[rows].mean() - 1)
        if kind is FaultKind.SPIKE:
            return self._odds_of_a_spike(rows, gain, variance)
        return self._odds_of_sticking(rows, gain, variance, correction.errors)

    def _odds_of_a_spike(self, rows: Indices, gain: float, variance: float) -> float:
        """Return the log odds of a spike, against ordinary noise or one huge but true innovation.

        ``gain`` is the log likelihood that correcting the rows gains under the model's noise, and
        ``variance`` is the variance that the errors have there, relative to that noise. Such an
        innovation is called a kick.
        """
        nearby = self.residuals[0, max(rows[0] - _NEAR, 0) : rows[-1] + _NEAR]
        local_variance = (np.median(np.abs(nearby)) / _NORMAL_MEDIAN) ** 2
        variance = max(variance, local_variance / _CHANCE_EXCESS)
        odds = gain / variance - _ODDS_AGAINST_A_SPIKE * len(rows) ** 0.5

        # A kick dies away as the noise does, so it explains the first residual and no other. It is
        # credited with nine tenths of that, so that a spike wins where the two look alike.
        gain_of_a_kick = 0.9 * self.residuals[0, rows[0]] ** 2 / 2 / variance
        return odds - max(gain_of_a_kick - _ODDS_AGAINST_A_KICK, 0)

    def _odds_of_sticking(
        self, rows: Indices, gain: float, variance: float, errors: Array
    ) -> float:
        """Return the log odds that a repeated value is a code, a limit or a frozen reading.

        ``gain`` and ``variance`` are as for a spike, and ``errors`` is the correction. A stuck
        sensor is sure to repeat its value. A sound one must hit the same step of its resolution
        each time, so each sample counts against it by the number of steps that its noise spans.
        """
        resolution = max(self.stack.resolutions[0], 1e-5)  # at most five digits count
        steps_in_noise = self._noise_around(rows) / resolution
        odds_per_sample = np.log(max(steps_in_noise, 1 / np.e) / 2) - _MODEL_ERROR
        odds_of_repeats = len(rows) * odds_per_sample

        # A sensor that is coarser than its noise repeats itself anyway. Then its few clear rows
        # give a poor model, so a verdict that rests on the gain is checked by a new fit.
        is_coarse = odds_per_sample < 0
        if is_coarse and gain / variance + odds_of_repeats > 0:
            corrected = self.values.copy()
            corrected[0, rows] -= errors
            gain = min(gain, self.gain_after_refit(corrected))
        return gain / variance + odds_of_repeats

    def _noise_around(self, rows: Indices) -> float:
        """Return the standard deviation of the output's white noise next to these rows.

        It comes from the second differences, which have six times the variance of white noise. It
        is at most that of the model's innovation.
        """
        is_inside = np.zeros(len(self.stack.ages), bool)
        is_inside[rows] = True
        is_near = binary_dilation(is_inside, iterations=_NEAR) & (self.stack.ages > 0)
        touches_unknown = binary_dilation(is_inside | self.stack.missing[0])
        is_used = is_near & ~touches_unknown
        second_differences = np.abs(np.diff(self.values[0], 2))[is_used[1:-1]]
        if not len(second_differences):
            return 0.0
        noise = float(np.median(second_differences)) / (6**0.5 * _NORMAL_MEDIAN)
        return min(noise, self.model.spreads[0])

    def _is_initial_rest(self, rows: Indices) -> bool:
        """Whether a seeming freeze is only the plant at rest, at the start of a stretch.

        It is if the inputs stand still too, or if the output then sets off smoothly. A sensor that
        thaws would jump, by over 2.5 times the largest of its next few steps.
        """
        if self.group.kind is not FaultKind.FROZEN or self.stack.ages[rows[0]] > 0:
            return False
        do_inputs_move = np.ptp(self.values[1:, rows[:-1]], axis=1).any()
        if not do_inputs_move:
            return True
        output_afterwards = self.values[0, rows[-1] : rows[-1] + _NEAR // 2]
        steps = np.abs(np.diff(output_afterwards))
        if len(steps) < 2:
            return False
        first_step, next_steps = steps[0], steps[1:]
        return bool(first_step < 2.5 * next_steps.max())
