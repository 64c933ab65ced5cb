"""A multirate record: the output is read now and then, and the model runs on the inputs' grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.kernels import LOGIT_RANGE
from bayes_netid.core.parts.noise import INPUTS, NoiseModel
from bayes_netid.core.parts.whitening import Bands

_SHARE = Declaration(
    "noise_share",
    "For a multirate output: the share of σ̄² that is correlated in time.",
    Range.FRACTION,
    prior=(0.0, 2.0),
    bounds=LOGIT_RANGE,
    default=None,
)
_TIME_CONSTANT = Declaration(
    "noise_time_constant",
    "The time constant of that share.",
    Range.POSITIVE,
    prior=(math.log(2), 1.5),  # in mean intervals between the readings
    stride=1.0,
    unit=lambda units: units.time,
    default=None,
)


@dataclass(frozen=True)
class Multirate(NoiseModel):
    """A first-order process plus white noise, which is exact for any times between the readings.

    σ̄² is the sum of their variances. Known sensor noise comes on top of it.
    """

    name = "multirate"
    is_multirate = True
    complete_signals = INPUTS
    PARAMETERS = (_SHARE, _TIME_CONSTANT)

    @classmethod
    def of_sensor(cls, variance: float, resolution: float, least_floor: float) -> Self:
        """Return the model for an output whose sensor has this noise variance and this step.

        The sensor's variance is a term of its own beside σ̄², and includes the rounding error
        resolution²/12. So the floor of σ̄² is only what that error exceeds the variance by.
        """
        return cls(variance, floor=max(resolution**2 / 12 - variance, least_floor))

    def declarations(self, spacing: float, longest: int) -> tuple[Declaration, ...]:
        """Return the share and the time constant τ of the correlated noise, scaled to the record.

        ``spacing`` is the mean number of rows per reading, and sets the centre of τ's prior. τ is
        searched from a fifth of the spacing up to the length of the ``longest`` segment.
        """
        centre, spread = _TIME_CONSTANT.prior
        prior = (centre + math.log(spacing), spread)
        bounds = (math.log(spacing / 5), math.log(longest))
        return _SHARE, replace(_TIME_CONSTANT, prior=prior, bounds=bounds)

    def for_prediction(self) -> NoiseModel:
        return self  # the output's past has too many gaps to be a regressor

    def without_gaps(self, output: Array) -> Array:
        return np.nan_to_num(output)  # no reading's equation uses the rows in between

    def bands(self, gaps: Array, log_noise: float, hyper: Array) -> Bands:
        """Return the covariance of the noise in readings with these ``gaps`` between them."""
        # With a = exp(−gap / τ), v[i] − a v[i − 1] is the slow part's innovation plus a moving
        # average of two white samples.
        slow, white = self._variances(log_noise, hyper)
        rates = gaps * self._rate(hyper)
        memory = np.exp(-rates)
        variances = -slow * np.expm1(-2 * rates) + white * (1 + memory**2)
        covariances_with_next = -white * np.roll(memory, -1)
        return Bands(memory[None], np.array([variances, covariances_with_next]))

    def shaping_filter(self, log_noise: float, hyper: Array) -> tuple[Array, Array]:
        """Return the first-order filter that gives white noise the spectrum of both parts."""
        # The numerator c0 + c1 q⁻¹ is the spectral factor. Its values at q = 1 and at q = −1 are
        # c0 + c1 and c0 − c1.
        slow, white = self._variances(log_noise, hyper)
        pole = math.exp(-self._rate(hyper))
        spectrum = slow * (1 - pole**2) + white * np.square([1 - pole, 1 + pole])
        at_one, at_minus_one = np.sqrt(spectrum)
        numerator = np.array([at_one + at_minus_one, at_one - at_minus_one]) / 2
        return numerator, np.array([1, -pole])

    def describe(self, values: Mapping[str, float]) -> str:
        """Return a phrase with the correlated share of the noise, and its time constant."""
        if not values:
            return "multirate output"
        share, time = values.values()
        return f"{share:.0%} of the noise with time constant {time:.4g}"

    def _rate(self, hyper: Array) -> float:
        """Return 1/τ, where τ is the correlated part's time constant in samples of the inputs."""
        _, log_time_constant = hyper
        return math.exp(-log_time_constant)

    def _variances(self, log_noise: float, hyper: Array) -> tuple[float, float]:
        """Return the variances of the correlated and of the white part, relative to σ̄²."""
        logit_share, _ = hyper
        from_sensor = self.sensor_variance * math.exp(-log_noise)
        return expit(logit_share), expit(-logit_share) + from_sensor


def between_readings(output: Array, inputs: Array) -> Array:
    """Return the signals (1 + n_inputs, n_readings) at the rate of a multirate output's readings.

    The first row holds the readings. The others hold each input's mean since the reading before.
    """
    rows = np.flatnonzero(np.isfinite(output))
    totals = np.diff(np.cumsum(inputs, axis=1)[:, rows], prepend=0)
    n_summed = np.diff(rows, prepend=-1)
    return np.vstack([output[rows], totals / n_summed])
