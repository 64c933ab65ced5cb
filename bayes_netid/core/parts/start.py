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

#: It is no linear unknown, since the noise filter also sees it in the samples before the record.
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

    The methods get the coordinates of the ``PARAMETERS`` as ``hyper``.
    """

    is_mid_run: ClassVar[bool] = False
    PARAMETERS: ClassVar[tuple[Declaration, ...]] = ()

    def declarations(self, length: int, longest: int) -> tuple[Declaration, ...]:
        """Return the parameters, for filters of this length in segments of at most that."""
        return self.PARAMETERS

    def n_states(self, order: int) -> int:
        """Return how many columns a segment gets for the free response of so many poles."""
        return 0

    def has_lead_level(self, first_state: int) -> bool:
        """Whether the rows before the free response begins have a level of their own."""
        return False

    def ages(self, lead: int, length: int) -> Array:
        """Return the transient's age in each row that it reaches; it is zero for ``lead`` rows."""
        return np.empty(0)

    def inflation(self, hyper: Array, ages: Array) -> Array:
        """Return the noise variance at these ages, relative to σ̄²."""
        return np.ones_like(ages)

    def log_slopes(self, hyper: Array, ages: Array, inflated: Array) -> Array:
        """Return the derivatives (n_hyper, n_ages) of the logarithm of `inflation`."""
        return np.empty((0, len(ages)))

    def update(self, hyper: Array, ages: Array, squares: Array, box: Box) -> Array:
        """Do the M-step, given each row's expected squared residual over σ̄²."""
        return hyper

    def lowered(self, hyper: Array, ages: Array, squares: Array) -> Array:
        """Do a rough M-step that can only shrink the transient, but by any factor."""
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
        """Return the transient's parameters, with its decay bounded so that it fades in time."""
        # A transient that did not fade within these rows would be more plain noise.
        rows = max(min(length, longest / 2), _SHORTEST)
        scale, decay = self.PARAMETERS[:2]
        fading = replace(decay, bounds=(decay.bounds[0], math.log(rows / 4 - 1)))
        return scale, fading, *self.PARAMETERS[2:]

    def n_states(self, order: int) -> int:
        return order

    def has_lead_level(self, first_state: int) -> bool:
        return self.lead_level and first_state >= _LONG_LEAD

    def ages(self, lead: int, length: int) -> Array:
        return np.maximum(np.arange(-lead, 2.0 * max(length, _SHORTEST)), 0)

    def inflation(self, hyper: Array, ages: Array) -> Array:
        return 1 + np.exp(np.maximum(hyper[0] + ages * log_sigmoid(hyper[1]), _LEAST_LOG_VARIANCE))

    def log_slopes(self, hyper: Array, ages: Array, inflated: Array) -> Array:
        by_scale = 1 - 1 / inflated
        return np.array([by_scale, by_scale * ages * math.exp(log_sigmoid(-hyper[1]))])

    def update(self, hyper: Array, ages: Array, squares: Array, box: Box) -> Array:
        """Do the M-step of the start-up transient, by two Newton steps on its scale and decay."""

        def expected_log_likelihood(trial: Array) -> Probe:
            """Return the log likelihood of the first rows' expected squared errors."""
            inflated = self.inflation(trial, ages)
            slopes = self.log_slopes(trial, ages, inflated)
            value = -(np.log(inflated) + squares / inflated).sum() / 2
            return Probe(trial, value, slopes @ (squares / inflated - 1) / 2, slopes @ slopes.T / 2)

        return improve(expected_log_likelihood, hyper, box, 2)

    def lowered(self, hyper: Array, ages: Array, squares: Array) -> Array:
        """Return the scale and decay on a grid that suit the first rows' squared errors best."""
        # From above, a Newton step lowers log κ by one at most, and with little noise it starts at
        # 30. So this searches a grid of smaller scales and of nearby decays.
        log_scales = hyper[0] - np.arange(0, max(hyper[0], 1), 2)
        logits = hyper[1] + np.arange(-3, 2)
        log_decays = np.array([log_sigmoid(logit) for logit in logits])
        log_variances = log_scales[:, None, None] + np.outer(log_decays, ages)
        inflated = 1 + np.exp(np.maximum(log_variances, _LEAST_LOG_VARIANCE))
        losses = (np.log(inflated) + squares / inflated).sum(axis=2)
        row, column = np.unravel_index(losses.argmin(), losses.shape)
        return np.array([log_scales[row], logits[column], *hyper[2:]])
