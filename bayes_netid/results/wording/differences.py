"""Where `fit`, `sample` and `to_pymc` do not report on one statistical model."""

WHITE_NOISE = (
    "The posterior takes the free run's errors to be white noise. Where they are not, it is too "
    "narrow: the intervals of fit() allow for that."
)

ROUNDING = (
    "The output is read coarsely, and the posterior takes its rounding errors to be independent. "
    "On a slow signal they are not, and only the intervals of fit() allow for that."
)


def single_imputation(widening: float | None = None) -> str:
    """Report that the PyMC model holds one imputation, and what the others would add."""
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
    """Report two results whose noise models differ."""
    return (
        f"The EB result has {by_eb} noise and the posterior {sampled} noise, so they are of "
        "different models. Fit and sample the same MISO."
    )


def several_runs(count: int, r_hat: float, ess: float) -> str:
    """Say why the sampler ran more than once."""
    return (
        f"{count} runs of the sampler, joined and thinned: the first alone had R-hat {r_hat:.3f} "
        f"and an ESS of {ess:.0f}"
    )
