"""Empirical Bayes beside the full posterior, for a module, a network or a plant."""

import pandas as pd

from bayes_netid.network.fitted import NetworkFit
from bayes_netid.plant.result import PlantFit
from bayes_netid.results.comparison import check_comparable, compare_modules, side_by_side
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior


def compare(
    eb: EmpiricalBayes | PlantFit | NetworkFit,
    posterior: Posterior | PlantFit | NetworkFit,
    prob: float = 0.9,
) -> pd.DataFrame:
    """Show how far the EB estimate can be trusted.

    There is a row for each entry of θ, for σ̄², for any shared pole and parameter of the noise
    model, for each input's static gain, and for the target's `characteristics`. A gain or a
    characteristic is left out if it is infinite or known, or if θ holds it already. The
    characteristics are also left out if the two results have different units of time. Two
    networks get those rows for each module, and two plants the rows of their ``table``.

    Returns
    -------
    DataFrame
        ``eb`` and ``eb_sd``; the posterior's ``mean``, ``sd``, ``lower`` and ``upper``; ``shift``,
        the EB value less the mean in posterior standard deviations; ``width_ratio``, the EB
        interval's width over the posterior's; and the sampler's ``r_hat`` and bulk ``ess``.

    Warns
    -----
    IdentificationWarning
        Where the two results are not of one statistical model.
    """
    if isinstance(eb, PlantFit) and isinstance(posterior, PlantFit):
        if eb._layout != posterior._layout or eb._outcomes.keys() != posterior._outcomes.keys():
            raise ValueError("The plants differ in their signals, or in which modules they have.")
        for fit in eb._results.keys() & posterior._results.keys():
            check_comparable(eb._results[fit], posterior._results[fit])
        point, full = eb.table(prob).align(posterior.table(prob), join="inner", axis=0)
        return side_by_side(point, full)
    if isinstance(eb, NetworkFit) and isinstance(posterior, NetworkFit):
        if not (edges := [edge for edge in eb if edge in posterior]):
            raise ValueError("The two results have no module in common.")
        tables = {edge: compare_modules(eb[edge], posterior[edge], prob) for edge in edges}
        return pd.concat(tables, names=["source", "sink"])
    return compare_modules(eb, posterior, prob)
