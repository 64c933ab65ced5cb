"""How each segment of a record begins: at rest, or in mid-run."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box, Probe, improve
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.kernels import LOGIT_RANGE, log_sigmoid

#: The prior standard deviation of an initial state, in units of the output's. It covers any value
#: that the output takes in an ordinary record.
STATE_SPREAD = 3.0

#: This level is a parameter, and cannot be integrated out like an offset. The noise filter also
#: acts on it in the samples before the record, so it multiplies the filter's unknown coefficients.
REST_LEVEL = Declaration(
    "rest_level",
    "For each experiment that begins at rest: the output's level then, less its first sample.",
    Range.REAL,
    prior=(0.0, STATE_SPREAD),
    dims=("resting",),
    unit=lambda units: units.output,
    default=None,
)

#: A delay of so many rows gets a level of its own. The transient covers fewer just as well.
_LONG_LEAD = 3
#: The transient is modelled over twice the filters' length, and at least over twice this.
_SHORTEST = 25
#: The transient's variance is held above e to this power, as subnormal numbers are slow.
_LEAST_LOG_VARIANCE = -50


@dataclass(frozen=True)
class Start:
    """The paper's start, at rest: every signal was zero before the segment.

    It has no unknown initial state and no start-up transient, so its methods do nothing; `MidRun`
    overrides them. They get the coordinates of the ``PARAMETERS`` as ``hyper``. The transient is
    extra noise in a segment's first rows, and its *age* is the number of rows it has decayed for.
    """

    is_mid_run: ClassVar[bool] = False
    PARAMETERS: ClassVar[tuple[Declaration, ...]] = ()

    def declarations(self, length: int, longest: int) -> tuple[Declaration, ...]:
        """Return the parameters, given the filters' length and the rows of the longest segment."""
        return self.PARAMETERS

    def n_states(self, order: int) -> int:
        """Return a segment's number of unknown initial values for ``order`` poles; 0 at rest."""
        return 0

    def has_lead_level(self, first_state: int) -> bool:
        """Whether the rows before ``first_state``, within a dead time, get a constant regressor."""
        return False

    def ages(self, lead: int, length: int) -> Array:
        """Return the start-up transient's age in each row that it reaches; none from rest."""
        return np.empty(0)

    def inflation(self, hyper: Array, ages: Array) -> Array:
        """Return the noise variance over σ̄², at these ages of the start-up transient."""
        return np.ones_like(ages)

    def log_slopes(self, hyper: Array, ages: Array, inflated: Array) -> Array:
        """Return the derivatives (n_hyper, n_ages) by ``hyper`` of the logarithm of `inflation`.

        ``inflated`` is the `inflation` at these ages.
        """
        return np.empty((0, len(ages)))

    def update(self, hyper: Array, ages: Array, squares: Array, box: Box) -> Array:
        """Return ``hyper`` after an M-step, given each row's expected squared residual over σ̄²."""
        return hyper

    def lowered(self, hyper: Array, ages: Array, squares: Array) -> Array:
        """Return ``hyper`` after a rough M-step, which can only lower the transient's scale."""
        return hyper


@dataclass(frozen=True)
class MidRun(Start):
    """An unknown initial state, and a transient: extra noise of variance σ̄² κ γ^age.

    The transient stands for the samples before the record, which the filters would have seen. It
    equals a nuisance input, a unit impulse with a diagonal kernel, but adds no column.

    Until a long dead time has passed, the output answers to inputs from before the record. With a
    ``lead_level`` those rows have a constant of their own. Without it, any part of the model that
    could explain their level would gain evidence that it does not deserve.
    """

    lead_level: bool = True

    is_mid_run = True
    PARAMETERS = (
        Declaration(
            "transient_scale",
            "κ: at the start of a segment the noise variance is σ̄² (1 + κ γ^t).",
            Range.POSITIVE,
            prior=(0.0, 4.0),
            bounds=(-12.0, 70.0),
            default=1.0,
        ),
        Declaration(
            "transient_decay",
            "γ, in (0, 1). A model with ``transient=False`` ignores both.",
            Range.FRACTION,
            prior=(0.0, 1.0),
            bounds=LOGIT_RANGE,
            default=0.5,
        ),
    )

    def declarations(self, length: int, longest: int) -> tuple[Declaration, ...]:
        """Return the transient's scale κ and decay γ, with γ bounded so that the transient fades.

        A transient that lasted would only be more plain noise. So its time constant 1 / (1 − γ) is
        at most a quarter of the filters' ``length``, and an eighth of the ``longest`` segment,
        though a quarter of `_SHORTEST` is always allowed.
        """
        rows = max(min(length, longest / 2), _SHORTEST)
        scale, decay = self.PARAMETERS
        lowest_logit, _ = decay.bounds
        highest_logit = math.log(rows / 4 - 1)  # of γ = 1 − 4 / rows
        return scale, replace(decay, bounds=(lowest_logit, highest_logit))

    def n_states(self, order: int) -> int:
        return order

    def has_lead_level(self, first_state: int) -> bool:
        """Whether the rows before ``first_state`` are enough to get a constant regressor."""
        return self.lead_level and first_state >= _LONG_LEAD

    def ages(self, lead: int, length: int) -> Array:
        """Return the transient's age in each row that it reaches, for filters of this ``length``.

        The age is zero up to the row ``lead``, while inputs from before the record still arrive.
        Then it grows by one in each row, for twice the filters' length.
        """
        return np.maximum(np.arange(-lead, 2.0 * max(length, _SHORTEST)), 0)

    def inflation(self, hyper: Array, ages: Array) -> Array:
        """Return 1 + κ γ^age, the noise variance relative to σ̄² at each of these ages."""
        log_scale, logit_decay = hyper[0], hyper[1]
        log_variances = log_scale + ages * log_sigmoid(logit_decay)
        return 1 + np.exp(np.maximum(log_variances, _LEAST_LOG_VARIANCE))

    def log_slopes(self, hyper: Array, ages: Array, inflated: Array) -> Array:
        """Return the derivatives (2, n_ages) of log(1 + κ γ^age) by log κ and by logit γ.

        ``inflated`` is 1 + κ γ^age itself.
        """
        logit_decay = hyper[1]
        one_less_decay = math.exp(log_sigmoid(-logit_decay))
        by_scale = 1 - 1 / inflated
        return np.array([by_scale, by_scale * ages * one_less_decay])

    def update(self, hyper: Array, ages: Array, squares: Array, box: Box) -> Array:
        """Do the M-step of the start-up transient, by two Newton steps on its scale and decay.

        ``squares`` holds the expected squared residual over σ̄² of the row at each of the ``ages``.
        """

        def expected_log_likelihood(trial: Array) -> Probe:
            """Return the log likelihood of the first rows' expected squared errors."""
            inflated = self.inflation(trial, ages)
            slopes = self.log_slopes(trial, ages, inflated)
            return Probe(
                trial,
                value=-(np.log(inflated) + squares / inflated).sum() / 2,
                gradient=slopes @ (squares / inflated - 1) / 2,
                information=slopes @ slopes.T / 2,
            )

        return improve(expected_log_likelihood, hyper, box, steps=2)

    def lowered(self, hyper: Array, ages: Array, squares: Array) -> Array:
        """Return the scale and decay on a grid that suit the first rows' squared errors best."""
        # From above, a Newton step lowers log κ by one at most, and with little noise it starts at
        # 30. So this searches a grid of smaller scales and of nearby decays.
        log_scale, logit_decay = hyper
        log_scales = log_scale - np.arange(0, max(log_scale, 1), 2)
        logits = logit_decay + np.arange(-3, 2)
        log_decays = np.array([log_sigmoid(logit) for logit in logits])
        log_variances = log_scales[:, None, None] + np.outer(log_decays, ages)
        inflated = 1 + np.exp(np.maximum(log_variances, _LEAST_LOG_VARIANCE))
        losses = (np.log(inflated) + squares / inflated).sum(axis=2)  # −2 log likelihood
        row, column = np.unravel_index(losses.argmin(), losses.shape)
        return np.array([log_scales[row], logits[column]])
