"""Empirical Bayes beside the full posterior, for a module, a network or a plant."""

import pandas as pd

from bayes_netid.network.fitted import NetworkFit
from bayes_netid.network.outcomes import in_both, results_of
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.results.comparison import comparable_fits, compare_modules, side_by_side
from bayes_netid.results.estimate import EmpiricalBayes, Posterior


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
        return _compare_plants(eb, posterior, prob)
    if isinstance(eb, NetworkFit) and isinstance(posterior, NetworkFit):
        return _compare_networks(eb, posterior, prob)
    return compare_modules(eb, posterior, prob)


def _compare_plants(eb: PlantFit, posterior: PlantFit, prob: float) -> pd.DataFrame:
    """Compare the rows that both plants' tables have. Refuse plants of different signals."""
    one = plant_of(eb)
    other = plant_of(posterior)
    if one.layout != other.layout or one.outcomes.keys() != other.outcomes.keys():
        raise ValueError("The plants differ in their signals, or in which modules they have.")
    for by_eb, sampled in in_both(results_of(one.outcomes), results_of(other.outcomes)).values():
        comparable_fits(by_eb, sampled)  # for its errors and warnings
    eb_table, full_table = eb.table(prob).align(posterior.table(prob), join="inner", axis=0)
    return side_by_side(eb_table, full_table)


def _compare_networks(eb: NetworkFit, posterior: NetworkFit, prob: float) -> pd.DataFrame:
    """Compare each module that both networks have fitted."""
    tables = {
        edge: compare_modules(by_eb, sampled, prob)
        for edge, (by_eb, sampled) in in_both(eb, posterior).items()
    }
    if not tables:
        raise ValueError("The two results have no module in common.")
    return pd.concat(tables, names=["source", "sink"])
