"""The noise model: what the output's disturbance is like, and its variance σ̄²."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import STRIDE, Declaration, Range
from bayes_netid.core.parts.target import Target
from bayes_netid.core.parts.whitening import Bands

#: Noise below this, relative to the output's variance, is rounding error.
NOISE_FLOOR = 1e-20

#: Places among a record's signals, whose first is the output.
ALL_SIGNALS, INPUTS = slice(None), slice(1, None)

VARIANCE = Declaration(
    "noise_variance",
    "σ̄², the variance of the one-step prediction error.",
    Range.POSITIVE,
    prior=(math.log(0.1), 6.0),
    bounds=(math.log(NOISE_FLOOR), 30.0),
    stride=2 * STRIDE,
    unit=lambda units: units.output**2,
)


@dataclass(frozen=True)
class NoiseModel:
    """A family of disturbances. One with parameters of its own gives their `bands`.

    The methods get the coordinates of those parameters as ``hyper``, in the order of
    ``PARAMETERS``.

    Attributes
    ----------
    name
        As the user states it, and as files hold it.
    has_filter
        Whether the output's past is a regressor, through the filter M_j.
    is_multirate
        Whether the output may be missing between its readings.
    complete_signals
        The signals that need a value in every row. Their holes are imputed, and the record is split
        at their gaps.
    is_nominal
        Whether the model only sets the criterion of the fit, and is not believed. The intervals of
        empirical Bayes then come from the residuals.
    sensor_variance
        The known variance of the output's sensor noise, which `bands` may use.
    floor
        The least σ̄². Rounding to steps of q is white noise of q²/12, which no past can predict.
    """

    name: ClassVar[str]
    has_filter: ClassVar[bool] = False
    is_multirate: ClassVar[bool] = False
    complete_signals: ClassVar[slice] = ALL_SIGNALS
    is_nominal: ClassVar[bool] = False
    PARAMETERS: ClassVar[tuple[Declaration, ...]] = ()

    sensor_variance: float = 0.0
    floor: float = NOISE_FLOOR

    @classmethod
    def of_sensor(cls, variance: float, resolution: float, least_floor: float) -> Self:
        """Return the model for an output whose sensor has this noise variance and this step.

        The floor of σ̄² is the variance of the rounding error, resolution²/12, or ``least_floor``
        if that is more. The sensor's ``variance`` needs no term of its own, since σ̄² and any
        filter take it in.
        """
        return cls(floor=max(resolution**2 / 12, least_floor))

    @property
    def variance(self) -> Declaration:
        """The declaration of σ̄², with this model's ``floor`` as its lower bound."""
        _, upper = VARIANCE.bounds
        return replace(VARIANCE, bounds=(math.log(self.floor), upper))

    def declarations(self, spacing: float, longest: int) -> tuple[Declaration, ...]:
        """Return the model's own parameters. A subclass may suit their priors to the record.

        ``spacing`` is the mean number of rows per reading, and ``longest`` the rows of the longest
        segment.
        """
        return self.PARAMETERS

    def allows(self, target: Target, theta: Array) -> bool:
        """Whether θ goes with this noise. Without M_j the errors of an unstable target diverge."""
        return target.is_stable(theta)

    def without_gaps(self, output: Array) -> Array:
        """Return the output with a number in every row. Only a multirate one needs any change."""
        return output

    def bands(self, gaps: Array, log_noise: float, hyper: Array) -> Bands:
        """Return the covariance of the noise in the samples, relative to σ̄².

        ``gaps`` has each sample's distance from the one before, which is infinite at the start of
        a segment.
        """
        raise NotImplementedError

    def shaping_filter(self, log_noise: float, hyper: Array) -> tuple[Array, Array]:
        """Return the numerator and denominator of the filter from white noise to this noise."""
        return np.ones(1), np.ones(1)

    def for_simulation(self) -> "NoiseModel":
        """Return the noise model to use if the fit is to minimize the error of the free run."""
        return self

    def for_prediction(self) -> "NoiseModel":
        """Return the noise model to use for prediction: the most general that the record allows."""
        return Autoregressive(floor=self.floor)

    def describe(self, values: Mapping[str, float]) -> str:
        """Return a phrase for the summary, given any fitted ``values`` in the user's units."""
        figures = [f"{name} {value:.4g}" for name, value in values.items()]
        return ", ".join([f"{self.name} noise", *figures])


@dataclass(frozen=True)
class Autoregressive(NoiseModel):
    """The paper's: any stable noise filter, through a Gaussian prior on the output's own past."""

    name = "autoregressive"
    has_filter = True

    def allows(self, target: Target, theta: Array) -> bool:
        return True  # M_j absorbs any unstable poles

    def for_simulation(self) -> NoiseModel:
        return White(floor=self.floor)

    def for_prediction(self) -> NoiseModel:
        return self

    def describe(self, values: Mapping[str, float]) -> str:
        """Return no phrase, since a summary does not mention the default noise model."""
        return ""


@dataclass(frozen=True)
class White(NoiseModel):
    """No noise filter, so that the fit minimizes the error of the free run."""

    name = "white"
    is_nominal = True
