"""Empirical Bayes beside the full posterior."""

import numpy as np
import pandas as pd

from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior


def compare(eb: EmpiricalBayes, posterior: Posterior, prob: float = 0.9) -> pd.DataFrame:
    """Show how far the EB estimate can be trusted, with a row for each entry of θ and for σ̄².

    Returns
    -------
    DataFrame
        ``eb`` and ``eb_sd``; the posterior's ``mean``, ``sd``, ``lower`` and ``upper``; ``shift``,
        the EB value less the mean in posterior standard deviations; ``width_ratio``, the EB
        interval's width over the posterior's; and the sampler's ``r_hat`` and bulk ``ess``.
    """
    if not (isinstance(eb, EmpiricalBayes) and isinstance(posterior, Posterior)):
        raise TypeError(
            "compare takes the result of fit() and then that of sample(), not "
            f"{type(eb).__name__} and {type(posterior).__name__}."
        )
    modules = [
        (s.output, s.target, s.process)
        if s.process
        else (s.output, s.target, s.nb, s.nf, s.delays[0])
        for s in (eb._equation.structure, posterior._equation.structure)
    ]
    if modules[0] != modules[1]:
        raise ValueError(
            "The results are of different modules: the output, the target, and its process or its "
            f"nb, nf and delay are {modules[0]} in one and {modules[1]} in the other."
        )
    if not np.array_equal(eb._equation.observed(), posterior._equation.observed()):
        raise ValueError("The results were fitted to different data.")

    point, full = eb.table(prob), posterior.table(prob)
    return pd.DataFrame(
        {
            "eb": point["estimate"],
            "eb_sd": point["sd"],
            "mean": full["estimate"],
            **full[["sd", "lower", "upper"]],
            "shift": (point["estimate"] - full["estimate"]) / full["sd"].replace(0, np.nan),
            "width_ratio": (point["upper"] - point["lower"]) / (full["upper"] - full["lower"]),
            **full[["r_hat", "ess"]],
        }
    )
