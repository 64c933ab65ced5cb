"""Warnings and remarks on why the results of `fit`, `sample` and `to_pymc` may differ."""

#: For a model that is fitted by its free run, and so has no noise filter.
WHITE_NOISE = (
    "The posterior takes the free run's errors to be white noise. Where they are not, it is too "
    "narrow: the intervals of fit() allow for that."
)

#: For an output whose resolution is coarse beside its noise.
ROUNDING = (
    "The output is read coarsely, and the posterior takes its rounding errors to be independent. "
    "On a slow signal they are not, and only the intervals of fit() allow for that."
)


def single_imputation(widening: float | None = None) -> str:
    """Return the warning that the PyMC model holds only one imputation of the record.

    ``widening`` is the factor by which pooling several would widen the intervals, if it is known.
    """
    if widening is None:
        effect = "so its intervals are too narrow"
    elif widening >= 1.05:
        effect = f"so its intervals are up to {widening:.1f} times too narrow"
    else:
        effect = "which narrows its intervals by less than 5% here"
    return (
        "The PyMC model holds one guess at what holes, sensor noise or a shared disturbance leave "
        f"unknown, {effect}. sample() and fit() pool several imputations, and gaps='split' "
        "guesses at no hole."
    )


def other_noise(by_eb: str, sampled: str) -> str:
    """Return the warning that two compared results have the noise models of these two names."""
    return (
        f"The EB result has {by_eb} noise and the posterior {sampled} noise, so they are of "
        "different models. Fit and sample the same MISO."
    )


def several_runs(count: int, r_hat: float, ess: float) -> str:
    """Return the summary's line on why the sampler ran again, from the first run's diagnostics."""
    return (
        f"{count} runs of the sampler, joined and thinned: the first alone had R-hat {r_hat:.3f} "
        f"and an ESS of {ess:.0f}"
    )
