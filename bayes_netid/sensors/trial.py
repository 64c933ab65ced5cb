"""The one test of suspect samples: is the record likelier if they are taken as missing?

The model is a vector autoregression of all the signals. For samples x of an input, the log odds are

    log p(witnesses | the input's other samples) − log p(witnesses | those and x)

The *witnesses* are the other signals' equations. An input may do anything, such as pulse, hold or
sit at a limit, so its own equation only serves as the prior of x. The output must follow its own
equation too, so there the density of x is compared with that of a fault's values.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.filling import freeing
from bayes_netid.sensors.gaps import interpolated, is_piecewise_constant
from bayes_netid.sensors.stack import Columns, Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects

#: The log odds that a signal's first faults need, together.
_CLEAR_ODDS = 10.0
#: The log odds that an input's stretch gets from its shape: for a fault if it is odd, else against.
_SHAPE = 3.0
#: The log odds against a spike in any one sample of the output, and against a kick to it.
_AGAINST_A_SPIKE, _AGAINST_A_KICK = 7.0, 20.0
#: The log odds that each sample of a long stretch may gain from the errors of a linear model.
_MODEL_ERROR = 0.1
_ROWS_PER_COLUMN = 3  # the fewest rows from which the model can be fitted
_SILENT = 1e-5  # the finest resolution, beside the signal's spread
_NEAR = 16  # rows on either side, which show the size of the noise
_FIRST_ROWS = 3  # which have too short a past to be judged by
_HEAVY_TAILS = 4.0  # the output's suspects are its largest errors, and the clear rows lack those
_GAUSSIAN_MEDIAN = 0.3  # of squared residuals: a Gaussian's is 0.45, and a held signal's near zero
_LIKE_A_KICK = 0.9  # the share of a spike's χ² that one innovation must explain in its place
_SMOOTH_START = 2.5  # the first step from rest, over the largest of the next few
_ABRUPT = 10.0  # times a signal's usual step
_FAR_OUT = 4.0  # standard errors
_HARD = 0.97  # the quantile from which the inputs drive the output hard
_USUAL_EXCESS = 2.0  # a few rows' variance over the record's, which chance can bring about
_MEDIAN_ERROR = 0.674  # of a normal distribution, in standard deviations


class _Evidence(NamedTuple):
    """What the witnesses say of one stretch of an input.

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


def faults_among(
    stack: Stack, columns: Columns, values: Array, groups: list[Suspects], is_known: Array
) -> list[Suspects]:
    """Return the faulty stretches among the suspects.

    One fault can hide another, so the model is fitted without the rows that the other suspects
    reach. ``is_known`` tells the signals in which such faults have been found before.
    """
    doubted, faults = _within_reach(stack, columns, groups), []
    for group in sorted(doubted, key=lambda group: group.signal == 0):
        doubted = [other for other in doubted if other is not group]
        stretches = _Trial(stack, columns, values, group, doubted).faulty(is_known[group.signal])
        if stretches:
            faults.append(group._replace(stretches=stretches))
            doubted.append(faults[-1])
    return faults


def _reach(stack: Stack, columns: Columns, groups: list[Suspects]) -> Array:
    """Return which rows have a suspect sample in their equations."""
    is_reached = np.zeros(len(stack.ages) + columns.lags.max(), bool)
    for group in groups:
        for lag in columns.lags[columns.which == group.signal]:
            is_reached[group.rows + lag] = True
    return is_reached[: len(stack.ages)]


def _within_reach(stack: Stack, columns: Columns, groups: list[Suspects]) -> list[Suspects]:
    """Leave out the largest groups, until the rest of the record is enough to judge the others."""
    groups = sorted(groups, key=lambda group: len(group.rows))
    has_a_past = stack.ages >= columns.lags.max()
    needed = _ROWS_PER_COLUMN * len(columns.lags)
    while groups and np.count_nonzero(has_a_past & ~_reach(stack, columns, groups)) < needed:
        groups.pop()
    return groups


def _is_odd(group: Suspects, signal: Array) -> Array:
    """Return which of an input's stretches speak against themselves by their shape.

    A slow plant says little of one sample. But an input that moves enough without the suspects has
    no lone samples beyond all its others, or far from their smooth neighbours.
    """
    rest = signal.copy()
    rest[group.rows] = np.nan
    low, high = np.nanmin(rest), np.nanmax(rest)
    moves_without = 2 * np.nanvar(rest) > signal.var() or is_piecewise_constant(rest)
    if group.kind is not FaultKind.SPIKE or not moves_without or high == low:
        return np.zeros(len(group.stretches), bool)
    firsts = np.array([rows[0] for rows in group.stretches])
    is_lone = np.array([len(rows) == 1 for rows in group.stretches])
    is_beyond = np.maximum(low - signal[firsts], signal[firsts] - high) > (high - low) / 20
    usual_step = np.nanquantile(np.abs(np.diff(rest)), 0.9)
    is_abrupt = np.abs(signal[firsts] - signal[firsts - 1]) > _ABRUPT * usual_step
    if usual_step == 0:  # a command may jump to any of its levels
        return is_lone & is_beyond
    return is_lone & (is_beyond | is_abrupt)


class _Trial:
    """One group of suspects, in ``values`` with straight lines across other spikes and codes.

    The ``clear`` rows are those that no suspect reaches, and the ``usable`` ones add this group's.
    """

    def __init__(
        self, stack: Stack, columns: Columns, values: Array, group: Suspects, others: list[Suspects]
    ) -> None:
        values = values.copy()
        for other in others:
            if other.kind in (FaultKind.SPIKE, FaultKind.CODE):
                values[other.signal, other.rows] = np.nan
        self.stack, self.columns, self.group = stack, columns, group
        self.values = values = interpolated(values)
        self.clear = (stack.ages >= 0) & ~_reach(stack, columns, [group, *others])
        self.usable = self.clear | ((stack.ages >= 0) & _reach(stack, columns, [group]))
        self.model = self._fitted(values, self.clear)
        self.residuals = self.model.residuals(stack, values)
        # An input that is held or that jumps has no Gaussian equation, and says nothing of others.
        self.is_witness = np.median(self.residuals[:, self.clear] ** 2, axis=1) > _GAUSSIAN_MEDIAN
        self.is_witness[group.signal] = False
        self.is_witness[0] = True

    def faulty(self, has_others: bool) -> list[Indices]:
        """Return the stretches that are likelier faulty than not, if together they clearly are.

        That takes less if the signal ``has_others``, which were found before.
        """
        odds, joint_odds = self._against_an_input() if self.group.signal else self._against_output()
        if joint_odds <= (0 if has_others else _CLEAR_ODDS):
            return []
        return [rows for rows, own in zip(self.group.stretches, odds, strict=True) if own > 0]

    def _fitted(self, values: Array, rows: Array) -> Autoregression:
        return Autoregression.fitted(self.columns, self.stack.moments(self.columns, values, rows))

    @cached_property
    def _variances(self) -> Array:
        """By row, the variance of the output's errors over that of the model.

        A plant that is not linear errs most where its inputs drive it hard, as a catchment does in
        a storm. The clear rows show by how much.
        """
        inputs = self.values.copy()
        inputs[0] = 0
        driven = self.model.residuals(self.stack, inputs)[0]
        squares = (driven - np.median(driven[self.clear])) ** 2
        is_hard = self.clear & (squares >= np.quantile(squares[self.clear], _HARD))
        hard_variance = np.mean(self.residuals[0, is_hard] ** 2)
        share = max(hard_variance - _USUAL_EXCESS, 0) / (np.median(squares[is_hard]) + 1e-300)
        within_experience = squares.clip(max=squares[self.clear].max())
        return 1 + share * maximum_filter1d(within_experience, _NEAR // 2)

    def _against_an_input(self) -> tuple[list[float], float]:
        """Return the log odds against each stretch, and against all that may be faulty.

        True pulses may be all that shows the model, which is then poor without them. So the joint
        odds compare two models of all the rows: with those stretches corrected, and as measured.
        """
        k, stretches = self.group.signal, self.group.stretches
        is_odd = _is_odd(self.group, self.values[k])
        odds, variances, penalty = [], [], 0.0
        corrected = self.values.copy()
        prior_odds = _CLEAR_ODDS if is_odd.mean() >= 0.5 else 0.0
        for rows, by_shape in zip(stretches, np.where(is_odd, _SHAPE, -_SHAPE), strict=True):
            evidence = self._of_input(rows)
            odds.append(evidence.odds + by_shape)
            if odds[-1] > 0:
                corrected[k, rows] -= evidence.errors
                prior_odds += by_shape
                penalty += evidence.penalty
                variances.append(self._variances[rows].mean())
        if not variances:
            return odds, -np.inf
        return odds, prior_odds + (self._gain_of(corrected) - penalty) / np.mean(variances)

    def _gain_of(self, corrected: Array) -> float:
        """Return what corrections add to the witnesses' log likelihood, with a model fitted anew.

        Rows that are far out either way hold a fault that has yet to be found, and are left out.
        """
        trusting = self._fitted(self.values, self.usable)
        as_measured = trusting.residuals(self.stack, self.values)
        as_measured *= (trusting.spreads / self.model.spreads)[:, None]
        as_corrected = self.model.residuals(self.stack, corrected)
        least_errors = np.minimum(np.abs(as_measured), np.abs(as_corrected))[self.is_witness]
        rows = self.usable & (least_errors < _FAR_OUT).all(axis=0)
        before, after = (self._fitted(values, rows).spreads for values in (self.values, corrected))
        return float(rows.sum() * ((before / after) ** 2 - 1)[self.is_witness].sum() / 2)

    def _of_input(self, rows: Indices) -> _Evidence:
        """Compare the witnesses' density given these samples with that given the input's others."""
        k, model = self.group.signal, self.model
        is_own = np.arange(len(self.values)) == k
        alone = freeing(self.stack, model.only(is_own), self.residuals, k, rows)
        together = freeing(
            self.stack, model.only(is_own | self.is_witness), self.residuals, k, rows
        )
        if np.abs(together.errors).max() < FAINT:
            return _Evidence(-np.inf, together.errors, 0.0)
        odds = together.log_gain - alone.log_gain - _MODEL_ERROR * len(rows)
        witnesses_gain = together.chi_square / 2 - alone.gain_at(together.errors)
        return _Evidence(odds, together.errors, witnesses_gain - odds)

    def _against_output(self) -> tuple[list[float], float]:
        """Return the log odds against each stretch, and against all that may be faulty."""
        odds = [self._of_output(rows) for rows in self.group.stretches]
        return odds, sum(own for own in odds if own > 0)

    def _of_output(self, rows: Indices) -> float:
        """Compare the density of these samples, given all others, with that of a fault's values."""
        stack, kind, residuals = self.stack, self.group.kind, self.residuals
        if kind is FaultKind.CODE and stack.ages[rows].max() < _FIRST_ROWS:
            return np.inf  # they have no past, and no plant leaps so far at once
        freed = freeing(stack, self.model.only(self.is_witness), residuals, 0, rows)
        least_error = max(FAINT, 2 * stack.resolutions[0])
        if np.abs(freed.errors).max() < least_error or self._is_rest(rows):
            return -np.inf
        gain = freed.chi_square / 2
        variance = 1 + _HEAVY_TAILS * (self._variances[rows].mean() - 1)
        if kind is FaultKind.SPIKE:
            nearby = residuals[0, max(rows[0] - _NEAR, 0) : rows[-1] + _NEAR]
            local_variance = (np.median(np.abs(nearby)) / _MEDIAN_ERROR) ** 2
            variance = max(variance, local_variance / _USUAL_EXCESS)
            # A true kick is one large innovation, which then dies away as the noise does.
            gain_of_a_kick = _LIKE_A_KICK * residuals[0, rows[0]] ** 2 / 2 / variance
            odds = gain / variance - _AGAINST_A_SPIKE * len(rows) ** 0.5
            return odds - max(gain_of_a_kick - _AGAINST_A_KICK, 0)
        # A stuck sensor is sure to repeat its value. A sound one must hit that one step each time,
        # unless it is coarser than its noise. Then its few clear rows give a poor model.
        steps_in_noise = self._noise_around(rows) / max(stack.resolutions[0], _SILENT)
        per_sample = np.log(max(steps_in_noise, 1 / np.e) / 2) - _MODEL_ERROR
        if per_sample < 0 < gain / variance + len(rows) * per_sample:
            corrected = self.values.copy()
            corrected[0, rows] -= freed.errors
            gain = min(gain, self._gain_of(corrected))
        return gain / variance + len(rows) * per_sample

    def _noise_around(self, rows: Indices) -> float:
        """Return the size of the output's noise next to a stretch, from its second differences."""
        is_inside = np.zeros(len(self.usable), bool)
        is_inside[rows] = True
        is_near = binary_dilation(is_inside, iterations=_NEAR) & (self.stack.ages > 0)
        is_near &= ~binary_dilation(is_inside | self.stack.missing[0])
        bends = np.abs(np.diff(self.values[0], 2))[is_near[1:-1]]
        if not len(bends):
            return 0.0
        return min(float(np.median(bends)) / (6**0.5 * _MEDIAN_ERROR), self.model.spreads[0])

    def _is_rest(self, rows: Indices) -> bool:
        """Whether the output stands still from the start: with its inputs, or until it sets off."""
        if self.group.kind is not FaultKind.FROZEN or self.stack.ages[rows[0]] > 0:
            return False
        if not np.ptp(self.values[1:, rows[:-1]], axis=1).any():
            return True
        steps = np.abs(np.diff(self.values[0, rows[-1] : rows[-1] + _NEAR // 2]))
        return bool(len(steps) > 1 and steps[0] < _SMOOTH_START * steps[1:].max())
